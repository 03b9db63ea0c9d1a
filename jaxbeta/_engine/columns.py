"""One submodel's columns, standardised, with the linear algebra that the host does on them."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

# R's lm draws the line between "nearly" and "exactly" collinear at the same place.
_RANK_TOLERANCE = 1e-7
# Columns that are further than the first from any relation leave an error below the second in a solution.
NEARLY_DEPENDENT, ROUNDING = 1e-4, 1e-11


class Columns:
    """Columns scaled to unit size, and centred too if every model has the column `intercept`."""

    def __init__(self, matrix: np.ndarray, weights: np.ndarray, intercept: int | None) -> None:
        self.values, self.weights, self.intercept = np.array(matrix, float, order="F"), weights, intercept
        self.width = matrix.shape[1]
        share = weights / weights.sum()
        flat = self.values
        size = np.maximum(flat.max(0), -flat.min(0))
        size[size == 0] = 1
        flat /= size  # first, so that squares cannot overflow
        centre = np.zeros(self.width)
        if intercept is not None:
            centre = share @ self.values
            centre[intercept] = 0
            flat -= centre
        spread = np.sqrt(np.einsum("i,ij,ij->j", share, self.values, self.values))
        constant = spread < 1e-14
        flat[:, constant], spread[constant] = 0, 1
        flat /= spread
        self._centre, self._scale = centre * size, spread * size
        self._intercept_value = 1.0 if intercept is None else matrix[0, intercept]

    def to_user_scale(self, params: np.ndarray) -> np.ndarray:
        """Coefficients (..., width) of the standardised columns, as those of the user's own."""
        params = params / self._scale
        if self.intercept is not None:
            params[..., self.intercept] -= params @ self._centre / self._intercept_value
        return params

    @cached_property
    def _root(self) -> np.ndarray:
        """The triangle of a QR factorisation: it has the columns' geometry, in few rows."""
        root: Any = np.zeros((self.width, self.width))
        scale = np.sqrt(self.weights / self.weights.sum())
        for first in range(0, len(scale), 8192):
            part = slice(first, first + 8192)
            root = np.linalg.qr(np.vstack([root, self.values[part] * scale[part, None]]), mode="r")
        return root

    @cached_property
    def gram(self) -> np.ndarray:
        """Weighted mean products of the columns."""
        return self._root.T @ self._root

    @cached_property
    def leverages(self) -> np.ndarray:
        """Of each row, for a unit of its weight. Under any subset of the columns they are no higher."""
        inverse, rows = np.linalg.pinv(self.gram, 1e-15, hermitian=True), self.values
        lengths = [((rows[part] @ inverse) * rows[part]).sum(1) for part in batches(*rows.shape)]
        return np.concatenate(lengths) / self.weights.sum()

    @cached_property
    def largest_leverage(self) -> float:
        return float((self.leverages * self.weights).max())

    @cached_property
    def outlying_rows(self) -> np.ndarray:
        """Those of highest leverage, at which a change in the coefficients shows most."""
        return self.values[np.argsort(-self.leverages, kind="stable")[: 4 * self.width]]

    @cached_property
    def _singular_values(self) -> np.ndarray:
        return np.linalg.svd(self._root, compute_uv=False)

    @property
    def conditioning(self) -> float:
        """The least singular value, but for those of exact relations, which no fitted model contains."""
        return float(self._singular_values[self._singular_values > _RANK_TOLERANCE].min(initial=1))

    @cached_property
    def dependent(self) -> np.ndarray:
        """The columns that take part in some exact linear relation."""
        return taking_part(self._root, _RANK_TOLERANCE, 1e-5)

    @cached_property
    def _nearly_dependent(self) -> np.ndarray:
        return taking_part(self._root, NEARLY_DEPENDENT, ROUNDING)

    def rank_deficient(self, masks: np.ndarray) -> np.ndarray:
        if self._singular_values[-1] > _RANK_TOLERANCE:
            return np.zeros(len(masks), bool)
        distinct, inverse = distinct_rows(masks & self._nearly_dependent)
        deficient = np.zeros(len(distinct), bool)
        for models, columns in by_size(distinct, self.width):
            deficient[models] = (
                np.linalg.svd(self._root.T[columns], compute_uv=False)[:, -1] <= _RANK_TOLERANCE
            )
        return deficient[inverse]

    def least_squares(self, target: np.ndarray) -> np.ndarray:
        """By the corrected seminormal equations, which make no copy of the rows."""
        inverse, solution = np.linalg.pinv(self._root), np.zeros(self.width)
        for _ in range(2):
            solution += inverse @ (self.moments(target - self.values @ solution) @ inverse)
        return solution

    def moments(self, targets: np.ndarray) -> np.ndarray:
        """Weighted mean products of `targets` (..., n) with the columns."""
        return (targets * (self.weights / self.weights.sum())) @ self.values


def taking_part(root: np.ndarray, tolerance: float, least: float) -> np.ndarray:
    """The columns with more than the `least` coefficient in a relation that holds to within `tolerance`."""
    _, sizes, directions = np.linalg.svd(root)
    return (np.abs(directions[np.count_nonzero(sizes > tolerance) :]) > least).any(0)


def solve_masked(gram: np.ndarray, moments: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """Least squares on each mask's columns, for `moments` (models, width, targets). Good for a start.

    `gram` and `moments` are each one for all models, or one for each.
    """
    width, targets = moments.shape[-2:]
    gram, moments = (np.broadcast_to(each, (len(masks), width, each.shape[-1])) for each in (gram, moments))
    solution = np.zeros(moments.shape)
    for models, columns in by_size(masks, max(width, targets)):
        own, index = models[:, None], np.arange(columns.shape[1])
        system = gram[own[:, None], columns[:, :, None], columns[:, None]]
        system[:, index, index] = system[:, index, index] * (1 + 1e-12) + 1e-300
        solution[own, columns] = np.linalg.solve(system, moments[own, columns])
    return solution


def by_size(masks: np.ndarray, cells_each: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batches of the models that have equally many columns, one at least, with their columns' numbers."""
    sizes = masks.sum(1)
    for size in np.unique(sizes[sizes > 0]):
        models = np.flatnonzero(sizes == size)
        for part in batches(len(models), size * cells_each):
            yield models[part], np.nonzero(masks[models[part]])[1].reshape(-1, size)


def distinct_rows(masks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct masks, and where each mask stands among them."""
    packed = np.ascontiguousarray(np.packbits(masks, axis=1))
    _, first, inverse = np.unique(
        packed.view(f"V{packed.shape[1]}")[:, 0], return_index=True, return_inverse=True
    )
    return masks[first], inverse


def batches(count: int, cells_each: int) -> list[slice]:
    """Slices of `count` items, each about a million cells in all, to bound temporary arrays."""
    size = max(1, 2**20 // cells_each)
    return [slice(first, first + size) for first in range(0, count, size)]
