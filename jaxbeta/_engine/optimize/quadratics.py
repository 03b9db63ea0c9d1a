"""The quadratic approximation of ℓ about a fitted model, from which its neighbours can be predicted."""

from dataclasses import dataclass

import numpy as np

from jaxbeta._engine.columns import by_size
from jaxbeta._engine.records import Records


@dataclass
class Quadratics(Records):
    """For each model, its information with its own columns swept, and what that is solved against.

    Switching columns C changes 2ℓ by known[C]ᵀ matrix[C, C]⁻¹ known[C]. For a drop that is minus the Wald
    statistic, for an addition it is the score statistic, and a swap is both in one small system.
    """

    masks: np.ndarray  # (models, K)
    known: np.ndarray  # (models, K): the estimates of its own columns, and the score of the others
    matrix: np.ndarray  # (models, K, K)

    def gains(self, models: np.ndarray, switched: np.ndarray) -> np.ndarray:
        """What switching the columns `switched` (len(models), K) would add to 2ℓ."""
        gain = np.zeros(len(models))
        for moves, columns in by_size(switched, 16):
            gain[moves] = self._solve(models[moves], columns)[0]
        return gain

    def gains_of_pairs(self, model: int, switched: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """(moves, moves): the same for one model, when it makes two moves of `switched` together.

        Only the `wanted` pairs are sure to be right.
        """
        counts = switched.sum(1)
        columns = np.argsort(~switched, axis=1, kind="stable")[:, : counts.max(initial=1)]
        # Most moves switch one column, and two of those have a closed form.
        known, matrix = self.known[model, columns[:, 0]], self.matrix[model, columns[:, 0]][:, columns[:, 0]]
        pivots = matrix.diagonal()
        with np.errstate(all="ignore"):
            rest = known - matrix * (known / pivots)[:, None]
            gain = (known**2 / pivots)[:, None] + rest**2 / (pivots - matrix**2 / pivots[:, None])
        gain[~np.isfinite(gain)] = 0
        first, second = np.nonzero(wanted & ((counts != 1) | (counts != 1)[:, None]))
        kinds = counts[first] * (columns.shape[1] + 1) + counts[second]
        for kind in np.flatnonzero(np.bincount(kinds)):
            pairs, (a, b) = np.flatnonzero(kinds == kind), divmod(kind, columns.shape[1] + 1)
            both = np.hstack([columns[first[pairs], :a], columns[second[pairs], :b]])
            gain[first[pairs], second[pairs]] = self._solve(np.full(len(pairs), model), both)[0]
        return gain

    def change(self, models: np.ndarray, switched: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `gains`, and the estimates that each move would lead to."""
        gain, params = np.zeros(len(models)), self.known[models]
        for moves, columns in by_size(switched, switched.shape[1]):
            gain[moves], solution = self._solve(models[moves], columns)
            params[moves] -= np.einsum("mc,mck->mk", solution, self.matrix[models[moves, None], columns])
            params[moves[:, None], columns] = solution
        return gain, np.where(self.masks[models] ^ switched, params, 0)

    def moved(self, switched: np.ndarray) -> "Quadratics":
        """The same approximations, as seen from the models that `switched` (models, K) leads to."""
        moved, left = self.copy(), switched.copy()
        while len(models := np.flatnonzero(left.any(1))):
            k, each = left[models].argmax(1), np.arange(len(models))
            sign, column = np.where(moved.masks[models, k], -1, 1), moved.matrix[models, k]
            pivot = np.where(column[each, k] == 0, 1, column[each, k])
            column[each, k] -= sign
            moved.known[models] -= column * (moved.known[models, k] / pivot)[:, None]
            moved.matrix[models] -= column[:, :, None] * (column / pivot[:, None])[:, None]
            moved.matrix[models, k, k] -= 2 * sign
            moved.masks[models, k], left[models, k] = sign > 0, False
        return moved

    def _solve(self, models: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A move that cannot be predicted changes nothing."""
        width, rows = self.known.shape[1], (models * self.known.shape[1] + columns.T)
        known, system = self.known.take(rows), self.matrix.take(rows[:, None] * width + columns.T)
        with np.errstate(all="ignore"):
            solution = eliminate(np.concatenate([system, known[:, None]], axis=1))[0]
            gain = (known * solution).sum(0)
        usable = np.isfinite(gain)
        return np.where(usable, gain, 0), np.where(usable, solution, 0).T


def eliminate(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gauss–Jordan on many small systems, which lie on the last axes: their solutions and determinants."""
    determinant = np.ones(table.shape[2:])
    for k in range(len(table)):
        determinant, row = determinant * table[k, k], table[k] / table[k, k]
        table -= table[:, k, None] * row
        table[k] = row
    return table[:, -1], determinant
