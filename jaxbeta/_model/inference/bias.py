"""Bias correction and bias reduction (Kosmidis and Firth; Grün, Kosmidis and Zeileis).

With U the score, K the expected information and A the adjustment, −K⁻¹A is the first-order bias of the
maximum. Correction subtracts it once. Reduction solves U + A = 0.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxbeta._errors import InputError
from jaxbeta._model.inference.covariance import covariance, score, spread_to_rows, to_user
from jaxbeta._model.point import Point
from jaxbeta._model.scales import inverse_link

BIASES = ("correct", "reduce")
_SOLVED = 1e-8  # the length of a step, in standard errors
_STALLED = 1e-5  # near enough, if rounding lets it get no shorter
_MAX_STEPS, _MAX_HALVINGS = 1000, 10


class Adjustment(NamedTuple):
    bias: str
    coefficients: np.ndarray
    llf: float


class _Step(NamedTuple):
    start: Point
    change: np.ndarray  # K⁻¹(U + A), on the user's scale
    length: float


def adjust(maximum: Point, bias: str) -> Adjustment:
    step = _step_from(maximum)
    if bias == "reduce":
        step = _solve(step)
    end = _step_from(_moved(step, 1))
    if not np.isfinite(end.length) or (bias == "reduce" and not end.length < _STALLED):
        raise InputError(
            f"bias={bias!r} found no estimate: the model is too large for these rows, or a few of them carry "
            "it (see fit.fragile). Use fewer dispersion terms, or leave bias out."
        )
    return Adjustment(bias, end.start.coefficients, float(end.start.rows.llf @ maximum.design.weights))


def _solve(step: _Step) -> _Step:
    """Repeat the correction. A step that leads to a much longer one is halved."""
    for _ in range(_MAX_STEPS):
        if not step.length > _SOLVED:
            break
        for halvings in range(_MAX_HALVINGS):
            following = _step_from(_moved(step, 0.5**halvings))
            if following.length < step.length * (1 + 0.1 * halvings):
                break
        step = following
    return step


def _moved(step: _Step, share: float) -> Point:
    return replace(step.start, coefficients=step.start.coefficients + share * step.change)


def _step_from(point: Point) -> _Step:
    with np.errstate(all="ignore"):  # a step may overshoot to where nothing is finite
        try:
            inverse = covariance(point)
        except np.linalg.LinAlgError:
            return _Step(point, point.coefficients * np.nan, np.nan)
        by_row = zip(point.bases, _adjustment(point, spread_to_rows(point, inverse)), strict=True)
        adjusted = score(point) + np.concatenate([basis.coordinates(each) for basis, each in by_row])
        step = inverse @ adjusted
        return _Step(point, to_user(point) @ step, float(np.sqrt(adjusted @ step)))


def _adjustment(point: Point, variances: np.ndarray) -> np.ndarray:
    """(2, n): each row's part of A, in η and ν. `variances` is K⁻¹ for the row's (η, ν).

    For each v of a = μφ, b = (1 − μ)φ and φ, the last with its sign turned, and with l = log v, that is

        ½ [(v³ψ″ + v²ψ′) ∇lᵀK⁻¹∇l + v²ψ′ tr(K⁻¹∇²l)] ∇l.

    v²ψ′ is about v, and most of that cancels in the sum of the three. That is done on paper, to keep digits.
    """
    rows, (in_eta, cross, in_nu) = point.rows, variances
    mu, rest, (a, b) = np.exp(rows.log_mu), np.exp(rows.log_rest), point.beta.shapes
    u1, u2 = _of_log(mu, rows.mu_slope, rows.mu_curvature)
    v1, v2 = _of_log(rest, -rows.mu_slope, -rows.mu_curvature)
    w1, w2 = _of_log_precision(point)
    total = in_eta * np.array([a * u1 * u2 + b * v1 * v2, (a * u2 + b * v2) * w1])
    for sign, shape, first, second in ((1, a, u1, u2), (1, b, v1, v2), (-1, a + b, 0 * u1, 0)):
        of_trace, of_square = _polygamma_remainders(shape)
        square = first**2 * in_eta + 2 * first * w1 * cross + w1**2 * in_nu
        factor = of_square * square + of_trace * (second * in_eta + w2 * in_nu)
        total += sign * factor * np.array([first, w1])
    return total / 2


def _of_log(value: np.ndarray, slope: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """The two derivatives of a function's logarithm."""
    return np.array([slope / value, curvature / value - (slope / value) ** 2])


def _of_log_precision(point: Point) -> np.ndarray:
    """The two derivatives in ν of log φ = log(1 − σ) + log(1 + σ) − 2 log σ."""
    sigma, slope, curvature = curve = inverse_link(point.links, "dispersion", point.predictors[1])
    rest = np.exp(-np.logaddexp(0, -point.rows.log_phi)) / (1 + sigma)
    return _of_log(rest, -slope, -curvature) + _of_log(1 + sigma, slope, curvature) - 2 * _of_log(*curve)


def _polygamma_remainders(v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """v²ψ′ − v and v³ψ″ + v²ψ′: by their series where v is large, and else by recurrence from v + 1."""
    from scipy.special import polygamma

    small, t = np.minimum(v, 1e3), 1 / np.maximum(v, 1e3)
    trigamma, tetragamma = 1 + small**2 * polygamma(1, small + 1), small**3 * polygamma(2, small + 1) - 2
    return (
        np.where(v > 1e3, 1 / 2 + t / 6 - t**3 / 30, trigamma - small),
        np.where(v > 1e3, -1 / 2 - t / 3 + 2 * t**3 / 15, tetragamma + trigamma),
    )
