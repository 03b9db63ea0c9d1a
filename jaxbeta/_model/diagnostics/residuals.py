"""Residuals, leverage and Cook's distance."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxbeta._arguments import generator_from, one_of
from jaxbeta._errors import InputError
from jaxbeta._model.point import Point

# A row with a leverage this close to 1 has a coefficient to itself, and 1 − h is rounding error.
_OWN_COEFFICIENT = 1e-10


def leverage(point: Point) -> np.ndarray:
    """The diagonal of W^½X(XᵀWX)⁻¹XᵀW^½. As in betareg, W is the expected information in η, over φ.

    The ordered model's information is not the beta's alone, so it is not divided. Nor is it under a prior,
    whose precisions are added to XᵀWX.
    """
    design, rows, basis = point.design, point.rows, point.bases[0]
    whole = design.family == "ordered" or design.prior is not None
    root = np.sqrt(design.weights * rows.expected[0] * (1 if whole else np.exp(-rows.log_phi)))
    of_prior = np.sqrt(point.precisions[design.parts[0].places, None]) * basis.to_user
    return (np.linalg.qr(np.vstack([basis.values * root[:, None], of_prior]))[0][: len(root)] ** 2).sum(1)


def cooks_distance(point: Point) -> np.ndarray:
    design, rows, hat = point.design, point.rows, leverage(point)
    if design.family == "ordered":
        squares = rows.score[0] ** 2 / rows.expected[0]
    else:
        squares = _from_mu(point) ** 2 * np.exp(-point.beta.log_interior_variance)
        squares = np.where(design.interior, squares, 0)
    return hat * squares * design.weights / (len(design.mean.columns) * _complement(hat) ** 2)


def unit_residuals(point: Point, kind: str, seed: Any = 0) -> np.ndarray:
    """Those of one observation in each row, whatever its weight. `seed` places the rows at 0 and 1."""
    one_of("kind of residual", kind, RESIDUALS)
    generator = generator_from(seed)
    if kind == "quantile":
        return _quantile(point, generator)
    if point.design.classes is None:
        return _OF_THE_BETA[kind](point)
    if kind not in ("response", "pearson"):
        raise InputError(
            f"The {kind} residual needs the link of y, which is infinite at 0 and 1. With "
            f'boundary="{point.design.family}", use "quantile", "pearson" or "response".'
        )
    distribution = point.family.distribution(point.predictors)
    return (point.design.y - distribution.mean) / (np.sqrt(distribution.variance) if kind == "pearson" else 1)


def residuals(point: Point, kind: str, seed: Any = 0) -> np.ndarray:
    values = unit_residuals(point, kind, seed)
    return values if kind == "response" else values * np.sqrt(point.design.weights)


def _complement(hat: np.ndarray) -> np.ndarray:
    return np.where(hat < 1 - _OWN_COEFFICIENT, 1 - hat, np.nan)


def _from_mu(point: Point) -> np.ndarray:
    y, rows = point.design.y, point.rows
    # Near 1, the digits are in 1 − μ.
    return np.where(y < 0.5, y - np.exp(rows.log_mu), np.exp(rows.log_rest) - (1 - y))


def _pearson(point: Point) -> np.ndarray:
    return _from_mu(point) * np.exp(-0.5 * point.beta.log_interior_variance)


def _quantile(point: Point, generator: np.random.Generator) -> np.ndarray:
    """Φ⁻¹(F(y)), from whichever tail is smaller. Where F jumps, it is drawn from within the jump."""
    from scipy.special import ndtri_exp

    y, distribution = point.design.y, point.family.distribution(point.predictors)
    below, above = distribution.log_tails(y)
    if point.design.classes is not None:
        with np.errstate(divide="ignore"):
            outer = point.rows.llf + np.log1p(-generator.random(len(y)))
            rest = np.log(-np.expm1(outer.clip(max=0)))
        below, above = np.select([y == 0, y == 1], [[outer, rest], [rest, outer]], [below, above])
    return np.where(below < above, 1, -1) * ndtri_exp(np.minimum(below, above))


def _deviance(point: Point) -> np.ndarray:
    """Against μ = y, which is near the row's best μ but not at it, so the gain can be a little negative."""
    y = point.design.y
    gain = point.rows_at((point.links.mean.apply(y), point.predictors[1])).llf - point.rows.llf
    return np.sign(_from_mu(point)) * np.sqrt(2 * np.abs(gain))


def _sweighted2(point: Point) -> np.ndarray:
    """logit y less its expectation, over its standard deviation and √(1 − h): the standardised score in η."""
    return point.rows.score[0] / np.sqrt(point.rows.expected[0] * _complement(leverage(point)))


_OF_THE_BETA: dict[str, Callable[[Point], np.ndarray]] = {
    "pearson": _pearson,
    "deviance": _deviance,
    "response": _from_mu,
    "sweighted2": _sweighted2,
}
RESIDUALS = ("quantile", *_OF_THE_BETA)
