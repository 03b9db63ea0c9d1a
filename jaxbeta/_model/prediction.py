"""The response's distribution in given rows: its moments, quantiles and random draws."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxbeta._arguments import check_probability, one_of
from jaxbeta._engine.families.boundary import family_of
from jaxbeta._engine.families.distribution import BetaDistribution
from jaxbeta._engine.families.ends import ENDS
from jaxbeta._engine.families.links import Links
from jaxbeta._engine.families.rowwise import rowwise
from jaxbeta._errors import InputError
from jaxbeta._input.design import Encoded
from jaxbeta._model.inference.covariance import Estimator, critical_value, standard_errors
from jaxbeta._model.point import Point, predictors
from jaxbeta._model.scales import SUBMODELS, inverse_link, only_predictor, surface

_MOMENTS: dict[str, Callable[[BetaDistribution], np.ndarray]] = {
    "mean": lambda of: of.mean,
    "dispersion": lambda of: np.exp(-0.5 * np.logaddexp(0, of.log_phi)),
    "precision": lambda of: np.exp(of.log_phi),
    "variance": lambda of: of.variance,
    "zero": lambda of: np.exp(of.log_probabilities[0]),
    "one": lambda of: np.exp(of.log_probabilities[1]),
    "interior_mean": lambda of: np.exp(of.log_mu),
}
_PREDICTORS = ("linear", "dispersion_linear")
PREDICTIONS = (*_MOMENTS, *_PREDICTORS, "quantile")


def predict_from(
    links: Links, rows: Encoded, coefficients: np.ndarray, kind: str = "mean", *, q: float = 0.5
) -> np.ndarray:
    """Predictions (..., n) from any coefficients (..., k) on the user's scale, the mean's first."""
    one_of("kind of prediction", kind, PREDICTIONS)
    linear = predictors(rows, coefficients)
    if kind in _PREDICTORS:
        return linear[_PREDICTORS.index(kind)]
    distribution = family_of(links, rows.classes).distribution(linear)
    with np.errstate(invalid="ignore"):  # a row that lacks a value is NaN
        if kind != "quantile":
            return _MOMENTS[kind](distribution)
        check_probability("q", q, "0.9")
        return distribution.quantile(q)


def check_q(kind: str, q: Any) -> None:
    if q is not None and kind != "quantile":
        raise InputError(f'q is for quantiles. Pass kind="quantile" with it, and not kind={kind!r}.')


def log_densities(links: Links, rows: Encoded, coefficients: np.ndarray, y: np.ndarray) -> np.ndarray:
    """(..., n), for coefficients (..., k). −∞ at an end that the model gives no chance."""
    linear, ends = predictors(rows, coefficients), rows.classes.ends if rows.classes else ()
    possible = ((y > 0) & (y < 1)) | np.isin(y, [ENDS.index(end) for end in ends])
    found = rowwise(family_of(links, rows.classes), linear, np.where(possible, y, 0.5)).llf
    # A density that cannot be evaluated has underflowed.
    return np.where(np.isnan(sum(linear) + y), np.nan, np.where(possible, np.fmax(found, -np.inf), -np.inf))


def predictor_errors(point: Point, rows: Encoded, side: int, estimator: Estimator) -> np.ndarray:
    """The standard error of one linear predictor in each row."""
    parts = [each if place == side else np.zeros(each.shape) for place, (each, _) in enumerate(rows.parts)]
    return standard_errors(point, estimator, np.hstack(parts))


def confidence_band(
    point: Point, rows: Encoded, quantity: str, alpha: float, estimator: Estimator
) -> np.ndarray:
    """(2, n): a Wald interval on a scale that keeps it in (0, 1).

    For μ and σ that is the predictor's. For a quantity that takes the probability of an end, it is the logit.
    """
    linear, side = predictors(rows, point.coefficients), only_predictor(rows.classes, quantity)
    if side is None:
        value, slopes, _ = surface(point.links, rows.classes, quantity, linear)
        value = value.clip(np.finfo(float).tiny, np.nextafter(1, 0))
        centre, slopes = np.log(value) - np.log1p(-value), slopes / (value * (1 - value))
        parts = [matrix * slope[:, None] for (matrix, _), slope in zip(rows.parts, slopes, strict=True)]
        errors = standard_errors(point, estimator, np.hstack(parts))
    else:
        centre, errors = linear[side], predictor_errors(point, rows, side, estimator)
    margin = critical_value(alpha) * errors
    ends = np.array([centre - margin, centre + margin])
    with np.errstate(invalid="ignore"):  # a row that lacks a value is NaN
        if side is None:
            return np.exp(-np.logaddexp(0, -ends))
        return np.sort(inverse_link(point.links, SUBMODELS[side], ends).value, axis=0)


def draw_responses(point: Point, rows: Encoded, draws: int, generator: np.random.Generator) -> np.ndarray:
    return point.family.distribution(predictors(rows, point.coefficients)).sample(generator, draws)
