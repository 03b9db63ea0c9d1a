"""Choose the terms of both submodels."""

import time
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from jaxbeta._arguments import seconds_or_none
from jaxbeta._engine.kernels import Abandoned, abandon_when
from jaxbeta._engine.prior import Prior
from jaxbeta._errors import warn
from jaxbeta._model.estimate import criteria_for, estimate_from
from jaxbeta._run.checkpoint import Checkpoint
from jaxbeta._run.job import Job
from jaxbeta._run.progress import compile_notices, notice_if_slow, wants_progress
from jaxbeta._run.runner import Runner
from jaxbeta._search.upgrade import upgrade_checkpoint
from jaxbeta._selection import claims
from jaxbeta._selection.alternative import guarded_alternative
from jaxbeta._selection.candidates import design_of
from jaxbeta._selection.folds import doubts_of_folds
from jaxbeta._selection.options import Options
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
    keep_boundary: Any = (),
    max_terms: int | tuple[int | None, ...] | None = None,
    hierarchy: bool = True,
    guard: bool = False,
    exclude: Any = None,
    requires: Any = None,
    max_correlation: float | None = None,
    link: str = "logit",
    dispersion_link: str = "logit",
    weights: Any = None,
    weights_kind: str | None = None,
    boundary: str = "error",
    prior: Prior | None = None,
    time_limit: float | None = None,
    checkpoint: Any = None,
    executor: Any = None,
    progress: bool | str = "auto",
) -> Selection:
    """Choose among the candidates in `y ~ mean terms | dispersion terms`.

    Without `|`, the terms are candidates in both submodels. `link`, `dispersion_link`, `weights`,
    `weights_kind` and `boundary` are as in `fit`. An inflated model has a third submodel, `| boundary terms`,
    whose candidates are the mean's if it is left out. The two-step method chooses it with the dispersion.

    method: "two-step" chooses the mean's terms and then the dispersion's. "joint" chooses both at once.
    criterion: a name or a criterion object; for two-step also "PS1"…"PS7" or a pair. The default is Bayer
        and Cribari-Neto's advice for the sample size. "CV", "LOO" and `jaxbeta.CV` rank by held-out rows.
        `jaxbeta.Criterion` makes one of a function of your own.
    search: "exhaustive" fits every model and ranks by all 18 criteria. "bound" proves the best under one
        criterion by branch and bound. "local" finds a good model in seconds, and proves nothing. "auto" finds
        one, and then proves what it can expect to prove in about ten minutes, or else stops in about one.
    top: how many of the best models to keep for each criterion.
    keep, keep_dispersion, keep_boundary: terms that every model has.
    max_terms: the most terms in a submodel, kept ones included: one number, or one for each.
    hierarchy: whether an interaction needs its main effects.
    guard: credit no model with more ℓ than its leave-one-out sum + k, so that a few rows cannot carry it.
    exclude: groups of terms, of each of which a submodel has at most one: [("a", "b")].
    requires: for a term, the term or terms that it needs in its submodel: {"I(a^2)": "a"}.
    max_correlation: excludes each pair of one-column terms that is more correlated than this.
    prior: a `jaxbeta.Prior`, under which every fit is a posterior mode. The criterion "evidence" needs one.
    time_limit: seconds after which to return the best so far, with `exact=False`. So does Ctrl-C.
        "auto" works until then.
    checkpoint: a file to save progress in, and to resume from if it exists.
    executor: a `concurrent.futures.Executor` or a Dask client. The default is every local core or GPU.
    progress: whether to show a bar. "auto" does so on a terminal and in a notebook. Elsewhere it
        says once what it is doing, if that takes more than ten seconds.
    """
    options, deadline = Options.among(locals()), time.monotonic() + seconds_or_none("time_limit", time_limit)
    shown, candidates = wants_progress(progress), options.candidates(formula, data)
    design, problem, space = candidates.design, candidates.problem, candidates.space
    request = Request.check(method, criterion, search, top, design.nobs).on(candidates, guard)
    with Runner(executor, deadline) as runner, compile_notices(shown):
        job = Job(runner, shown, deadline=deadline)
        request.announce(problem, space, job)
        if checkpoint is not None:
            identity = {"task": "select", **candidates.identity(), **request.identity()}
            identity |= {"candidates": candidates, "request": request}
            job.checkpoint = Checkpoint(checkpoint, identity, partial(upgrade_checkpoint, space, request.top))
        if executor is None:
            request.compile_ahead(problem, space)
        with notice_if_slow(request.notice if progress == "auto" and not shown else ""):
            found = request.answer(problem, space, job, also=criteria_for(design))
        unscored: list[str] = []
        with suppress(Abandoned), abandon_when(lambda: job.must_stop):
            unscored = doubts_of_folds(design, found.values())
        design = replace(design, notes=(*design.notes, *unscored))
        last = list(found.values())[-1]
        chosen = design_of(design, last.winner.masks[0])
        best = estimate_from(chosen, problem, last.winner, last.evaluator.llnull)
        best = replace(best, guarded=bool(request.guard))
        wanted = best.fragility.fragile and not request.guard and not job.interrupted
        alternative = guarded_alternative(candidates, request, found, job) if wanted else ""
    rankings = tuple(Ranking.of(step, each, request.top, request.groups) for step, each in found.items())
    advised = criterion is None
    selection = Selection(design, request.method, request.name, advised, rankings, best, alternative)
    for doubt in filter(None, [*claims.doubts(rankings), *unscored, " ".join(selection._cautions)]):
        warn(doubt)
    return selection
