"""Which criterion suits these data?"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxbeta import _limits
from jaxbeta._arguments import whole_number
from jaxbeta._criteria import require_prior
from jaxbeta._engine.families.boundary import family_of
from jaxbeta._engine.optimize.multistart import fit_thoroughly
from jaxbeta._engine.prior import Prior
from jaxbeta._engine.status import Status
from jaxbeta._errors import InputError
from jaxbeta._input.design import Design
from jaxbeta._measures import sizes_of
from jaxbeta._model.fit import Fit
from jaxbeta._model.point import predictors, problem_of, training_rows
from jaxbeta._selection.options import Options
from jaxbeta._selection.request import Request, check_guard
from jaxbeta._study.choosing import MOST_MODELS_IN_A_BATCH
from jaxbeta._study.conduct import announce, work_of
from jaxbeta._study.experiment import Experiment, Methods
from jaxbeta._study.layout import OfDesign
from jaxbeta._study.process import Process, draw_function, true_distribution
from jaxbeta._study.replicate import Replications
from jaxbeta._study.study import Description, Study
from jaxbeta._study.truth import candidates_around, doubts_of_refit

_CAVEAT = (
    "The ranking takes the fitted model for the truth. That favours criteria like the one that chose it, so "
    "try a larger and a smaller truth too."
)


def advise(
    formula: str,
    data: Any,
    truth: Fit | str | None = None,
    *,
    replications: int = 500,
    seed: int = 0,
    draw: Any = None,
    approaches: Any = None,
    criteria: Any = (),
    schemes: Any = (),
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
) -> Study:
    """Simulate from a fitted model on its own covariates, and count how often each criterion recovers it.

    formula: the candidates, as in `select`.
    truth: a fit or a formula, whose terms are fitted to `data` and then simulated from. Its offsets go
        into every candidate, and a fit's links and prior stand in for the defaults. The default is the
        choice of `select` with its own defaults.
    approaches: by default "two_step", and "joint" too if there are at most 4,096 models.

    The other arguments are as in `select` and `simulate`.
    """
    options = Options.among(locals())
    plan = Replications(replications, time_limit, checkpoint, executor, progress)
    seed, draw = whole_number("seed", seed, 0), draw_function(draw)
    if truth is None:
        candidates, mask, notes = options.candidates(formula, data), None, list[str]()
    else:
        candidates, mask, notes = candidates_around(truth, formula, data, options)
    design, links, space, problem = candidates.design, candidates.links, candidates.space, candidates.problem
    if approaches is None and space.size > MOST_MODELS_IN_A_BATCH:
        approaches = ["two_step"]
        notes.append(
            f"Joint selection is left out, as it takes {space.size:,} fits a replication. To include it, "
            "name it in approaches."
        )
    approaches = ("joint", "two_step") if approaches is None else approaches
    methods = Methods.check(approaches, criteria, schemes, sizes_of(problem))
    require_prior(methods.criteria, design.prior)
    guard = check_guard(guard, methods.criteria)
    methods, rows = methods if design.family == "beta" else methods.at_boundaries(), _observations(design)

    if mask is None:
        request = Request.check("two-step", None, "auto", 1, design.nobs).on(candidates, guard)
        mask, doubts = plan.first_choice(candidates, request)
        notes += doubts
    fit = fit_thoroughly(problem, mask)
    if not fit.converged[0]:
        status = Status(fit.status[0])
        raise InputError(f"The true model cannot be simulated from: it is {status.label}. {status.message}")
    notes += doubts_of_refit(truth, float(fit.llf[0]))
    simulated = _on_rows(design, rows)
    linear = predictors(training_rows(simulated), problem.to_user_scale(fit.params[0]))
    distribution = true_distribution(family_of(links, design.classes), linear)
    ends = design.classes.ends if design.classes else ()
    # Only a user's draw can give zeros and ones that the true model has no chance of.
    treated = boundary if draw is not None and (ends or boundary == "squeeze") else "error"
    experiment = Experiment(
        problem_of(simulated, links),
        space,
        space.terms(mask),
        Process(seed, distribution, ends, treated, draw=draw),
        methods,
        guard,
        relative=design.weights_kind == "relative",
        layout=OfDesign(links, simulated, space) if ends else None,
    )
    identity = {"task": "advise", "formula": design.formula, **space.identity(), "candidates": candidates}
    announce([experiment], plan.count)
    outcomes = plan.run(work_of(experiment, plan.count, identity))
    table, notes = partial(_same_table, simulated.data), [*design.notes, *notes, _CAVEAT]
    return Study(
        experiment, outcomes, plan.count, Description(design.terms, table, design.response, {}, notes)
    )


def _same_table(data: pd.DataFrame, _: Any) -> pd.DataFrame:
    return data


def _on_rows(design: Design, rows: np.ndarray) -> Design:
    submodels: dict[str, Any] = {}
    for role, side in design.submodels.items():
        submodels[role] = replace(side, matrix=side.matrix[rows], offset=side.offset[rows])
    weights = design.weights if design.weights_kind == "relative" else np.ones(len(rows))
    return replace(design, y=design.y[rows], weights=weights, data=design.data.iloc[rows], **submodels)


def _observations(design: Design) -> np.ndarray:
    """Each row as often as its weight counts it, since each observation needs a draw of its own."""
    if design.weights_kind == "relative":
        return np.arange(len(design.y))
    if (design.weights % 1).any():
        raise InputError(
            "A simulation draws whole observations, so weights that count them must be whole numbers. Round "
            'them, or pass weights_kind="relative".'
        )
    if design.nobs > (most := min(_limits.MAX_ROWS, _limits.MAX_CELLS // len(design.labels))):
        raise InputError(
            f"A simulation draws each of the {design.nobs:,} observations that the weights count, and with "
            f"these candidates the limit is {most:,}. If the weights are populations or the like, pass "
            'weights_kind="relative"; if they are counts, scale them down.'
        )
    return np.arange(len(design.y)).repeat(design.weights.astype(int))
