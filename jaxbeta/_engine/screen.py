"""Models whose likelihood is unbounded by construction.

If the dispersion submodel can single out a group of rows, such as a rare level of a factor, and the mean
submodel can fit that group exactly, then ℓ grows without limit as the group's variance shrinks. Such a
model often has a local maximum too, so fitting alone would not reveal it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxbeta._engine.columns import NEARLY_DEPENDENT, ROUNDING, Columns, by_size, distinct_rows, taking_part

_EXACT = 1e-9


class Span:
    """Which subsets of the columns of `matrix` reproduce each column of `targets` exactly."""

    def __init__(self, matrix: np.ndarray, targets: np.ndarray) -> None:
        root = np.asarray(np.linalg.qr(np.column_stack([matrix, targets]), mode="r"))
        self._root, self._wanted = np.split(root, [matrix.shape[1]], axis=1)
        # Only the columns of one solution, and those that can stand in for them, make a difference.
        solution = np.abs(np.linalg.lstsq(self._root, self._wanted, NEARLY_DEPENDENT)[0])
        solution *= self._reproduce(np.ones((1, matrix.shape[1]), bool))
        self._relevant = (solution > ROUNDING * solution.max(0)).any(1)
        self._relevant |= taking_part(self._root, NEARLY_DEPENDENT * np.linalg.norm(self._root), ROUNDING)

    def reproduces(self, masks: np.ndarray) -> np.ndarray:
        """(masks, targets)."""
        distinct, inverse = distinct_rows(masks & self._relevant)
        return self._reproduce(distinct)[inverse]

    def _reproduce(self, masks: np.ndarray) -> np.ndarray:
        wanted, lengths = self._wanted, np.linalg.norm(self._wanted, axis=0)
        misses = np.tile(lengths, (len(masks), 1))
        for models, columns in by_size(masks, self._root.size + wanted.size):
            basis, sizes, _ = np.linalg.svd(self._root.T[columns].mT, full_matrices=False)
            basis *= (sizes > 1e-10 * sizes[:, :1])[:, None]
            misses[models] = np.linalg.norm(wanted - basis @ (basis.mT @ wanted), axis=1)
        return misses <= _EXACT * lengths


@dataclass(frozen=True)
class Screen:
    """What `ExactGroups` has found for some responses, ready for any models."""

    singling: Span | None  # the groups, by the dispersion's columns
    fitting: list[tuple[int, int, Span]]  # a group, a response, and its values there by the mean's columns

    def unbounded(self, mean: np.ndarray, dispersion: np.ndarray, responses: np.ndarray) -> np.ndarray:
        """Of the models that have these masks in the two submodels."""
        flagged = np.zeros(len(responses), bool)
        if self.singling is None or not self.fitting or not len(responses):
            return flagged
        singled_out = self.singling.reproduces(dispersion)
        for group, response, span in self.fitting:
            if len(index := np.flatnonzero(singled_out[:, group] & (responses == response) & ~flagged)):
                flagged[index] = span.reproduces(mean[index])[:, 0]
        return flagged


class ExactGroups:
    """Finds the groups of rows that a model can fit exactly, and give a variance of their own."""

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

    def screen(self, targets: np.ndarray) -> Screen:
        """`targets` (responses, n) is what the mean's columns must reproduce for an exact fit."""
        live, exposed = self._dispersion.weights > 0, []
        for rows in self._groups:
            # A few rows settle it for nearly every group, and for all responses at once.
            few = rows[: 2 * self._mean.width]
            X, target = self._mean.values[few], targets[:, few].T
            misses = np.linalg.norm(X @ np.linalg.lstsq(X, target)[0] - target, axis=0)
            if len(at_risk := np.flatnonzero(misses <= _EXACT * np.linalg.norm(target, axis=0))):
                exposed.append((rows, at_risk))
        if not exposed:
            return Screen(None, [])
        indicators = np.column_stack([np.isin(np.flatnonzero(live), rows) for rows, _ in exposed])
        singling = Span(self._dispersion.values[live], indicators)
        possible = singling.reproduces(np.ones((1, self._dispersion.width), bool))[0]
        return Screen(
            singling,
            [
                (group, response, Span(self._mean.values[rows], targets[response, rows, None]))
                for group, (rows, at_risk) in enumerate(exposed)
                for response in at_risk.tolist()
                if possible[group]
            ],
        )
