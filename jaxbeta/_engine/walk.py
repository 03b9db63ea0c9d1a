"""The fast pass: each lane walks through a sequence of masks, from one model to its neighbour.

A model usually costs two evaluations. The first, in low precision, gives the information and a Newton
step. The second, in float64, gives ℓ and the score, and so certifies the result. The same information,
swept to the next mask, predicts where the next model's maximum lies.

Nothing here searches along a line or insists on success: a model that fails its certificate is handed
back for the careful pass.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbeta._engine.density import Response, quick_terms
from jaxbeta._engine.likelihood import Rows, evaluate, misfit
from jaxbeta._engine.links import Links
from jaxbeta._engine.sweep import Swept, factor, move_to, newton_step

# With the last decrement d below this, ℓ + d/2 is good to about 1e-7.
_CERTIFIED_DECREMENT = 1e-5
_MAX_ITERATIONS = 16
# The batch moves on when all but this share of its lanes are ready.
_STRAGGLERS = 1 / 64


class Walked(NamedTuple):
    params: Array  # (steps, K, lanes)
    llf: Array  # (steps, lanes): NaN where the model was not certified
    misfit: Array  # (steps, 2, lanes)


class _Point(NamedTuple):
    params: Array
    score: Array
    swept: Swept
    sound: Array  # (lanes,): near enough to a maximum to predict the next one


def walk(
    links: Links, dtype: str, rows: Rows, response: Response, masks: Array, start: Array, count: Array
) -> Walked:
    """Fit the first `count` of `masks` (steps, K, lanes). A lane that gets lost returns to `start`.

    If `start` is (steps, K, lanes) and not (K, lanes), the models are no neighbours, and each has its own.
    """
    steps, width, lanes = masks.shape
    rough_rows, rough_response = jax.tree.map(lambda array: array.astype(dtype), (rows, response))
    nobs = rows.weights.sum()
    # One Newton step takes a decrement d to about d²/n, times a constant.
    ready_decrement = jnp.minimum(jnp.sqrt(_CERTIFIED_DECREMENT * nobs) / 3, 0.1)

    def approach(
        params: Array, mask: Array, near: Array, swept: Swept, home: Array
    ) -> tuple[Array, Swept, Array]:
        """Damped Fisher scoring, then Newton, until one more step would be certified."""

        def iterate(state: tuple) -> tuple:
            params, near, _, _, iteration = state
            at = evaluate(
                quick_terms, links, rough_rows, rough_response, params.astype(dtype), near.astype(dtype)
            )
            assert at.information is not None
            swept = factor(at.information, mask)
            step, decrement = newton_step(swept, params, at.score)
            usable = swept.definite & (decrement >= 0) & (decrement < jnp.inf)
            damping = jnp.minimum(1, jnp.sqrt(0.5 * nobs / decrement))
            # Where even the expected information fails, the point itself is bad.
            params = jnp.where(usable, params + damping * step, jnp.where(near, params, home))
            ready = usable & near & (decrement < ready_decrement)
            return params, usable & (decrement < 0.1 * nobs), swept, ready, iteration + 1

        def unfinished(state: tuple) -> Array:
            *_, ready, iteration = state
            return ((~ready).sum() > int(_STRAGGLERS * lanes)) & (iteration < _MAX_ITERATIONS)

        state = (params, near, swept, jnp.zeros(lanes, bool), 0)
        params, _, swept, ready, _ = lax.while_loop(unfinished, iterate, state)
        return params, swept, ready

    def fit_next(index: Array, state: tuple[_Point, Walked]) -> tuple[_Point, Walked]:
        last, results = state
        mask = masks[index]
        # 1. Predict from the last model.
        if start.ndim == 3:
            swept, predicted = last.swept, ~nowhere
            params = home = start[index] * mask
        else:
            swept, home = move_to(last.swept, mask), start * mask
            step, _ = newton_step(swept, last.params, last.score)
            predicted = last.sound & swept.definite
            params = jnp.where(predicted, last.params + step, jnp.where(last.sound, last.params * mask, home))
        # 2. Approach the maximum.
        params, swept, ready = approach(params, mask, predicted, swept, home)
        # 3. Certify in float64.
        at = evaluate(quick_terms, links, rows, response, params)
        step, decrement = newton_step(swept, params, at.score)
        certified = ready & (jnp.abs(decrement) < _CERTIFIED_DECREMENT)
        sound = swept.definite & (jnp.abs(decrement) < 1)
        fitted = jnp.where(sound, params + step, home)
        llf = jnp.where(certified, at.llf + decrement / 2, jnp.nan)
        result = Walked(fitted, llf, misfit(links, rows, response, fitted))
        results = jax.tree.map(lambda column, value: column.at[index].set(value), results, result)
        return _Point(params, at.score, swept, sound), results

    nowhere = jnp.zeros(lanes, bool)
    unswept = Swept(
        jnp.zeros((width, width, lanes), dtype), jnp.ones((width, lanes), dtype), masks[0], nowhere
    )
    results = Walked(jnp.zeros(masks.shape), jnp.zeros((steps, lanes)), jnp.zeros((steps, 2, lanes)))
    origin = _Point(jnp.zeros((width, lanes)), jnp.zeros((width, lanes)), unswept, nowhere)
    return lax.fori_loop(0, count, fit_next, (origin, results))[1]
