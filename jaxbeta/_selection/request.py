"""A checked request for a selection, and the steps that answer it."""

import time
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxbeta import _limits
from jaxbeta._arguments import one_of, whole_number
from jaxbeta._criteria import (
    CV,
    WEIGHING,
    Criterion,
    Penalised,
    advised,
    distinct,
    find_criterion,
    find_scheme,
    gives_weights,
    require_prior,
)
from jaxbeta._engine.families.beta import Beta
from jaxbeta._engine.optimize.solve import Accuracy, compile_ahead
from jaxbeta._engine.problem import Problem
from jaxbeta._engine.status import Status
from jaxbeta._engine.validation import Folds, Guard, Validation, one_observation
from jaxbeta._errors import InputError
from jaxbeta._measures import refuse_at_boundaries, sizes_of
from jaxbeta._model.alignment import group_numbers
from jaxbeta._run.identity import digest
from jaxbeta._run.job import Job
from jaxbeta._search.bound import Budget
from jaxbeta._search.coverage import Claim, Coverage, Ending
from jaxbeta._search.evaluator import Evaluator
from jaxbeta._search.model_prior import ModelPrior
from jaxbeta._search.outlook import announce
from jaxbeta._search.search import SEARCHES, Found
from jaxbeta._search.settings import SEARCH
from jaxbeta._search.space import Space
from jaxbeta._search.split import independent_parts, search_in_parts
from jaxbeta._search.two_step import Choice, step_spaces, two_step
from jaxbeta._selection.folds import deal
from jaxbeta._selection.options import Candidates

METHODS = ("two-step", "joint")


class NoWinnerError(InputError):
    """No model could be fitted and is admissible."""


def check_guard(guard: Any, criteria: Iterable[Criterion]) -> bool:
    if not isinstance(guard, bool | np.bool_):
        raise InputError(f"guard must be True or False, not {guard!r}.")
    for criterion in criteria if guard else ():
        if not criterion.on_llf_scale:
            raise InputError(
                f"The guard needs to know how a criterion depends on ℓ, and {criterion.name!r} is a function "
                "of the models. Give it as a penalty, or leave the guard off."
            )
    return bool(guard)


