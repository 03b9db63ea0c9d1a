"""The response's distribution in given rows: its moments, quantiles and random draws."""

from collections.abc import Callable

import numpy as np

from jaxbeta._arguments import check_probability, one_of
from jaxbeta._engine.families.links import Links
from jaxbeta._engine.rowwise import Rowwise, rowwise
from jaxbeta._input.design import Encoded
from jaxbeta._model.ends import class_log_chances
from jaxbeta._model.inference.covariance import Estimator, critical_value, standard_errors
from jaxbeta._model.point import Point, predictors
from jaxbeta._model.scales import SUBMODELS, inverse_link, only_predictor, surface


def log_variance(rows: Rowwise) -> np.ndarray:
    return rows.log_mu + rows.log_rest - np.logaddexp(0, rows.log_phi)


def shapes(rows: Rowwise) -> tuple[np.ndarray, np.ndarray]:
    """a = μφ and b = (1 − μ)φ, held above zero where extrapolation makes one underflow."""
    return np.exp((rows.log_mu + rows.log_phi).clip(-690)), np.exp((rows.log_rest + rows.log_phi).clip(-690))


def moments(rows: Rowwise, log_chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of y, its ends included."""
    (zero, one, inside), mu, rest = np.exp(log_chances), np.exp(rows.log_mu), np.exp(rows.log_rest)
    between = inside * (zero * mu**2 + one * rest**2) + zero * one  # over the pairs of classes
    return one + inside * mu, inside * np.exp(log_variance(rows)) + between


_MOMENTS: dict[str, Callable[[Rowwise, np.ndarray], np.ndarray]] = {
    "mean": lambda rows, chances: moments(rows, chances)[0],
    "dispersion": lambda rows, _: np.exp(-0.5 * np.logaddexp(0, rows.log_phi)),
    "precision": lambda rows, _: np.exp(rows.log_phi),
    "variance": lambda rows, chances: moments(rows, chances)[1],
    "zero": lambda _, chances: np.exp(chances[0]),
    "one": lambda _, chances: np.exp(chances[1]),
    "interior_mean": lambda rows, _: np.exp(rows.log_mu),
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
    distribution, log_chances = rowwise(links, *linear[:2]), class_log_chances(rows.chances, linear)
    with np.errstate(invalid="ignore"):  # a row that lacks a value is NaN
        if kind != "quantile":
            return _MOMENTS[kind](distribution, log_chances)
    from scipy.special import betaincinv

    check_probability("q", q, "0.9")
    zero, _, inside = np.exp(log_chances)
    return betaincinv(*shapes(distribution), ((q - zero) / inside.clip(1e-300)).clip(0, 1))


def predictor_errors(point: Point, rows: Encoded, side: int, estimator: Estimator) -> np.ndarray:
    """The standard error of one linear predictor in each row."""
    parts = [each if place == side else np.zeros(each.shape) for place, (each, _) in enumerate(rows.parts)]
    return standard_errors(point, estimator, np.hstack(parts))


def confidence_band(
    point: Point, rows: Encoded, quantity: str, alpha: float, estimator: Estimator
) -> np.ndarray:
    """(2, n): a Wald interval on a scale that keeps it in (0, 1).

    For μ and σ that is the predictor's. For a quantity that takes the chance of an end, it is the logit.
    """
    linear, side = predictors(rows, point.coefficients), only_predictor(rows.chances, quantity)
    if side is None:
        value, slopes, _ = surface(point.links, rows.chances, quantity, linear)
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
    """(draws, n). A beta draw that rounds to 0 or 1 moves just inside, where it can be fitted again."""
    linear = predictors(rows, point.coefficients)
    a, b = shapes(rowwise(point.links, *linear[:2]))
    known = np.isfinite(a + b + sum(linear))
    y = np.full((draws, len(a)), np.nan)
    y[:, known] = generator.beta(a[known], b[known], (draws, known.sum()))
    y = y.clip(np.finfo(float).tiny, np.nextafter(1, 0))
    if rows.chances is None:
        return y
    zero, one, _ = np.exp(class_log_chances(rows.chances, linear))
    return np.where(known, with_ends(y, zero, one, generator), np.nan)


def with_ends(y: np.ndarray, zero: np.ndarray, one: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Draws of the beta, sent to 0 and to 1 with these chances."""
    u = generator.random(y.shape)
    return np.select([u < zero, 1 - u <= one], [0.0, 1.0], y)
