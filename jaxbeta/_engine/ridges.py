"""Models whose likelihood is unbounded by construction.

If the dispersion submodel can single out a group of rows, such as a rare level of a factor, and the mean
submodel can fit that group exactly, then ℓ grows without limit as the group's variance shrinks. Such a
model often has a local maximum too, so a climb alone would not reveal it.
"""

from functools import cached_property

import numpy as np

from jaxbeta._engine.columns import Columns, batches, distinct_rows, solve_masked

_EXACT = 1e-9


def _spans(matrix: np.ndarray, target: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """For each mask, whether those columns of `matrix` reproduce `target` exactly."""
    root = np.asarray(np.linalg.qr(np.column_stack([matrix, target]), mode="r"))
    distinct, inverse = distinct_rows(masks)
    exact = np.empty(len(distinct), bool)
    for part in batches(len(distinct), root.size):
        columns = root[:, :-1] * distinct[part, None, :]
        fitted = columns @ (np.linalg.pinv(columns, rcond=1e-10) @ root[:, -1:])
        exact[part] = np.linalg.norm(fitted[..., 0] - root[:, -1], axis=1) <= _EXACT * np.linalg.norm(target)
    return exact[inverse]


class Ridges:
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
        everything = np.ones((1, Z.shape[1]), bool)
        inverse = solve_masked(self._dispersion.gram, np.eye(Z.shape[1])[None], everything)[0]
        leverage = np.concatenate([((Z[part] @ inverse) * Z[part]).sum(1) for part in batches(*Z.shape)])
        lone = np.flatnonzero(leverage * self._dispersion.weights > 0.999 * self._dispersion.weights.sum())
        found = [np.flatnonzero(group & live) for group in groups] + list(lone[:, None])
        return list({rows.tobytes(): rows for rows in found if len(rows)}.values())

    def unbounded(self, masks: np.ndarray, responses: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """`targets` (responses, n) is what the mean's columns must reproduce for an exact fit."""
        p, live = self._mean.width, self._dispersion.weights > 0
        flagged = np.zeros(len(masks), bool)
        for rows in self._groups:
            # A few rows settle it for nearly every group, and for all responses at once.
            few = rows[: 2 * p]
            X, target = self._mean.values[few], targets[:, few].T
            misses = np.linalg.norm(X @ np.linalg.lstsq(X, target)[0] - target, axis=0)
            at_risk = np.flatnonzero(misses <= _EXACT * np.linalg.norm(target, axis=0))
            if not len(at_risk):
                continue
            indicator = np.isin(np.flatnonzero(live), rows).astype(float)
            singled_out = _spans(self._dispersion.values[live], indicator, masks[:, p:])
            for response in at_risk:
                if len(index := np.flatnonzero(singled_out & (responses == response) & ~flagged)):
                    flagged[index] = _spans(
                        self._mean.values[rows], targets[response, rows], masks[index, :p]
                    )
        return flagged
