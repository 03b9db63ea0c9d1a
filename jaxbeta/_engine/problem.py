"""The data of a batch of fits, prepared once."""

import copy
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbeta._engine.columns import Columns
from jaxbeta._engine.devices import current_device, largest_batch
from jaxbeta._engine.families.base import Family
from jaxbeta._engine.families.beta import Beta
from jaxbeta._engine.kernels import to_device
from jaxbeta._engine.objective import Data, Objective, RowSum
from jaxbeta._engine.prior import Posterior, Prior, unit_precisions
from jaxbeta._engine.screen import ExactGroups, Screen
from jaxbeta._engine.settings import SOLVER
from jaxbeta._engine.shapes import NARROW, Shape, bucket_widths, evaluation_cost, in_blocks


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
    """A matrix for each of the family's linear predictors, with one response (n,) or a few (responses, n).

    `intercepts` names the constant column of each matrix that every model contains, if there is one. The
    engine's coefficients are those of the standardised columns, side by side.
    `least_width` lets a small problem share the kernels of a larger one.
    """

    def __init__(
        self,
        family: Family,
        y: np.ndarray,
        matrices: Sequence[np.ndarray],
        weights: np.ndarray | None = None,
        offsets: Sequence[np.ndarray | None] = (),
        intercepts: Sequence[int | None] = (),
        least_width: int = 0,
        prior: Prior | None = None,
    ) -> None:
        n, count = len(matrices[0]), len(matrices)
        self.family, self.links = family, family.links
        self.prior = prior
        self.objective: Objective = RowSum(family) if prior is None else Posterior(RowSum(family))
        self.weights = np.ones(n) if weights is None else weights
        self.nobs, live = float(self.weights.sum()), self.weights > 0
        # A row of weight zero becomes a copy of a live one: it keeps its place, but can no longer overflow.
        self._source: Any = slice(None) if live.all() else np.where(live, np.arange(n), live.argmax())
        self._matrices = matrices
        self.offsets = [
            np.zeros(n) if each is None else each[self._source] for each in offsets or [None] * count
        ]
        self._set_response(y)
        self.sides: list[Columns] = []
        for place, (matrix, intercept) in enumerate(zip(matrices, intercepts or [0] * count, strict=True)):
            own = self.weights * family.informing(self.y[0], place)
            last = self.sides[-1] if place and matrix is matrices[place - 1] else None
            same = last is not None and last.intercept == intercept and (last.weights == own).all()
            self.sides.append(last if last and same else Columns(matrix[self._source], own, intercept))
        self.mean, self.dispersion = self.sides[0], self.sides[min(1, count - 1)]
        self.widths = tuple(side.width for side in self.sides)
        self.p, self.width, self.n_rows = self.mean.width, sum(self.widths), n
        self._bucket = bucket_widths(self.widths, n, least_width)
        self._exact_groups = ExactGroups(self.mean, self.dispersion)
        self._sent: dict[tuple, Data] = {}

    def _set_response(self, y: np.ndarray) -> None:
        self.y = np.atleast_2d(y)[:, self._source]
        self.working_y = self.family.working_response(self.y, self.weights)
        self._sent_responses: dict[tuple, Any] = {}
        for stale in ("initial", "linked_y", "moments", "screen"):
            self.__dict__.pop(stale, None)

    def with_response(self, y: np.ndarray) -> "Problem":
        """For responses whose rows inform the same predictors."""
        other = copy.copy(self)
        other._sent = self._sent
        other._set_response(y)
        return other

    def with_prior(self, prior: Prior) -> "Problem":
        other = copy.copy(self)
        other.prior, other.objective = prior, Posterior(RowSum(self.family))
        other._sent, other._sent_responses = self._sent, self._sent_responses
        other.__dict__.pop("parts", None)
        return other

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_sent": {}, "_sent_responses": {}}

    @cached_property
    def parts(self) -> tuple["Problem", ...]:
        """Problems whose ℓ add up to this one's, and whose coefficients side by side are its own, if any."""
        if self.prior is not None:  # it is standardised on all rows, which a part does not have
            return ()
        return tuple(
            Problem(
                family,
                self.y[0, rows],
                [each[self._source][rows] for each in self._matrices[predictors]],
                self.weights[rows],
                [each[rows] for each in self.offsets[predictors]],
            )
            for family, predictors, rows in self.family.parts(self.y[0])
        )

    # Masks and coefficients

    def by_side(self, array: np.ndarray) -> list[np.ndarray]:
        """Views of masks or coefficients (..., K), one for each linear predictor."""
        return [array[..., first:last] for first, last in pairwise(accumulate(self.widths, initial=0))]

    def varying_dispersion(self, masks: np.ndarray) -> np.ndarray:
        """The models whose likelihood may have several maxima."""
        if self.family.concave:
            return np.zeros(masks.shape[:-1], bool)
        return self.by_side(masks)[1].sum(-1) > 1

    @property
    def null_mask(self) -> np.ndarray:
        """The model with the intercepts only."""
        return np.concatenate([np.arange(side.width) == side.intercept for side in self.sides])

    @property
    def n_sizes(self) -> int:
        return (self.p + 1) * (self.width - self.p + 1)

    def sizes(self, masks: np.ndarray) -> np.ndarray:
        """Each model's place in a table with a row for each r and a column for each s, laid out flat."""
        strides = np.where(np.arange(self.width) < self.p, self.width - self.p + 1, 1).astype(np.int32)
        return np.einsum("...k,k->...", masks, strides)

    def predictors(self, params: np.ndarray) -> list[np.ndarray]:
        """Each (..., n), for coefficients (..., K)."""
        parts = zip(self.by_side(params), self.sides, self.offsets, strict=True)
        return [own @ side.values.T + offset for own, side, offset in parts]

    def coefficients_of(self, predictors: Sequence[np.ndarray]) -> np.ndarray:
        """Those that come nearest to these predictors."""
        sides = zip(self.sides, predictors, self.offsets, strict=True)
        return np.concatenate([side.least_squares(own[self._source] - offset) for side, own, offset in sides])

    def to_user_scale(self, params: np.ndarray) -> np.ndarray:
        parts = zip(self.sides, self.by_side(params), strict=True)
        return np.concatenate([side.to_user_scale(part) for side, part in parts], axis=-1)

    def from_user_scale(self, coefficients: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.to_user_scale(np.eye(self.width)).T, coefficients.T).T

    # The prior

    @property
    def scales(self) -> np.ndarray:
        """The prior's standard deviation in each linear predictor."""
        return self.prior._scales(len(self.sides)) if self.prior else np.full(len(self.sides), np.inf)

    @property
    def precisions(self) -> np.ndarray:
        """(K,): τ of each coefficient, which is 0 where its prior is flat."""
        return self.precisions_at(self.scales) if self.prior else np.zeros(self.width)

    def precisions_at(self, scales: np.ndarray) -> np.ndarray:
        """The same, (..., K), for other `scales` (..., predictors)."""
        return self._unit_precisions / scales.repeat(self.widths, axis=-1) ** 2

    @cached_property
    def _unit_precisions(self) -> np.ndarray:
        sides = enumerate(self.sides)
        return np.concatenate([unit_precisions(side, self.weights, place == 1) for place, side in sides])

    # The response

    def average(self, values: np.ndarray) -> np.ndarray:
        """The weighted mean over the rows that inform the mean, which are the last axis."""
        return values @ self.mean.weights / self.mean.weights.sum()

    @cached_property
    def interior_rows(self) -> int:
        """How many inform the dispersion."""
        return int(self.family.informing(self.y[0], 1).sum())

    @cached_property
    def initial(self) -> np.ndarray:
        return self.family.initial(self.y, self.weights)

    @cached_property
    def linked_y(self) -> np.ndarray:
        return self.links.mean.apply(self.working_y)

    @cached_property
    def screen(self) -> Screen:
        return self._exact_groups.screen(self.linked_y - self.offsets[0])

    @cached_property
    def moments(self) -> Moments | None:
        """None where y reaches 0 or 1, since the shares that they give then have no meaning."""
        if not isinstance(self.family, Beta):
            return None
        columns, slope = self.mean, np.arange(self.p) != self.mean.intercept
        y, target, offset = (
            each - self.average(each)[..., None] for each in (self.y, self.linked_y, self.offsets[0])
        )
        return Moments(
            columns.gram * slope * slope[:, None],
            columns.moments(offset) * slope,
            self.average(offset**2),
            (columns.moments(target) * slope).T,
            self.average(target * offset),
            self.average(target**2),
            self.nobs * self.average(y**2),
        )

    # On a device

    @property
    def bucket(self) -> tuple[int, ...]:
        """The widths of its kernels. Many responses are much work, which padding would add to."""
        return self._bucket if len(self.y) == 1 else self.widths

    @property
    def batch(self) -> int:
        return largest_batch(current_device(), self.width)

    @cached_property
    def low_dtype(self) -> str:
        """That of approximate fits. Float32 has too few digits for long sums, collinearity and separation."""
        conditioned = min(side.conditioning for side in self.sides) >= SOLVER.float32_conditioning
        small = max(self.n_rows, self.nobs) <= SOLVER.float32_rows and max(self.widths) <= NARROW
        return "float32" if small and conditioned and not self.family.concave else "float64"

    def evaluation_cost(self, width: Any = None, dtype: str = "float64") -> Any:
        return self.objective.cost * evaluation_cost(
            self.n_rows, self.width if width is None else width, dtype
        )

    def fit_cost(self, columns: Any = None, steps: int = 5) -> Any:
        """Roughly, of an approximate fit of so many columns. From a fair start that takes five `steps`."""
        width = self.width if columns is None else np.minimum(self.width, 2 * np.asarray(columns) + 16)
        return steps * self.evaluation_cost(width, self.low_dtype)

    def data(self, shape: Shape, dtype: str, chosen: Sequence[np.ndarray] | None = None) -> Data:
        """On this thread's device, with the `chosen` columns of each predictor or else all."""
        key = (current_device(), shape, dtype)
        if chosen is None and key not in self._sent:
            self._sent[key] = self._covariates(shape, dtype, [side.values for side in self.sides])
        if key not in self._sent_responses:
            y = np.pad(self.y, ((0, 0), (0, -self.n_rows % shape.block)), "edge").ravel()
            longer = shape if len(self.y) == 1 else shape._replace(capacity=_capacity(len(y)) // shape.block)
            prepared = jax.tree.map(lambda each: in_blocks(each, longer, dtype), self.family.prepare(y))
            self._sent_responses[key] = to_device(prepared)
        matrices = [side.values[:, own] for side, own in zip(self.sides, chosen or (), strict=False)]
        data = self._covariates(shape, dtype, matrices) if chosen else self._sent[key]
        return data._replace(response=self._sent_responses[key])

    def _covariates(self, shape: Shape, dtype: str, matrices: list[np.ndarray]) -> Data:
        # Predictors that have the same columns share one copy.
        distinct = {(id(each), width): each for each, width in zip(matrices, shape.widths, strict=True)}
        sent = {key: to_device(in_blocks(each.T, shape, dtype, key[1])) for key, each in distinct.items()}
        columns = tuple(sent[id(each), width] for each, width in zip(matrices, shape.widths, strict=True))
        offsets = tuple(in_blocks(each, shape, dtype) for each in self.offsets)
        n_blocks, weights = -(-self.n_rows // shape.block), in_blocks(self.weights, shape, dtype, fill=0)
        return to_device(
            Data(np.int32(n_blocks), np.array(self.nobs, dtype), columns, offsets, weights, None, None)
        )


def _capacity(cells: int) -> int:
    """For many responses. The least holds a chunk of any usual study."""
    return max(2**16, 4 ** -(-(cells - 1).bit_length() // 2))
