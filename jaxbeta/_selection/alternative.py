"""Beside a fragile winner, the model that the guard would choose."""

from dataclasses import replace

import numpy as np

from jaxbeta._criteria import Criterion, Penalised, advised, find_criterion
from jaxbeta._run.job import Job
from jaxbeta._search.coverage import Claim
from jaxbeta._search.search import Found, budgeted_search
from jaxbeta._search.space import Space
from jaxbeta._search.two_step import Choice, two_step
from jaxbeta._selection.candidates import design_of
from jaxbeta._selection.options import Candidates
from jaxbeta._selection.request import Request

# It may take this share of the search's own cost, or else so much.
_SHARE, _LEAST_COST = 0.04, 0.05


def guarded_alternative(candidates: Candidates, request: Request, found: dict[str, Found], job: Job) -> str:
    """In words. It looks among the search's top_k and near them, unless all models are quickly fitted."""
    design, space, problem = candidates.design, candidates.space, candidates.problem
    stand_in = find_criterion(advised("joint", design.nobs))
    criteria = [each if isinstance(each, Penalised) else stand_in for each in request.criteria]
    cost = max(_LEAST_COST, _SHARE * sum(each.cost for each in found.values())) / len(found)
    guard, quiet, claims = request.guard_for(problem), Job(job.runner, deadline=job.deadline), []

    def choose(step: str, part: Space, criterion: Criterion) -> Choice:
        plain = found.get(step) or found["mean"]
        evaluator = replace(plain.evaluator, criteria=(criterion,), top=1, validation=guard)
        guarded = budgeted_search(evaluator, part, quiet, plain.reduction.top_k, cost)
        claims.append(guarded.coverage.claim)
        made = len(guarded.winner) > 0
        return Choice(space.terms(guarded.winner.masks[0]) if made else part.kept, np.array(made))

    if request.method == "joint":
        choice = choose("joint", space, criteria[0])
    else:
        choice = two_step(space, criteria, choose)
    if not choice.made:
        return ""
    mask, by = space.masks(choice.terms), " and ".join(dict.fromkeys(each.name for each in criteria))
    same = (mask == [*found.values()][-1].winner.masks[0]).all()
    model = "this same one" if same else design_of(design, mask).formula
    lead = "Under the guard, which credits no model with more than it earns on rows left out, the best"
    if set(claims) == {Claim.ALL_FITTED}:
        return f"{lead} model by {by} is {model}."
    return f"{lead} model by {by} in a short search is {model}."
