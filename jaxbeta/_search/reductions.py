"""A tile that stays on the device. Its masks are made there, and only leaders and troubles come back."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbeta._criteria import Criterion, Measures
from jaxbeta._engine.fast_pass import sweeps_for, walk_pass, walk_queue, walked_fits
from jaxbeta._engine.fits import Fits
from jaxbeta._engine.kernels import fetched, run_kernel
from jaxbeta._engine.nesting import lies_below
from jaxbeta._engine.passes import padded
from jaxbeta._engine.problem import Moments, Problem
from jaxbeta._engine.walk import unpack
from jaxbeta._measures import unexplained
from jaxbeta._search.tile import Tile, cell_at, place_of

# Losses are not yet at full precision, so models this close behind the last leader stay too.
MARGIN, MARGIN_IN_ERRORS = 1e-3, 4
MARGIN_OF_A_SIZE = 0.02  # as a share of that, for the best of each size
_ROWS_OF_A_PAGE = 256


class Ranks(NamedTuple):
    """What the models are ranked by. A table has an entry for each size, as `Problem.sizes` numbers them."""

    penalties: Any  # (criteria of ℓ, sizes)
    weighing: Any  # (criteria that weigh, sizes)
    wanted_above: Any  # (sizes,): a model with a higher ℓ comes back in any case


class _Masks(NamedTuple):
    masks: Array


class _Reduced(NamedTuple):
    places: Array  # of the models that must come back, and then padding
    size: Array
    below: Array  # (queue,): the model lies below one nested in it
    log_weights: Array  # of the others, as `leaderboard.log_weights` gives them


class _Page(NamedTuple):
    places: Array
    results: Array
    below: Array


def _lay_out(queue: int, axes: tuple[Array, Array], shape: Array) -> _Masks:
    row, column = cell_at(jnp.minimum(jnp.arange(queue), shape.prod() - 1), *shape)
    return _Masks(axes[0][row] | axes[1][column])


def _below_nested(
    llf: Array, error: Array, smaller: tuple[Array, Array], shape: Array, cells: tuple
) -> Array:
    """`smaller` gives, for each subset on an axis, those that have one term fewer."""
    row, column = (
        jnp.minimum(jnp.arange(len(each)), size - 1) for each, size in zip(smaller, shape, strict=True)
    )
    grid = jnp.nan_to_num(llf - error, nan=-jnp.inf)[place_of(row[:, None], column, *shape)]
    highest = jnp.maximum(grid[smaller[0]].max(1), grid.T[smaller[1]].max(1).T)
    return lies_below(llf, error, highest[cells])


def _leading(losses: Array, columns: Array, most_columns: int, top: int, margin: Array) -> Array:
    """The best under each criterion, and the best of each size."""
    # In float32, which has a quick partial sort. Rounding keeps the order, so it can only let in more.
    behind = (losses - losses.min(1, keepdims=True)).astype(jnp.float32)
    last = -lax.top_k(-behind, min(top, len(columns)))[0].min(1, keepdims=True)
    best_of_size = jnp.full((most_columns + 1, len(losses)), jnp.inf).at[columns].min(losses.T)
    leading = (behind <= last + margin) | (losses <= best_of_size[columns].T + margin * MARGIN_OF_A_SIZE)
    return (leading & (losses < jnp.inf)).any(0)


def _sizes(masks: Array, p: int) -> tuple[Array, Array, Array]:
    """r, s, and their number in the tables of `Ranks`."""
    r, s = masks[:, :p].sum(1), masks[:, p:].sum(1)
    return r, s, r * (masks.shape[1] - p + 1) + s


def losses_on_device(
    others: tuple[Criterion, ...],
    nobs: float,
    p: int,
    results: Array,
    masks: Array,
    penalties: Array,
    moments: Moments | None,
    response: Any,
) -> Array:
    """(criteria, models), those of ℓ first, for one `response` (1,). Infinite where there is none."""
    (params, llf, misfit, _), (r, s, size) = unpack(results), _sizes(masks, p)
    losses = [penalties[:, size] - 2 * llf]
    if moments is not None:
        shares = unexplained(moments, params[:, :p], misfit, response)
        measures = Measures(llf, r, s, *shares, llf, nobs)  # type: ignore[arg-type]
        losses += [criterion._loss(measures)[None] for criterion in others]
    return jnp.fmin(jnp.concatenate(losses), jnp.inf)


def _reduce(
    others: tuple[Criterion, ...],
    nobs: float,
    p: int,
    top: int,
    results: Array,
    masks: Array,
    shape: Array,
    smaller: tuple[Array, Array],
    ranks: Ranks,
    moments: Moments | None,
) -> _Reduced:
    (_, llf, _, error), (queue, width) = unpack(results), masks.shape
    place, (r, s, size) = jnp.arange(queue), _sizes(masks, p)
    real = place < shape.prod()
    losses = losses_on_device(others, nobs, p, results, masks, ranks.penalties, moments, np.zeros(1, int))
    margin = MARGIN + MARGIN_IN_ERRORS * jnp.nanmax(error)
    wanted = _leading(losses, r + s, width, top, margin) | (llf > ranks.wanted_above[size])
    below = _below_nested(llf, error, smaller, shape, cell_at(place, *shape))
    wanted = real & (wanted | below | jnp.isnan(llf) | (place == jnp.where(real, r + s, 0).argmax()))

    exponents = llf - ranks.weighing[:, size] / 2
    exponents = jnp.where(wanted | jnp.isnan(exponents), -1e300, exponents)
    peak = exponents.max(1, keepdims=True)
    sums = jnp.where(exponents > -1e300, jnp.exp(exponents - peak), 0) @ masks.astype(llf.dtype)
    places = (
        jnp.zeros(queue, jnp.int32)
        .at[jnp.where(wanted, wanted.cumsum() - 1, queue)]
        .set(place.astype(jnp.int32), mode="drop")
    )
    return _Reduced(places, wanted.sum(), below, jnp.log(sums) + peak)


def _page(results: Array, places: Array, below: Array, first: Array) -> _Page:
    own = places.take(first + jnp.arange(_ROWS_OF_A_PAGE), mode="clip")
    return _Page(own, results[own], below[own])


def _smaller(pairs: np.ndarray, length: int, most: int) -> np.ndarray:
    """(length, most): the subsets with one term fewer than each, padded with the subset itself."""
    table, (smaller, larger) = (
        np.arange(length, dtype=np.int32).repeat(most).reshape(length, most),
        pairs[:, pairs[1].argsort()],
    )
    table[larger, np.arange(len(larger)) - np.searchsorted(larger, larger)] = smaller
    return table


class WalkedTile:
    def __init__(self, problem: Problem, tile: Tile, floor: np.ndarray) -> None:
        self._problem, self._tile, self._shape = problem, tile, np.array(tile.shape)
        queue = walk_queue(problem, tile.whole_shape[0] * tile.whole_shape[1])
        axes = tuple(map(padded, tile.axes, tile.whole_shape))
        self._masks = run_kernel(_lay_out, _Masks, (queue,), axes, self._shape, fetch=False).masks
        sweeps = sweeps_for(tile.masks(np.arange(min(256, len(tile)))))
        self._results = walk_pass(problem, self._masks, len(tile), floor, sweeps)

    def reduce(
        self, ranks: Ranks, others: tuple[Criterion, ...], top: int
    ) -> tuple[np.ndarray, Fits, np.ndarray, np.ndarray]:
        """The places and fits that the host must see, which of them lie too low, and the rest's sums.

        `others` are the criteria that need more than ℓ.
        """
        problem, tile = self._problem, self._tile
        most = (
            max(16, 1 << int(np.bincount(pairs[1]).max(initial=1) - 1).bit_length()) for pairs in tile.nested
        )
        smaller = tuple(map(_smaller, tile.nested, tile.whole_shape, most))
        # A larger top only brings back more, so a few serve for all.
        static = (
            others,
            problem.nobs if others else 0.0,
            problem.p,
            next(each for each in (20, 100, 1000, 2**62) if each >= top),
        )
        data = (
            self._results,
            self._masks,
            self._shape,
            smaller,
            ranks,
            problem.moments if others else None,
        )
        reduced = run_kernel(_reduce, _Reduced, static, *data, fetch=False)
        count = int(fetched(reduced.size))
        pages = [
            run_kernel(_page, _Page, (), self._results, reduced.places, reduced.below, np.int64(first))
            for first in range(0, count, _ROWS_OF_A_PAGE)
        ]
        places, results, below = (np.concatenate(each)[:count] for each in zip(*pages, strict=True))
        return places, self._fits(tile.masks(places), results), below, fetched(reduced.log_weights)

    def all_fits(self) -> Fits:
        return self._fits(self._tile.masks(), fetched(self._results)[: len(self._tile)])

    def _fits(self, masks: np.ndarray, results: np.ndarray) -> Fits:
        return walked_fits(self._problem, masks, np.zeros(len(masks), int), results)
