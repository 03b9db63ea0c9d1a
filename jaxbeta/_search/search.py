"""One search of one space: a local one, a bound one, an exhaustive one, or `auto`'s mixture of them."""

import math
import time
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxbeta._criteria import Penalised
from jaxbeta._engine.fits import Fits
from jaxbeta._engine.multistart import MULTISTART
from jaxbeta._engine.validation import Folds
from jaxbeta._run.job import Job
from jaxbeta._search.bound import BoundSearch, Patience
from jaxbeta._search.coverage import Claim, Coverage, Ending
from jaxbeta._search.evaluator import Evaluator
from jaxbeta._search.exhaustive import ExhaustiveSearch
from jaxbeta._search.leaderboard import Leaderboard, log_weights
from jaxbeta._search.local import Descent, LocalSearch, LocalState
from jaxbeta._search.outlook import has_bounds, seconds_for
from jaxbeta._search.space import Space

SEARCHES = ("auto", "exhaustive", "bound", "local")
# In core-seconds of work: a minute and ten minutes of two cores, less the rest of the job.
AUTO_PATIENCE = Patience(work=50.0, most_work=900.0)
# Up to so much work, an exhaustive search is as quick as any, and says more.
_QUICK_ANYWAY, _QUICKER_THAN_WEAK_BOUNDS = 1.0, 120.0
_WORTH_A_FIRST_LOOK = 10.0
_SHARE_OF_DESCENTS = 2 / 3  # of `auto`'s patience, which leaves the rest for restarting the leaders
_ALWAYS_AT_A_GLANCE = 64  # models
# Real tables take this many times as long a model as the simulated ones that `seconds_for` was fitted to.
_SLOWNESS_OF_REAL_TABLES = 3.0
# Leaders beyond `top` are kept so that restarts can still bring them to the front.
_FEWEST_LEADERS = 20


@dataclass(frozen=True)
class Found:
    evaluator: Evaluator
    space: Space
    search: str
    board: Leaderboard
    coverage: Coverage
    work: float = 0.0

    @property
    def log_weights(self) -> np.ndarray:
        """Over all fitted models, the leaders too."""
        evaluator, leaders = self.evaluator, self.board.leaders
        leading = log_weights(evaluator.weighing, evaluator.measure(leaders), leaders.masks)
        return np.logaddexp(self.board.log_weights, leading)

    @cached_property
    def winner(self) -> Fits:
        """The best model, or none if none is admissible."""
        return self.board.leaders[self.evaluator.order(self.board.leaders)[:1]]


def run_search(
    search: str, evaluator: Evaluator, space: Space, job: Job, step: str, patience: Patience = AUTO_PATIENCE
) -> Found:
    """`patience` is that of `auto`, when it has no time limit."""
    run = _Run(evaluator, space, job, step)
    if search == "auto":
        return run.auto(patience)
    if search == "exhaustive":
        return run.exhaustive()
    return run.bound(Patience()) if search == "bound" else run.local()


def glance(evaluator: Evaluator, space: Space, job: Job, known: Fits, work: float) -> Found:
    """The best that about so much `work` can find, given some good models of another search."""
    known = known[space.holds(known.masks)]
    known.validated[:], known.work[:] = np.nan, 0
    if len(known) == space.size:
        evaluator.validate_contenders(known, np.array(-np.inf))
        coverage = Coverage(Claim.ALL_FITTED, Ending.FINISHED, 1, 0.0)
        return Found(evaluator, space, "exhaustive", Leaderboard.of(evaluator, known), coverage)
    if space.size <= _ALWAYS_AT_A_GLANCE or MULTISTART.work_of_restarts(evaluator.problem, space.size) < work:
        return _Run(evaluator, space, job, "glance").exhaustive(hurried=True)
    evaluator.validate_contenders(known, np.array(-np.inf))
    if not len(evaluator.order(known)):
        known = evaluator.fit_origins(space.masks(space.kept[None]), False)
    board = job.drive("glance", Descent(evaluator, space, job.runner, known, work)).board
    return Found(evaluator, space, "local", board, Coverage(Claim.FOUND, Ending.FINISHED, 0, None))


