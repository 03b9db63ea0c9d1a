"""Many replications at once, where one fit of all the models answers every approach."""

import numpy as np

from jaxbeta._criteria import Criterion, Penalised, losses_of
from jaxbeta._engine.fits import Fits
from jaxbeta._engine.optimize.nesting import model_keys, repeated_pairs
from jaxbeta._engine.optimize.plan import Effort
from jaxbeta._engine.settings import APPROXIMATE_ERROR
from jaxbeta._search.evaluator import Evaluator, tie_breakers
from jaxbeta._search.exhaustive import Grid
from jaxbeta._search.settings import TIE
from jaxbeta._search.space import Space
from jaxbeta._search.two_step import Choice
from jaxbeta._study.experiment import Experiment, Outcomes


def choose_in_batch(experiment: Experiment, evaluator: Evaluator) -> tuple[Outcomes, Fits]:
    space, problem = experiment.space, evaluator.problem
    tile, count = Grid(space, experiment.truth * 1.0, space.free, space.size).tile(0), len(problem.y)
    # A few models of one response would leave most of a batch idle.
    effort, masks = Effort(paths=count * len(tile) > 128, spacing=0, multimodal=False), tile.masks()
    pairs = repeated_pairs(tile.pairs(), len(tile), count)
    fits = effort.fit(problem, np.tile(masks, (count, 1)), pairs, refine_above=None)
    return _Batch(experiment, evaluator, fits, masks).outcomes(), fits


class _Batch:
    """All the models of a small space, which have these `masks`, for each of many responses.

    Only choices count, so a model needs full precision only once it has come near to winning.
    """

    def __init__(self, experiment: Experiment, evaluator: Evaluator, fits: Fits, masks: np.ndarray) -> None:
        self._experiment, self._evaluator, self._fits = experiment, evaluator, fits
        # In the order that breaks ties, so that the first of the best is the winner.
        order = np.lexsort(tie_breakers(masks))
        self._places, self._terms = fits.by_response[:, order], experiment.space.terms(masks[order])
        self._losses, self._contending = self._losses_of(fits), np.zeros(len(fits), bool)
        self._ranges = self._ranges_of(fits)
        self._parts: dict[bytes, np.ndarray] = {}

    def outcomes(self) -> Outcomes:
        while True:
            choices = self._experiment.choices(self._choose)
            approximate = np.flatnonzero(self._contending & (self._fits.error > 0) & self._fits.converged)
            if not len(approximate):
                n_failed = (~self._fits.converged)[self._places].sum(1)
                return Outcomes(*choices, np.full_like(n_failed, self._experiment.space.size), n_failed)
            self._evaluator.refine(self._fits, approximate)
            self._losses[:, approximate] = self._losses_of(self._fits[approximate])
            for name, ends in self._ranges_of(self._fits[approximate]).items():
                self._ranges[name][:, approximate] = ends

    def _ranges_of(self, fits: Fits) -> dict[str, np.ndarray]:
        """The least and the most that the loss can be, for the criteria on which no fixed margin holds."""
        others = [each for each in self._evaluator.criteria if not each.on_llf_scale]
        measures = self._evaluator.measure(fits, others) if others else None
        return {
            each.name: np.fmin(each._loss_range(measures, fits.error), np.inf) for each in others if measures
        }

    def _losses_of(self, fits: Fits) -> np.ndarray:
        """Under the guard, a model has its whole ℓ until it has been validated."""
        measures = self._evaluator.measure(fits)
        if measures.credited is not None:
            credited = np.where(np.isnan(fits.validated), measures.llf, measures.credited)
            measures = measures._replace(credited=credited)
        return losses_of(self._evaluator.criteria, measures)

    def _inside(self, part: Space) -> np.ndarray:
        """(responses, models): those with the terms that `part` holds fixed, and no other of those."""
        if part.key not in self._parts:
            keys, wanted = model_keys(self._terms & ~part.free), model_keys(part.kept).reshape(-1, 1)
            # Each choice of the fixed terms has equally many models.
            order, count = np.argsort(keys, kind="stable"), (keys == keys[0]).sum()
            self._parts[part.key] = order[np.searchsorted(keys[order], wanted) + np.arange(count)]
        return np.broadcast_to(self._parts[part.key], (len(self._places), self._parts[part.key].shape[1]))

    def _choose(self, _: str, part: Space, criterion: Criterion) -> Choice:
        """Under the guard, a model that would win has to earn it."""
        models, each = self._inside(part), np.arange(len(self._places))
        places = self._places if models.shape == self._places.shape else self._places[each[:, None], models]
        guarded = self._evaluator.validation is not None and isinstance(criterion, Penalised)
        while True:
            loss = self._losses[self._evaluator.criteria.index(criterion)].take(places)
            least = loss.min(1, keepdims=True)
            first, made = (loss <= least + TIE).argmax(1), np.isfinite(least[:, 0])
            best = places[each, first]
            if not guarded or not np.isnan(self._fits.validated[best[made]]).any():
                if criterion.on_llf_scale:
                    near = loss < least + 2 * APPROXIMATE_ERROR
                else:
                    low, high = self._ranges[criterion.name].take(places, 1)
                    near = low <= high.min(1, keepdims=True) + TIE
                self._contending[places[near]] = True
                return Choice(self._terms[models[each, first]], made)
            self._evaluator.validate(self._fits, best[made])
            self._losses[:, best] = self._losses_of(self._fits[best])
