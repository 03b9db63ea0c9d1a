"""A Monte Carlo study of any beta regression."""

from typing import Any

import numpy as np
import pandas as pd

from jaxbeta import _limits
from jaxbeta._arguments import finite_array, one_of, whole_number
from jaxbeta._engine.families.base import Predictors
from jaxbeta._engine.families.beta import Beta
from jaxbeta._engine.families.boundary import BoundaryBeta
from jaxbeta._engine.families.distribution import BetaDistribution
from jaxbeta._engine.families.links import find_links
from jaxbeta._engine.problem import Problem
from jaxbeta._errors import InputError
from jaxbeta._measures import sizes_of
from jaxbeta._search.space import Space
from jaxbeta._selection.request import check_guard
from jaxbeta._study.conduct import conduct
from jaxbeta._study.experiment import APPROACHES, RNGS, Experiment, Methods, generator
from jaxbeta._study.replicate import Replications
from jaxbeta._study.study import Study

_EASY_DISPERSION, _HARD_DISPERSION = (-1, -1, -1, 0, 0), (-1, -1.25, -0.5, -0.25, 0)
PAPER_MODELS = {
    1: ((1.5, -1, -1, 0, 0), _EASY_DISPERSION),
    2: ((-1.5, 1, 1, 0, 0), _HARD_DISPERSION),
    3: ((1, -0.75, -0.25, 0, 0), _EASY_DISPERSION),
    4: ((-1, 0.75, 0.25, 0, 0), _HARD_DISPERSION),
}


def simulate(
    beta: Any = None,
    gamma: Any = None,
    n: int | None = None,
    replications: int = 5000,
    seed: int = 0,
    X: Any = None,
    Z: Any = None,
    *,
    model: int | None = None,
    link: str = "logit",
    dispersion_link: str = "logit",
    approaches: Any = APPROACHES,
    criteria: Any = (),
    schemes: Any = (),
    guard: bool = False,
    rng: str = "numpy",
    time_limit: float | None = None,
    checkpoint: Any = None,
    executor: Any = None,
    progress: bool | str = "auto",
) -> Study:
    """Count how often each criterion and scheme chooses exactly the terms whose coefficients are not 0.

    beta, gamma: the true coefficients, each intercept first. Or give `model`, 1 to 4, for the paper's.
    n: the number of rows; by default that of X, or 100.
    X, Z: the covariates, each with its intercept column first. If only one is given, it serves both
        submodels. If neither is, they are drawn once from U(0, 1).
    approaches: which of the paper's five ways of choosing to study.
    criteria, schemes: criteria and pairs of criteria to study beside the 18 and PS1–PS7.
    rng: "jax" draws the responses on the device, which spares a GPU's host. A seed then gives other data.

    The other arguments are as in `select`. A checkpoint can be carried on to more `replications`.
    """
    plan = Replications(replications, time_limit, checkpoint, executor, progress)
    links, seed = find_links(link, dispersion_link), whole_number("seed", seed, 0)
    beta, gamma = _coefficients(beta, gamma, model)
    X, Z = _covariates(X, Z, n, (len(beta), len(gamma)), seed)

    distribution = true_distribution(Beta(links), (X @ beta, Z @ gamma))
    problem = Problem(Beta(links), np.full(len(X), 0.5), (X, Z))
    if problem.mean.dependent.any() or problem.dispersion.dependent.any():
        raise InputError("X or Z has a column that is a combination of others. Remove it, or use more rows.")
    truth = np.concatenate([beta[1:], gamma[1:]]) != 0
    methods = Methods.check(approaches, criteria, schemes, sizes_of(problem))
    space, rng = _all_subsets(len(beta), len(gamma)), one_of("rng", rng, RNGS)
    guard = check_guard(guard, methods.criteria)
    experiment = Experiment(problem, space, truth, distribution, seed, methods, guard, rng=rng)
    outcomes = conduct(experiment, plan, {"task": "simulate"})

    # A column that both submodels share has one name.
    columns = {f"x{j}": X[:, j] for j in range(1, len(beta))}
    shared = [j < len(beta) and np.array_equal(X[:, j], Z[:, j]) for j in range(len(gamma))]
    others = {f"{'x' if shared[j] else 'z'}{j}": Z[:, j] for j in range(1, len(gamma))}
    facts = {name: ", ".join(f"{value:g}" for value in each) for name, each in (("β", beta), ("γ", gamma))}
    covariates = pd.DataFrame(columns | others, index=range(len(X)))
    return Study(experiment, outcomes, plan.count, [*columns, *others], covariates, "y", facts)


def true_distribution(family: Beta | BoundaryBeta, predictors: Predictors) -> BetaDistribution:
    of = family.distribution(predictors)
    if not (np.abs(np.array([of.log_mu, of.log_rest]) + of.log_phi) < 690).all():
        raise InputError(
            "In some rows the true mean or dispersion rounds to 0 or 1. Use smaller coefficients."
        )
    return of


def _coefficients(beta: Any, gamma: Any, model: Any) -> tuple[np.ndarray, np.ndarray]:
    if model is not None and beta is None and gamma is None:
        beta, gamma = PAPER_MODELS[whole_number("model", model, 1, len(PAPER_MODELS))]
    elif model is not None or beta is None or gamma is None:
        raise InputError("Give either both beta and gamma, or model (1 to 4) for one of the paper's.")
    return finite_array("beta", beta, [1]), finite_array("gamma", gamma, [1])


def _covariates(X: Any, Z: Any, n: Any, widths: tuple[int, int], seed: int) -> tuple[np.ndarray, np.ndarray]:
    if X is None and Z is None:
        most = min(_limits.MAX_ROWS, _limits.MAX_CELLS // sum(widths))
        n = whole_number("n", 100 if n is None else n, 3, most)
        drawn = np.column_stack([np.ones(n), generator(seed, 0).uniform(size=(n, max(widths) - 1))])
        X, Z = drawn[:, : widths[0]], drawn[:, : widths[1]]
    X, Z = finite_array("X", Z if X is None else X, [2]), finite_array("Z", X if Z is None else Z, [2])
    n = len(X) if n is None else n
    for name, matrix, coefficients, width in (("X", X, "beta", widths[0]), ("Z", Z, "gamma", widths[1])):
        if matrix.shape != (n, width):
            raise InputError(
                f"{name} has shape {matrix.shape}, but needs n = {n} rows and a column for each of the "
                f"{width} entries of {coefficients}, the intercept included."
            )
        if (matrix[:, 0] != 1).any():
            raise InputError(f"The first column of {name} must be the intercept. Put a column of ones first.")
    return X, Z


def _all_subsets(p: int, q: int) -> Space:
    terms = np.arange(p + q - 2)
    nothing = np.zeros(len(terms), bool)
    term_of_column, side = np.insert(terms, [0, p - 1], -1), (terms >= p - 1) * 1
    return Space(term_of_column, side, np.diag(~nothing), nothing, ~nothing, (p, q), np.diag(nothing))
