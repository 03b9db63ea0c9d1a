"""The data of a batch of fits, prepared once."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxbeta._engine.columns import Columns, in_blocks, solve_masked
from jaxbeta._engine.density import Response
from jaxbeta._engine.devices import current_device, lanes_for
from jaxbeta._engine.families.links import Links
from jaxbeta._engine.family import Beta, Family
from jaxbeta._engine.kernels import to_device
from jaxbeta._engine.layout import Layout
from jaxbeta._engine.likelihood import Rows, Sample
from jaxbeta._engine.unbounded import ExactGroups, Screen

# The rounding error of ℓ in float32 grows with the observations and with their precision φ.
_MOST_ROUGH_ROWS, _MOST_ROUGH_PRECISION = 5000, 3e3


class Moments(NamedTuple):
    """Mean products about the means, of the mean's columns, its offset, and g(y) of each response."""

    columns: Any  # (p, p)
    columns_offset: Any  # (p,)
    offset: Any
    columns_target: Any  # (p, responses)
    offset_target: Any  # (responses,)
    target: Any  # (responses,)
    squares_of_y: Any  # (responses,): Σ(y − ȳ)²


class Problem:
    """Covariates X and Z, with one response (n,) or a few (responses, n).

    `intercepts` names the constant column of X and of Z that every model contains, if there is one.
    The engine's coefficients are those of the standardised columns, X's first.
    """

    has_beta = True  # a problem without it has no mean and no dispersion
    is_sharp = False  # many of its models give some row a φ that float32 and the quick row terms cannot take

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
        self.family: Family = Beta(links)
        self._set_weights(np.ones(len(X)) if weights is None else weights)
        mean = Columns(X[self._source], self.weights, intercepts[0])
        same = Z is X and intercepts[0] == intercepts[1]
        offsets = [
            np.zeros(len(X)) if offset is None else offset[self._source]
            for offset in (mean_offset, dispersion_offset)
        ]
        self._set_sides(
            (mean, mean if same else Columns(Z[self._source], self.weights, intercepts[1])), offsets
        )
        self._set_response(y)

    def _set_weights(self, weights: np.ndarray) -> None:
        self.weights, self.nobs = weights, float(weights.sum())
        # The rows that the beta density explains, and a bound on the columns of the mean and the dispersion.
        self.interior_rows, self.most_columns = len(weights), self.nobs
        # A row of weight zero becomes a copy of a live one: it keeps its place, so that resampled data
        # keep their shape, but can no longer overflow.
        live = weights > 0
        self._source: Any = slice(None) if live.all() else np.where(live, np.arange(len(live)), live.argmax())
        self._rows: dict[tuple, Rows] = {}

    def _set_sides(self, sides: tuple[Columns, ...], offsets: Sequence[np.ndarray]) -> None:
        self.sides, self.offsets = sides, tuple(offsets)
        self.mean, self.dispersion = sides[:2]
        self.mean_offset, self.dispersion_offset = offsets[:2]
        self.widths = tuple(side.width for side in sides)
        self.p, self.width = self.mean.width, sum(self.widths)
        self._exact_groups = ExactGroups(self.mean, self.dispersion)

    def _set_response(self, y: np.ndarray) -> None:
        self.y = np.atleast_2d(y)[:, self._source]
        self.linked_y = self.links.mean.apply(self.y)
        self._samples: dict[tuple, Sample] = {}
        for stale in ("moments", "moments_of_y", "rough_dtype", "screen"):
            self.__dict__.pop(stale, None)

    def with_response(self, y: np.ndarray) -> "Problem":
        other = copy.copy(self)
        other._set_response(y)
        return other

    def sharpened(self) -> "Problem":
        other = copy.copy(self)
        other.is_sharp, other.__dict__["rough_dtype"] = True, "float64"
        return other

    def exceed_precision(self, params: np.ndarray, precision: float) -> np.ndarray:
        """Whether each model gives some row a higher φ."""
        if not self.has_beta:
            return np.zeros(len(params), bool)
        nu = self.by_side(params)[1] @ self.dispersion.values.T + self.dispersion_offset
        usual, limit = self.links.dispersion.apply(np.array([1.0, precision]))
        return ((nu - limit) * (limit - usual) > 0).max(1)

    def __copy__(self) -> "Problem":
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)
        return other

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_rows": {}, "_samples": {}}

    def average(self, values: np.ndarray) -> np.ndarray:
        """The weighted mean over the rows that inform the mean, which are the last axis."""
        return values @ self.mean.weights / self.mean.weights.sum()

    def by_side(self, array: np.ndarray) -> list[np.ndarray]:
        """Views of masks or coefficients (..., K), one for each linear predictor."""
        return np.split(array, np.cumsum(self.widths)[:-1], axis=-1)

    def dispersion_columns(self, masks: np.ndarray) -> np.ndarray:
        """How many each model has, the intercept included. A likelihood without any has one maximum."""
        return self.by_side(masks)[1].sum(-1) if self.has_beta else np.ones(masks.shape[:-1], int)

    @cached_property
    def parts(self) -> tuple["Problem", ...]:
        """Problems whose ℓ add up to this one's, and whose coefficients side by side are its own, if any."""
        return ()

    @cached_property
    def screen(self) -> Screen:
        return self._exact_groups.screen(self.linked_y - self.mean_offset)

    @cached_property
    def start_of_ends(self) -> np.ndarray:
        """Safe values for the coefficients that follow the dispersion's."""
        return np.zeros(0)

    @cached_property
    def moments_of_y(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of each response."""
        mean = self.average(self.y)
        return mean, self.average((self.y - mean[:, None]) ** 2)

    @cached_property
    def moments(self) -> Moments | None:
        """None where y reaches 0 or 1, since the shares that they give then have no meaning."""
        if not isinstance(self.family, Beta):
            return None
        columns, slope = self.mean, np.arange(self.p) != self.mean.intercept
        target = self.linked_y - self.average(self.linked_y)[:, None]
        offset = self.mean_offset - self.average(self.mean_offset)
        return Moments(
            columns.gram * slope * slope[:, None],
            columns.moments(offset) * slope,
            self.average(offset**2),
            (columns.moments(target) * slope).T,
            self.average(target * offset),
            self.average(target**2),
            self.nobs * self.moments_of_y[1],
        )

    @property
    def null_mask(self) -> np.ndarray:
        """The model with the intercepts only."""
        return np.concatenate([np.arange(side.width) == side.intercept for side in self.sides])

    @cached_property
    def size_strides(self) -> np.ndarray:
        return np.where(np.arange(self.width) < self.p, self.width - self.p + 1, 1)

    @property
    def n_sizes(self) -> int:
        return int(self.size_strides.sum()) + 1

    def sizes(self, masks: np.ndarray) -> np.ndarray:
        """Each model's place in a table with a row for each r and a column for each s, laid out flat."""
        return masks @ self.size_strides

    @property
    def lanes(self) -> int:
        return lanes_for(current_device(), self.width)

    @property
    def layout(self) -> Layout:
        """All the columns, without padding."""
        return Layout(len(self.weights), self.widths)

    def rows(self, layout: Layout) -> Rows:
        """The covariates on this thread's device. A layout of all the columns is sent there once."""
        key = (current_device(), layout)
        if key in self._rows:
            return self._rows[key]
        chosen = layout.columns or (None,) * len(self.sides)
        wanted = list(zip(self.sides, chosen, layout.widths, strict=True))
        sent = {each: to_device(each[0].padded(each[1], layout, each[2])) for each in set(wanted)}
        offsets = tuple(in_blocks(each[None], layout)[:, 0] for each in self.offsets)
        rows = Rows(tuple(sent[each] for each in wanted), to_device(offsets))
        if layout.columns is None:
            self._rows[key] = rows
        return rows

    def samples(self, layout: Layout) -> Sample:
        """The response and weights on this thread's device. Several lie on a first axis, in whole lanes."""
        key = (current_device(), layout.rows, layout.block)
        if key not in self._samples:
            count = len(self.y)
            which = 0 if count == 1 else np.arange(self.lanes * -(-count // self.lanes)) % count
            y = in_blocks(self.y, layout).swapaxes(0, 1)[which]
            weights = in_blocks(self.weights[None], layout, 0.0)[:, 0]
            self._samples[key] = to_device(Sample(self._response(y, layout), weights))
        return self._samples[key]

    def _response(self, y: np.ndarray, layout: Layout) -> Response:
        return Response(y, np.log(y), np.log1p(-y))

    @cached_property
    def rough_dtype(self) -> str:
        """Float32 for the steps that only approach a maximum, unless it would leave them too few digits."""
        if not self.has_beta or len(self.weights) > _MOST_ROUGH_ROWS or self.nobs > _MOST_ROUGH_ROWS:
            return "float64"
        if min(side.smallest_singular_value for side in self.sides) < 0.02:
            return "float64"
        target = self.linked_y[0] - self.mean_offset
        everything = np.ones((1, self.p), bool)
        moments = self.mean.moments(target)
        explained = solve_masked(self.mean.gram, moments[None, :, None], everything)[0, :, 0] @ moments
        unexplained = (self.average(target**2) - explained) / max(
            self.average(target**2) - self.average(target) ** 2, 1e-300
        )
        mean, variance = (each[0] for each in self.moments_of_y)
        return "float32" if mean * (1 - mean) < _MOST_ROUGH_PRECISION * variance * unexplained else "float64"

    def to_user_scale(self, params: np.ndarray) -> np.ndarray:
        parts = zip(self.sides, self.by_side(params), strict=True)
        return np.concatenate([side.to_user_scale(part) for side, part in parts], axis=-1)