@dataclass(frozen=True, eq=False)
class Request:
    method: str
    name: str = field(compare=False)  # of the criterion or scheme
    criteria: tuple[Criterion, ...]  # one for each step
    search: str
    top: int
    guard: bool = False
    relative: bool = False  # weights, under which a row is one observation
    folds: tuple[np.ndarray | None, ...] = (None, None)  # for each step under CV, each row's
    groups: np.ndarray | None = None  # each row's, if CV keeps groups together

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

    def on(self, candidates: Candidates, guard: Any) -> "Request":
        """The same, with criteria ready for these candidates, and all that leaving out rows needs."""
        design, sizes = candidates.design, sizes_of(candidates.problem)
        criteria = tuple(each._for(sizes) for each in self.criteria)
        require_prior(criteria, design.prior)
        if design.prior is not None and self.search == "bound":
            raise InputError(
                "Under a prior, a larger model's ℓ is no bound on those inside it, so search='bound' cannot "
                "be used. Use search='exhaustive', 'local' or 'auto'."
            )
        for criterion in criteria if design.family != "beta" else ():
            refuse_at_boundaries(criterion)
        if check_guard(guard, criteria) and not any(isinstance(each, Penalised) for each in self.criteria):
            raise InputError(
                f"The guard lowers the ℓ that a model is credited with, and {self.name} does not use ℓ. "
                "Use a criterion such as HQ, SIC or R2_LRw5, or leave the guard off."
            )
        folds = tuple(deal(each, design) if isinstance(each, CV) else None for each in self.criteria)
        given = [each.groups for each in self.criteria if isinstance(each, CV) and each.groups is not None]
        # If the steps have different groups, the fewer are the more nearly independent.
        groups = min((group_numbers(design, each) for each in given), key=np.max, default=None)
        relative = design.weights_kind == "relative"
        return replace(
            self, criteria=criteria, guard=bool(guard), relative=relative, folds=folds, groups=groups
        )

    def guard_for(self, problem: Problem) -> Guard:
        return Guard(problem, one_observation(problem.weights, self.relative))

    def _validation(self, problem: Problem, step: int) -> Validation | None:
        if (folds := self.folds[step]) is None:
            return self.guard_for(problem) if self.guard else None
        whole_rows = self.relative or self.criteria[step].name != "LOO"
        return Folds(problem, one_observation(problem.weights, whole_rows), folds)

    def identity(self) -> dict[str, Any]:
        criteria = [criterion.name for criterion in self.criteria]
        plain = {"method": self.method, "criterion": criteria, "search": self.search, "top": self.top}
        folds = [each * 1.0 for each in self.folds if each is not None]
        return plain | ({"guard": True} if self.guard else {}) | ({"folds": digest(folds)} if folds else {})

    def spaces(self, space: Space) -> dict[str, Space]:
        return {"joint": space} if self.method == "joint" else step_spaces(space)

    def announce(self, problem: Problem, space: Space, job: Job) -> None:
        for part, criterion in zip(self.spaces(space).values(), self.criteria, strict=False):
            whole = self.guard or isinstance(criterion, CV) or self.search != "exhaustive"
            for own in [(problem, part)] if whole else independent_parts(problem, part):
                announce(self.search, *own, criterion, job)

    @property
    def notice(self) -> str:
        return (
            f"jaxbeta is making a {self.method} selection by {self.name}, which can take minutes. For a "
            "quick answer, use search='local' or a time_limit."
        )

    def compile_ahead(self, problem: Problem, space: Space) -> None:
        for own, part in independent_parts(problem, space) if not self.guard else [(problem, space)]:
            models = max(each.size for each in self.spaces(part).values())
            compile_ahead(own, Accuracy.for_search(own, models))

    def answer(
        self, problem: Problem, space: Space, job: Job, also: tuple[Criterion, ...] = ()
    ) -> dict[str, Found]:
        """What each step found; the last holds the choice. An exhaustive search ranks by `also` too."""
        for criterion in self.criteria:  # a bootstrap sample's n may be one at which a penalty falls
            criterion._for(sizes_of(problem))
        spaces, found = self.spaces(space), dict[str, Found]()
        common = Evaluator.of(problem, (), self.top, max(part.size for part in spaces.values()))
        weighing = distinct([*WEIGHING, *filter(gives_weights, self.criteria)])
        common = replace(common, weighing=weighing, model_prior=ModelPrior.if_needed(self.criteria, space))

        def choose(step: str, part: Space, criterion: Criterion) -> Choice:
            # The steps share out the time, or the budget, that is left.
            now, steps = time.monotonic(), len(spaces) - len(found)
            own = replace(job, deadline=now + (job.deadline - now) / steps)
            most_cost = (SEARCH.proof_budget - sum(each.cost for each in found.values())) / steps
            budget = Budget(SEARCH.budget / len(spaces), most_cost)
            # Every model that might lead under another criterion would need its folds too.
            others = [each for each in (*self.criteria, *also) if not isinstance(each, CV)]
            others = [] if isinstance(criterion, CV) else others
            criteria = distinct([criterion, *others])
            evaluator = replace(common, criteria=criteria, validation=self._validation(problem, len(found)))
            found[step] = search_in_parts(self.search, evaluator, part, own, step, budget)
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
    counts, is_plain = found.reduction.counts, isinstance(found.evaluator.problem.family, Beta)
    if counts[Status.CONVERGED] and isinstance(found.evaluator.validation, Folds):
        return NoWinnerError(
            "No model can be refitted without every fold: a kept term has a level, or a value, that "
            "occurs in one fold only. Merge rare levels, keep fewer terms, or use other groups."
            + ("" if is_plain else " One fold may also hold all the zeros, or all the ones.")
        )
    if counts[Status.CONVERGED] and (own := found.evaluator.criteria[0])._trial is not None:
        return NoWinnerError(
            f"No model is admissible under {own.name!r}: its function gave NaN or inf for every one. Check "
            "it for a division by 0, or the log of a negative number."
        )
    if counts[Status.CONVERGED]:
        return NoWinnerError(
            f"No model is admissible under {found.evaluator.criteria[0].name}: with n = "
            f"{found.evaluator.problem.nobs:g}, its penalty has a denominator ≤ 0. Use another criterion, or "
            "keep fewer terms."
        )
    reasons = ", ".join(f"{counts[status]:,} {status.label}" for status in Status if counts[status])
    return NoWinnerError(f"No model could be fitted ({reasons}). {Status(int(np.argmax(counts))).message}")
