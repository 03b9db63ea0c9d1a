"""Residuals, leverage and Cook's distance."""

from collections.abc import Callable

import numpy as np

from jaxbeta._arguments import one_of
from jaxbeta._engine.rowwise import rowwise
from jaxbeta._model.point import Point
from jaxbeta._model.prediction import log_variance, shapes

# A row with a leverage this close to 1 has a coefficient to itself, and 1 − h is rounding error.
_OWN_COEFFICIENT = 1e-10


def leverage(point: Point) -> np.ndarray:
    """The diagonal of W^½X(XᵀWX)⁻¹XᵀW^½. As in betareg, W is the expected information in η, over φ."""
    root = np.sqrt(point.design.weights * point.rows.expected[0] * np.exp(-point.rows.log_phi))
    return (np.linalg.qr(point.bases[0].values * root[:, None])[0] ** 2).sum(1)


def cooks_distance(point: Point) -> np.ndarray:
    hat = leverage(point)
    return hat * residuals(point, "pearson") ** 2 / (len(point.design.mean.columns) * _complement(hat) ** 2)


def unit_residuals(point: Point, kind: str) -> np.ndarray:
    """Those of one observation in each row, whatever its weight."""
    return RESIDUALS[one_of("kind of residual", kind, tuple(RESIDUALS))](point)


def residuals(point: Point, kind: str) -> np.ndarray:
    values = unit_residuals(point, kind)
    return values if kind == "response" else values * np.sqrt(point.design.weights)


def _complement(hat: np.ndarray) -> np.ndarray:
    return np.where(hat < 1 - _OWN_COEFFICIENT, 1 - hat, np.nan)


def _response(point: Point) -> np.ndarray:
    y, rows = point.design.y, point.rows
    # Near 1, the digits are in 1 − μ.
    return np.where(y < 0.5, y - np.exp(rows.log_mu), np.exp(rows.log_rest) - (1 - y))


def _pearson(point: Point) -> np.ndarray:
    return _response(point) * np.exp(-0.5 * log_variance(point.rows))


def _quantile(point: Point) -> np.ndarray:
    """Φ⁻¹(F(y)), from whichever tail is smaller."""
    from scipy.special import betainc, betaincc, ndtri_exp

    y, (a, b) = point.design.y, shapes(point.rows)
    below, above = betainc(a, b, y), betaincc(a, b, y)
    tail = np.minimum(below, above)
    with np.errstate(divide="ignore"):
        # Where the tail underflows, it is the density of logit y over the slope of that density's log.
        far = point.rows.llf + np.log(y) + np.log1p(-y) - np.log(np.abs(a * (1 - y) - b * y))
        return np.where(below < above, 1, -1) * ndtri_exp(np.where(tail > 1e-300, np.log(tail), far))


def _deviance(point: Point) -> np.ndarray:
    """Against μ = y, which is near the row's best μ but not at it, so the gain can be a little negative."""
    y = point.design.y
    gain = rowwise(point.links, point.links.mean.apply(y), point.predictors[1], y).llf - point.rows.llf
    return np.sign(_response(point)) * np.sqrt(2 * np.abs(gain))


def _sweighted2(point: Point) -> np.ndarray:
    """logit y less its expectation, over its standard deviation and √(1 − h): the standardised score in η."""
    return point.rows.score[0] / np.sqrt(point.rows.expected[0] * _complement(leverage(point)))


RESIDUALS: dict[str, Callable[[Point], np.ndarray]] = {
    "quantile": _quantile,
    "pearson": _pearson,
    "deviance": _deviance,
    "response": _response,
    "sweighted2": _sweighted2,
}
