"""A tile whose fits stay on the device, which sends back only the best models and those in doubt."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta._criteria import EVIDENCE, Criterion, Measures
from jaxbeta._engine.fits import Fits
from jaxbeta._engine.kernels import fetch, run_kernel
from jaxbeta._engine.optimize.batch import Solved
from jaxbeta._engine.optimize.dispatch import run_paths
from jaxbeta._engine.optimize.launch import Kernel
from jaxbeta._engine.optimize.nesting import lies_below
from jaxbeta._engine.problem import Moments
from jaxbeta._engine.settings import APPROXIMATE_ERROR
from jaxbeta._engine.shapes import padded
from jaxbeta._engine.status import Status
from jaxbeta._measures import unexplained
from jaxbeta._search.reduce import best_models, log_weights
from jaxbeta._search.tile import Tile, cell_at, place_of


class Ranks(NamedTuple):
    """What the models are ranked by. Tables have a row for each r and a column for each s."""

    top: Any
    penalties: Any  # (r, s, criteria of ℓ)
    weighing: Any  # (r, s, criteria that weigh)
    wanted_above: Any  # (r, s): a model with a higher ℓ comes back in any case
    by_evidence: Any  # (criteria that weigh,): which of them is the evidence, and not a penalty
    log_model_prior: Any  # (models,), if the evidence is among the criteria


class Reduced(NamedTuple):
    n_wanted: Any  # by the host
    places: Any  # of those, as far as there is room
    solved: Solved
    below: Any  # the model lies below one nested in it
    n_others: Any  # that have converged
    log_weights: Any  # of those


def _reduce(
    others: tuple[Criterion, ...],
    p: int,
    solved: Solved,
    masks: Array,
    shape: Array,
    smaller: tuple[Array, Array],
    ranks: Ranks,
    moments: Moments | None,
    nobs: Array,
) -> Reduced:
    """`smaller` gives, for each subset on an axis, those with one term fewer. `others` need more than ℓ."""
    place, r, s = jnp.arange(len(masks)), masks[:, :p].sum(1), masks[:, p:].sum(1)
    real = place < shape.prod()
    converged = real & (solved.status == Status.CONVERGED)
    llf = jnp.where(converged, solved.llf, jnp.nan)
    losses = [ranks.penalties[r, s].T - 2 * llf]
    weighing, shares = ranks.weighing[r, s].T - 2 * llf, (llf * np.nan,) * 3
    if moments is not None:
        shares = unexplained(moments, solved.params[:, :p], solved.residual_sums, np.zeros(1, int))
    measures = Measures(llf, r, s, *shares, llf, nobs)  # type: ignore[arg-type]
    if ranks.log_model_prior is not None:
        evidence = jnp.where(converged, solved.value + solved.occam, jnp.nan)
        measures = measures._replace(log_evidence=evidence, log_model_prior=ranks.log_model_prior)  # type: ignore[arg-type]
        weighing = jnp.where(ranks.by_evidence[:, None], EVIDENCE._loss(measures), weighing)
    losses += [criterion._loss(measures)[None] + 0 * llf for criterion in others]
    best = best_models(
        jnp.fmin(jnp.concatenate(losses), jnp.inf), r + s, masks.shape[1] + 1, ranks.top, APPROXIMATE_ERROR
    )

    row, column = (
        jnp.minimum(jnp.arange(len(own)), size - 1) for own, size in zip(smaller, shape, strict=True)
    )
    grid = jnp.where(converged, solved.value - solved.error, -jnp.inf)[place_of(row[:, None], column, *shape)]
    nested = jnp.maximum(grid[smaller[0]].max(1), grid.T[smaller[1]].max(1).T)[cell_at(place, *shape)]
    below = lies_below(solved.value, solved.error, nested)

    largest = place == (r + s).argmax()  # for the probe
    wanted = real & (best | below | ~converged | largest | (llf > ranks.wanted_above[r, s]))
    places = jnp.nonzero(wanted, size=len(masks) // 8)[0]
    weights = log_weights(jnp.where(wanted, jnp.inf, weighing), masks)
    some, below = jax.tree.map(lambda each: each[places], (solved, below))
    return Reduced(wanted.sum(), places, some, below, (converged & ~wanted).sum(), weights)


class DeviceTile:
    """The tile must fit the kernel's queue."""

    def __init__(self, kernel: Kernel, tile: Tile, threshold: np.ndarray) -> None:
        self._kernel, self._tile, self._masks = kernel, tile, tile.masks()
        problem, (rows, columns) = kernel.problem, tile.axes
        sizes = tile.sums(problem.sizes(rows), problem.sizes(columns & ~problem.null_mask))
        self._jobs, self._outcome = run_paths(kernel, self._masks, np.zeros(len(tile), int), threshold[sizes])

    def reduce(self, ranks: Ranks, others: tuple[Criterion, ...]) -> tuple[Reduced, Fits] | None:
        """With the fits that the host must see, or None if those are too many. `ranks` has flat tables."""
        kernel, problem, tile = self._kernel, self._kernel.problem, self._tile
        p, s = kernel.widths[0], sum(kernel.widths[1:])
        tables = (each.T.reshape(problem.p + 1, -1, *each.shape[:-1]) for each in ranks[1:4])
        penalties, weighing, above = (_widened(each, p + 1, s + 1) for each in tables)
        priors = None if ranks.log_model_prior is None else padded(ranks.log_model_prior, kernel.queue)
        ranks = Ranks(np.int64(ranks.top), penalties, weighing, above, ranks.by_evidence, priors)
        moments = problem.moments if others else None
        if moments is not None:
            by_column = (_widened(moments.columns, p, p), _widened(moments.columns_offset, p))
            moments = Moments(*by_column, moments.offset, _widened(moments.columns_target, p), *moments[4:])
        smaller = tuple(map(_smaller, tile.nested, tile.whole_shape))
        arrays = (self._outcome.solved, self._jobs.models.mask, np.array(tile.shape), smaller, ranks, moments)
        reduced = fetch(run_kernel(_reduce, (others, p), *arrays, np.float64(problem.nobs)))
        if (count := reduced.n_wanted) > len(reduced.places):
            return None
        reduced = reduced._replace(places=reduced.places[:count], below=reduced.below[:count])
        reduced = reduced._replace(log_weights=reduced.log_weights[:, kernel.places[1]])
        return reduced, kernel.fits(self._masks[reduced.places], np.zeros(count, int), reduced.solved, 0.0)

    def all_fits(self) -> Fits:
        return self._kernel.fits(
            self._masks, np.zeros(len(self._masks), int), fetch(self._outcome.solved), 0.0
        )


def _widened(array: np.ndarray, *lengths: int) -> np.ndarray:
    longer = padded(array, lengths[0])
    return longer if len(lengths) == 1 else padded(longer.swapaxes(0, 1), lengths[1]).swapaxes(0, 1)


def _smaller(pairs: np.ndarray, length: int) -> np.ndarray:
    """For each subset on an axis, those with one term fewer, padded with the subset itself."""
    (smaller, larger), most = pairs[:, pairs[1].argsort()], np.bincount(pairs[1]).max(initial=1)
    table = np.arange(length, dtype=np.int32)[:, None].repeat(8 * -(-most // 8), 1)
    table[larger, np.arange(len(larger)) - np.searchsorted(larger, larger)] = smaller
    return table
