"""The last resort: optax's L-BFGS, which needs no curvature."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbeta._engine.objective import Data, Model, Objective


def lbfgs(objective: Objective, data: Data, model: Model, start: Array, iterations: Array) -> Array:
    """Improve one model's `start` (K,). The caller judges the result."""
    import optax  # slow to import, and seldom needed

    @jax.jit
    def loss_and_gradient(params: Array) -> tuple[Array, Array]:
        at = objective.evaluate(data, model, params * model.mask, None)
        return jnp.where(
            jnp.isnan(at.value), jnp.inf, -at.value / data.nobs
        ), -at.gradient * model.mask / data.nobs

    loss, solver = jax.custom_vjp(lambda params: loss_and_gradient(params)[0]), optax.lbfgs()
    loss.defvjp(loss_and_gradient, lambda gradient, cotangent: (cotangent * gradient,))

    def iterate(state: tuple) -> tuple:
        params, memory, _, iteration = state
        value, gradient = loss_and_gradient(params)
        update, memory = solver.update(gradient, memory, params, value=value, grad=gradient, value_fn=loss)
        moving = jnp.isfinite(update).all() & (jnp.abs(gradient).max() > 1e-9)
        return jnp.where(moving, params + update, params), memory, moving, iteration + 1

    state = (start, solver.init(start), jnp.array(True), 0)
    return lax.while_loop(lambda state: state[2] & (state[3] < iterations), iterate, state)[0] * model.mask
