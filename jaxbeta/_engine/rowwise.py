"""Each row's own distribution, log-density and derivatives, for inference on a model that has been fitted."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta._engine.boundary_families import Chances
from jaxbeta._engine.density import Response, exact_terms
from jaxbeta._engine.families.links import Links
from jaxbeta._engine.family import derivatives
from jaxbeta._engine.kernels import run_kernel

# Two lengths serve all data, so that a pair of links seldom compiles twice.
_SHORT_CALL, _LONG_CALL, _MOST_SHORT_CALLS = 512, 8192, 64


class Rowwise(NamedTuple):
    """Arrays with an entry for each row. Derivatives are in the linear predictors η and ν."""

    log_mu: Any
    log_rest: Any  # log(1 − μ)
    log_phi: Any
    mu_slope: Any
    mu_curvature: Any
    llf: Any
    score: Any  # (2, ...): η, ν
    expected: Any  # (3, ...): the information in ηη, ην, νν
    observed: Any


def _rowwise(links: Links, eta: Array, nu: Array, response: Response) -> Rowwise:
    ones = jnp.ones_like(eta)

    def slope(at: Array) -> Array:
        (u, _), (u1, _) = jax.jvp(links.mean.log_pair, (at,), (ones,))
        return jnp.exp(u) * u1

    terms = exact_terms(links, eta, nu, response)
    expected = jnp.stack(terms.expected)
    log_mu, log_rest = links.mean.log_pair(eta)
    log_phi, (first, second) = links.dispersion.log_precision(nu), jax.jvp(slope, (eta,), (ones,))
    score, observed = jnp.stack(terms.score), expected + jnp.stack(terms.surplus)
    return Rowwise(log_mu, log_rest, log_phi, first, second, terms.llf, score, expected, observed)


def rowwise(links: Links, eta: np.ndarray, nu: np.ndarray, y: np.ndarray | float = 0.5) -> Rowwise:
    """Evaluate at arrays that broadcast together. Only `llf`, `score` and `observed` depend on `y`."""

    def call(etas: np.ndarray, nus: np.ndarray, ys: np.ndarray) -> Rowwise:
        return run_kernel(_rowwise, Rowwise, (links,), etas, nus, Response(ys, np.log(ys), np.log1p(-ys)))

    return Rowwise(*_in_calls(call, eta, nu, y))


class LogChances(NamedTuple):
    """Of each end and then of the interior, with derivatives in the predictors that the chances read."""

    value: Any  # (classes, ...)
    score: Any  # (classes, predictors, ...)
    observed: Any  # (classes, pairs, ...)


def _log_chances(chances: Chances, *predictors: Array) -> LogChances:
    def of_class(number: int) -> tuple:
        return derivatives(lambda at: chances.log_chances(at)[number], predictors)

    by_class = [of_class(number) for number in range(len(chances.ends) + 1)]
    return LogChances(*map(jnp.array, zip(*by_class, strict=True)))


def log_chances(chances: Chances, predictors: Sequence[np.ndarray]) -> LogChances:
    """`predictors` are all of a model's, η and ν first."""
    call = partial(run_kernel, _log_chances, LogChances, (chances,))
    return LogChances(*_in_calls(call, *(predictors[place] for place in chances.reads())))


def _in_calls(call: Callable[..., tuple], *arguments: np.ndarray | float) -> list[np.ndarray]:
    arrays = np.broadcast_arrays(*arguments)
    shape, size = arrays[0].shape, arrays[0].size
    length = _SHORT_CALL if size <= _SHORT_CALL * _MOST_SHORT_CALLS else _LONG_CALL
    padded = np.full((len(arrays), max(1, -(-size // length)), length), 0.5)
    padded.reshape(len(arrays), -1)[:, :size] = [array.ravel() for array in arrays]
    calls = [call(*each) for each in zip(*padded, strict=True)]
    joined = (np.concatenate(parts, axis=-1)[..., :size] for parts in zip(*calls, strict=True))
    return [part.reshape(part.shape[:-1] + shape) for part in joined]
