"""A rectangle of the grid of models, mean subsets × dispersion subsets, in the order of the walk."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxbeta._engine.nesting import nested_pairs

_BAND = 8


def cell_at(place: Any, rows: Any, columns: Any) -> tuple[Any, Any]:
    """The walk snakes down and up a band of rows, so that along a path only the lightest terms change."""
    first = place // (_BAND * columns) * _BAND
    height = (rows - first).clip(1, _BAND)
    column, step = divmod(place - first * columns, height)
    return first + step + column % 2 * (height - 1 - 2 * step), column


def place_of(row: Any, column: Any, rows: Any, columns: Any) -> Any:
    first, step = row - row % _BAND, row % _BAND
    height = (rows - first).clip(1, _BAND)
    return first * columns + column * height + step + column % 2 * (height - 1 - 2 * step)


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

    def masks(self, places: np.ndarray | None = None) -> np.ndarray:
        row, column = cell_at(np.arange(len(self)) if places is None else places, *self.shape)
        return self.axes[0].take(row, 0) | self.axes[1].take(column, 0)

    @cached_property
    def nested(self) -> list[np.ndarray]:
        """For each axis, (2, pairs): the smaller and the larger of subsets that differ by one term."""
        return [nested_pairs(terms) for terms in self.terms]

    def grid(self) -> np.ndarray:
        """(rows, columns): each model's place in the walk."""
        row, column = np.indices(self.shape)
        return place_of(row, column, *self.shape)

    def pairs(self) -> np.ndarray:
        """(2, pairs): the places of all models that differ by one term."""
        place = self.grid()
        return np.hstack([place[self.nested[0]].reshape(2, -1), place.T[self.nested[1]].reshape(2, -1)])
