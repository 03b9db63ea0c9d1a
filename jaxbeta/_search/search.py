"""One search of one space: a local one, a bound one, an exhaustive one, or `auto`'s mixture of them."""

import math
import time
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxbeta._criteria import Penalised, losses_of
from jaxbeta._engine.fits import Fits
from jaxbeta._engine.settings import RESTARTS
from jaxbeta._engine.validation import Folds
from jaxbeta._run.job import Job
from jaxbeta._search.bound import BoundSearch, Budget
from jaxbeta._search.coverage import Claim, Coverage, Ending
from jaxbeta._search.evaluator import Evaluator
from jaxbeta._search.exhaustive import ExhaustiveSearch
from jaxbeta._search.local import Descent, Filling, LocalSearch, LocalState
from jaxbeta._search.outlook import has_bounds, seconds_for
from jaxbeta._search.reduce import log_weights
from jaxbeta._search.reduction import Reduction
from jaxbeta._search.settings import SEARCH
from jaxbeta._search.space import Space

SEARCHES = ("auto", "exhaustive", "bound", "local")


@dataclass(frozen=True)
class Found:
    evaluator: Evaluator
    space: Space
    search: str
    reduction: Reduction
    coverage: Coverage
    cost: float = 0.0

    @property
    def log_weights(self) -> np.ndarray:
        """Over all fitted models, the best too."""
        evaluator, top_k = self.evaluator, self.reduction.top_k
        leading = log_weights(losses_of(evaluator.weighing, evaluator.measure(top_k)), top_k.masks)
        return np.logaddexp(self.reduction.log_weights, leading)

    @cached_property
    def winner(self) -> Fits:
        """The best model, or none if none is admissible."""
        return self.reduction.top_k[self.evaluator.order(self.reduction.top_k)[:1]]


def run_search(
    search: str, evaluator: Evaluator, space: Space, job: Job, step: str, budget: Budget | None = None
) -> Found:
    """`budget` is that of `auto`, when it has no time limit."""
    run = _Run(evaluator, space, job, step)
    if search == "auto":
        return run.auto(budget or Budget(SEARCH.budget, SEARCH.proof_budget))
    if search == "exhaustive":
        return run.exhaustive()
    return run.bound(Budget()) if search == "bound" else run.local()


def budgeted_search(evaluator: Evaluator, space: Space, job: Job, known: Fits, cost: float) -> Found:
    """The best that can be found at about this `cost`, given some good models of another search."""
    known = known[space.holds(known.masks)]
    known.validated[:], known.cost[:] = np.nan, 0
    if len(known) == space.size:
        evaluator.validate_contenders(known)
        coverage = Coverage(Claim.ALL_FITTED, Ending.FINISHED, 1, 0.0)
        return Found(evaluator, space, "exhaustive", Reduction.of(evaluator, known), coverage)
    if space.size <= max(64, cost / evaluator.multistart.cost_of_restart()):
        return _Run(evaluator, space, job, "short search").exhaustive(hurried=True)
    evaluator.validate_contenders(known)
    if not len(evaluator.order(known)):
        evaluator.validate_contenders(known := evaluator.fit(space.masks(space.kept[None])))
    reduction = job.drive("short search", Descent(evaluator, space, job.runner, known, cost)).reduction
    return Found(evaluator, space, "local", reduction, Coverage(Claim.FOUND, Ending.FINISHED, 0, None))


