"""Likelihood-ratio and Wald tests of a restriction: a second fit that is nested, or written equations."""

import numpy as np

from jaxbeta._engine.settings import SAME_MAXIMUM
from jaxbeta._errors import InputError
from jaxbeta._model.inference.chi_squared import ChiSquaredTest
from jaxbeta._model.inference.covariance import Estimator, block_diagonal, covariance, invert, to_user
from jaxbeta._model.inference.hypotheses import read_hypothesis
from jaxbeta._model.point import Point

_NESTING_TOLERANCE = 1e-7


def lr_test(small: Point, large: Point, gain: float) -> ChiSquaredTest:
    """`gain` is ℓ of the large model less that of the small."""
    return likelihood_ratio("Likelihood-ratio test", gain, df=_restrictions(small, large).shape[1])


def likelihood_ratio(name: str, gain: float, df: int) -> ChiSquaredTest:
    if gain < -SAME_MAXIMUM:
        raise InputError(
            f"The larger model's log-likelihood is {-gain:.3g} below that of the model nested in it, so it "
            "stopped at a local maximum and the test is not valid. Use fewer dispersion terms."
        )
    return ChiSquaredTest(name, 2 * max(gain, 0.0), df)


def wald_test(small: Point, large: Point, estimator: Estimator) -> ChiSquaredTest:
    """How far the large model's predictors lie from all that the small one can reach."""
    restrictions = _restrictions(small, large)
    offsets = [part.submodel.offset for part in small.design.parts]
    sides = zip(large.bases, large.predictors, offsets, strict=True)
    gap = np.concatenate([basis.coordinates(fitted - offset) for basis, fitted, offset in sides])
    return _wald(large, restrictions, gap @ restrictions, estimator)


def wald_test_of(hypothesis: str, point: Point, estimator: Estimator) -> ChiSquaredTest:
    multiples, values = read_hypothesis(point.design, hypothesis)
    used = multiples[:, multiples.any(0)]
    if not multiples.any(1).all() or np.linalg.matrix_rank(used / np.abs(used).max(0)) < len(values):
        raise InputError(
            f"In {hypothesis!r}, an equation has no coefficient, or repeats or contradicts the others. "
            "Remove it."
        )
    # Orthonormal restrictions say the same, and stay well conditioned when the columns are nearly collinear.
    restrictions, triangle = np.linalg.qr((multiples @ to_user(point)).T)
    gap = np.linalg.solve(triangle.T, multiples @ point.coefficients - values)
    return _wald(point, restrictions, gap, estimator)


def _wald(point: Point, restrictions: np.ndarray, gap: np.ndarray, estimator: Estimator) -> ChiSquaredTest:
    if point.separation.affects(restrictions.T).any():
        raise InputError("The fit is separated, so these coefficients have no standard errors. Use lr_test.")
    variance = restrictions.T @ covariance(point, estimator) @ restrictions
    if estimator.sandwich:
        # A sandwich has no variance in a direction that only one row or one cluster informs.
        root = np.linalg.cholesky(restrictions.T @ covariance(point) @ restrictions)
        relative = np.linalg.solve(root, np.linalg.solve(root, variance).T)
        if len(gap) >= (estimator.n_clusters or np.inf) or np.linalg.eigvalsh(relative)[0] < 1e-9:
            raise InputError(
                f"There are too few independent rows or clusters to test this with {estimator}. Test fewer "
                'coefficients at once, or use cov="expected".'
            )
    return ChiSquaredTest("Wald test", float(gap @ invert(variance) @ gap), len(gap))


def _restrictions(small: Point, large: Point) -> np.ndarray:
    """(k, df): the directions in the large model's bases that the small model lacks.

    Nesting is judged by what the columns span and not by their names, so x is nested in poly(x, 2).
    """
    _refuse_different_data(small, large)
    blocks = []
    for place, (inner, outer) in enumerate(zip(small.bases, large.bases, strict=True)):
        (_, role, inner_side, _), outer_side = small.design.parts[place], large.design.parts[place].submodel
        # With 1 added, offsets that differ only by rounding count as the same.
        columns = np.column_stack([inner.values, 1 + inner_side.offset - outer_side.offset])
        if not outer.spans(columns, _NESTING_TOLERANCE):
            raise InputError(
                f"The fits are not nested: the {role} submodel {inner_side.formula!r} is not a special case "
                f"of {outer_side.formula!r}. Compare them by a criterion such as AIC instead."
            )
        directions = np.linalg.qr(outer.coordinates(inner.values), mode="complete")[0]
        blocks.append(directions[:, inner.values.shape[1] :])
    if len(small.coefficients) == len(large.coefficients):
        raise InputError("The two fits are the same model. Leave out of one the terms that you want to test.")
    return block_diagonal(*blocks)


def _refuse_different_data(small: Point, large: Point) -> None:
    first, second = small.design, large.design
    for design in (first, second):
        design.refuse_prior("A test between two fits")
    if len(first.y) != len(second.y):
        raise InputError(
            f"The fits use different rows: {len(first.y):,} and {len(second.y):,}. Drop the rows with "
            "missing values first, and fit both models to what is left."
        )
    if not (np.array_equal(first.y, second.y) and np.array_equal(first.weights, second.weights)):
        raise InputError(
            "The fits differ in their responses or weights. Fit both to the same rows, in one order."
        )
    if first.family != second.family:
        raise InputError(
            f"The fits are not nested: one is {first.family} and the other {second.family}. Compare them "
            "by a criterion such as AIC."
        )
    if small.links != large.links:
        raise InputError(
            f"The fits are not nested: one has {small.links} and the other {large.links}. Give both the same "
            "links, or compare them by a criterion such as AIC."
        )
