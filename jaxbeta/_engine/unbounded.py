"""Models whose likelihood is unbounded by construction.

If the dispersion submodel can single out a group of rows, such as a rare level of a factor, and the mean
submodel can fit that group exactly, then ℓ grows without limit as the group's variance shrinks. Such a
model often has a local maximum too, so a climb alone would not reveal it.
"""

from functools import cached_property

import numpy as np

from jaxbeta._engine.columns import Columns, by_size, distinct_rows

_EXACT = 1e-9


def spans(matrix: np.ndarray, targets: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """(masks, targets): whether those columns of `matrix` reproduce each column of `targets` exactly."""
    root = np.asarray(np.linalg.qr(np.column_stack([matrix, targets]), mode="r"))
    (distinct, inverse), wanted = distinct_rows(masks), root[:, matrix.shape[1] :]
    misses = np.tile(np.linalg.norm(wanted, axis=0), (len(distinct), 1))
    for models, columns in by_size(distinct, root.size):
        basis, sizes, _ = np.linalg.svd(root.T[columns].mT, full_matrices=False)
        basis *= (sizes > 1e-10 * sizes[:, :1])[:, None]
        misses[models] = np.linalg.norm(wanted - basis @ (basis.mT @ wanted), axis=1)
    return (misses <= _EXACT * np.linalg.norm(wanted, axis=0))[inverse]


class ExactGroups:
    """Finds the models that fit a group of rows exactly, and can give it a variance of its own."""

    def __init__(self, mean: Columns, dispersion: Columns) -> None:
        self._mean, self._dispersion = mean, dispersion

    @cached_property
    def _groups(self) -> list[np.ndarray]:
        """Sets of rows that the dispersion columns may single out: levels of factors, and lone rows."""
        Z, live = self._dispersion.values, self._dispersion.weights > 0
        groups, covered = [], np.zeros(len(Z), bool)
        for column in Z.T:
            if len(np.unique(column[:64])) > 3 or not 1 < len(values := np.unique(column)) <= 3:
                continue
            groups += [column == value for value in values]
            # A run of dummies that never overlap is a factor, whose baseline is the rows that are left.
            level = column == values[-1]
            covered = level if (covered & level).any() else covered | level
            groups.append(~covered)
        lone = np.flatnonzero(self._dispersion.leverages * self._dispersion.weights > 0.999)
        if 2 * len(lone) > live.sum():  # there are more columns than rows, which singles out none
            lone = lone[:0]
        found = [np.flatnonzero(group & live) for group in groups] + list(lone[:, None])
        return list({rows.tobytes(): rows for rows in found if len(rows)}.values())

    def unbounded(self, masks: np.ndarray, responses: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """`targets` (responses, n) is what the mean's columns must reproduce for an exact fit."""
        p, live = self._mean.width, self._dispersion.weights > 0
        flagged, exposed = np.zeros(len(masks), bool), []
        for rows in self._groups:
            # A few rows settle it for nearly every group, and for all responses at once.
            few = rows[: 2 * p]
            X, target = self._mean.values[few], targets[:, few].T
            misses = np.linalg.norm(X @ np.linalg.lstsq(X, target)[0] - target, axis=0)
            if len(at_risk := np.flatnonzero(misses <= _EXACT * np.linalg.norm(target, axis=0))):
                exposed.append((rows, at_risk))
        if not exposed or not len(masks):
            return flagged
        indicators = np.column_stack([np.isin(np.flatnonzero(live), rows) for rows, _ in exposed])
        singled_out = spans(self._dispersion.values[live], indicators, masks[:, p:])
        for (rows, at_risk), candidates in zip(exposed, singled_out.T, strict=True):
            for response in at_risk:
                if len(index := np.flatnonzero(candidates & (responses == response) & ~flagged)):
                    target = targets[response, rows, None]
                    flagged[index] = spans(self._mean.values[rows], target, masks[index, :p])[:, 0]
        return flagged
