"""The weights of all models at all scales, where those are few enough to fit."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jaxbeta._engine.devices import CPU_BATCH
from jaxbeta._engine.optimize.solve import Accuracy, fit_models, fit_neighbours
from jaxbeta._engine.prior import Prior
from jaxbeta._run.job import Job, Progress
from jaxbeta._run.runner import Runner
from jaxbeta._search.exhaustive import Grid
from jaxbeta._search.sampling.target import Models, Sample, Target, relative_weights

_MOST_FITS = 2**21  # all are held in memory
_TILE = 1024  # models fill a batch's paths, and a task of so many soon ends
# What one fit costs with its evidence: along a path with its refinement, and else from a cold start.
_EVALUATIONS = {Accuracy.APPROXIMATE: 2.0, Accuracy.EXACT: 7.0}


def _accuracy(target: Target) -> Accuracy:
    """Paths need enough models at each scale to fill a batch."""
    size, scales = target.space.size, int(target.grid_shape.prod())
    return Accuracy.for_search(target.problem, size * scales if size > 2 * CPU_BATCH else size)


def cost_of_enumeration(target: Target) -> float:
    problem, fits = target.problem, target.space.size * int(target.grid_shape.prod())
    if fits > _MOST_FITS or not target.space.is_counted:
        return np.inf
    return fits * _EVALUATIONS[_accuracy(target)] * problem.evaluation_cost(sum(problem.bucket))


def fit_at(target: Target, task: tuple[np.ndarray, tuple[int, ...]]) -> Models:
    """Some masks, each a neighbour of the one before, at one place in the grid."""
    masks, levels = task
    scales = [own[level] for own, level in zip(target.grid, levels, strict=True)]
    problem = target.problem.with_prior(Prior(*scales)) if scales else target.problem
    if len(masks) > 1 and _accuracy(target) is Accuracy.APPROXIMATE:
        fits = fit_neighbours(problem, masks, np.zeros(len(masks), int), -np.inf)
    else:
        fits = fit_models(problem, masks)
    return Models(
        masks, fits.params, np.tile(np.array(levels, int), (len(masks), 1)), target.log_weights(fits)
    )


@dataclass(frozen=True)
class EnumerationState:
    parts: tuple[Models, ...]


class Enumeration:
    state_type = EnumerationState

    def __init__(self, target: Target, runner: Runner) -> None:
        space = target.space
        # The largest mean submodels come first, so that a run cut short has seen models that predict.
        grid = Grid(space, np.zeros(len(space.side)), space.kept | (space.free & (space.side == 0)), _TILE)
        tiles = (grid.tile(number).masks() for number in range(grid.tiles))
        places = list(itertools.product(*map(range, target.grid_shape)))
        self._ahead: Iterator[Models] = runner.map(
            fit_at, target, ((masks, at) for masks in tiles for at in places)
        )
        self._total = space.size * len(places)

    def init(self) -> EnumerationState:
        return self.step(EnumerationState(()))

    def accepts(self, state: EnumerationState) -> bool:
        return False  # it takes no checkpoint

    def step(self, state: EnumerationState) -> EnumerationState:
        return EnumerationState((*state.parts, next(self._ahead)))

    def terminate(self, state: EnumerationState) -> bool:
        return sum(map(len, state.parts)) == self._total

    def progress(self, state: EnumerationState) -> Progress:
        done = sum(map(len, state.parts))
        return Progress(done / self._total, f"{done:,} of {self._total:,} fits")

    def run(self, job: Job, fallback: Models) -> Sample:
        """`fallback` stands in if the run is cut short before any model has weight."""
        state = job.drive("averaging", self)
        fitted = Models.join(state.parts)
        usable = fitted.log_weights > -np.inf
        models = fitted[usable] if usable.any() else fallback
        weights = relative_weights(models.log_weights)
        no_errors = np.zeros(models.masks.shape[1])
        return Sample(models, weights, len(fitted), int((~usable).sum()), self.terminate(state), 0, no_errors)
