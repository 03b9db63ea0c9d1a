"""One submodel's columns, standardised, with the linear algebra that the host does on them."""

from functools import cached_property
from typing import Any

import numpy as np

from jaxbeta._engine.devices import ROWS_PER_BLOCK

# R's lm draws the line between "nearly" and "exactly" collinear at the same place.
_RANK_TOLERANCE = 1e-7


def in_blocks(rows: np.ndarray, at_least: int | None = None) -> np.ndarray:
    """(n, columns) → a new (blocks, rows, columns) array, padded with copies of the first row."""
    count = at_least or len(rows)
    blocks = -(-count // ROWS_PER_BLOCK)
    length = 8 * -(-count // (8 * blocks))
    padded = np.empty((blocks * length, rows.shape[1]))
    padded[: len(rows)], padded[len(rows) :] = rows, rows[0]
    return padded.reshape(blocks, length, -1)


class Columns:
    """Columns scaled to unit size, and centred too if every model has the column `intercept`."""

    def __init__(self, matrix: np.ndarray, weights: np.ndarray, intercept: int | None) -> None:
        self.blocks, self.weights, self.intercept = in_blocks(matrix), weights, intercept
        self.width = matrix.shape[1]
        share = weights / weights.sum()
        flat = self.blocks.reshape(-1, self.width)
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

    @property
    def values(self) -> np.ndarray:
        return self.blocks.reshape(-1, self.width)[: len(self.weights)]

    def padded_to(self, shape: tuple[int, int] | None) -> np.ndarray:
        """The blocks, with columns of zeros added."""
        if shape is None:
            return self.blocks
        return in_blocks(np.pad(self.values, ((0, 0), (0, shape[1] - self.width))), shape[0])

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
    def smallest_singular_value(self) -> float:
        return float(np.linalg.svd(self._root, compute_uv=False)[-1])

    @property
    def dependent(self) -> np.ndarray:
        """The columns that take part in some exact linear relation."""
        _, singular_values, directions = np.linalg.svd(self._root)
        return (np.abs(directions[singular_values <= _RANK_TOLERANCE]) > 1e-5).any(0)

    def rank_deficient(self, masks: np.ndarray) -> np.ndarray:
        if self.smallest_singular_value > _RANK_TOLERANCE:
            return np.zeros(len(masks), bool)
        distinct, inverse = distinct_rows(masks)
        deficient = np.empty(len(distinct), bool)
        for part in batches(len(distinct), self.width**2):
            chosen = distinct[part, None, :]
            # Masked columns become unit vectors in rows of their own, which cannot lower the rank.
            stacked = np.concatenate([self._root * chosen, np.eye(self.width) * ~chosen], axis=1)
            deficient[part] = np.linalg.svd(stacked, compute_uv=False)[:, -1] <= _RANK_TOLERANCE
        return deficient[inverse]

    def moments(self, targets: np.ndarray) -> np.ndarray:
        """Weighted mean products of `targets` (..., n) with the columns."""
        return (targets * (self.weights / self.weights.sum())) @ self.values


def solve_masked(gram: np.ndarray, moments: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """Least squares on each mask's columns, for `moments` (models, width, targets). Good for a start."""
    system = gram * (masks[:, :, None] & masks[:, None, :])
    index = np.arange(masks.shape[1])
    system[:, index, index] = system[:, index, index] * (1 + 1e-12) + 1e-300 + ~masks
    return np.linalg.solve(system, moments * masks[:, :, None])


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
