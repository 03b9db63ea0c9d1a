"""Which criterion suits these data?"""

from typing import Any

import numpy as np

from jaxbeta._arguments import whole_number
from jaxbeta._engine.links import find_links
from jaxbeta._engine.multistart import fit_thoroughly
from jaxbeta._engine.problem import Problem
from jaxbeta._engine.status import Status
from jaxbeta._errors import InputError
from jaxbeta._input.build import build_design
from jaxbeta._input.design import Design
from jaxbeta._model.estimate import problem_of
from jaxbeta._model.fit import Fit
from jaxbeta._model.point import predictors, training_rows
from jaxbeta._run.job import Job
from jaxbeta._run.runner import Runner
from jaxbeta._search.space import Space
from jaxbeta._selection.candidates import build_space
from jaxbeta._selection.request import Request
from jaxbeta._study.choosing import MOST_MODELS_IN_A_BATCH
from jaxbeta._study.conduct import conduct
from jaxbeta._study.experiment import Contest, Experiment
from jaxbeta._study.replicate import Replications
from jaxbeta._study.simulate import beta_shapes
from jaxbeta._study.study import Study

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
    approaches: Any = None,
    criteria: Any = (),
    schemes: Any = (),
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
) -> Study:
    """Simulate from a fitted model on its own covariates, and count how often each criterion recovers it.

    formula: the candidates, as in `select`.
    truth: a fit or a formula, whose terms are fitted to `data` and then simulated from. The default is
        the choice of `select` with its own defaults.
    approaches: by default "two_step", and "joint" too if there are at most 4,096 models.

    The other arguments are as in `select` and `simulate`.
    """
    plan = Replications(replications, time_limit, checkpoint, executor, progress)
    links, seed = find_links(link, dispersion_link), whole_number("seed", seed, 0)
    design = build_design(formula, data, weights=weights, boundary=boundary, search=True)
    space, notes = build_space(design, keep, keep_dispersion, max_terms, hierarchy), [*design.notes, _CAVEAT]
    if approaches is None and space.size > MOST_MODELS_IN_A_BATCH:
        approaches = ["two_step"]
        notes.append(
            f"Joint selection is left out, as it takes {space.size:,} fits a replication. To include it, "
            "name it in approaches."
        )
    contest = Contest.check(("joint", "two_step") if approaches is None else approaches, criteria, schemes)
    rows, problem = _observations(design), problem_of(design, links)

    if truth is None:
        request = Request.check("two-step", None, "auto", 1, design.nobs)
        with Runner(executor) as runner:
            terms = space.terms([*request.answer(problem, space, Job(runner)).values()][-1].winner.masks[0])
    else:
        named = (
            truth if isinstance(truth, Fit) else build_design(truth, data, weights=weights, boundary=boundary)
        )
        terms = _terms_of(named._design if isinstance(named, Fit) else named, design, space)
    fit = fit_thoroughly(problem, space.masks(terms))
    if not fit.converged[0]:
        status = Status(fit.status[0])
        raise InputError(f"The true model cannot be simulated from: it is {status.label}. {status.message}")
    eta, nu = predictors(training_rows(design), problem.to_user_scale(fit.params[0]))

    mean, dispersion = design.mean, design.dispersion
    offsets = (mean.offset[rows], dispersion.offset[rows])
    simulated = Problem(design.y[rows], mean.matrix[rows], dispersion.matrix[rows], links, None, *offsets)
    experiment = Experiment(simulated, space, terms, beta_shapes(links, eta[rows], nu[rows]), seed, contest)
    picks = conduct(experiment, plan, {"task": "advise", "formula": design.formula, **space.identity()})
    names = [*mean.terms, *dispersion.terms]
    return Study(experiment, picks, plan.count, names, design.data.iloc[rows], design.response, {}, notes)


def _observations(design: Design) -> np.ndarray:
    """Each row as often as its weight says, since each observation needs a draw of its own."""
    if (design.weights % 1).any():
        raise InputError(
            "A simulation draws whole observations, so weights must be whole numbers. Round them."
        )
    return np.arange(len(design.y)).repeat(design.weights.astype(int))


def _terms_of(truth: Design, design: Design, space: Space) -> np.ndarray:
    terms = np.zeros(len(space.side), bool)
    terms[[design.mean.term_index(name) for name in truth.mean.terms]] = True
    terms[
        [len(design.mean.terms) + design.dispersion.term_index(name) for name in truth.dispersion.terms]
    ] = True
    if (space.needs[terms | space.kept].any(0) != terms).any() or not space.within_limits(terms):
        raise InputError(
            "No search could choose the true model, which breaks keep, max_terms or hierarchy. Change one or "
            "the other."
        )
    return terms
