"""The fast pass: each lane walks along a path of masks, from one model to its neighbour.

The last model's information, swept to the next mask, predicts where that model's maximum lies. One
evaluation in low precision then usually gives a Newton step that is good enough to rank by. Where more
digits matter, the fits are gathered afterwards for one more step, which an evaluation in float64 certifies.

A lane moves on as soon as its model is done, and takes a new path at the end of one. Nothing here insists
on success: a model that fails is handed back for a climb.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbeta._engine.family import Family
from jaxbeta._engine.fits import ROUGH_ERROR, SAME_MAXIMUM
from jaxbeta._engine.likelihood import Rows, Sample, cast, each_lane, evaluate, misfit, take, with_products
from jaxbeta._engine.sweep import SHORT_AXIS, Swept, factor, newton_step, sweep_towards

# With the last decrement d below these, ℓ + d/2 is good to about 1e-7, and to about 0.01.
_CERTIFIED_DECREMENT, _ROUGH_DECREMENT = 1e-5, 0.3
_CLOSE_DECREMENT = 0.05  # for fits that no certificate will follow, so that their misfit is good too
_STALE_SHARE = 1 / 6  # of those, by an information that was computed for an earlier model
_TRIES_TO_CERTIFY = 3
_MAX_ITERATIONS = 20
_OVERSHOT = 2.0  # a fall of ℓ, for each observation
_ROUNDING = 0.05
_MOST_STALE_TURNS = 7


class Gait(NamedTuple):
    dtype: str  # of the steps that approach a maximum
    quick: bool  # the row terms may decline where φ is large
    lanes: int
    sweeps: int  # how many columns a step of the walk can switch
    certifies: bool  # the fits above the floor
    stragglers: int  # the walk ends with so many lanes still at work, since they would cost as much as all


class Paths(NamedTuple):
    """The first `size` masks, cut into paths of one `length`."""

    masks: Any  # (queue, K)
    size: Any
    length: Any
    first: Any  # how many masks came before these
    each: Any  # so many masks in a row explain one sample
    homes: Any  # (samples, K): where a path starts, and where it returns when it is lost
    floor: Any  # for each size of model, the ℓ above which a fit must be certified
    strides: Any  # (K,): what each column adds to the number of a model's size


class Walked(NamedTuple):
    results: Any  # (queue, K + 4), as `unpack` reads them
    left: Any  # (stragglers,): where each unfinished path stands, and then places past the end
    turns: Any  # of the walk's loop, each of which costs an evaluation in every lane
    evaluations: Any  # in lanes that had work


def unpack(results: Any) -> tuple[Any, Any, Any, Any]:
    """The estimates, ℓ, the misfit, and the most by which ℓ may be off.

    A model that failed has NaN for ℓ, and for its estimates either NaN or a start for a climb.
    """
    return results[:, :-4], results[:, -4], results[:, -3:-1], results[:, -1]


class _Point(NamedTuple):
    """Where a lane last evaluated its model."""

    params: Array
    llf: Array
    score: Array
    swept: Swept
    step: Array
    decrement: Array  # infinite if the step is of no use
    near: Array  # the information is the observed one
    anchor: Array  # the last point that was no fall
    height: Array  # its ℓ, if it was of this model


def _predict(sweeps: int, sample: Sample, last: _Point, mask: Array) -> _Point:
    """The next point to evaluate: a damped step on the last quadratic approximation, moved to `mask`."""
    swept, nobs = last.swept, sample.weights.sum()
    for _ in range(sweeps):
        swept = sweep_towards(swept, mask)
    damping = jnp.minimum(1, jnp.sqrt(0.5 * nobs / last.decrement))
    step = damping * newton_step(swept, last.params, last.score)[0]
    usable = swept.definite & (last.decrement < jnp.inf)
    # After a fall this goes half the way back. Else it stays, since the expected information may serve.
    params = jnp.where(usable, last.params + step, (last.params + last.anchor) / 2)
    return last._replace(params=params * mask, swept=swept, near=usable & (last.decrement < 0.1 * nobs))


def _newton(
    family: Family, quick: bool, fresh: bool, rows: Rows, sample: Sample, point: _Point, mask: Array
) -> _Point:
    """Fisher scoring or, near the top, Newton's method. Unless `fresh`, the last information serves again."""
    observed = point.near.astype(point.llf.dtype) if fresh else None
    at = evaluate(family, quick, rows, sample, point.params, observed)
    swept = point.swept if at.information is None else factor(at.information, mask)
    step, decrement = newton_step(swept, point.params, at.score)
    rose = jnp.isfinite(at.llf) & (at.llf > point.height - _ROUNDING)
    usable = rose & swept.definite & (swept.mask == mask).all() & (decrement >= 0)
    anchor, height = jnp.where(rose, point.params, point.anchor), jnp.where(rose, at.llf, point.height)
    decrement = jnp.where(usable, decrement, jnp.inf)
    return _Point(point.params, at.llf, at.score, swept, step, decrement, point.near, anchor, height)


