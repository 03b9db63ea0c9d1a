"""A family is the log density of one row, as a function of that row's linear predictors."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxbeta._engine.density import Response, RowTerms, exact_terms, log_density, quick_terms
from jaxbeta._engine.families.links import Links
from jaxbeta._engine.families.special import stored

Predictors = tuple[Array, ...]


def predictor_pairs(count: int) -> list[tuple[int, int]]:
    """The order of a row's second derivatives: for η and ν, it is ηη, ην, νν."""
    return [(first, second) for first in range(count) for second in range(first, count)]


def derivatives(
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


def differentiate(density: Callable[[Predictors], Array], predictors: Predictors) -> RowTerms:
    """The `derivatives` of any density, in the form that the kernels take."""
    (llf, score, observed), pairs = derivatives(density, predictors), predictor_pairs(len(predictors))
    # A stand-in for the expected information has only to be positive definite.
    safe = [
        jnp.abs(each) if a == b else jnp.zeros_like(each)
        for each, (a, b) in zip(observed, pairs, strict=True)
    ]
    surplus = tuple(each - part for each, part in zip(observed, safe, strict=True))
    return RowTerms(llf, score, tuple(safe), surplus)


class Family(ABC):
    """A subclass is a frozen dataclass, since it is part of the name of a compiled kernel."""

    @abstractmethod
    def log_density(self, predictors: Predictors, response: Response) -> Array: ...

    def terms(self, predictors: Predictors, response: Response, quick: bool) -> RowTerms:
        """The log density with its derivatives. If `quick`, it may be NaN where digits would be lost."""
        return differentiate(lambda at: self.log_density(at, response), predictors)

    def misfit_terms(self, predictors: Predictors, response: Response) -> tuple[Array, Array, Array] | None:
        """y − μ, σ* and σ, if the family has them: what R2_HS and R2_D are made of."""
        return None


@dataclass(frozen=True)
class Beta(Family):
    links: Links

    def log_density(self, predictors: Predictors, response: Response) -> Array:
        return log_density(self.links, *predictors, response)

    def terms(self, predictors: Predictors, response: Response, quick: bool) -> RowTerms:
        eta, nu = predictors
        return (quick_terms if quick else exact_terms)(self.links, eta, nu, response)

    def misfit_terms(self, predictors: Predictors, response: Response) -> tuple[Array, Array, Array]:
        mu, rest = self.links.mean.pair(predictors[0])
        error, phi = response.y - mu, self.links.dispersion.precision(predictors[1])
        # Roots of ratios, since XLA does not vectorise a reciprocal root in float64.
        return error, *stored((jnp.sqrt(error**2 / (mu * rest)), jnp.sqrt(stored(1 / (1 + phi)))))
