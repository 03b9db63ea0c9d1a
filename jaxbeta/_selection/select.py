"""Choose the terms of both submodels."""

import time
import warnings
from typing import Any

from jaxbeta._arguments import seconds_or_none
from jaxbeta._criteria import CRITERIA
from jaxbeta._engine.links import Links, find_links
from jaxbeta._errors import JaxbetaWarning
from jaxbeta._input.build import build_design
from jaxbeta._input.design import Design
from jaxbeta._model.estimate import estimate_from, problem_of
from jaxbeta._run.checkpoint import Checkpoint, digest
from jaxbeta._run.job import Job
from jaxbeta._run.progress import wants_progress
from jaxbeta._run.runner import Runner
from jaxbeta._search.space import Space
from jaxbeta._selection.candidates import build_space, term_numbers
from jaxbeta._selection.describe import false_bounds, stopped_early
from jaxbeta._selection.ranking import Ranking
from jaxbeta._selection.request import Request
from jaxbeta._selection.selection import Selection


def select(
    formula: str,
    data: Any,
    method: str = "two-step",
    criterion: Any = None,
    search: str = "auto",
    *,
    top: int = 100,
    keep: Any = (),
    keep_dispersion: Any = (),
    max_terms: int | tuple[int | None, int | None] | None = None,
    hierarchy: bool = True,
    link: str = "logit",
    dispersion_link: str = "logit",
    weights: Any = None,
    boundary: str = "error",
    time_limit: float | None = None,
    checkpoint: Any = None,
    executor: Any = None,
    progress: bool | str = "auto",
) -> Selection:
    """Choose among the candidates in `y ~ mean terms | dispersion terms`.

    Without `|`, the terms are candidates in both submodels. `link`, `dispersion_link`, `weights` and
    `boundary` are as in `fit`.

    method: "two-step" chooses the mean's terms and then the dispersion's. "joint" chooses both at once.
    criterion: a name or a criterion object; for two-step also "PS1"…"PS7" or a pair. The default is Bayer
        and Cribari-Neto's advice for the sample size.
    search: "exhaustive" fits every model and ranks by all 18 criteria. "bound" proves the best under one
        criterion by branch and bound. "auto" takes the quicker.
    top: how many of the best models to keep for each criterion.
    keep, keep_dispersion: terms that every model has.
    max_terms: the most terms in a submodel, kept ones included: one number, or (mean, dispersion).
    hierarchy: whether an interaction needs its main effects.
    time_limit: seconds after which to return the best so far, with `exact=False`. So does Ctrl-C.
    checkpoint: a file to save progress in, and to resume from if it exists.
    executor: a `concurrent.futures.Executor` or a Dask client. The default is every local core or GPU.
    progress: whether to show a bar. "auto" does so on a terminal and in a notebook.
    """
    deadline = time.monotonic() + seconds_or_none("time_limit", time_limit)
    links, shown = find_links(link, dispersion_link), wants_progress(progress)
    design = build_design(formula, data, weights=weights, boundary=boundary, search=True)
    request = Request.check(method, criterion, search, top, design.nobs)
    space = build_space(design, keep, keep_dispersion, max_terms, hierarchy)
    problem = problem_of(design, links)
    with Runner(executor) as runner:
        job = Job(runner, shown, deadline=deadline)
        request.announce(problem, space, job)
        if checkpoint is not None:
            searches = [way for *_, way in request.plan(problem, space)]
            job.checkpoint = Checkpoint(checkpoint, identity(design, links, space, request, searches))
        found = request.answer(problem, space, job, also=tuple(CRITERIA.values()))
    last = list(found.values())[-1]
    chosen = design.subset(*term_numbers(design, last.winner.masks[0]))
    selection = Selection(
        design,
        request.method,
        request.name,
        criterion is None,
        tuple(Ranking.of(step, each, request.top) for step, each in found.items()),
        estimate_from(chosen, problem, last.winner, last.judge.llnull),
    )
    rankings = selection._rankings
    for doubt in false_bounds(rankings) + ([] if selection.exact else [stopped_early(rankings)]):
        warnings.warn(doubt, JaxbetaWarning, stacklevel=2)
    return selection


def identity(design: Design, links: Links, space: Space, request: Request, search: Any) -> dict[str, Any]:
    """All that a checkpoint must share with the job that resumes from it."""
    arrays = [array for side in (design.mean, design.dispersion) for array in (side.matrix, side.offset)]
    return {
        "task": "select",
        "formula": design.formula,
        "data": digest([design.y, 1 - design.y, design.weights, *arrays]),
        "link": links.mean.name,
        "dispersion_link": links.dispersion.name,
        "method": request.method,
        "criterion": [criterion.name for criterion in request.criteria],
        "search": search,
        "top": request.top,
        **space.identity(),
    }
