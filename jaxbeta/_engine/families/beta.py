"""The beta family.

Its derivatives are written out, because their terms of size φ log φ have to be cancelled on paper. What is
left is of size √φ, and so is the rounding error.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta._engine.families.base import Family, Predictors, RowTerms
from jaxbeta._engine.families.distribution import BetaDistribution
from jaxbeta._engine.families.links import Links
from jaxbeta._engine.families.rowwise import rowwise
from jaxbeta._engine.families.special import HALF_LOG_2PI, log, log_near_one, stirling, stored


class Response(NamedTuple):
    y: Any
    rest: Any  # 1 − y, whose digits float32 would lose
    log_y: Any
    log_rest: Any


@dataclass(frozen=True)
class Beta(Family):
    links: Links

    def log_density(self, predictors: Predictors, response: Response) -> Array:
        return self.derivatives(predictors, response).llf

    def derivatives(self, predictors: Predictors, response: Response) -> RowTerms:
        return _derivatives(self.links, *predictors, response)

    def expected_information(self, predictors: Predictors, response: Response) -> tuple[Array, ...]:
        return self.derivatives(predictors, response).expected

    def residuals(self, predictors: Predictors, response: Response) -> tuple[Array, Array, Array]:
        mu, rest = self.links.mean.pair(predictors[0])
        error, phi = response.y - mu, self.links.dispersion.precision(predictors[1])
        # Roots of ratios, since XLA does not vectorise a reciprocal root in float64.
        return error, jnp.sqrt(error**2 / (mu * rest)), jnp.sqrt(stored(1 / (1 + phi)))

    def distribution(self, predictors: Predictors) -> BetaDistribution:
        return BetaDistribution(*rowwise(self, predictors)[:3])

    def prepare(self, y: np.ndarray) -> Response:
        return Response(y, 1 - y, np.log(y), np.log1p(-y))


@partial(jax.jit, static_argnums=0)
def _derivatives(links: Links, eta: Array, nu: Array, response: Response) -> RowTerms:
    """With a = μφ, b = (1 − μ)φ, and a′, b′ and φ′ shifted as in `Stirling`,

    log f = a log(yφ′/a′) + b log((1 − y)φ′/b′) + terms of size log φ.
    """
    (mu, rest), phi = links.mean.parameters(eta), links.dispersion.parameter(nu)
    factor, logarithm = mu.factor * rest.factor * phi.factor, mu.exponent + rest.exponent + phi.exponent
    a, b = mu.value * phi.value, rest.value * phi.value
    at_a, at_b, at_phi = stirling(a), stirling(b), stirling(phi.value)
    # φ(y − μ), from the side on which both have their digits.
    gap = phi.value * jnp.where(response.y < 0.5, response.y - mu.value, rest.value - response.rest)
    of_a, of_b = (
        shape * log_near_one((own - at.shift * other) * at.reciprocal, at_phi.shifted * at.reciprocal, log_y)
        for shape, at, own, other, log_y in (
            (a, at_a, gap, response.rest, response.log_y),
            (b, at_b, -gap, response.y, response.log_rest),
        )
    )
    products = factor * at_a.product * at_b.product / at_phi.product
    small = 0.5 * log((products * at_a.reciprocal) * (products * at_b.reciprocal * at_phi.shifted))
    small += at_phi.series - at_a.series - at_b.series + (at_phi.shift - HALF_LOG_2PI)
    llf = of_a + of_b + small + (logarithm - response.log_y - response.log_rest)

    # The score and the information in log a and log b, the second less its leading terms a and b.
    by_a, by_b = stored((of_a - at_a.digamma_rest, of_b - at_b.digamma_rest))
    by_eta, by_phi = by_a * mu.slope + by_b * rest.slope, stored(by_a + by_b + at_phi.digamma_rest)
    in_a, in_b = stored((at_a.trigamma_rest, at_b.trigamma_rest))
    return RowTerms(
        llf,
        (by_eta, by_phi * phi.slope),
        (
            (a + in_a) * mu.slope**2 + (b + in_b) * rest.slope**2,
            (in_a * mu.slope + in_b * rest.slope) * phi.slope,
            (in_a + in_b - at_phi.trigamma_rest) * phi.slope**2,
        ),
        (-by_a * mu.curvature - by_b * rest.curvature, -by_eta * phi.slope, -by_phi * phi.curvature),
        jnp.minimum(a, b),
    )
