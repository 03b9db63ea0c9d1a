"""Each row's own parameters, log density and derivatives, for inference on models that have been fitted."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbeta._engine.families.base import Family, Predictors
from jaxbeta._engine.kernels import fetch, run_kernel
from jaxbeta._engine.shapes import ROW_CAPACITIES, padded


class Rowwise(NamedTuple):
    """Arrays with an entry for each row. Derivatives are in the linear predictors."""

    log_mu: Any
    log_rest: Any  # log(1 − μ)
    log_phi: Any
    mu_slope: Any
    mu_curvature: Any
    llf: Any
    score: Any  # (predictors, ...)
    expected: Any  # (pairs of predictors, ...): the information in ηη, ην, νν
    observed: Any


def _rowwise(family: Family, predictors: Predictors, response: Any) -> Rowwise:
    links, (eta, nu, *_), ones = family.links, (*predictors, 0.0), jnp.ones_like(predictors[0])

    def slope(at: jax.Array) -> jax.Array:
        (u, _), (u1, _) = jax.jvp(links.mean.log_pair, (at,), (ones,))
        return jnp.exp(u) * u1

    terms = family.derivatives(predictors, response)
    (log_mu, log_rest), (first, second) = links.mean.log_pair(eta), jax.jvp(slope, (eta,), (ones,))
    return Rowwise(
        log_mu,
        log_rest,
        links.dispersion.log_precision(nu * ones),
        first,
        second,
        terms.llf,
        jnp.stack(terms.score),
        jnp.stack(family.expected_information(predictors, response)),
        jnp.stack(terms.expected) + jnp.stack(terms.excess),
    )


def rowwise(family: Family, predictors: Predictors, y: np.ndarray | float = 0.5) -> Rowwise:
    """Evaluate at arrays that broadcast together."""
    return over_rows(_rowwise, family, tuple(predictors), family.prepare(np.asarray(y, float)))


def over_rows(kernel: Callable, static: Any, *arguments: Any) -> Any:
    """`kernel(static, *arguments)` for each row, in calls of one length, so that it compiles once."""
    leaves, tree = jax.tree.flatten(arguments)
    shape, length = np.broadcast_shapes(*map(np.shape, leaves)), ROW_CAPACITIES[0] // 2
    size = int(np.prod(shape))
    flat = [
        np.broadcast_to(np.asarray(each, float), shape).ravel() if size else np.ones(1) for each in leaves
    ]
    calls = [
        run_kernel(
            kernel,
            (static,),
            *jax.tree.unflatten(tree, [padded(each[at : at + length], length) for each in flat]),
        )
        for at in range(0, len(flat[0]), length)
    ]
    return jax.tree.map(
        lambda *parts: np.concatenate(parts, -1)[..., :size].reshape(parts[0].shape[:-1] + shape),
        *fetch(calls),
    )
