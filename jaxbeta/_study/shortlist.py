"""Replications whose fits stay on the device, which sends back only the models that come near to winning."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta._criteria import Criterion
from jaxbeta._engine.fast_pass import walked_fits, walks
from jaxbeta._engine.fits import ROUGH_ERROR, Fits
from jaxbeta._engine.kernels import fetched, run_kernel
from jaxbeta._engine.nesting import lies_below
from jaxbeta._engine.passes import padded
from jaxbeta._engine.problem import Moments
from jaxbeta._engine.walk import unpack
from jaxbeta._search.evaluator import Evaluator
from jaxbeta._search.reductions import losses_on_device
from jaxbeta._search.tile import Tile, cell_at
from jaxbeta._study.experiment import Experiment

SHORTLIST = 32
# The most by which polishing may move a loss, if the shortlist is still to hold every contender.
LOSS_ERROR = 2 * ROUGH_ERROR
_RESPONSES_OF_A_PAGE = 16


class _Models(NamedTuple):
    """Those of one response, in the order of the walk."""

    masks: Any
    grid: Any  # (mean subsets, others): each model's place
    row: Any  # of the grid, for each model
    nested: Any  # (2, pairs)
    parts: Any  # (approaches, models): what each chooses from, in its first step


class _Shortlisted(NamedTuple):
    places: Array  # (responses, SHORTLIST)
    results: Array  # of those
    troubled: Array  # (responses,): a model failed or lies below one nested in it, or too many contend
    all_results: Array  # (responses, models, K + 4)


class _Page(NamedTuple):
    results: Array


def _contenders(schemes: tuple[tuple[int, int, int], ...], losses: Array, models: _Models) -> Array:
    """For one response. A scheme is the numbers of its approach, and of its two steps' criteria."""

    def near(loss: Array, least: Array) -> Array:
        return loss < least + 2 * LOSS_ERROR

    within = jnp.where(models.parts[:, None], losses, jnp.inf)
    first_steps = near(within, within.min(2, keepdims=True))
    wanted = first_steps.any((0, 1))
    for approach, first, second in schemes:
        means = first_steps[approach, first][models.grid].any(1)
        wanted |= near(
            losses[second], jnp.where(means, losses[second][models.grid].min(1), -jnp.inf)[models.row]
        )
    return wanted


def _shortlist(
    others: tuple[Criterion, ...],
    nobs: float,
    p: int,
    count: int,
    schemes: tuple[tuple[int, int, int], ...],
    walked: list[Array],
    models: _Models,
    penalties: Array,
    moments: Moments | None,
) -> _Shortlisted:
    size = len(models.masks)
    largest = jnp.arange(size) == models.masks.sum(1).argmax()  # for the probe

    def one(results: Array, response: Array) -> tuple[Array, Array, Array]:
        losses = losses_on_device(others, nobs, p, results, models.masks, penalties, moments, response)
        wanted = _contenders(schemes, losses, models) | largest
        (_, llf, _, error), (smaller, larger) = unpack(results), models.nested
        below = lies_below(llf[larger], error[larger], (llf - error)[smaller])
        # Any other models fill the places that are left.
        places = jnp.nonzero(wanted | ((~wanted).cumsum() <= SHORTLIST - wanted.sum()), size=SHORTLIST)[0]
        return places, results[places], below.any() | jnp.isnan(llf).any() | (wanted.sum() > SHORTLIST)

    results = jnp.concatenate(walked)[: count * size].reshape(count, size, -1)
    return _Shortlisted(*jax.vmap(one)(results, jnp.arange(count)[:, None]), results)


def _whole(results: Array, responses: Array) -> _Page:
    return _Page(results[responses])


class WalkedReplications:
    """A rough walk through a `tile` of all models, for each of the evaluator's responses."""

    def __init__(self, experiment: Experiment, evaluator: Evaluator, tile: Tile) -> None:
        problem, contest = evaluator.problem, experiment.contest
        self._problem, self._masks = problem, tile.masks()
        terms, count = experiment.space.terms(self._masks), len(problem.y)
        models = _Models(
            self._masks,
            tile.grid(),
            cell_at(np.arange(len(tile)), *tile.shape)[0],
            tile.pairs(),
            np.array([experiment.part(each).contains(terms) for each in contest.approaches]),
        )
        number = (*evaluator.of_llf, *evaluator.others).index
        schemes = tuple(
            (place, number(each.mean), number(each.dispersion))
            for place, approach in enumerate(contest.approaches)
            for each in contest.schemes
            if approach == "two_step"
        )
        static = (evaluator.others, problem.nobs, problem.p, count, schemes)
        walked = list(walks(problem, np.tile(self._masks, (count, 1)), None, rough=True))
        data = (walked, models, evaluator.penalties(evaluator.of_llf), problem.moments)
        self._found = run_kernel(_shortlist, _Shortlisted, static, *data, fetch=False)

    def shortlists(self) -> Fits:
        """Of the responses that gave no trouble."""
        places, results, troubled = fetched(self._found[:3])
        return self._fits(np.flatnonzero(~troubled), places[~troubled], results[~troubled])

    def whole(self, responses: np.ndarray) -> Fits:
        size = _RESPONSES_OF_A_PAGE
        pages = (padded(responses[first : first + size], size) for first in range(0, len(responses), size))
        results = [run_kernel(_whole, _Page, (), self._found.all_results, page).results for page in pages]
        places = np.tile(np.arange(len(self._masks)), (len(responses), 1))
        return self._fits(responses, places, np.concatenate(results)[: len(responses)])

    def _fits(self, responses: np.ndarray, places: np.ndarray, results: np.ndarray) -> Fits:
        flat = results.reshape(-1, results.shape[2])
        return walked_fits(
            self._problem, self._masks[places.ravel()], responses.repeat(places.shape[1]), flat
        )
