"""The score, the information and the covariance of the estimates.

All are for the coefficients of the orthonormal bases, where they are well conditioned. `to_user` leads
back to the user's columns.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from jaxbeta._arguments import check_alpha, one_of
from jaxbeta._engine.families.base import predictor_pairs
from jaxbeta._errors import InputError, warn
from jaxbeta._input.design import Design
from jaxbeta._model.alignment import group_numbers
from jaxbeta._model.inference.lone_clusters import doubt_of_sandwich
from jaxbeta._model.point import Point

_INFORMATIONS = ("expected", "observed")


@dataclass(frozen=True, eq=False)
class Estimator:
    """A way to estimate the covariance."""

    information: str = "expected"  # whose inverse is the covariance, or the bread of the sandwich
    sandwich: bool = False
    clusters: np.ndarray | None = None  # each row's, counted from 0
    doubt: str = ""  # if the errors of some terms cannot be trusted

    @property
    def n_clusters(self) -> int | None:
        return None if self.clusters is None else int(self.clusters.max()) + 1

    def __str__(self) -> str:
        return in_words([self])


EXPECTED = Estimator()


def in_words(estimators: Sequence[Estimator]) -> str:
    """One way to estimate, as it applies to one fit or to several, which may differ in their clusters."""
    first = estimators[0]
    if not first.sandwich:
        return f"the {first.information} information"
    counts = " or ".join(dict.fromkeys(f"{each.n_clusters:,}" for each in estimators if each.n_clusters))
    clustered = f" over {counts} clusters" if counts else ""
    return f"the sandwich estimator{clustered}, with the {first.information} information as bread"


def read_estimator(design: Design, cov: str, groups: Any, bread: str) -> Estimator:
    one_of("covariance", cov, (*_INFORMATIONS, "sandwich", "cluster"))
    one_of("bread", bread, _INFORMATIONS)
    if (groups is None) == (cov == "cluster"):
        raise InputError(
            'Clustered errors need both cov="cluster" and each row\'s cluster, as in groups=data["school"].'
        )
    if cov in _INFORMATIONS:
        if bread not in (cov, "observed"):
            raise InputError(f'bread is for cov="sandwich" or "cluster". Leave it out with {cov!r}.')
        return Estimator(cov)
    design.refuse_prior(f"cov={cov!r}")
    clusters = None if groups is None else group_numbers(design, groups)
    if doubt := doubt_of_sandwich(design, clusters):
        warn(doubt, stacklevel=3)
    return Estimator(bread, sandwich=True, clusters=clusters, doubt=doubt)


def score(point: Point) -> np.ndarray:
    sides = zip(point.bases, point.rows.score, strict=True)
    return np.concatenate([basis.coordinates(by_row) for basis, by_row in sides])


def covariance(point: Point, estimator: Estimator = EXPECTED) -> np.ndarray:
    entries = getattr(point.rows, estimator.information)
    information = sum_over_rows(point, entries * point.design.weights)
    if point.design.prior is not None:
        change = to_user(point)
        information += change.T * point.precisions @ change
    if estimator.information == "observed" and not is_definite(information):
        raise InputError(
            "The observed information is not positive definite at these coefficients. Use the expected one: "
            'cov="expected", or bread="expected" in a sandwich.'
        )
    inverse = invert(information)
    return inverse @ _meat(point, estimator) @ inverse if estimator.sandwich else inverse


def _meat(point: Point, estimator: Estimator) -> np.ndarray:
    """The variance of the score, as its independent parts show it."""
    weights = point.design.weights
    if estimator.clusters is None:
        by_row = point.rows.score
        products = np.array([by_row[a] * by_row[b] for a, b in predictor_pairs(len(by_row))])
        return sum_over_rows(point, products * weights * point.unit_weights)
    sides = zip(point.bases, point.rows.score * weights, strict=True)
    scores = (column * by_row for basis, by_row in sides for column in basis.values.T)
    totals = np.array([np.bincount(estimator.clusters, each) for each in scores])
    count = totals.shape[1]
    return totals @ totals.T * count / (count - 1)


def to_user(point: Point) -> np.ndarray:
    return block_diagonal(*(basis.to_user for basis in point.bases))


def user_covariance(point: Point, estimator: Estimator) -> np.ndarray:
    change = to_user(point)
    product = change @ covariance(point, estimator) @ change.T
    product[point.without_estimate] = np.nan
    return (product + product.T) / 2


def standard_errors(point: Point, estimator: Estimator, gradients: np.ndarray) -> np.ndarray:
    """The delta method, for quantities with these `gradients` (any, k) in the coefficients."""
    in_basis = gradients @ to_user(point)
    # Few clusters leave directions with no variance, where rounding decides the sign.
    errors = np.sqrt(((in_basis @ covariance(point, estimator)) * in_basis).sum(1).clip(0))
    return np.where(point.separation.affects(in_basis), np.nan, errors)


def two_sided_pvalues(z: np.ndarray) -> np.ndarray:
    # From the standard library, so that a summary does not wait for SciPy to load.
    return np.array([math.erfc(abs(each) / math.sqrt(2)) for each in z])


def critical_value(alpha: float) -> float:
    check_alpha(alpha)
    return -NormalDist().inv_cdf(alpha / 2)


def wald_columns(estimates: np.ndarray, errors: np.ndarray, alpha: float) -> list[np.ndarray]:
    """The estimates, their errors, z, the p-values, and the ends of the intervals."""
    margin = critical_value(alpha) * errors
    with np.errstate(invalid="ignore", divide="ignore"):  # two levels that the model cannot tell apart
        z = estimates / errors
    return [estimates, errors, z, two_sided_pvalues(z), estimates - margin, estimates + margin]


def invert(matrix: np.ndarray) -> np.ndarray:
    """Scaled to a unit diagonal first: the mean's information is about φ times the dispersion's."""
    root = np.sqrt(np.diag(matrix))
    scale = np.outer(root, root)
    return np.linalg.inv(matrix / scale) / scale


def is_definite(matrix: np.ndarray) -> bool:
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrix)).all())
    except np.linalg.LinAlgError:
        return False


def block_diagonal(*blocks: np.ndarray) -> np.ndarray:
    corners = np.cumsum([(0, 0), *(block.shape for block in blocks)], axis=0)
    whole = np.zeros(corners[-1])
    for block, (top, left), (bottom, right) in zip(blocks, corners, corners[1:], strict=False):
        whole[top:bottom, left:right] = block
    return whole


def _blocks(point: Point) -> list[tuple[np.ndarray, np.ndarray, slice, slice]]:
    """For each pair of predictors, their bases and the places of their coefficients."""
    bases, parts = point.bases, point.design.parts
    pairs = predictor_pairs(len(parts))
    return [(bases[a].values, bases[b].values, parts[a].places, parts[b].places) for a, b in pairs]


def sum_over_rows(point: Point, entries: np.ndarray) -> np.ndarray:
    """From each row's matrix in its predictors, given as ηη, ην, νν, to the k × k matrix of all rows."""
    total = np.empty((len(point.coefficients),) * 2)
    for (left, right, rows, columns), by_row in zip(_blocks(point), entries, strict=True):
        total[rows, columns] = block = (left.T * by_row) @ right
        total[columns, rows] = block.T
    return total


def spread_to_rows(point: Point, matrix: np.ndarray) -> np.ndarray:
    """From a k × k covariance to that of each row's predictors, as ηη, ην, νν."""
    pairs = [(left @ matrix[rows, columns], right) for left, right, rows, columns in _blocks(point)]
    return np.array([np.einsum("ij,ij->i", left, right) for left, right in pairs])
