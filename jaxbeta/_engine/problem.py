"""The data of a batch of fits, prepared once."""

import copy
from functools import cached_property
from typing import Any

import numpy as np

from jaxbeta._engine.columns import Columns, in_blocks
from jaxbeta._engine.density import Response
from jaxbeta._engine.devices import Device, current_device, lanes_for
from jaxbeta._engine.kernels import to_device
from jaxbeta._engine.likelihood import Rows
from jaxbeta._engine.links import Links
from jaxbeta._engine.ridges import Ridges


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
        self._rows: dict[Device, Rows] = {}
        self._set_response(y)

    def _set_response(self, y: np.ndarray) -> None:
        self.y = np.atleast_2d(y)[:, self._source]
        self.linked_y = self.links.mean.apply(self.y)
        self._responses: dict[Device, Response] = {}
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

    def on_device(self) -> tuple[Rows, Response]:
        """The data on this thread's device, sent there once. Several responses are padded to whole lanes."""
        device = current_device()
        if device not in self._rows:
            weights = in_blocks(self.weights[:, None])
            weights.reshape(-1)[len(self.weights) :] = 0
            X = to_device(self.mean.blocks)
            Z = X if self.dispersion is self.mean else to_device(self.dispersion.blocks)
            offsets = (in_blocks(offset[:, None]) for offset in (self.mean_offset, self.dispersion_offset))
            self._rows[device] = Rows(X, Z, *to_device((*offsets, weights)))
        if device not in self._responses:
            count = 1 if len(self.y) == 1 else self.lanes * -(-len(self.y) // self.lanes)
            y = in_blocks(self.y[np.arange(count) % len(self.y)].T)
            self._responses[device] = to_device(Response(y, np.log(y), np.log1p(-y)))
        return self._rows[device], self._responses[device]

    def to_user_scale(self, params: np.ndarray) -> np.ndarray:
        beta, gamma = params[..., : self.p], params[..., self.p :]
        return np.concatenate([self.mean.to_user_scale(beta), self.dispersion.to_user_scale(gamma)], axis=-1)
