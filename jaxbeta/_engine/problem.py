"""The data of a batch of fits, prepared once."""

import copy
from functools import cached_property
from typing import Any

import numpy as np

from jaxbeta._engine.columns import Columns, in_blocks
from jaxbeta._engine.density import Response
from jaxbeta._engine.devices import current_device, lanes_for
from jaxbeta._engine.kernels import to_device
from jaxbeta._engine.likelihood import Rows
from jaxbeta._engine.links import Links
from jaxbeta._engine.ridges import Ridges

_STOCK_ROWS, _STOCK_WIDTHS = (32, 64, 128, 256, 512, 768, 1024), (8, 12, 16)


class Problem:
    """Covariates X and Z, with one response (n,) or a few (responses, n).

    `intercepts` names the constant column of X and of Z that every model contains, if there is one.
    The engine's coefficients are those of the standardised columns, X's first.
    """

    def __init__(
        self,
        y: np.ndarray,
        X: np.ndarray,
        Z: np.ndarray,
        links: Links,
        weights: np.ndarray | None = None,
        mean_offset: np.ndarray | None = None,
        dispersion_offset: np.ndarray | None = None,
        intercepts: tuple[int | None, int | None] = (0, 0),
    ) -> None:
        self.links = links
        self.weights = np.ones(len(X)) if weights is None else weights
        self.nobs = float(self.weights.sum())
        # A row of weight zero becomes a copy of a live one: it keeps its place, so that resampled data
        # keep their shape, but can no longer overflow.
        live = self.weights > 0
        self._source: Any = slice(None) if live.all() else np.where(live, np.arange(len(X)), live.argmax())
        self.mean = Columns(X[self._source], self.weights, intercepts[0])
        same = Z is X and intercepts[0] == intercepts[1]
        self.dispersion = self.mean if same else Columns(Z[self._source], self.weights, intercepts[1])
        self.mean_offset, self.dispersion_offset = (
            np.zeros(len(X)) if offset is None else offset[self._source]
            for offset in (mean_offset, dispersion_offset)
        )
        self.p, self.width = self.mean.width, self.mean.width + self.dispersion.width
        self.ridges = Ridges(self.mean, self.dispersion)
        self._rows: dict[tuple, Rows] = {}
        self._set_response(y)

    def _set_response(self, y: np.ndarray) -> None:
        self.y = np.atleast_2d(y)[:, self._source]
        self.linked_y = self.links.mean.apply(self.y)
        self._responses: dict[tuple, Response] = {}
        self.__dict__.pop("moments_of_y", None)

    def with_response(self, y: np.ndarray) -> "Problem":
        other = copy.copy(self)
        other._set_response(y)
        return other

    def __copy__(self) -> "Problem":
        other = object.__new__(Problem)
        other.__dict__.update(self.__dict__)
        return other

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_rows": {}, "_responses": {}}

    def average(self, values: np.ndarray) -> np.ndarray:
        """The weighted mean over the rows, which are the last axis."""
        return values @ self.weights / self.nobs

    @cached_property
    def moments_of_y(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of each response."""
        mean = self.average(self.y)
        return mean, self.average((self.y - mean[:, None]) ** 2)

    @property
    def null_mask(self) -> np.ndarray:
        """The model with the intercepts only."""
        sides = (self.mean, self.dispersion)
        return np.concatenate([np.arange(side.width) == side.intercept for side in sides])

    @property
    def lanes(self) -> int:
        return lanes_for(current_device(), self.width)

    @property
    def _stock_shape(self) -> tuple[int, int] | None:
        """The rows and columns that a small problem is padded to, if it is small."""
        rows, width = len(self.weights), max(self.mean.width, self.dispersion.width)
        if len(self.y) > 1 or rows > _STOCK_ROWS[-1] or width > _STOCK_WIDTHS[-1]:
            return None
        return min(n for n in _STOCK_ROWS if n >= rows), min(k for k in _STOCK_WIDTHS if k >= width)

    @property
    def stock_places(self) -> np.ndarray:
        """Where the columns stand among those of `on_device(stock=True)`."""
        places, shape = np.arange(self.width), self._stock_shape
        return places if shape is None else np.where(places < self.p, places, places - self.p + shape[1])

    def on_device(self, *, stock: bool = False) -> tuple[Rows, Response]:
        """The data on this thread's device, sent there once. Several responses are padded to whole lanes.

        With `stock`, a small problem takes one of a few shapes, whose kernel may be compiled already.
        """
        shape = self._stock_shape if stock else None
        key, length = (current_device(), shape), shape and shape[0]
        if key not in self._rows:
            weights = in_blocks(self.weights[:, None], length)
            weights.reshape(-1)[len(self.weights) :] = 0
            X = to_device(self.mean.padded_to(shape))
            Z = X if self.dispersion is self.mean else to_device(self.dispersion.padded_to(shape))
            offsets = (
                in_blocks(each[:, None], length) for each in (self.mean_offset, self.dispersion_offset)
            )
            self._rows[key] = Rows(X, Z, *to_device((*offsets, weights)))
        if key not in self._responses:
            count = 1 if len(self.y) == 1 else self.lanes * -(-len(self.y) // self.lanes)
            y = in_blocks(self.y[np.arange(count) % len(self.y)].T, length)
            self._responses[key] = Response(*to_device((y, np.log(y), np.log1p(-y))))
        return self._rows[key], self._responses[key]

    def to_user_scale(self, params: np.ndarray) -> np.ndarray:
        beta, gamma = params[..., : self.p], params[..., self.p :]
        return np.concatenate([self.mean.to_user_scale(beta), self.dispersion.to_user_scale(gamma)], axis=-1)
