"""The score, the information and the covariance of the estimates.

All are for the coefficients of the orthonormal bases, where they are well conditioned. `to_user` leads
back to the user's columns.
"""

import math
from statistics import NormalDist

import numpy as np

from jaxbeta._arguments import check_alpha, one_of
from jaxbeta._model.point import Point

COVARIANCES = ("expected", "observed", "sandwich")


def score(point: Point) -> np.ndarray:
    sides = zip(point.bases, point.rows.score, strict=True)
    return np.concatenate([basis.coordinates(by_row) for basis, by_row in sides])


def covariance(point: Point, kind: str) -> np.ndarray:
    one_of("covariance", kind, COVARIANCES)
    inverse = invert(
        _sum_over_rows(point, point.rows.expected if kind == "expected" else point.rows.observed)
    )
    if kind != "sandwich":
        return inverse
    by_eta, by_nu = point.rows.score
    return inverse @ _sum_over_rows(point, np.array([by_eta**2, by_eta * by_nu, by_nu**2])) @ inverse


def to_user(point: Point) -> np.ndarray:
    return block_diagonal(*(basis.to_user for basis in point.bases))


def user_covariance(point: Point, kind: str) -> np.ndarray:
    change = to_user(point)
    product = change @ covariance(point, kind) @ change.T
    return (product + product.T) / 2


def standard_errors(point: Point, kind: str, gradients: np.ndarray) -> np.ndarray:
    """The delta method, for quantities with these `gradients` (any, r) in the mean's coefficients."""
    r = gradients.shape[1]
    in_basis = gradients @ point.bases[0].to_user
    return np.sqrt(((in_basis @ covariance(point, kind)[:r, :r]) * in_basis).sum(1))


def two_sided_pvalues(z: np.ndarray) -> np.ndarray:
    # From the standard library, so that a summary does not wait for SciPy to load.
    return np.array([math.erfc(abs(each) / math.sqrt(2)) for each in z])


def critical_value(alpha: float) -> float:
    check_alpha(alpha)
    return -NormalDist().inv_cdf(alpha / 2)


def invert(matrix: np.ndarray) -> np.ndarray:
    """Scaled to a unit diagonal first: the mean's information is about φ times the dispersion's."""
    root = np.sqrt(np.diag(matrix))
    scale = np.outer(root, root)
    return np.linalg.inv(matrix / scale) / scale


def block_diagonal(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    above, below = np.zeros((len(first), second.shape[1])), np.zeros((len(second), first.shape[1]))
    return np.block([[first, above], [below, second]])


def _sum_over_rows(point: Point, entries: np.ndarray) -> np.ndarray:
    """From each row's 2 × 2 matrix in (η, ν), given as ηη, ην, νν, to the k × k matrix of all rows."""
    X, Z = (basis.values for basis in point.bases)
    eta, cross, nu = entries * point.design.weights
    corner = (X.T * cross) @ Z
    return np.block([[(X.T * eta) @ X, corner], [corner.T, (Z.T * nu) @ Z]])
