"""One row's log-density with its derivatives in the two linear predictors η and ν.

Differentiating per row, not per parameter, turns the score and the information of a whole batch into a
few matrix products. The links are differentiated by autodiff. The beta's own partial derivatives are
written out, because their large terms have to be cancelled on paper.

There are two forms. `exact_terms` keeps its digits for any φ and far into the tails of the links.
`quick_terms` costs a third as much, and declines (with NaN) where it would lose digits.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbeta._engine.families.links import Links
from jaxbeta._engine.families.special import HALF_LOG_2PI, log, polynomial, stirling, stirling_error, stored

# The quick log-density is a difference of terms of size φ, so its error is about φ times the last digit.
QUICK_PRECISION_LIMIT = {"float32": 3e4, "float64": 1e6}


class Response(NamedTuple):
    y: Any
    log_y: Any
    log_1my: Any


class RowTerms(NamedTuple):
    llf: Array
    score: tuple[Array, ...]  # in η, ν
    expected: tuple[Array, ...]  # the expected information in ηη, ην, νν
    surplus: tuple[Array, ...]  # the observed information less the expected
    log_sharpness: Array | None = None  # log of the smaller shape parameter, roughly 1/(relative variance)


def _with_two_derivatives(function: Callable[[Array], Any], x: Array) -> tuple[Any, Any, Any]:
    ones = jnp.ones_like(x)
    (value, first), (_, second) = jax.jvp(lambda at: jax.jvp(function, (at,), (ones,)), (x,), (ones,))
    return value, first, second


@partial(jax.jit, static_argnums=0)
def quick_terms(links: Links, eta: Array, nu: Array, response: Response) -> RowTerms:
    (mu, rest), (mu1, _), (mu2, _) = _with_two_derivatives(links.mean.pair, eta)
    phi, phi1, phi2 = _with_two_derivatives(links.dispersion.precision, nu)
    a, b = mu * phi, rest * phi
    at_a, at_b, at_phi = stirling(a), stirling(b), stirling(phi)

    # Logs of ratios: one log fewer, and smaller terms to cancel.
    log_a, log_b = log(at_a.shifted * at_phi.reciprocal), log(at_b.shifted * at_phi.reciprocal)
    half_shift = at_phi.shift - 0.5
    products = (at_a.product * at_b.product / at_phi.product) ** 2
    llf = (
        (a - 1) * response.log_y
        + (b - 1) * response.log_1my
        - (a + half_shift) * log_a
        - (b + half_shift) * log_b
        + 0.5 * log(products * at_phi.reciprocal ** (2 * at_phi.shift - 1))
        + (at_phi.series - at_a.series - at_b.series + (at_phi.shift - HALF_LOG_2PI))
    )

    # How far log y and log(1 − y) lie from their expectations.
    excess_a = response.log_y - log_a - (at_a.digamma_rest - at_phi.digamma_rest)
    excess_b = response.log_1my - log_b - (at_b.digamma_rest - at_phi.digamma_rest)
    excess_a, excess_b = stored((excess_a, excess_b))
    contrast, by_phi = excess_a - excess_b, mu * excess_a + rest * excess_b
    var_a, var_b, var_phi = (at.reciprocal + at.trigamma_rest for at in (at_a, at_b, at_phi))
    var_a, var_b = stored((var_a, var_b))
    return RowTerms(
        jnp.where(phi < QUICK_PRECISION_LIMIT[phi.dtype.name], llf, jnp.nan),
        (phi * contrast * mu1, by_phi * phi1),
        (
            (phi * mu1) ** 2 * (var_a + var_b),
            (a * var_a - b * var_b) * mu1 * phi1,
            (mu * mu * var_a + rest * rest * var_b - var_phi) * phi1**2,
        ),
        (-phi * contrast * mu2, -contrast * mu1 * phi1, -by_phi * phi2),
    )


def _half_deviance(shape: Array, scaled_y: Array, residual: Array) -> Array:
    """shape · (e^r − 1 − r), where r = log(scaled_y / shape)."""
    series = polynomial(residual, [1 / math.factorial(k) for k in range(2, 13)]) * residual**2
    return jnp.where(jnp.abs(residual) < 0.2, shape * series, scaled_y - shape * (1 + residual))


@partial(jax.jit, static_argnums=0)
def exact_terms(links: Links, eta: Array, nu: Array, response: Response) -> RowTerms:
    """Work from u = log μ, v = log(1 − μ) and w = log φ.

    Write each lgamma as Stirling's formula plus its error C. The terms of size φ log φ then cancel, and

        log f = ½(u + v + w − log 2π) − D + C(φ) − C(a) − C(b) − log y − log(1 − y),

    where D = φ · KL(μ, y) is a sum of two terms that are never negative.
    """
    (u, v), (u1, v1), (u2, v2) = _with_two_derivatives(links.mean.log_pair, eta)
    w, w1, w2 = _with_two_derivatives(links.dispersion.log_precision, nu)
    phi, a, b = jnp.exp(w), jnp.exp(u + w), jnp.exp(v + w)
    residual_a, residual_b = response.log_y - u, response.log_1my - v
    deviance = _half_deviance(a, phi * response.y, residual_a)
    deviance = stored(deviance + _half_deviance(b, phi * (1 - response.y), residual_b))
    ca, ca1, ca2 = stirling_error(a, u + w)
    cb, cb1, cb2 = stirling_error(b, v + w)
    cp, cp1, cp2 = stirling_error(phi, w)

    llf = 0.5 * (u + v + w) - HALF_LOG_2PI - deviance + cp - ca - cb - response.log_y - response.log_1my
    by_u, by_v = 0.5 - ca1 + a * residual_a, 0.5 - cb1 + b * residual_b
    by_eta, by_w = by_u * u1 + by_v * v1, 0.5 - deviance + cp1 - ca1 - cb1
    # Expected information, less its leading terms a and b, which cancel in all but the ηη entry.
    info_u, info_v = 0.5 + ca2 - ca1, 0.5 + cb2 - cb1
    info_w = info_u + info_v - (0.5 + cp2 - cp1)
    return RowTerms(
        llf,
        (by_eta, by_w * w1),
        ((a + info_u) * u1**2 + (b + info_v) * v1**2, (info_u * u1 + info_v * v1) * w1, info_w * w1**2),
        (-by_u * (u1**2 + u2) - by_v * (v1**2 + v2), -by_eta * w1, -by_w * (w1**2 + w2)),
        jnp.minimum(u, v) + w,
    )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_density(links: Links, eta: Array, nu: Array, response: Response) -> Array:
    """The exact log-density, joined to autodiff: `jax.grad` in η and ν gives the exact score."""
    return exact_terms(links, eta, nu, response).llf


@log_density.defjvp
def _log_density_jvp(links: Links, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    eta, nu, response = primals
    terms = exact_terms(links, eta, nu, response)
    return terms.llf, terms.score[0] * tangents[0] + terms.score[1] * tangents[1]
