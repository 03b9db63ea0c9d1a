"""Fit a list of models by Newton's method, with a line search that never lets ℓ fall.

Each lane takes a job from a queue, climbs to the end and takes the next, so no lane waits for another
and no result depends on its company. A step uses a blend of the two kinds of information: observed
(Newton) where it is positive definite, and expected (Fisher scoring) where it is not.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbeta._engine.family import Family
from jaxbeta._engine.likelihood import (
    Rows,
    Sample,
    cast,
    each_lane,
    evaluate,
    held_out_llf,
    misfit,
    take,
    with_products,
)
from jaxbeta._engine.status import Status
from jaxbeta._engine.sweep import factor, newton_step

# A row whose relative standard deviation falls below 1e-7 is being fitted exactly. Rounding can stall
# the climb short of that, so one that stalls past this mark is running off too.
_STALLED_RUNAWAY = math.log(1e10)


class Tolerances(NamedTuple):
    decrement: Any  # a Newton decrement below this ends the climb
    rounding: Any  # a step may lose this much of ℓ
    shortest_step: Any
    iterations: Any
    log_sharpness: Any  # past this, a row is being fitted exactly, as far as the precision can tell


CAREFUL = Tolerances(1e-9, 1e-9, 2.0**-30, 200.0, math.log(1e14))
# A climb in float32 gives up early, since one in float64 takes over from wherever it stops.
ROUGH = {
    "float32": Tolerances(5e-3, 2e-3, 2.0**-12, 60.0, math.log(1e7)),
    "float64": CAREFUL._replace(decrement=5e-3),
}


class Jobs(NamedTuple):
    masks: Any  # (queue, K)
    starts: Any  # (queue, K)
    samples: Any  # (queue,): which sample each job explains, or which fold it leaves out


class Folding(NamedTuple):
    """For each row, its fold, and the weight that it loses when that is left out."""

    numbers: Any
    left_out: Any


class Climbed(NamedTuple):
    params: Array  # (queue, K)
    llf: Array  # (queue,)
    status: Array
    misfit: Array  # (queue, 2); with folds, both are the log density of the fold left out
    iterations: Array  # (queue,)
    turns: Any  # of the loop, each of which costs an evaluation in every lane


class _State(NamedTuple):
    params: Array  # the best point so far
    llf: Array
    log_sharpness: Array
    step: Array
    length: Array  # the share of `step` to try next
    decrement: Array  # twice the gain that all of `step` promises
    observed: Array
    iteration: Array


def _init(start: Array, observed: Array) -> _State:
    zero = jnp.zeros((), start.dtype)
    return _State(start, zero - jnp.inf, zero, jnp.zeros_like(start), zero + 1, zero, zero + observed, zero)


def _step(
    family: Family, tolerances: Tolerances, rows: Rows, sample: Sample, mask: Array, now: _State
) -> tuple[_State, Array, Array]:
    """One evaluation of one model. Also says whether it has finished, and how."""
    nobs = sample.weights.sum()
    # 1. Try the step. Rounding alone must not make it fail.
    trial = now.params + now.length * now.step
    at = evaluate(family, False, rows, sample, trial, now.observed)
    slack = tolerances.rounding + 1e-13 * jnp.abs(now.llf)
    accepted = jnp.isfinite(at.llf) & (at.llf >= now.llf - slack)
    # 2. Find the next step, damped so that it moves the average row by a standard deviation at most.
    swept = factor(at.information, mask)  # type: ignore[arg-type]
    step, decrement = newton_step(swept, trial, at.score)
    usable = accepted & swept.definite & (decrement >= 0) & (decrement < jnp.inf)
    converged = usable & (now.observed == 1) & (decrement < tolerances.decrement)
    # Far from the top that is a crawl, so a short step that kept its promise earns a longer one.
    gain, promised = at.llf - now.llf, now.decrement * now.length * (1 - now.length / 2)
    trusted = (now.length < 0.25) & (gain > 0.75 * promised) & (promised > 0)
    length = jnp.maximum(jnp.sqrt(nobs / decrement), jnp.where(trusted, 8 * now.length, 0))
    length = jnp.where(usable, jnp.minimum(1, length), now.length / 2)
    # 3. Lean towards Newton as the top comes near, and back when that fails: at the start, all the way.
    bolder = jnp.where((now.observed > 0.7) | (decrement < 0.01 * nobs), 1, (1 + now.observed) / 2)
    meeker = jnp.where((now.observed > 0.3) & (now.iteration > 0), now.observed - 0.3, 0)
    sharpness = now.log_sharpness if at.log_sharpness is None else at.log_sharpness
    after = _State(
        jnp.where(accepted, trial + jnp.where(converged, step, 0), now.params),
        jnp.where(accepted, at.llf + jnp.where(converged, decrement / 2, 0), now.llf),
        jnp.where(accepted, sharpness, now.log_sharpness),
        jnp.where(usable, step, jnp.where(accepted, 0, now.step)),
        length,
        jnp.where(usable, decrement, jnp.where(accepted, 0, now.decrement)),
        jnp.where(usable, jnp.where(decrement < 0.3 * nobs, bolder, 0), meeker),
        now.iteration + 1,
    )
    # 4. Decide whether it has finished.
    stuck = (accepted & ~usable & (now.observed == 0)) | (after.llf == -jnp.inf)
    stuck |= (~usable & (length < tolerances.shortest_step)) | (after.iteration >= tolerances.iterations)
    failure = jnp.where(after.log_sharpness > _STALLED_RUNAWAY, Status.UNBOUNDED, Status.NOT_CONVERGED)
    # A start may lie past the limit by accident, so only a step of the usual size can run off.
    beyond = after.log_sharpness > tolerances.log_sharpness
    usual = (now.decrement > 0) & (now.decrement < nobs)
    ran_off = beyond & accepted & usual & (sharpness >= now.log_sharpness)
    finished = converged | stuck | ran_off
    return after, finished, jnp.where(converged & ~beyond, Status.CONVERGED, failure)


def climb(
    family: Family,
    dtype: str,
    lanes: int,
    rows: Rows,
    samples: Sample,
    tolerances: Tolerances,
    jobs: Jobs,
    count: Array,
    first_blend: Array,
    folding: Folding | None,
) -> Climbed:
    """Fit the first `count` jobs. `first_blend` is 1 for starts that are close to a maximum, else 0."""
    queue, width = jobs.masks.shape
    rows, samples, starts, first_blend, tolerances = cast(
        (rows, samples, jobs.starts, first_blend, tolerances), dtype
    )
    rows = with_products(rows, lanes)
    step = partial(each_lane, partial(_step, family, tolerances, rows))

    def sample_of(job: Array) -> Sample:
        if folding is not None:
            out = folding.numbers == take(jobs.samples, job)[:, None, None]
            return Sample(samples.response, samples.weights - out * folding.left_out, out * samples.weights)
        return samples.of_responses(take(jobs.samples, job))

    def begin(job: Array) -> _State:
        return jax.vmap(_init, (0, None))(take(starts, job), first_blend)

    def turn(carry: tuple) -> tuple:
        job, now, next_job, results, turns = carry
        after, finished, status = step(sample_of(job), take(jobs.masks, job), now)
        outcome = jnp.column_stack([after.params, after.llf, status.astype(starts.dtype), after.iteration])
        results = results.at[jnp.where(finished, job, queue)].set(outcome, mode="drop")
        taken = jnp.cumsum(finished)
        job = jnp.where(finished, next_job + taken - 1, job)
        now = jax.tree.map(partial(jax.vmap(jnp.where), finished), begin(job), after)
        return job, now, next_job + taken[-1], results, turns + 1

    first = jnp.arange(lanes)
    carry = (first, begin(first), jnp.array(lanes), jnp.zeros((queue, width + 3), starts.dtype), 0)
    *_, results, turns = lax.while_loop(lambda carry: (carry[0] < count).any(), turn, carry)
    params, (llf, status, iterations) = results[:, :width], results[:, width:].T

    def add_misfit(batch: Array, misfits: Array) -> Array:
        job = batch * lanes + first
        measure = partial(misfit if folding is None else held_out_llf, family, rows)
        values = each_lane(measure, sample_of(job), take(params, job)).reshape(lanes, -1) * jnp.ones(2, dtype)
        return lax.dynamic_update_slice_in_dim(misfits, values, batch * lanes, 0)

    misfits = lax.fori_loop(0, -(-count // lanes), add_misfit, jnp.zeros((queue, 2), starts.dtype))
    return Climbed(params, llf, status.astype(jnp.int8), misfits, iterations, turns)
