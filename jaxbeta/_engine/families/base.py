"""A family is the distribution of one row, as a function of that row's linear predictors."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta._engine.families.distribution import Distribution
from jaxbeta._engine.families.links import Links

Predictors = Sequence[Any]  # η, ν and any others, as arrays that broadcast together


class RowTerms(NamedTuple):
    """A row's log density and its derivatives. Second derivatives are in the order of `predictor_pairs`."""

    llf: Array
    score: tuple[Array, ...]
    expected: tuple[Array, ...]  # the expected information, or a positive definite stand-in
    excess: tuple[Array, ...]  # the observed information less `expected`
    concentration: Array | None = (
        None  # about 1/(relative variance). It diverges if the row is fitted exactly
    )


class Part(NamedTuple):
    """A factor of the likelihood that shares no coefficient with the others."""

    family: "Family"
    predictors: slice
    rows: np.ndarray | slice


def predictor_pairs(count: int) -> list[tuple[int, int]]:
    """The order of a row's second derivatives: for η and ν, it is ηη, ην, νν."""
    return [(first, second) for first in range(count) for second in range(first, count)]


def differentiate(
    density: Callable[[Predictors], Array], predictors: Predictors
) -> tuple[Array, tuple[Array, ...], tuple[Array, ...]]:
    """Each row's value, score and observed information, by autodiff."""

    def slope(function: Callable[[Predictors], Array], along: int) -> Callable[[Predictors], Array]:
        def derivative(at: Predictors) -> Array:
            # The other predictors are constants, and so cost no products with zero.
            def of_one(moved: Array) -> Array:
                return function((*at[:along], moved, *at[along + 1 :]))

            return jax.jvp(of_one, (at[along],), (jnp.ones_like(at[along]),))[1]

        return derivative

    score = [slope(density, along) for along in range(len(predictors))]
    observed = tuple(-slope(score[a], b)(predictors) for a, b in predictor_pairs(len(predictors)))
    return density(predictors), tuple(each(predictors) for each in score), observed


class Family(ABC):
    """A subclass is a frozen dataclass, since it is part of the key of a compiled kernel.

    Its first two predictors are the mean's and the dispersion's, unless it is `concave`.
    """

    links: Links
    concave: ClassVar[bool] = False  # ℓ has one maximum, which any start reaches

    # In JAX

    @abstractmethod
    def log_density(self, predictors: Predictors, response: Any) -> Array:
        """`response` is as `prepare` gives it."""

    def derivatives(self, predictors: Predictors, response: Any) -> RowTerms:
        """By autodiff, unless a family offers faster ones."""
        llf, score, observed = differentiate(lambda at: self.log_density(at, response), predictors)
        pairs = zip(observed, predictor_pairs(len(predictors)), strict=True)
        definite = tuple(jnp.abs(each) if a == b else jnp.zeros_like(each) for each, (a, b) in pairs)
        return RowTerms(llf, score, definite, tuple(map(jnp.subtract, observed, definite)))

    def expected_information(self, predictors: Predictors, response: Any) -> tuple[Array, ...]:
        """For standard errors. The observed information serves where there is no closed form."""
        terms = self.derivatives(predictors, response)
        return tuple(map(jnp.add, terms.expected, terms.excess))

    def residuals(self, predictors: Predictors, response: Any) -> tuple[Array, Array, Array] | None:
        """y − μ, σ* and σ, if the family has them: what R2_HS and R2_D are made of."""
        return None

    # In NumPy

    @abstractmethod
    def distribution(self, predictors: Predictors) -> Distribution: ...

    def prepare(self, y: np.ndarray) -> Any:
        """The arrays that the density reads, each of the shape of `y`."""
        return y

    def working_response(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Proportions strictly inside (0, 1), to which least squares is fitted for a start."""
        return y

    def initial(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(responses, predictors): constants at which ℓ is finite, for `y` (responses, n)."""
        y, weights = self.working_response(y, weights), weights * self.informing(y[0], 0)
        mean = np.average(y, 1, weights)
        variance = np.maximum(np.average((y - mean[:, None]) ** 2, 1, weights), 1e-300)
        precision = np.clip(mean * (1 - mean) / variance - 1, 1e-2, 1e18)
        return np.column_stack([self.links.mean.apply(mean), self.links.dispersion.apply(precision)])

    def informing(self, y: np.ndarray, predictor: int) -> np.ndarray:
        """The rows whose density depends on that predictor."""
        return np.ones(len(y), bool)

    def parts(self, y: np.ndarray) -> tuple[Part, ...]:
        """Its factors, if it has several. They can be searched one at a time."""
        return ()
