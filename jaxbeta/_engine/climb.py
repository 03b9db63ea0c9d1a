"""The careful pass: float64 throughout, the exact density, and a line search that never lets ℓ fall.

Each lane takes a job from a queue, climbs to the end and takes the next, so no lane waits for another
and no result depends on its company. A step uses a blend of the two kinds of information: observed
(Newton) where it is positive definite, and expected (Fisher scoring) where it is not.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbeta._engine.density import Response, exact_terms
from jaxbeta._engine.likelihood import Rows, evaluate, misfit
from jaxbeta._engine.links import Links
from jaxbeta._engine.status import Status
from jaxbeta._engine.sweep import factor, newton_step

_CONVERGED_DECREMENT = 1e-9
# A row whose relative standard deviation falls below 1e-7 is being fitted exactly. Rounding can stall
# the climb short of that, so one that stalls past the second mark is running off too.
_RUNAWAY, _STALLED_RUNAWAY = math.log(1e14), math.log(1e10)
_SHORTEST_STEP = 2.0**-30
_MAX_ITERATIONS = 200


class Jobs(NamedTuple):
    masks: Any  # (queue, K)
    starts: Any  # (queue, K)
    responses: Any  # (queue,): each job's column of the response


class Climbed(NamedTuple):
    params: Array  # (queue, K)
    llf: Array  # (queue,)
    status: Array  # (queue,)
    misfit: Array  # (queue, 2)


class _Lanes(NamedTuple):
    job: Array
    params: Array  # the best point so far
    llf: Array
    log_sharpness: Array
    step: Array
    length: Array  # the share of `step` to try next
    observed: Array
    iteration: Array


def climb(
    links: Links, lanes: int, rows: Rows, response: Response, jobs: Jobs, count: Array, first_blend: Array
) -> Climbed:
    """Fit the first `count` jobs. `first_blend` is 1 for starts that are close to a maximum, else 0."""
    queue, width = jobs.masks.shape
    nobs = rows.weights.sum()

    def of_jobs(array: Array, job: Array) -> Array:
        return jnp.take(array, job, axis=0, mode="clip").T

    def response_of(job: Array) -> Response:
        if response.y.shape[-1] == 1:
            return response
        return Response(*(jnp.take(part, of_jobs(jobs.responses, job), -1, mode="clip") for part in response))

    def begin(job: Array) -> _Lanes:
        zeros = jnp.zeros(lanes)
        start, no_step = of_jobs(jobs.starts, job), jnp.zeros((width, lanes))
        return _Lanes(job, start, zeros - jnp.inf, zeros, no_step, zeros + 1, zeros + first_blend, zeros)

    def advance(now: _Lanes) -> tuple[_Lanes, Array, Array]:
        """One evaluation for every lane. Also says which lanes have finished, and how."""
        # 1. Try the step. Rounding alone must not make it fail.
        trial = now.params + now.length * now.step
        at = evaluate(exact_terms, links, rows, response_of(now.job), trial, now.observed)
        assert at.information is not None and at.log_sharpness is not None
        accepted = jnp.isfinite(at.llf) & (at.llf >= now.llf - 1e-9 - 1e-13 * jnp.abs(now.llf))
        # 2. Find the next step, damped so that it moves the average row by a standard deviation at most.
        swept = factor(at.information, of_jobs(jobs.masks, now.job))
        step, decrement = newton_step(swept, trial, at.score)
        usable = accepted & swept.definite & (decrement >= 0) & (decrement < jnp.inf)
        converged = usable & (now.observed == 1) & (decrement < _CONVERGED_DECREMENT)
        length = jnp.where(usable, jnp.minimum(1, jnp.sqrt(nobs / decrement)), now.length / 2)
        # 3. Lean towards Newton as the top comes near, and back towards Fisher when that fails.
        bolder = jnp.where((now.observed > 0.7) | (decrement < 0.01 * nobs), 1, (1 + now.observed) / 2)
        meeker = jnp.where(now.observed > 0.3, now.observed - 0.3, 0)
        observed = jnp.where(usable, jnp.where(decrement < 0.3 * nobs, bolder, 0), meeker)
        after = _Lanes(
            now.job,
            jnp.where(accepted, trial + jnp.where(converged, step, 0), now.params),
            jnp.where(accepted, at.llf + jnp.where(converged, decrement / 2, 0), now.llf),
            jnp.where(accepted, at.log_sharpness, now.log_sharpness),
            jnp.where(usable, step, jnp.where(accepted, 0, now.step)),
            length,
            observed,
            now.iteration + 1,
        )
        # 4. Decide who has finished.
        stuck = (accepted & ~usable & (now.observed == 0)) | (after.llf == -jnp.inf)
        stuck |= (~usable & (length < _SHORTEST_STEP)) | (after.iteration >= _MAX_ITERATIONS)
        failure = jnp.where(after.log_sharpness > _STALLED_RUNAWAY, Status.UNBOUNDED, Status.NOT_CONVERGED)
        finished = converged | stuck | (after.log_sharpness > _RUNAWAY)
        return after, finished, jnp.where(converged, Status.CONVERGED, failure)

    def work(state: tuple[_Lanes, Array, Array]) -> tuple[_Lanes, Array, Array]:
        now, next_job, results = state
        after, finished, status = advance(now)
        outcome = jnp.concatenate([after.params, after.llf[None], status[None]]).T
        results = results.at[jnp.where(finished, now.job, queue)].set(outcome, mode="drop")
        lane = jnp.arange(lanes)
        fresh = begin(next_job + (finished[None] & (lane[None] < lane[:, None])).sum(1))
        now = jax.tree.map(lambda new, old: jnp.where(finished, new, old), fresh, after)
        return now, next_job + finished.sum(), results

    state = (begin(jnp.arange(lanes)), jnp.array(lanes, jnp.int64), jnp.zeros((queue, width + 2)))
    *_, results = lax.while_loop(lambda state: (state[0].job < count).any(), work, state)
    params = results[:, :width]

    def add_misfit(batch: Array, misfits: Array) -> Array:
        job = batch * lanes + jnp.arange(lanes)
        values = misfit(links, rows, response_of(job), of_jobs(params, job))
        return lax.dynamic_update_slice_in_dim(misfits, values.T, batch * lanes, 0)

    misfits = lax.fori_loop(0, -(-count // lanes), add_misfit, jnp.zeros((queue, 2)))
    return Climbed(params, results[:, width], results[:, width + 1].astype(jnp.int8), misfits)