class _Run:
    def __init__(self, evaluator: Evaluator, space: Space, job: Job, step: str) -> None:
        self._evaluator, self._space, self._job, self._step = evaluator, space, job, step
        self._own = replace(evaluator, criteria=evaluator.criteria[:1])

    def auto(self, patience: Patience) -> Found:
        problem, space, job = self._evaluator.problem, self._space, self._job
        work, timed = seconds_for(problem, space.size), job.deadline < math.inf
        work *= 1 + 2 * (self._own.validation.count if isinstance(self._own.validation, Folds) else 0)
        room = max(patience.most_work, (job.deadline - time.monotonic()) * job.runner.workers if timed else 0)
        can_exhaust = _SLOWNESS_OF_REAL_TABLES * work < room
        can_bound = isinstance(self._own.criteria[0], Penalised)
        weak = not has_bounds(problem, space) or not space.within_limits(space.largest)
        weak |= (
            bool(MULTISTART.has_few_rows(problem, space.masks(space.largest))) and work < _WORTH_A_FIRST_LOOK
        )
        begun = [
            way
            for way in ("exhaustive", "bound")
            if job.checkpoint and job.checkpoint.has(f"{self._step}/{way}")
        ]
        if begun:
            way = begun[0]
        elif work < (_QUICKER_THAN_WEAK_BOUNDS if weak else _QUICK_ANYWAY):
            way = "exhaustive"
        elif can_bound and has_bounds(problem, space):
            way = "bound"
        else:
            way = "exhaustive" if can_exhaust else "local"

        if way == "local":
            found = self.local(timed, math.inf if timed else _SHARE_OF_DESCENTS * patience.work)
            return (
                found
                if timed
                else replace(found, coverage=replace(found.coverage, ending=self._ending(False)))
            )
        if way == "exhaustive":
            return self.exhaustive(self.local() if work > _WORTH_A_FIRST_LOOK else None)
        # A bound search gives way to an exhaustive one that would be quicker.
        if can_exhaust and not timed:
            patience = replace(patience, most_work=max(patience.work, _SLOWNESS_OF_REAL_TABLES * work))
        found = self.bound(Patience() if timed else patience)
        return self.exhaustive(found) if can_exhaust and found.coverage.ending == Ending.GAVE_UP else found

    def local(self, persistent: bool = False, most_work: float = math.inf) -> Found:
        state = self._descend(persistent, most_work=most_work)
        finished = (state.finished and not persistent) or not self._space.free.any()
        ending = Ending.FINISHED if finished and not self._job.interrupted else Ending.STOPPED
        return Found(
            self._own, self._space, "local", state.board, Coverage(Claim.FOUND, ending, 0, None), state.work
        )

    def bound(self, patience: Patience) -> Found:
        evaluator, space, job, stage = self._own, self._space, self._job, f"{self._step}/bound"
        search = BoundSearch(evaluator, space, job.runner, None, patience)
        if job.saved(stage, search) is None:
            opening = self._descend(False, opening=True)
            if job.must_stop and space.free.any():
                coverage = Coverage(Claim.FOUND, Ending.STOPPED, 0, math.inf)
                return Found(evaluator, space, "bound", opening.board, coverage)
            search = BoundSearch(evaluator, space, job.runner, opening, patience)
        try:
            state = job.drive(stage, search)
        except KeyboardInterrupt:
            job.interrupted = True
            return Found(
                evaluator, space, "bound", opening.board, Coverage(Claim.FOUND, Ending.STOPPED, 0, math.inf)
            )
        finished = state.finished
        board = state.board if finished else self._confirmed(evaluator, state.board, hurried=job.must_stop)
        loss, level = np.sort(evaluator.loss(board.leaders))[: evaluator.top], search.level(state)
        n_proved = int((loss <= level).sum())
        gap = 0.0 if n_proved else float(np.fmax(np.nan_to_num(loss[:1], nan=np.inf).sum() - level, 0))
        claim = Claim.PROVED if n_proved else Claim.FOUND
        coverage = Coverage(claim, self._ending(finished), n_proved, gap, state.n_false_bounds)
        return Found(evaluator, space, "bound", board, coverage, state.work)

    def exhaustive(self, earlier: Found | None = None, hurried: bool = False) -> Found:
        """An `earlier` search may have higher maxima, or better models than there is time to reach."""
        evaluator = replace(self._evaluator, top=max(self._evaluator.top, _FEWEST_LEADERS))
        search = ExhaustiveSearch(evaluator, self._space, self._job.runner)
        if earlier is not None and self._job.must_stop:
            return replace(earlier, coverage=replace(earlier.coverage, ending=Ending.STOPPED))
        state = self._job.drive(f"{self._step}/exhaustive", search)
        board, finished = state.board, search.terminate(state)
        if earlier is not None:
            board = board.with_better(earlier.board.leaders)
        board = self._confirmed(evaluator, board, hurried=hurried or not finished)
        if finished and not self._job.interrupted:
            n_proved = min(self._evaluator.top, len(evaluator.order(board.leaders)))
            coverage = Coverage(Claim.ALL_FITTED, Ending.FINISHED, n_proved, 0.0)
        else:
            coverage = Coverage(Claim.FOUND, Ending.STOPPED, 0, None)
        return Found(
            evaluator,
            self._space,
            "exhaustive",
            board,
            coverage,
            seconds_for(evaluator.problem, board.n_fitted),
        )

    def _descend(self, persistent: bool, opening: bool = False, most_work: float = math.inf) -> LocalState:
        evaluator = replace(self._own, top=max(self._own.top, _FEWEST_LEADERS // 4))
        search = LocalSearch(evaluator, self._space, self._job.runner, persistent, opening, most_work)
        state = self._job.drive(f"{self._step}/local", search)
        if state.finished and not persistent:
            return state
        return replace(state, board=self._confirmed(evaluator, state.board, hurried=self._job.must_stop))

    def _confirmed(self, evaluator: Evaluator, board: Leaderboard, hurried: bool) -> Leaderboard:
        try:
            return board.with_leaders(evaluator.confirm(self._space, board.leaders, hurried))
        except KeyboardInterrupt:
            self._job.interrupted = True
            return board

    def _ending(self, finished: bool) -> Ending:
        if finished and not self._job.interrupted:
            return Ending.FINISHED
        return Ending.STOPPED if self._job.must_stop else Ending.GAVE_UP
