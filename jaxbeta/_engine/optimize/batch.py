"""The kernel that takes a queue of models through Newton's method, a batch at a time.

The queue is cut into paths. An element of the batch moves on as soon as its model is done, and takes a new
path at the end of one, so that none waits for another. Along a path each model starts from the quadratic
approximation of the one before (continuation: Allgower and Georg, 1990), and one evaluation usually does.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbeta._engine.kernels import batch_axis
from jaxbeta._engine.objective import Data, Model, Objective
from jaxbeta._engine.optimize import newton
from jaxbeta._engine.optimize.sweep import Swept, factor, newton_step, sweep_towards, unscaled
from jaxbeta._engine.settings import APPROXIMATE_ERROR, SAME_MAXIMUM, Tolerance
from jaxbeta._engine.status import Status

# A call has room for the quadratic approximations of so many models for each element of its batch.
QUADRATICS = 16


class Jobs(NamedTuple):
    count: Any
    models: Model  # each (queue, ...)
    bounds: Any  # (paths + 1,): where each path begins, and then `count` to the end
    starts: Any  # (paths, K): of each path's first model, and of any that follows a failure
    blend: Any  # of the first step from those
    quadratics: (
        Any  # 1 to keep each job's last gradient and curvature; else 0, or None for a kernel that cannot
    )


class Continuation(NamedTuple):
    """What the kernel of approximate fits takes besides."""

    reuse: Any  # for how many turns a factorisation may serve again
    leg: Any  # after so many models, a path retraces their moves in reverse
    data: Data  # in float64
    refine_above: Any  # (queue,): the ℓ above which a model is refined to `SAME_MAXIMUM`


class Solved(NamedTuple):
    """For each job, as in `Fits`."""

    params: Any
    value: Any
    llf: Any
    status: Any
    error: Any
    residual_sums: Any
    iterations: Any
    occam: Any = None  # under a prior


class Outcome(NamedTuple):
    solved: Solved
    turns: Any  # of the loop, each of which costs an evaluation of the whole batch
    gradient: Any  # (quadratics, K): at each job's last evaluation
    matrix: Any  # (quadratics, K, K): the curvature there, swept on the model's columns


class _Carry(NamedTuple):
    job: Array  # (batch,)
    path: Array
    state: newton.State
    swept: Swept
    continuing: Array  # the state is still that of the neighbour before
    next_path: Any
    stale: Any  # turns since the last factorisation
    outcome: Outcome


def _take(arrays: Any, index: Array) -> Any:
    """Elements that have run out of work read the last entry."""
    return jax.tree.map(lambda each: jnp.take(each, index, axis=0, mode="clip"), arrays)


def _put(arrays: Any, index: Array, values: Any) -> Any:
    return jax.tree.map(
        lambda each, own: each.at[index].set(own.astype(each.dtype), mode="drop"), arrays, values
    )


def _where(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(partial(jax.vmap(jnp.where), condition), first, second)


def solve_queue(
    objective: Objective, batch: int, data: Data, jobs: Jobs, tolerance: Tolerance, along: Continuation | None
) -> Outcome:
    """Without `along`, each path is one model, and no result depends on the others."""
    loop = _Loop(objective, batch, data, jobs, tolerance, along)
    last = lax.while_loop(lambda now: (now.job < jobs.count).any(), loop.turn, loop.first())
    outcome = last.outcome
    solved = outcome.solved._replace(error=jnp.full(loop.queue, APPROXIMATE_ERROR))
    if along is not None:
        solved = _refine(objective, batch, data, along, jobs, solved)
    return outcome._replace(solved=_measured(objective, batch, data, jobs, solved))


class _Loop:
    def __init__(
        self,
        objective: Objective,
        batch: int,
        data: Data,
        jobs: Jobs,
        tolerance: Tolerance,
        along: Continuation | None,
    ) -> None:
        self.batch, self.nobs, self.jobs, self.along = batch, data.nobs, jobs, along
        (self.queue, self.width), self.axis = jobs.models.mask.shape, batch_axis(batch)
        step = partial(newton.step, objective, data, tolerance)
        self.step = jax.vmap(step, (0, 0, self.axis), (0, self.axis, 0))

    def first(self) -> _Carry:
        batch, width, dtype = self.batch, self.width, self.nobs.dtype
        kept = 0 if self.jobs.quadratics is None else QUADRATICS * batch
        path, vector, no = jnp.arange(batch), jnp.zeros((batch, width), dtype), jnp.zeros(batch, bool)
        swept = Swept(jnp.zeros((batch, width, width), dtype), vector + 1, vector > 0, no)
        swept = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, self.axis), swept)
        # Most of a queue is often unused, and is then never touched.
        params, status = lax.empty((self.queue, width), jnp.float64), lax.empty((self.queue,), jnp.int8)
        value, llf, iterations = (lax.empty((self.queue,), jnp.float64) for _ in range(3))
        solved = Solved(params, value, llf, status, None, None, iterations)
        outcome = Outcome(solved, 0, lax.empty((kept, width), dtype), lax.empty((kept, width, width), dtype))
        job = _take(self.jobs.bounds, path)
        return _Carry(job, path, self._begin(job, path), swept, no, batch, 0, outcome)

    def turn(self, now: _Carry) -> _Carry:
        """One Newton step for each element. Those that finish are recorded, and move on."""
        jobs = self.jobs
        models, busy = _take(jobs.models, now.job), now.job < jobs.count
        if self.along is None:
            (state, swept, status), stale = self.step(models, now.state, None), now.stale
        else:
            state, swept, status, stale = self._step_along_paths(now, models, busy, self.along)
        finished = busy & (status != newton.RUNNING)
        outcome = self._record(now.outcome, jnp.where(finished, now.job, self.queue), state, swept, status)
        # Along the path, or at its end to the next that is free.
        ended = finished & (now.job + 1 == _take(jobs.bounds, now.path + 1))
        taken = jnp.cumsum(ended)
        path = jnp.where(ended, now.next_path + taken - 1, now.path)
        job = jnp.where(ended, _take(jobs.bounds, path), now.job + finished)
        continuing = finished & ~ended & (status == Status.CONVERGED)
        state = _where(finished & ~continuing, self._begin(job, path), state)
        return _Carry(job, path, state, swept, continuing, now.next_path + taken[-1], stale, outcome)

    def _begin(self, job: Array, path: Array) -> newton.State:
        starts = jnp.where(_take(self.jobs.models.mask, job), _take(self.jobs.starts, path), 0)
        return jax.vmap(newton.init, (0, None))(starts, self.jobs.blend)

    def _step_along_paths(self, now: _Carry, models: Model, busy: Array, along: Continuation) -> tuple:
        axis, last = self.axis, now.state
        own = jnp.moveaxis(now.swept.mask, axis, 0)
        target = _where(now.continuing, models.mask, own)
        centre, gradient = self._predicted(now, models.mask, along.leg)

        def sweep(_: Array, carry: tuple) -> tuple:
            swept = jax.vmap(sweep_towards, (axis, 0), axis)(carry[0], target)
            return swept, jax.vmap(newton_step, (axis, 0, 0), axis)(swept, centre, gradient)[0]

        # Past a few sweeps, a new factorisation costs no more.
        sweeps = jnp.clip((target != own).sum(1).max(), now.continuing.any(), 4)
        swept, steps = lax.fori_loop(0, sweeps, sweep, (now.swept, jnp.zeros_like(now.swept.scale)))
        steps = jnp.moveaxis(steps, axis, 0) + centre - last.params
        predict = jax.vmap(newton.init_from_neighbour, (0, 0, 0, 0, None))
        state = _where(now.continuing, predict(last, steps, swept.definite, models.mask, self.nobs), last)
        # The whole batch gets a new curvature if more than a few of its models need one.
        served = now.continuing & swept.definite & (jnp.moveaxis(swept.mask, axis, 0) == models.mask).all(1)
        fresh = (16 * (busy & ~served).sum() > busy.sum()) | (now.stale >= along.reuse)
        swept = swept._replace(definite=swept.definite & (now.continuing | (state.iteration > 0)))
        stepped = lax.cond(
            fresh, lambda: self.step(models, state, None), lambda: self.step(models, state, swept)
        )
        return *stepped, jnp.where(fresh, 0, now.stale + 1)

    def _predicted(self, now: _Carry, mask: Array, leg: Array) -> tuple[Array, Array]:
        """A point and its gradient, about which to approximate ℓ: as a rule, those of the model before.

        Where the path made the same move on its last leg, the same change in the estimates comes closer:
        θ(S, T) ≈ θ(S′, T) + θ(S, T′) − θ(S′, T′).
        """
        last, solved, masks = now.state, now.outcome.solved, self.jobs.models.mask
        same = now.job - now.job % leg * 2 - 1
        before, after, previous = (_take(masks, each) for each in (same + 1, same, now.job - 1))
        repeated = ((before & ~after == previous & ~mask) & (after & ~before == mask & ~previous)).all(1)
        repeated &= (same >= _take(self.jobs.bounds, now.path)) & (now.job % leg > 0)
        repeated &= (_take(solved.status, same) | _take(solved.status, same + 1)) == Status.CONVERGED
        change = (_take(solved.params, same) - _take(solved.params, same + 1)).astype(last.params.dtype)
        return _where(repeated, (last.params + last.step + change, 0 * change), (last.params, last.gradient))

    def _record(
        self, before: Outcome, places: Array, state: newton.State, swept: Swept, status: Array
    ) -> Outcome:
        solved = _put(before.solved, places, _result(state, status))
        if self.jobs.quadratics is None:
            return before._replace(solved=solved, turns=before.turns + 1)

        def keep(_: Array, quadratics: tuple) -> tuple:
            return _put(quadratics, places, (state.gradient, jax.vmap(unscaled, self.axis)(swept)))

        # A loop of one pass or none updates in place, where a conditional would copy.
        quadratics = lax.fori_loop(0, self.jobs.quadratics, keep, before[2:])
        return Outcome(solved, before.turns + 1, *quadratics)


def _measured(objective: Objective, batch: int, data: Data, jobs: Jobs, solved: Solved) -> Solved:
    """With what the criteria need besides the value: the residual sums and, under a prior, the evidence."""

    def for_all(function: Callable, size: int) -> Any:
        @jax.jit  # so that it is traced once
        def of_some(own: Array) -> Any:
            params = _take(solved.params, own).astype(data.nobs.dtype)
            return jax.vmap(partial(function, data))(_take(jobs.models, own), params)

        def add(number: Array, found: Any) -> Any:
            own = number * size + jnp.arange(size)
            return _put(found, own, of_some(own))

        if (shapes := jax.eval_shape(of_some, jnp.arange(size))) is None:
            return None
        empty = jax.tree.map(
            lambda each: lax.empty((len(solved.value), *each.shape[1:]), jnp.float64), shapes
        )
        return lax.fori_loop(0, -(-jobs.count // size), add, empty)

    # The sums need few arrays, so twice a large batch still fits the cache.
    sums = for_all(objective.residual_sums, batch * (2 if batch_axis(batch) else 1))
    solved = solved._replace(residual_sums=sums)
    if (laplace := for_all(objective.laplace, batch)) is None:
        return solved
    lost = (solved.status == Status.CONVERGED) & ~jnp.isfinite(laplace.occam)
    status = jnp.where(lost, jnp.int8(Status.NOT_CONVERGED), solved.status)
    return solved._replace(llf=solved.value + laplace.penalty, occam=laplace.occam, status=status)


def _result(state: newton.State, status: Array) -> Solved:
    """A fit that has converged takes its last step on trust."""
    converged = status == Status.CONVERGED
    params = state.params + jnp.where(converged[:, None], state.step, 0)
    gain = jnp.where(converged, state.decrement / 2, 0)
    return Solved(params, state.value + gain, state.llf + gain, status, None, None, state.iteration)


def _refine(
    objective: Objective, batch: int, data: Data, along: Continuation, jobs: Jobs, solved: Solved
) -> Solved:
    """Mixed-precision refinement: one more Newton step, which a gradient in float64 then verifies."""
    queue, dtype = len(solved.value), data.nobs.dtype

    def refined(model: Model, params: Array) -> Solved:
        at = objective.evaluate(data, model, params.astype(dtype), jnp.ones((), dtype))
        swept = factor(at.curvature, model.mask)  # type: ignore[arg-type]
        stepped = params.astype(dtype) + newton_step(swept, params.astype(dtype), at.gradient)[0]
        at = objective.evaluate(along.data, model, stepped.astype(params.dtype), None)
        step, decrement = newton_step(swept, stepped.astype(params.dtype), at.gradient)
        usable = swept.definite & jnp.isfinite(at.value) & (jnp.abs(decrement) < APPROXIMATE_ERROR)
        error = jnp.where(jnp.abs(decrement) < SAME_MAXIMUM, SAME_MAXIMUM, APPROXIMATE_ERROR)
        status = jnp.where(usable, Status.CONVERGED, Status.NOT_CONVERGED)
        params = jnp.where(usable, stepped + step, params)
        return Solved(params, at.value + decrement / 2, at.llf + decrement / 2, status, error, None, None)

    def waiting(solved: Solved) -> Array:
        wanted = (solved.status == Status.CONVERGED) & (solved.llf > along.refine_above)
        return wanted & (solved.error > SAME_MAXIMUM) & (jnp.arange(queue) < jobs.count)

    def refine_all(carry: tuple[int, Solved]) -> tuple[int, Solved]:
        wanted = waiting(carry[1])
        places = jnp.nonzero(wanted, size=queue, fill_value=queue)[0]

        def refine_some(number: Array, solved: Solved) -> Solved:
            own = lax.dynamic_slice_in_dim(places, number * batch, batch)
            return _put(solved, own, jax.vmap(refined)(_take(jobs.models, own), _take(solved.params, own)))

        return carry[0] + 1, lax.fori_loop(0, -(-wanted.sum() // batch), refine_some, carry[1])

    first = (0, solved._replace(iterations=None))
    _, done = lax.while_loop(lambda carry: (carry[0] < 3) & waiting(carry[1]).any(), refine_all, first)
    status = jnp.where(waiting(done), jnp.int8(Status.NOT_CONVERGED), done.status)
    return done._replace(status=status, iterations=solved.iterations)
