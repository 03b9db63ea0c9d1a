"""The fast pass: each lane walks through a sequence of masks, from one model to its neighbour.

The last model's information, swept to the next mask, predicts where that model's maximum lies. One
evaluation in low precision then usually gives a Newton step that is good enough to rank by. A second, in
float64, gives ℓ and the score, and so certifies the result.

Nothing here searches along a line or insists on success: a model that fails is handed back for a climb.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbeta._engine.family import Family
from jaxbeta._engine.likelihood import Rows, Sample, cast, evaluate, misfit, with_products
from jaxbeta._engine.sweep import SHORT_AXIS, Swept, factor, newton_step, sweep_towards

# With the last decrement d below this, ℓ + d/2 is good to about 1e-7.
_CERTIFIED_DECREMENT = 1e-5
_MAX_ITERATIONS = 16
# The batch moves on when all but this share of its lanes are ready.
_STRAGGLERS = 1 / 64


class Gait(NamedTuple):
    dtype: str  # of the steps that approach a maximum
    certify: bool
    sweeps: int  # how many columns a step of the walk can switch


class Walked(NamedTuple):
    params: Array  # (steps, lanes, K)
    llf: Array  # (steps, lanes): NaN where the model failed
    misfit: Array  # (steps, lanes, 2)


class _Point(NamedTuple):
    """Where a model was last evaluated."""

    params: Array
    llf: Array
    score: Array
    swept: Swept
    step: Array
    decrement: Array  # infinite if the step is of no use


def _predict(sweeps: int, last: _Point, mask: Array, home: Array) -> tuple[Array, Array]:
    """A start for the model `mask`, and whether it is likely to be near the maximum."""
    swept = last.swept
    for _ in range(sweeps):
        swept = sweep_towards(swept, mask)
    step, _ = newton_step(swept, last.params, last.score)
    sound = last.decrement < 1
    near = sound & swept.definite
    return jnp.where(near, last.params + step, jnp.where(sound, last.params, home)) * mask, near


def _newton(
    family: Family, rows: Rows, sample: Sample, mask: Array, home: Array, params: Array, near: Array
) -> tuple[_Point, Array, Array]:
    """One damped step of Fisher scoring or, if `near` the top, of Newton's method."""
    nobs = sample.weights.sum()
    at = evaluate(family, True, rows, sample, params, near.astype(params.dtype))
    swept = factor(at.information, mask)  # type: ignore[arg-type]
    step, decrement = newton_step(swept, params, at.score)
    usable = swept.definite & (decrement >= 0) & (decrement < jnp.inf)
    damping = jnp.minimum(1, jnp.sqrt(0.5 * nobs / decrement))
    # Where even the expected information fails, the point itself is bad.
    following = jnp.where(usable, params + damping * step, jnp.where(near, params, home * mask))
    point = _Point(params, at.llf, at.score, swept, step, jnp.where(usable & near, decrement, jnp.inf))
    return point, following, usable & (decrement < 0.1 * nobs)


def _certify(family: Family, rows: Rows, sample: Sample, point: _Point) -> tuple[Array, Array]:
    params = (point.params + point.step).astype(jnp.float64)
    at = evaluate(family, True, rows, sample, params)
    step, decrement = newton_step(point.swept, params, at.score)
    certified = jnp.abs(decrement) < _CERTIFIED_DECREMENT
    return params + jnp.where(certified, step, 0), jnp.where(certified, at.llf + decrement / 2, jnp.nan)


def _result(
    family: Family, gait: Gait, rows: Rows, sample: Sample, point: _Point, ready: Array, home: Array
) -> Walked:
    params, llf = point.params + point.step, point.llf + point.decrement / 2
    if gait.certify:
        params, llf = _certify(family, rows, sample, point)
    params = jnp.where(point.decrement < 0.3 * sample.weights.sum(), params, home * point.swept.mask)
    return Walked(params, jnp.where(ready, llf, jnp.nan), misfit(family, rows, sample, params))


def walk(
    family: Family, gait: Gait, rows: Rows, samples: Sample, masks: Array, home: Array, count: Array
) -> Walked:
    """Fit the first `count` of `masks` (steps, lanes, K). A lane that gets lost returns to its `home`."""
    steps, lanes, width = masks.shape
    rough_rows, rough_samples, home = cast((rows, samples, home), gait.dtype)
    rough_rows, axis = with_products(rough_rows, lanes), None if samples.weights.ndim == 2 else 0
    if not gait.certify:
        rows, samples = rough_rows, rough_samples
    nobs = samples.weights.sum((-2, -1))
    # One Newton step takes a decrement d to about d²/n, times a constant.
    limit = jnp.minimum(jnp.sqrt(_CERTIFIED_DECREMENT * nobs) / 3, 0.1)

    def stored(point: _Point, source: int, target: int) -> _Point:
        """Between steps a narrow matrix stays in the layout that `lanes_last` gives it."""
        if not width <= SHORT_AXIS < lanes:
            return point
        return point._replace(
            swept=jax.tree.map(lambda leaf: jnp.moveaxis(leaf, source, target), point.swept)
        )

    def fit_next(index: Array, carry: tuple[_Point, Walked]) -> tuple[_Point, Walked]:
        last, results = carry
        mask = masks[index]
        newton = partial(
            jax.vmap(partial(_newton, family, rough_rows), (axis, 0, 0, 0, 0)), rough_samples, mask, home
        )

        def iterate(state: tuple) -> tuple:
            point, params, near = newton(*state[1:3])
            return stored(point, 0, -1), params, near, state[3] + 1

        def unfinished(state: tuple) -> Array:
            behind = (~(state[0].decrement < limit)).sum() > int(_STRAGGLERS * lanes)
            return (state[3] == 0) | (behind & (state[3] < _MAX_ITERATIONS))

        start = jax.vmap(partial(_predict, gait.sweeps))(stored(last, -1, 0), mask, home)
        point, *_ = lax.while_loop(unfinished, iterate, (last, *start, 0))
        finish = jax.vmap(partial(_result, family, gait, rows), (axis, 0, 0, 0))
        result = finish(samples, stored(point, -1, 0), point.decrement < limit, home)
        return point, jax.tree.map(lambda column, value: column.at[index].set(value), results, result)

    dtype, blank = "float64" if gait.certify else gait.dtype, jnp.zeros((lanes, width), gait.dtype)
    unswept = Swept(blank[:, None] + blank[..., None], blank + 1, masks[0], jnp.zeros(lanes, bool))
    origin = _Point(blank, blank[:, 0], blank, unswept, blank, blank[:, 0] + jnp.inf)
    results = Walked(*(jnp.zeros((steps, lanes, *shape), dtype) for shape in ((width,), (), (2,))))
    return lax.fori_loop(0, count, fit_next, (stored(origin, 0, -1), results))[1]