def _move_on(nobs: Array, point: _Point, done: Array, lost: Array, home: Array) -> _Point:
    """A prediction that falls by as much as ℓ ever differs between neighbours has overshot."""
    height = jnp.where(lost, -jnp.inf, point.height - jnp.where(done, _OVERSHOT * nobs, 0))
    params, anchor = jnp.where(lost, home, point.params), jnp.where(lost, home, point.anchor)
    return point._replace(
        params=params, anchor=anchor, height=height, decrement=jnp.where(lost, jnp.inf, point.decrement)
    )


def _rough_result(family: Family, rows: Rows, sample: Sample, point: _Point) -> Array:
    params = point.params + point.step
    llf, error = point.llf + point.decrement / 2, jnp.float64(ROUGH_ERROR)
    return jnp.hstack([params, llf, misfit(family, rows, sample, params), error])


def _certified_result(
    family: Family, gait: Gait, rough_rows: Rows, rows: Rows, sample: Sample, mask: Array, params: Array
) -> Array:
    """One Newton step from a rough fit, and a check in float64. If that fails, ℓ stays rough or is NaN."""
    start = params.astype(gait.dtype)
    at = evaluate(family, gait.quick, rough_rows, cast(sample, gait.dtype), start, jnp.ones((), gait.dtype))
    swept = factor(at.information, mask)  # type: ignore[arg-type]
    stepped = (start + newton_step(swept, start, at.score)[0]).astype(params.dtype)
    at = evaluate(family, gait.quick, rows, sample, stepped)
    step, decrement = newton_step(swept, stepped, at.score)
    usable = swept.definite & jnp.isfinite(at.llf) & (jnp.abs(decrement) < _ROUGH_DECREMENT)
    params = jnp.where(usable, stepped + step, params)
    llf = jnp.where(usable, at.llf + decrement / 2, jnp.nan)
    error = jnp.where(jnp.abs(decrement) < _CERTIFIED_DECREMENT, SAME_MAXIMUM, ROUGH_ERROR)
    return jnp.hstack([params, llf, misfit(family, rows, sample, params), error])


