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
from jaxbeta._measures import null_llf
from jaxbeta._run.job import Job
from jaxbeta._search.search import SEARCHES, Found, announce, choose_search, run_search
from jaxbeta._search.space import Space
from jaxbeta._search.tally import Judge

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

    def plan(self, problem: Problem, space: Space) -> list[tuple[str, Space, str]]:
        """Each step's name, space and way of searching. Step 2's mean terms are yet to be put in."""
        spaces = {"joint": space}
        if self.method == "two-step":
            spaces = {"mean": space.fixing(1, space.kept)}
            if (space.free & (space.side == 1)).any():
                spaces["dispersion"] = space.fixing(0, space.kept)
        return [
            (step, part, choose_search(self.search, problem, part, criterion))
            for (step, part), criterion in zip(spaces.items(), self.criteria, strict=False)
        ]

    def announce(self, problem: Problem, space: Space, job: Job) -> None:
        for _, part, search in self.plan(problem, space):
            announce(search, problem, part, job)

    def choose(self, problem: Problem, space: Space, job: Job) -> np.ndarray:
        """The mask of the chosen model, for a job that needs the search to be complete."""
        steps = list(self.answer(problem, space, job).values())
        if not all(step.exact for step in steps):
            raise KeyboardInterrupt
        return steps[-1].winner.masks[0]

    def answer(
        self, problem: Problem, space: Space, job: Job, also: tuple[Criterion, ...] = ()
    ) -> dict[str, Found]:
        """What each step found; the last holds the choice. An exhaustive search ranks by `also` too."""
        plan, llnull, deadline = self.plan(problem, space), null_llf(problem), job.deadline
        found: dict[str, Found] = {}
        for number, (step, part, search) in enumerate(plan):
            if step == "dispersion":
                part = part.fixing(0, space.terms(found["mean"].winner.masks[0]))
                # A state that rests on an unfinished first step would be wrong to resume from.
                job = job if found["mean"].exact else replace(job, checkpoint=None)
            now = time.monotonic()
            job.deadline = now + (deadline - now) / (len(plan) - number)
            criteria = tuple(
                {each.name: each for each in (self.criteria[number], *self.criteria, *also)}.values()
            )
            try:
                found[step] = run_search(search, Judge(problem, llnull, criteria, self.top), part, job, step)
            except KeyboardInterrupt:
                if not found:
                    raise
                return {"mean": replace(found["mean"], exact=False)}
            if not len(found[step].winner):
                raise _no_winner(found[step])
        return found


def _no_winner(found: Found) -> NoWinnerError:
    counts = found.tally.counts
    if counts[Status.CONVERGED]:
        return NoWinnerError(
            f"No model is admissible under {found.judge.criteria[0].name}: with n = "
            f"{found.judge.problem.nobs:g}, its penalty has a denominator ≤ 0. Use another criterion, or "
            "keep fewer terms."
        )
    reasons = ", ".join(f"{counts[status]:,} {status.label}" for status in Status if counts[status])
    return NoWinnerError(f"No model could be fitted ({reasons}). {Status(int(np.argmax(counts))).message}")
