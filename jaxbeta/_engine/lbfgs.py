"""The last resort: optax's L-BFGS, which needs no information matrix."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbeta._engine.family import Family
from jaxbeta._engine.likelihood import Rows, Sample, predictors

_MAX_ITERATIONS = 500


class Descended(NamedTuple):
    params: Array


def lbfgs(family: Family, rows: Rows, sample: Sample, mask: Array, start: Array) -> Descended:
    """Improve one model's `start` (K,). The caller judges the result."""
    import optax  # slow to import, and seldom needed

    def loss(params: Array) -> Array:
        densities = family.log_density(predictors(rows, params * mask), sample.response)
        value = -(sample.weights * densities).sum() / sample.weights.sum()
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    solver = optax.lbfgs()

    def iterate(state: tuple) -> tuple:
        params, memory, _, iteration = state
        value, gradient = jax.value_and_grad(loss)(params)
        update, memory = solver.update(gradient, memory, params, value=value, grad=gradient, value_fn=loss)
        moving = jnp.isfinite(update).all() & (jnp.abs(gradient).max() > 1e-9)
        return jnp.where(moving, params + update, params), memory, moving, iteration + 1

    state = (start, solver.init(start), jnp.array(True), 0)
    params, *_ = lax.while_loop(lambda state: state[2] & (state[3] < _MAX_ITERATIONS), iterate, state)
    return Descended(params * mask)