class _Run:
    def __init__(self, evaluator: Evaluator, space: Space, job: Job, step: str) -> None:
        self._evaluator, self._space, self._job, self._step = evaluator, space, job, step
        self._own = replace(evaluator, criteria=evaluator.criteria[:1])

    def auto(self, budget: Budget) -> Found:
        problem, space, job = self._evaluator.problem, self._space, self._job
        cost, timed = seconds_for(problem, space.size), job.deadline < math.inf
        # Most models' ℓ is too high to spare them the folds. The guard reaches only the best.
        if isinstance(validation := self._own.validation, Folds):
            cost *= 1 + validation.cost / problem.fit_cost()
        room = max(budget.most_cost, (job.deadline - time.monotonic()) * job.runner.workers if timed else 0)
        can_exhaust = SEARCH.real_table_cost * cost < room and space.is_counted
        can_bound = isinstance(self._own.criteria[0], Penalised)
        weak = not has_bounds(problem, space) or not space.within_limits(space.largest)
        weak |= (
            bool(self._own.multistart.has_few_rows(space.masks(space.largest))) and cost < 10 * SEARCH.quick
        )
        begun = [
            way
            for way in ("exhaustive", "bound")
            if job.checkpoint and job.checkpoint.has(f"{self._step}/{way}")
        ]
        if begun:
            way = begun[0]
        elif cost < (SEARCH.quicker_than_weak_bounds if weak else SEARCH.quick):
            way = "exhaustive"
        elif can_bound and has_bounds(problem, space):
            way = "bound"
        else:
            way = "exhaustive" if can_exhaust else "local"

        if way == "local":
            found = self.local(math.inf if timed else self._local_budget(budget.cost))
            coverage = found.coverage if timed else replace(found.coverage, ending=self._ending(False))
            return replace(found, coverage=coverage)
        if way == "exhaustive":
            return self.exhaustive(self.local() if cost > 10 * SEARCH.quick else None)
        # A bound search gives way to an exhaustive one that would be quicker.
        if can_exhaust and not timed:
            budget = replace(budget, most_cost=max(budget.cost, SEARCH.real_table_cost * cost))
        found = self.bound(Budget() if timed else budget)
        return self.exhaustive(found) if can_exhaust and found.coverage.ending == Ending.GAVE_UP else found

    def local(self, budget: float | None = None) -> Found:
        state = self._descend(budget or self._local_budget(), SEARCH.least_cost)
        finished = (state.finished and budget != math.inf) or not self._space.free.any()
        ending = Ending.FINISHED if finished and not self._job.interrupted else Ending.STOPPED
        coverage = Coverage(Claim.FOUND, ending, 0, None)
        return Found(self._own, self._space, "local", state.reduction, coverage, state.cost)

    def bound(self, budget: Budget) -> Found:
        evaluator, space, job, stage = self._own, self._space, self._job, f"{self._step}/bound"
        search = BoundSearch(evaluator, space, job.runner, None, budget)
        no_bounds = Coverage(Claim.FOUND, Ending.STOPPED, 0, math.inf)
        if job.saved(stage, search) is None:
            # Each run takes a step, so one that finds the opening finished must go on to the tree.
            resumed = job.checkpoint and job.checkpoint.restore(f"{self._step}/local", LocalState)
            opening = self._descend(self._local_budget(), opening=True)
            if job.must_stop and space.free.any() and not (resumed and resumed.finished):
                return Found(evaluator, space, "bound", opening.reduction, no_bounds)
            search = BoundSearch(evaluator, space, job.runner, opening, budget)
        try:
            state = job.drive(stage, search)
        except KeyboardInterrupt:
            job.interrupted = True
            return Found(evaluator, space, "bound", opening.reduction, no_bounds)
        finished, reduction = state.finished, state.reduction
        if not finished and not job.must_stop:
            filling = Filling(evaluator, space, job.runner, reduction.top_k, self._local_budget() / 4)
            reduction = reduction.with_better(job.drive(f"{self._step}/filling", filling).reduction.top_k)
        if not finished:
            reduction = self._confirmed(evaluator, reduction, hurried=job.must_stop)
        loss, level = np.sort(evaluator.loss(reduction.top_k))[: evaluator.top], search.level(state)
        n_proved = int((loss <= level).sum())
        gap = 0.0 if n_proved else float(np.fmax(np.nan_to_num(loss[:1], nan=np.inf).sum() - level, 0))
        claim = Claim.PROVED if n_proved else Claim.FOUND
        coverage = Coverage(claim, self._ending(finished), n_proved, gap, state.n_false_bounds)
        return Found(evaluator, space, "bound", reduction, coverage, state.cost)

    def exhaustive(self, earlier: Found | None = None, hurried: bool = False) -> Found:
        """An `earlier` search may have higher maxima, or better models than there is time to reach."""
        evaluator = replace(self._evaluator, top=max(self._evaluator.top, SEARCH.fewest_kept))
        search = ExhaustiveSearch(evaluator, self._space, self._job.runner)
        if earlier is not None and self._job.must_stop:
            return replace(earlier, coverage=replace(earlier.coverage, ending=Ending.STOPPED))
        state = self._job.drive(f"{self._step}/exhaustive", search)
        reduction, finished = state.reduction, search.terminate(state)
        if earlier is not None:
            reduction = reduction.with_better(earlier.reduction.top_k)
        reduction = self._confirmed(evaluator, reduction, hurried=hurried or not finished)
        if finished and not self._job.interrupted:
            n_proved = min(self._evaluator.top, len(evaluator.order(reduction.top_k)))
            coverage = Coverage(Claim.ALL_FITTED, Ending.FINISHED, n_proved, 0.0)
        else:
            coverage = Coverage(Claim.FOUND, Ending.STOPPED, 0, None)
        cost = seconds_for(evaluator.problem, reduction.n_fitted)
        return Found(evaluator, self._space, "exhaustive", reduction, coverage, cost)

    def _local_budget(self, most: float = math.inf) -> float:
        rows, columns = self._own.problem.n_rows, self._space.masks(self._space.free).sum()
        return min(SEARCH.local_budget * max(1, columns / 200), most) * max(1, rows / 1000)

    def _descend(self, budget: float, least_cost: float = 0.0, opening: bool = False) -> LocalState:
        evaluator = replace(self._own, top=max(self._own.top, RESTARTS.front))
        search = LocalSearch(evaluator, self._space, self._job.runner, budget, least_cost, opening)
        state = self._job.drive(f"{self._step}/local", search)
        if state.finished and budget < math.inf:
            return state
        return replace(
            state, reduction=self._confirmed(evaluator, state.reduction, hurried=self._job.must_stop)
        )

    def _confirmed(self, evaluator: Evaluator, reduction: Reduction, hurried: bool) -> Reduction:
        try:
            return replace(reduction, top_k=evaluator.confirm(self._space, reduction.top_k, hurried))
        except KeyboardInterrupt:
            self._job.interrupted = True
            return reduction

    def _ending(self, finished: bool) -> Ending:
        if finished and not self._job.interrupted:
            return Ending.FINISHED
        return Ending.STOPPED if self._job.must_stop else Ending.GAVE_UP
