"""One search of one space: choose the way, run it, and settle the leaders."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from jaxbeta import _limits
from jaxbeta._criteria import Criterion, Penalised
from jaxbeta._engine.fits import Fits
from jaxbeta._engine.maxima import is_crowded
from jaxbeta._engine.problem import Problem
from jaxbeta._errors import InputError, JaxbetaWarning
from jaxbeta._run.job import Job
from jaxbeta._search.bound import Bounding, BranchAndBound
from jaxbeta._search.exhaustive import Exhausting, exhaust, seconds_for
from jaxbeta._search.settle import settle
from jaxbeta._search.space import Space
from jaxbeta._search.tally import Judge, Tally, ranked

SEARCHES = ("auto", "exhaustive", "bound")
# Below about this many core-seconds, an exhaustive search is as quick as a bound one, and says more.
_QUICK_ANYWAY = 1.0
_WORTH_A_WARNING = 120.0
_LARGE_FOR_A_BOUND = 2**44
# Leaders beyond `top` are kept so that restarts can still bring them to the front.
_FEWEST_LEADERS = 20
_FEW_ENOUGH_TO_CONFIRM = 2**14


@dataclass(frozen=True)
class Found:
    judge: Judge
    search: str
    tally: Tally
    n_models: int
    n_fitted: int
    exact: bool
    gap: float | None
    n_false_bounds: int = 0

    @cached_property
    def winner(self) -> Fits:
        """The best model, or none if none is admissible."""
        leaders = self.tally.leaders
        return leaders[ranked(self.judge.loss(leaders), leaders.masks)[:1]]


def _is_crowded(problem: Problem, space: Space) -> bool:
    return bool(is_crowded(problem, space.masks(space.kept | space.free)))


def choose_search(wanted: str, problem: Problem, space: Space, criterion: Criterion) -> str:
    if not isinstance(criterion, Penalised):
        if wanted == "bound":
            raise InputError(
                f"{criterion.name} depends on more than ℓ and the model's size, so it has no bound. Use "
                "search='exhaustive', or a criterion such as HQ, SIC or R2_LRw5."
            )
        return "exhaustive"
    if wanted != "auto":
        return wanted
    # Bounds come from the large models. Few rows make those useless, and few allowed terms make them loose.
    weak = _is_crowded(problem, space) or not space.within_limits(space.kept | space.free)
    quick = seconds_for(problem, space.size) < (_WORTH_A_WARNING if weak else _QUICK_ANYWAY)
    return "exhaustive" if quick else "bound"


def announce(search: str, problem: Problem, space: Space, job: Job) -> None:
    """Say at once that a search will be long, or refuse it."""
    if job.deadline < np.inf:
        return
    advice = "method='two-step' and search='bound' are far quicker, and time_limit= stops a search early."
    seconds = seconds_for(problem, space.size) / job.runner.workers
    if search == "bound":
        if seconds > _WORTH_A_WARNING and _is_crowded(problem, space):
            _warn(
                f"There are {space.size:,} models, and too few rows for the largest to give bounds, so the "
                "search may take as long as an exhaustive one: about "
                f"{duration(seconds)} on CPUs. max_terms= "
                "and method='two-step' are quicker, and time_limit= or Ctrl-C gives the best so far."
            )
        elif space.size > _LARGE_FOR_A_BOUND:
            _warn(
                f"There are {space.size:,} models. A bound search of so many can take minutes or days. "
                "top=1, a stricter criterion such as SIC, and method='two-step' are quicker, and time_limit= "
                "or Ctrl-C gives the best so far."
            )
        return
    outlook = f"An exhaustive search of {space.size:,} models would take about {duration(seconds)} on CPUs"
    if space.size > _limits.MAX_EXHAUSTIVE_MODELS:
        raise InputError(f"{outlook}, and the limit is {_limits.MAX_EXHAUSTIVE_MODELS:,} models. {advice}")
    if seconds > _WORTH_A_WARNING:
        _warn(f"{outlook}. {advice}")


def _warn(message: str) -> None:
    warnings.warn(message, JaxbetaWarning, stacklevel=5)


def duration(seconds: float) -> str:
    units = {"years": 31_557_600, "days": 86_400, "hours": 3600, "minutes": 60, "seconds": 1}
    unit = next((unit for unit, length in units.items() if seconds >= 2 * length), "seconds")
    return f"{float(f'{seconds / units[unit]:.2g}'):,.0f} {unit}"


def run_search(search: str, judge: Judge, space: Space, job: Job, stage: str) -> Found:
    return (_bound if search == "bound" else _exhaust)(judge, space, job, stage)


def _exhaust(judge: Judge, space: Space, job: Job, stage: str) -> Found:
    judge = replace(judge, top=max(judge.top, _FEWEST_LEADERS))
    state = job.drive(stage, Exhausting, partial(exhaust, judge, space, job.runner))
    seen, effort = int(state.tally.counts.sum()), state.plan.effort
    finished = seen == space.size
    found = Found(judge, "exhaustive", state.tally, space.size, seen, finished, 0.0 if finished else None)
    return _settled(found, space, job, rough=effort.walk, rugged=effort.scout_every > 0)


def _bound(judge: Judge, space: Space, job: Job, stage: str) -> Found:
    own = replace(judge, criteria=judge.criteria[:1])
    brancher = BranchAndBound(own, space, job.runner)
    state = job.drive(stage, Bounding, brancher.steps)
    finished, doubts = not len(state.nodes), state.n_rugged + state.n_false_bounds
    gap = state.gap(own)
    # With a few rows for each column and several maxima in sight, no bound deserves trust. A small search
    # then fits every model, which lets each pass its discoveries to its neighbours.
    if finished and doubts and _is_crowded(judge.problem, space) and space.size <= _FEW_ENOUGH_TO_CONFIRM:
        found = _exhaust(judge, space, job, f"{stage}, confirming")
        if found.exact:
            return replace(found, judge=own, search="bound")
        finished, gap = False, np.inf
    found = Found(own, "bound", state.tally, space.size, state.n_fitted, finished, gap, state.n_false_bounds)
    return _settled(found, space, job, rough=brancher.walks, rugged=state.rugged or doubts > 0)


def _settled(found: Found, space: Space, job: Job, *, rough: bool, rugged: bool) -> Found:
    try:
        # A search that has run out of time gets no more than the usual restarts.
        tally = settle(found.judge, space, found.tally, rough=rough, rugged=rugged and found.exact)
    except KeyboardInterrupt:
        job.interrupted = True
        return replace(found, exact=False)
    return replace(found, tally=tally)
