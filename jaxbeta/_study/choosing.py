"""What each approach and criterion chooses in some replications of a study."""

from dataclasses import replace

import numpy as np

from jaxbeta._criteria import Criterion
from jaxbeta._engine.fits import Fits
from jaxbeta._engine.optimize.solve import Accuracy
from jaxbeta._engine.status import Status
from jaxbeta._engine.validation import Guard, one_observation
from jaxbeta._measures import null_llf
from jaxbeta._run.job import Job
from jaxbeta._search.evaluator import Evaluator, ranked
from jaxbeta._search.model_prior import ModelPrior
from jaxbeta._search.search import Found
from jaxbeta._search.space import Space
from jaxbeta._search.split import search_in_parts
from jaxbeta._search.two_step import Choice
from jaxbeta._study.batch import choose_in_batch
from jaxbeta._study.experiment import Experiment, Outcomes, Scored
from jaxbeta._study.replicate import Task
from jaxbeta._study.scores import scored

# Up to here, one fit of all the models is the cheapest way to answer every approach.
MOST_MODELS_IN_A_BATCH = 4096


def choose_in(experiment: Experiment, task: Task) -> Scored:
    sample = experiment.process.sample(task.numbers)
    found = _choose(own := experiment.on(sample), task)
    return experiment.nothing if found is None else scored(own, sample, *found)


def _choose(experiment: Experiment, task: Task) -> tuple[Outcomes, Fits] | None:
    """With fits that include the chosen models, or None if the time ran out."""
    space, problem = experiment.space, experiment.problem
    criteria = experiment.methods.criteria
    # The built-in criteria rank without the null model, which spares its fits.
    wanted = any("llnull" in each._reads for each in criteria)
    llnull = null_llf(problem) if wanted else np.full(len(problem.y), np.nan)
    evaluator = Evaluator(problem, llnull, criteria, 1, Accuracy.for_search(problem, space.size))
    evaluator = replace(evaluator, model_prior=ModelPrior.if_needed(criteria, space))
    if experiment.guard:
        guard = Guard(problem, one_observation(problem.weights, experiment.relative))
        evaluator = replace(evaluator, validation=guard)
    if space.size <= MOST_MODELS_IN_A_BATCH:
        return choose_in_batch(experiment, evaluator)
    searches = _Searches(evaluator, task.job())
    outcomes = Outcomes(*experiment.choices(searches.choose), searches.n_fitted, searches.n_failed)
    return None if searches.cut_off else (outcomes, searches.best_fits)


class _Searches:
    """For one response, the exhaustive searches that `select` would make. Each serves every criterion."""

    def __init__(self, evaluator: Evaluator, job: Job) -> None:
        self._evaluator, self._job, self.cut_off = evaluator, job, False
        self._found: dict[bytes, Found] = {}
        self.n_fitted, self.n_failed = np.zeros((2, 1), int)

    @property
    def best_fits(self) -> Fits:
        return Fits.join([found.reduction.top_k for found in self._found.values()])

    def choose(self, step: str, part: Space, criterion: Criterion) -> Choice:
        part = replace(part, kept=part.kept.ravel())
        if self.cut_off:
            return Choice(part.kept[None], np.array([False]))
        if (key := part.key) not in self._found:
            self._found[key] = search_in_parts("exhaustive", self._evaluator, part, self._job, step)
            reduction = self._found[key].reduction
            self.cut_off = not self._found[key].coverage.exact
            self.n_fitted += reduction.n_fitted
            self.n_failed += reduction.n_fitted - reduction.counts[Status.CONVERGED]
        top_k = self._found[key].reduction.top_k
        best = ranked(criterion._loss(self._evaluator.measure(top_k)), top_k.masks)[:1]
        terms = part.terms(top_k.masks[best]) if len(best) else part.kept[None]
        return Choice(terms, np.array([len(best) > 0]))
