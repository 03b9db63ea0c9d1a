"""The leave-one-out log density of a fitted model, by one Newton step for each row (Pregibon, 1981).

With H the covariance of a row's linear predictors, W its observed information and s its score, leaving the
row out moves those predictors by −(I − HW)⁻¹Hs.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbeta._engine.family import Family, predictor_pairs
from jaxbeta._engine.likelihood import (
    Rows,
    Sample,
    each_lane,
    evaluate,
    over_blocks,
    predictors,
    with_products,
)
from jaxbeta._engine.sweep import factor, unscaled

# With det(I − HW) nearer to 0, rounding would hide how far the step goes, which is very far.
_LEAST_DETERMINANT = 1e-6


class LeftOut(NamedTuple):
    llf: Array  # (queue,)


def _solve(table: list[list[Any]]) -> tuple[list[Array], Any]:
    """Gauss–Jordan on a few equations whose entries are arrays. Also gives the determinant."""
    determinant: Any = 1.0
    for k in range(len(table)):
        determinant, row = determinant * table[k][k], [each / table[k][k] for each in table[k]]
        table = [
            row if number == k else [each - old[k] * new for each, new in zip(old, row, strict=True)]
            for number, old in enumerate(table)
        ]
    return [row[-1] for row in table], determinant


def _one_model(
    family: Family, rows: Rows, left_out: Array, sample: Sample, mask: Array, params: Array
) -> Array:
    at = evaluate(family, False, rows, sample, params, jnp.ones(()))
    covariance = -unscaled(factor(at.information, mask)) * mask * mask[:, None]  # type: ignore[arg-type]
    edges, sides = np.cumsum((0, *rows.widths)), range(len(rows.widths))

    def block_sum(block: Rows, part: Sample) -> tuple[Array, None]:
        assert part.held_out is not None
        own = predictors(block, params)
        terms, H, W = family.terms(own, part.response, False), {}, {}
        for (a, b), expected, surplus in zip(
            predictor_pairs(len(own)), terms.expected, terms.surplus, strict=True
        ):
            between = covariance[edges[a] : edges[a + 1], edges[b] : edges[b + 1]]
            H[a, b] = H[b, a] = (block.columns[a] * (between @ block.columns[b])).sum(0) * part.held_out
            W[a, b] = W[b, a] = expected + surplus
        shifts, determinant = _solve(
            [
                [(a == b) - sum(H[a, c] * W[c, b] for c in sides) for b in sides]
                + [sum(H[a, c] * terms.score[c] for c in sides)]
                for a in sides
            ]
        )
        density = family.log_density(tuple(map(jnp.subtract, own, shifts)), part.response)
        density = jnp.where(
            jnp.isnan(density) | (jnp.abs(determinant) < _LEAST_DETERMINANT), -jnp.inf, density
        )
        return jnp.where(part.weights > 0, density * part.weights, 0).sum(), None

    return over_blocks(block_sum, rows, sample._replace(held_out=left_out))[0]


def one_step(
    family: Family, lanes: int, rows: Rows, samples: Sample, left_out: Array, jobs: Any, count: Array
) -> LeftOut:
    """For the first `count` jobs, whose starts are maxima. `left_out` is each row's weight to remove."""
    one = partial(_one_model, family, with_products(rows, lanes), left_out)

    def add_batch(batch: Array, results: Array) -> Array:
        masks, params, which = (lax.dynamic_slice_in_dim(array, batch * lanes, lanes) for array in jobs)
        values = each_lane(one, samples.of_responses(which), masks, params)
        return lax.dynamic_update_slice_in_dim(results, values, batch * lanes, 0)

    return LeftOut(lax.fori_loop(0, -(-count // lanes), add_batch, jnp.zeros(len(jobs.masks))))
