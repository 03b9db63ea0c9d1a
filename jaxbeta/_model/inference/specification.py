"""Tests of one model's specification: the score test of constant dispersion, and RESET."""

from collections.abc import Iterable
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from jaxbeta._arguments import one_of
from jaxbeta._engine.families.links import Links
from jaxbeta._engine.optimize.multistart import fit_thoroughly
from jaxbeta._engine.optimize.solve import fit_models
from jaxbeta._engine.status import Status
from jaxbeta._errors import InputError
from jaxbeta._input.design import Design
from jaxbeta._input.rank import refuse_rank_deficient
from jaxbeta._model.basis import Basis
from jaxbeta._model.inference.chi_squared import ChiSquaredTest
from jaxbeta._model.inference.covariance import covariance, score
from jaxbeta._model.inference.nested import likelihood_ratio
from jaxbeta._model.point import Point, problem_of
from jaxbeta._model.scales import SUBMODELS

# A power of η adds nothing when the columns already there leave less than this share of it.
_REDUNDANT = 1e-10


def score_test(design: Design, links: Links) -> ChiSquaredTest:
    """Constant dispersion against the dispersion's terms or, if it has none, against the mean's."""
    design.refuse_prior("The score test")
    if not design.dispersion.terms and not design.mean.terms:
        raise InputError("The model has no terms for the dispersion to vary with. Name some: y ~ 1 | x.")
    # The null model is a mask of the model's own problem, whose kernel is compiled already.
    problem = problem_of(design, links)
    mask, end = np.ones(problem.width, bool), problem.p + 1
    problem.by_side(mask)[1][1:] = False
    null = fit_models(problem, mask[None])
    _refuse_failure("the model with constant dispersion", Status(null.status[0]))
    if not design.dispersion.terms:
        design = replace(design, dispersion=replace(design.mean, offset=design.dispersion.offset))
        if design.family == "ordered":
            inside = replace(design.mean, matrix=design.mean.matrix[design.interior])
            refuse_rank_deficient(inside, "dispersion", " with the mean's terms, on the rows between 0 and 1")
    df = len(design.dispersion.columns) - 1
    point = Point(design, links, np.insert(problem.to_user_scale(null.params[0])[mask], end, np.zeros(df)))
    # The score of the fitted coefficients is zero, so the whole quadratic form is that of the slopes.
    gradient = score(point)
    statistic = float(gradient @ covariance(point) @ gradient)
    return ChiSquaredTest("Score test of constant dispersion", statistic, df)


def reset_test(point: Point, llf: float, powers: Any, submodel: str) -> ChiSquaredTest:
    """Add powers of the fitted η as covariates, refit, and compare by likelihood ratio."""
    one_of("submodel", submodel, ("mean", "both"))
    point.design.refuse_prior("RESET")
    design, eta = point.design, point.predictors[0]
    added = (eta / (np.abs(eta).max() or 1))[:, None] ** _read_powers(powers)
    if design.family == "ordered" and point.separation.note:
        raise InputError("RESET needs powers of the linear predictor, which is infinite in a separated fit.")
    wider: dict[str, Any] = {}
    for role in SUBMODELS[: 1 + (submodel == "both")]:
        side, weights = design.submodels[role], design.weights * design.informing(role)
        wider[role] = replace(side, matrix=_extended(side.matrix, added, weights))
    problem = problem_of(replace(design, **wider), point.links)
    if not (df := problem.width - len(point.coefficients)):
        raise InputError(
            "RESET has nothing to test: the model already spans these powers of its linear predictor, as one "
            "with a single factor or no terms does. It needs a covariate with more distinct values."
        )
    # It starts at the fitted model, and so cannot end lower.
    refit = fit_thoroughly(problem, np.ones(problem.width, bool), problem.coefficients_of(point.predictors))
    _refuse_failure("the model with the added powers", Status(refit.status[0]))
    return likelihood_ratio("RESET test", float(refit.llf[0]) - llf, df)


def _read_powers(powers: Any) -> np.ndarray:
    listed = list(powers) if isinstance(powers, Iterable) else [powers]
    if not listed or not all(isinstance(power, Integral) and int(power) >= 2 for power in listed):
        raise InputError(f"powers must be whole numbers of 2 or more, such as (2, 3), not {powers!r}.")
    return np.unique(listed)


def _extended(matrix: np.ndarray, added: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Append what is new in each added column. Raw powers of an η far from 0 are nearly collinear."""
    for column in added.T:
        basis = Basis(matrix, weights)
        left = basis.remainder(column)
        if np.linalg.norm(left[weights > 0]) > _REDUNDANT * np.linalg.norm(column[weights > 0]):
            matrix = np.column_stack([matrix, left])
    return matrix


def _refuse_failure(model: str, status: Status) -> None:
    if status != Status.CONVERGED:
        raise InputError(f"The test needs {model}, and that fit is {status.label}. {status.message}")
