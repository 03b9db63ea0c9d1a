"""The last resort: optax's L-BFGS, which needs no information matrix."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbeta._engine.density import Response, log_density
from jaxbeta._engine.likelihood import Rows, predictors
from jaxbeta._engine.links import Links

_MAX_ITERATIONS = 500


class Descended(NamedTuple):
    params: Array


def lbfgs(
    links: Links, rows: Rows, response: Response, column: Array, mask: Array, start: Array
) -> Descended:
    """Improve one model's `start` (K,), for one `column` of the response. The caller judges the result."""
    import optax  # slow to import, and seldom needed

    response = Response(*(part[..., column, None] for part in response))

    def loss(params: Array) -> Array:
        eta, nu = predictors(rows, (params * mask)[:, None])
        value = -(rows.weights * log_density(links, eta, nu, response)).sum() / rows.weights.sum()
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