def _certify(
    family: Family, gait: Gait, rough_rows: Rows, rows: Rows, samples: Sample, paths: Paths, results: Array
) -> Array:
    """Those above the floor that cannot be certified count as failed."""
    queue, floor = len(results), paths.floor[(paths.masks * paths.strides).sum(1)]
    one = partial(_certified_result, family, gait, rough_rows, rows)

    def waiting(results: Array) -> Array:
        _, llf, _, error = unpack(results)
        return (llf > floor) & (error > SAME_MAXIMUM)

    def try_all(_: Array, results: Array) -> Array:
        wanted = waiting(results)
        places = jnp.nonzero(wanted, size=queue, fill_value=queue)[0]

        def try_some(batch: Array, results: Array) -> Array:
            own = lax.dynamic_slice_in_dim(places, batch * gait.lanes, gait.lanes)
            sample, params = (paths.first + own) // paths.each, unpack(take(results, own))[0]
            done = each_lane(one, samples.of_responses(sample), take(paths.masks, own), params)
            return results.at[own].set(done, mode="drop")

        return lax.fori_loop(0, -(-wanted.sum() // gait.lanes), try_some, results)

    results = lax.fori_loop(0, _TRIES_TO_CERTIFY, try_all, results)
    return results.at[:, -4].set(jnp.where(waiting(results), jnp.nan, unpack(results)[1]))


class _Loop(NamedTuple):
    point: _Point
    place: Array  # (lanes,): of each one's model in the queue
    iteration: Array  # (lanes,): spent on that model
    next_path: Any
    stale: Any  # turns since the information was computed
    results: Array
    turns: Any
    evaluations: Any


def walk(
    family: Family, gait: Gait, rows: Rows, samples: Sample, paths: Paths, earlier: Walked | None
) -> Walked:
    """Given an `earlier` walk, take its stragglers to the ends of their paths, with a lane for each."""
    (queue, width), lanes = paths.masks.shape, gait.lanes
    rough_rows, rough_samples, homes = cast((rows, samples, paths.homes), gait.dtype)
    rough_rows, nobs = with_products(rough_rows, lanes), rough_samples.weights.sum()
    enough = _ROUGH_DECREMENT if gait.certifies else _CLOSE_DECREMENT

    def moved(point: _Point, source: int, target: int) -> _Point:
        """Between operations a narrow matrix stays in the layout that `lanes_last` gives it."""
        if not width <= SHORT_AXIS < lanes:
            return point
        return point._replace(
            swept=jax.tree.map(lambda leaf: jnp.moveaxis(leaf, source, target), point.swept)
        )

    def turn(now: _Loop) -> _Loop:
        mask, busy = take(paths.masks, now.place), now.place < paths.size
        sample = rough_samples.of_responses((paths.first + now.place) // paths.each)
        # 1. Step and evaluate.
        last = moved(now.point, -1, 0)
        start = each_lane(partial(_predict, gait.sweeps), sample, last, mask)
        behind = busy & (~start.near | (now.iteration > 0) | (start.swept.mask != mask).any(1))
        fresh = (behind.sum() > lanes // 16) | (now.stale >= _MOST_STALE_TURNS)

        def newton(fresh: bool, start: _Point) -> _Point:
            step = partial(_newton, family, gait.quick, fresh, rough_rows)
            return moved(each_lane(step, sample, moved(start, -1, 0), mask), 0, -1)

        point = lax.cond(fresh, partial(newton, True), partial(newton, False), moved(start, 0, -1))
        # 2. Record the models that are done, or given up.
        ready = point.near & (point.decrement < jnp.where(fresh, enough, _STALE_SHARE * enough))
        row = each_lane(partial(_rough_result, family, rough_rows), sample, moved(point, -1, 0))
        iteration = now.iteration + 1 + 2 * ~jnp.isfinite(point.llf)
        done = ready | (iteration >= _MAX_ITERATIONS)
        last_params = jnp.where((point.decrement < 0.3 * nobs)[:, None], point.params, jnp.nan)
        row = jnp.where(ready[:, None], row, jnp.pad(last_params, ((0, 0), (0, 4)), constant_values=jnp.nan))
        results = now.results.at[jnp.where(busy, now.place, queue)].set(row, mode="drop")
        # 3. Move on, to a new path at the end of one.
        ended = done & ((now.place + 1) % paths.length == 0)
        taken, lost = jnp.cumsum(ended), ended | (done & ((paths.first + now.place + 1) % paths.each == 0))
        lost |= done & ~ready & ~(point.decrement < nobs)
        place = jnp.where(ended, (now.next_path + taken - 1) * paths.length, now.place + done)
        return _Loop(
            moved(
                jax.vmap(partial(_move_on, nobs))(
                    moved(point, -1, 0), done, lost, take(homes, (paths.first + place) // paths.each)
                ),
                0,
                -1,
            ),
            place,
            jnp.where(done, 0, iteration),
            now.next_path + taken[-1],
            jnp.where(fresh, 0, now.stale + 1),
            results,
            now.turns + 1,
            now.evaluations + busy.sum(),
        )

    def unfinished(now: _Loop) -> Array:
        return (now.place < paths.size).sum() > jnp.where(now.turns > paths.length, gait.stragglers, 0)

    if earlier is None:
        first, next_path, results = (
            jnp.arange(lanes) * paths.length,
            lanes,
            jnp.full((queue, width + 4), jnp.nan),
        )
    else:
        first, next_path, results = earlier.left, queue, earlier.results
    blank, no = jnp.zeros((lanes, width), gait.dtype), jnp.zeros(lanes, bool)
    unswept = Swept(blank[:, None] + blank[..., None], blank + 1, blank > 0, no)
    home, infinite = take(homes, (paths.first + first) // paths.each), blank[:, 0] + jnp.inf
    lost = moved(_Point(home, blank[:, 0], blank, unswept, blank, infinite, no, home, -infinite), 0, -1)
    begin = _Loop(lost, first, 0 * first, next_path, _MOST_STALE_TURNS, results, 0, 0)
    end = lax.while_loop(unfinished, turn, begin)
    results = (
        _certify(family, gait, rough_rows, rows, samples, paths, end.results)
        if gait.certifies
        else end.results
    )
    return Walked(results, jnp.sort(end.place)[: gait.stragglers], end.turns, end.evaluations)
