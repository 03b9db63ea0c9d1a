"""The response's distribution in given rows: its moments, quantiles and random draws."""

from collections.abc import Callable

import numpy as np

from jaxbeta._arguments import check_probability, one_of
from jaxbeta._engine.links import Links
from jaxbeta._engine.rowwise import Rowwise, rowwise
from jaxbeta._input.design import Encoded
from jaxbeta._model.covariance import Estimator, critical_value, standard_errors
from jaxbeta._model.point import Point, predictors
from jaxbeta._model.scales import SUBMODELS, inverse_link


def log_variance(rows: Rowwise) -> np.ndarray:
    return rows.log_mu + rows.log_rest - np.logaddexp(0, rows.log_phi)


def shapes(rows: Rowwise) -> tuple[np.ndarray, np.ndarray]:
    """a = μφ and b = (1 − μ)φ, held above zero where extrapolation makes one underflow."""
    return np.exp((rows.log_mu + rows.log_phi).clip(-690)), np.exp((rows.log_rest + rows.log_phi).clip(-690))


_LOG_MOMENTS: dict[str, Callable[[Rowwise], np.ndarray]] = {
    "mean": lambda rows: rows.log_mu,
    "dispersion": lambda rows: -0.5 * np.logaddexp(0, rows.log_phi),
    "precision": lambda rows: rows.log_phi,
    "variance": log_variance,
}
_PREDICTORS = ("linear", "dispersion_linear")
PREDICTIONS = (*_LOG_MOMENTS, *_PREDICTORS, "quantile")


def predict_from(
    links: Links, rows: Encoded, coefficients: np.ndarray, kind: str = "mean", *, q: float = 0.5
) -> np.ndarray:
    """Predictions (..., n) from any coefficients (..., k) on the user's scale, the mean's first."""
    one_of("kind of prediction", kind, PREDICTIONS)
    linear = predictors(rows, coefficients)
    if kind in _PREDICTORS:
        return linear[_PREDICTORS.index(kind)]
    distribution = rowwise(links, *linear)
    with np.errstate(invalid="ignore"):  # a row that lacks a value is NaN
        if kind != "quantile":
            return np.exp(_LOG_MOMENTS[kind](distribution))
    from scipy.special import betaincinv

    check_probability("q", q, "0.9")
    return betaincinv(*shapes(distribution), q)


def confidence_band(
    point: Point, rows: Encoded, submodel: str, alpha: float, estimator: Estimator
) -> np.ndarray:
    """(2, n), for μ or σ: a Wald interval for the predictor, carried through the link to stay in (0, 1)."""
    side = SUBMODELS.index(submodel)
    predictor = predictors(rows, point.coefficients)[side]
    margin = critical_value(alpha) * standard_errors(point, estimator, submodel, (rows.X, rows.Z)[side])
    with np.errstate(invalid="ignore"):  # a row that lacks a value is NaN
        ends = inverse_link(point.links, submodel, np.array([predictor - margin, predictor + margin]))
    return np.sort(ends.value, axis=0)


def draw_responses(point: Point, rows: Encoded, draws: int, generator: np.random.Generator) -> np.ndarray:
    """(draws, n). A draw that rounds to 0 or 1 moves just inside, where it can be fitted again."""
    a, b = shapes(rowwise(point.links, *predictors(rows, point.coefficients)))
    known = np.isfinite(a + b)
    y = np.full((draws, len(a)), np.nan)
    y[:, known] = generator.beta(a[known], b[known], (draws, known.sum()))
    return y.clip(np.finfo(float).tiny, np.nextafter(1, 0))
