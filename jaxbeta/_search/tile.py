"""A rectangle of the grid of models, mean subsets × dispersion subsets, in an order of neighbours."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from jaxbeta._engine.optimize.nesting import nested_pairs

_BAND = 8


def cell_at(place: Any, rows: Any, columns: Any) -> tuple[Any, Any]:
    """The order goes down and up a band of rows, so that along a path only the lightest terms change."""
    first = place // (_BAND * columns) * _BAND
    height = (rows - first).clip(1, _BAND)
    column, step = divmod(place - first * columns, height)
    return first + step + column % 2 * (height - 1 - 2 * step), column


def place_of(row: Any, column: Any, rows: Any, columns: Any) -> Any:
    first, step = row - row % _BAND, row % _BAND
    height = (rows - first).clip(1, _BAND)
    return first * columns + column * height + step + column % 2 * (height - 1 - 2 * step)


@lru_cache(4)
def _cells(rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    return cell_at(np.arange(rows * columns), rows, columns)


@dataclass(frozen=True)
class Tile:
    axes: tuple[np.ndarray, np.ndarray]  # masks (rows, K) and (columns, K). A model is the union of two
    terms: tuple[np.ndarray, np.ndarray]  # the same, by term
    whole_shape: tuple[int, int]  # which a tile at the grid's edge falls short of

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.axes[0]), len(self.axes[1])

    def __len__(self) -> int:
        return self.shape[0] * self.shape[1]

    def sums(self, of_rows: np.ndarray, of_columns: np.ndarray) -> np.ndarray:
        """For each model, its row's entry plus its column's."""
        row, column = _cells(*self.shape)
        return of_rows.take(row, 0) + of_columns.take(column, 0)

    def masks(self) -> np.ndarray:
        return self.sums(*self.axes)

    @cached_property
    def nested(self) -> list[np.ndarray]:
        """For each axis, (2, pairs): the smaller and the larger of subsets that differ by one term."""
        return [nested_pairs(terms) for terms in self.terms]

    def pairs(self) -> np.ndarray:
        """(2, pairs): the places of all models that differ by one term."""
        row, column = np.indices(self.shape)
        place = place_of(row, column, *self.shape)
        return np.hstack([place[self.nested[0]].reshape(2, -1), place.T[self.nested[1]].reshape(2, -1)])
