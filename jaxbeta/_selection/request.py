"""A checked request for a selection, and the steps that answer it."""

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxbeta import _limits
from jaxbeta._arguments import one_of, whole_number
from jaxbeta._criteria import Criterion, advised, find_criterion, find_scheme
from jaxbeta._engine.problem import Problem
from jaxbeta._engine.status import Status
from jaxbeta._errors import InputError
from jaxbeta._run.job import Job
from jaxbeta._search.bound import Patience
from jaxbeta._search.coverage import Claim, Coverage, Ending
from jaxbeta._search.evaluator import Evaluator
from jaxbeta._search.outlook import announce
from jaxbeta._search.search import AUTO_PATIENCE, SEARCHES, Found, run_search
from jaxbeta._search.space import Space
from jaxbeta._search.two_step import Choice, step_spaces, two_step

METHODS = ("two-step", "joint")


class NoWinnerError(InputError):
    """No model could be fitted and is admissible."""


@dataclass(frozen=True)
class Request:
    method: str
    name: str  # of the criterion or scheme
    criteria: tuple[Criterion, ...]  # one for each step
    search: str
    top: int

    @classmethod
    def check(cls, method: Any, criterion: Any, search: Any, top: Any, nobs: float) -> "Request":
        method, search = one_of("method", method, METHODS), one_of("search", search, SEARCHES)
        top = whole_number("top", top, 1, _limits.MAX_TOP)
        criterion = advised(method, nobs) if criterion is None else criterion
        if method == "joint":
            only = find_criterion(criterion)
            return cls(method, only.name, (only,), search, top)
        name, *criteria = find_scheme(criterion)
        return cls(method, name, tuple(criteria), search, top)

    def identity(self) -> dict[str, Any]:
        criteria = [criterion.name for criterion in self.criteria]
        return {"method": self.method, "criterion": criteria, "search": self.search, "top": self.top}

    def spaces(self, space: Space) -> dict[str, Space]:
        return {"joint": space} if self.method == "joint" else step_spaces(space)

    def announce(self, problem: Problem, space: Space, job: Job) -> None:
        for part, criterion in zip(self.spaces(space).values(), self.criteria, strict=False):
            announce(self.search, problem, part, criterion, job)

    def answer(
        self, problem: Problem, space: Space, job: Job, also: tuple[Criterion, ...] = ()
    ) -> dict[str, Found]:
        """What each step found; the last holds the choice. An exhaustive search ranks by `also` too."""
        spaces, found = self.spaces(space), dict[str, Found]()
        common = Evaluator.of(problem, (), self.top, max(part.size for part in spaces.values()))

        def choose(step: str, part: Space, criterion: Criterion) -> Choice:
            # The steps share out the time, or the patience, that is left.
            now, steps = time.monotonic(), len(spaces) - len(found)
            own = replace(job, deadline=now + (job.deadline - now) / steps)
            most_work = (AUTO_PATIENCE.most_work - sum(each.work for each in found.values())) / steps
            patience = Patience(AUTO_PATIENCE.work / len(spaces), most_work)
            criteria = tuple({each.name: each for each in (criterion, *self.criteria, *also)}.values())
            found[step] = run_search(
                self.search, replace(common, criteria=criteria), part, own, step, patience
            )
            job.interrupted = own.interrupted
            if not len(found[step].winner):
                raise _no_winner(found[step])
            return Choice(space.terms(found[step].winner.masks[0]), np.array(True))

        try:
            if self.method == "joint":
                choose("joint", space, self.criteria[0])
            else:
                two_step(space, self.criteria, choose)
        except KeyboardInterrupt:
            if not found:
                raise
            job.interrupted, unfinished = True, Coverage(Claim.FOUND, Ending.STOPPED, 0, None)
            return {step: replace(each, coverage=unfinished) for step, each in found.items()}
        return found


def _no_winner(found: Found) -> NoWinnerError:
    counts = found.board.counts
    if counts[Status.CONVERGED]:
        return NoWinnerError(
            f"No model is admissible under {found.evaluator.criteria[0].name}: with n = "
            f"{found.evaluator.problem.nobs:g}, its penalty has a denominator ≤ 0. Use another criterion, or "
            "keep fewer terms."
        )
    reasons = ", ".join(f"{counts[status]:,} {status.label}" for status in Status if counts[status])
    return NoWinnerError(f"No model could be fitted ({reasons}). {Status(int(np.argmax(counts))).message}")
