"""What each approach and criterion chooses in some replications of a study."""

from dataclasses import replace

import numpy as np

from jaxbeta._criteria import Criterion, Penalised
from jaxbeta._engine.effort import Effort
from jaxbeta._engine.fits import ROUGH_ERROR, Fits
from jaxbeta._engine.nesting import model_keys
from jaxbeta._engine.status import Status
from jaxbeta._engine.validation import Guard, one_observation
from jaxbeta._run.job import Job
from jaxbeta._search.evaluator import TIE, Evaluator, ranked
from jaxbeta._search.exhaustive import Grid
from jaxbeta._search.search import Found
from jaxbeta._search.space import Space
from jaxbeta._search.split import search_in_parts
from jaxbeta._search.two_step import Choice, two_step
from jaxbeta._study.experiment import Experiment, Picks
from jaxbeta._study.replicate import Task

# Up to here, one walk through all the models is the cheapest way to answer every approach.
MOST_MODELS_IN_A_BATCH = 4096
_FEW_MODELS = 128  # of one response, which would leave most lanes of a walk idle


def pick(experiment: Experiment, task: Task) -> Picks:
    space, problem = experiment.space, experiment.problem_for(task.numbers)
    evaluator = Evaluator.of(problem, experiment.contest.criteria, 1, space.size, valued=False)
    if experiment.guard:
        guard = Guard(problem, one_observation(problem.weights, experiment.relative))
        evaluator = replace(evaluator, validation=guard)
    if space.size > MOST_MODELS_IN_A_BATCH:
        searches = _Searches(evaluator, task.job())
        picks = _picks(experiment, searches)
        return picks[:0] if searches.cut_off else picks
    batch = _Batch(evaluator, space, experiment.truth)
    picks = _picks(experiment, batch)
    while batch.polish_contenders():
        picks = _picks(experiment, batch)
    return picks


def _picks(experiment: Experiment, models: "_Batch | _Searches") -> Picks:
    choices, contest = [], experiment.contest
    for approach in contest.approaches:
        if approach == "two_step":
            choices += [two_step(experiment.space, scheme[1:], models.choose) for scheme in contest.schemes]
        else:
            part = experiment.part(approach)
            choices += [models.choose(approach, part, criterion) for criterion in contest.criteria]
    terms, made = (np.stack(each, axis=1) for each in zip(*choices, strict=True))
    return Picks(terms, made, models.n_fitted, models.n_failed)


class _Batch:
    """Every model of a small space, for each of many responses.

    Only choices count, so a model needs full precision only once `choose` has found it near to winning.
    """

    def __init__(self, evaluator: Evaluator, space: Space, truth: np.ndarray) -> None:
        count = len(evaluator.problem.y)
        tile = Grid(space, truth * 1.0, space.free, space.size).tile(0)
        masks, walk = tile.masks(), count > 1 or len(tile) > _FEW_MODELS
        effort, rough = Effort(walk=walk, spacing=0, multimodal=False), walk and not evaluator.validation
        fits = evaluator.fit_family(masks, tile.pairs(), effort, rough=rough)
        # In the order that breaks ties, so that the first of the best is the winner.
        order = ranked(np.zeros(len(masks)), masks)
        self._evaluator, self._terms = evaluator, space.terms(masks)[order]
        self._fits = fits[(len(masks) * np.arange(count)[:, None] + order).ravel()]
        self._contending = np.zeros(len(fits), bool)
        self._parts: dict[bytes, np.ndarray] = {}
        self.n_fitted = np.full(count, len(masks))
        self._losses = self._losses_of(self._fits)

    @property
    def n_failed(self) -> np.ndarray:
        return (~self._fits.converged).reshape(-1, len(self._terms)).sum(1)

    def _losses_of(self, fits: Fits) -> np.ndarray:
        """(criteria, fits). Under the guard, a model has its whole ℓ until it has been validated."""
        measures = self._evaluator.measure(fits)
        if measures.credited is not None:
            measures = measures._replace(
                credited=np.where(np.isnan(fits.validated), measures.llf, measures.credited)
            )
        return np.fmin([criterion._loss(measures) for criterion in self._evaluator.criteria], np.inf)

    def polish_contenders(self) -> bool:
        """Whether any was still rough, so that the choices must be made again."""
        rough = np.flatnonzero(self._contending & (self._fits.error >= ROUGH_ERROR / 2))
        if len(rough):
            self._evaluator.polish(self._fits, rough)
            self._losses[:, rough] = self._losses_of(self._fits[rough])
        return len(rough) > 0

    def _places(self, part: Space) -> np.ndarray:
        """(responses, models of the part): where they stand among the fits."""
        if part.key not in self._parts:
            inside = model_keys(self._terms & ~part.free) == model_keys(part.kept)[..., None]
            inside = np.broadcast_to(inside, (len(self.n_fitted), len(self._terms)))
            self._parts[part.key] = np.flatnonzero(inside).reshape(len(inside), -1)
        return self._parts[part.key]

    def choose(self, _: str, part: Space, criterion: Criterion) -> Choice:
        """Under the guard, a model that would win has to earn it."""
        places, losses = self._places(part), self._losses[self._evaluator.criteria.index(criterion)]
        guarded = self._evaluator.validation is not None and isinstance(criterion, Penalised)
        while True:
            loss = losses.take(places)
            least = loss.min(1, keepdims=True)
            best = places[np.arange(len(places)), (loss <= least + TIE).argmax(1)]
            made = np.isfinite(least[:, 0])
            if not guarded or not np.isnan(self._fits.validated[best[made]]).any():
                self._contending[places[loss < least + 2 * ROUGH_ERROR]] = True
                return Choice(self._terms[best % len(self._terms)], made)
            self._evaluator.validate(self._fits, best[made])
            self._losses[:, best] = self._losses_of(self._fits[best])


class _Searches:
    """For one response, the exhaustive searches that `select` would make. Each serves every criterion."""

    def __init__(self, evaluator: Evaluator, job: Job) -> None:
        self._evaluator, self._job, self.cut_off = evaluator, job, False
        self._found: dict[bytes, Found] = {}
        self.n_fitted, self.n_failed = np.zeros((2, 1), int)

    def choose(self, step: str, part: Space, criterion: Criterion) -> Choice:
        part = replace(part, kept=part.kept.ravel())
        if self.cut_off:
            return Choice(part.kept[None], np.array([False]))
        if (key := part.key) not in self._found:
            self._found[key] = search_in_parts("exhaustive", self._evaluator, part, self._job, step)
            board = self._found[key].board
            self.cut_off = not self._found[key].coverage.exact
            self.n_fitted += board.n_fitted
            self.n_failed += board.n_fitted - board.counts[Status.CONVERGED]
        leaders = self._found[key].board.leaders
        best = ranked(criterion._loss(self._evaluator.measure(leaders)), leaders.masks)[:1]
        terms = part.terms(leaders.masks[best]) if len(best) else part.kept[None]
        return Choice(terms, np.array([len(best) > 0]))
