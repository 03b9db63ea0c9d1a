"""One damped Newton step for one masked model, with a backtracking line search (Nocedal and Wright, 2006).

The curvature is a blend: the observed information (Newton's method) near a maximum, and one that is positive
definite (Fisher scoring) far from it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbeta._engine.objective import Data, Model, Objective
from jaxbeta._engine.optimize.sweep import Swept, factor, newton_step
from jaxbeta._engine.settings import APPROXIMATE_ERROR, Tolerance
from jaxbeta._engine.status import Status

RUNNING = -1  # as a status


class State(NamedTuple):
    params: Array  # the best point so far
    value: Array
    llf: Array
    concentration: Array
    gradient: Array  # at the last point tried
    step: Array
    length: Array  # the share of `step` to try next
    decrement: Array  # twice the gain that the quadratic model predicts for all of `step`
    blend: Array
    iteration: Array


def init(start: Array, blend: Array) -> State:
    """`blend` is 1 for a start that is close to a maximum, and else 0."""
    zero, none = jnp.zeros((), start.dtype), jnp.zeros_like(start)
    return State(start, zero - jnp.inf, zero - jnp.inf, zero, none, none, zero + 1, zero, zero + blend, zero)


def init_from_neighbour(last: State, step: Array, usable: Array, mask: Array, nobs: Array) -> State:
    """Start where the last model's quadratic approximation has its maximum under this `mask`, a `step` away.

    A start at which the value falls by more than it ever differs between neighbours has overshot, and the
    line search then leads back.
    """
    return init(last.params * mask, usable)._replace(
        value=last.value - 2 * nobs, step=jnp.where(mask & usable, step, 0)
    )


def step(
    objective: Objective, data: Data, tolerance: Tolerance, model: Model, now: State, reused: Swept | None
) -> tuple[State, Swept, Array]:
    """One evaluation: the next state, the factorised curvature, and the status.

    A `reused` factorisation spares the curvature, and makes this a step of the chord method.
    """
    # 1. Try the step. Rounding alone must not make it fail.
    trial, fresh = now.params + now.length * now.step, reused is None
    at = objective.evaluate(data, model, trial, now.blend if fresh else None)
    slack = tolerance.rounding + 1e-13 * jnp.abs(now.value)
    accepted = jnp.isfinite(at.value) & (at.value >= now.value - slack)
    # 2. Find the next, damped so that it moves the average row by a standard deviation at most.
    swept = reused or factor(at.curvature, model.mask)  # type: ignore[arg-type]
    direction, decrement = newton_step(swept, trial, at.gradient)
    usable = accepted & swept.definite & (swept.mask == model.mask).all()
    usable &= (decrement >= 0) & (decrement < jnp.inf)
    converged = usable & (now.blend == 1) & (decrement < tolerance.decrement / (1 if fresh else 6))
    # That is slow far from the maximum, so a short step lengthens when its gain matches the predicted gain.
    gain, predicted = at.value - now.value, now.decrement * now.length * (1 - now.length / 2)
    trusted = (now.length < 0.25) & (gain > 0.75 * predicted) & (predicted > 0)
    length = jnp.maximum(jnp.sqrt(data.nobs / decrement), jnp.where(trusted, 8 * now.length, 0))
    length = jnp.where(usable, jnp.minimum(1, length), now.length / 2)
    # 3. Lean towards Newton as the maximum comes near, and back when that fails: at the start, all the way.
    nearer = jnp.where((now.blend > 0.7) | (decrement < 0.01 * data.nobs), 1, (1 + now.blend) / 2)
    back = jnp.where((now.blend > 0.3) & (now.iteration > 0), now.blend - 0.3, 0)
    blend = jnp.where(usable, jnp.where(decrement < 0.3 * data.nobs, nearer, 0), back)
    after = State(
        params=jnp.where(accepted, trial, now.params),
        value=jnp.where(accepted, at.value, now.value),
        llf=jnp.where(accepted, at.llf, now.llf),
        concentration=jnp.where(accepted, at.concentration, now.concentration),
        gradient=at.gradient,
        step=jnp.where(usable, direction, jnp.where(accepted, 0, now.step)),
        length=length,
        decrement=jnp.where(usable, decrement, jnp.where(accepted, 0, now.decrement)),
        blend=blend if fresh else jnp.where(usable, blend, now.blend),
        iteration=now.iteration + 1,
    )
    # 4. Decide whether it has finished.
    stuck = (fresh & accepted & ~usable & (now.blend == 0)) | (after.value == -jnp.inf)
    stuck |= (~usable & (length < jnp.sqrt(jnp.finfo(length.dtype).eps) / 16)) | (
        after.iteration >= tolerance.iterations
    )
    # A start may lie past the limit by accident, so only a step of the usual size can diverge.
    beyond = after.concentration > tolerance.concentration
    usual = (now.decrement > 0) & (now.decrement < data.nobs)
    diverged = beyond & accepted & usual & (at.concentration >= now.concentration)
    # Rounding can stall a divergent fit short of the limit.
    failure = jnp.where(after.concentration > 1e10, Status.UNBOUNDED, Status.NOT_CONVERGED)
    precise = ~beyond & (_rounding_error(trial, swept) < APPROXIMATE_ERROR / 4)
    status = jnp.where(converged & precise, Status.CONVERGED, failure)
    return after, swept, jnp.where(converged | stuck | diverged, status, RUNNING).astype(jnp.int8)


def _rounding_error(params: Array, swept: Swept) -> Array:
    """Of the value. Each term of a predictor is off by its last digit, times a score of size √information.

    So it grows as √(nφ), which in float32 can pass the error that an approximate fit may have.
    """
    return jnp.finfo(params.dtype).eps * jnp.where(swept.mask, (1 + jnp.abs(params)) / swept.scale, 0).sum()
