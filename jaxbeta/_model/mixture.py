"""The distribution of a new row when the model and its coefficients are uncertain: a mixture over draws."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxbeta._arguments import check_probability, one_of
from jaxbeta._engine.columns import batches
from jaxbeta._engine.families.base import Family
from jaxbeta._engine.families.boundary import family_of
from jaxbeta._engine.families.distribution import INSIDE, BetaDistribution
from jaxbeta._engine.families.links import Links
from jaxbeta._input.design import Design, Encoded
from jaxbeta._model.point import predictors
from jaxbeta._model.prediction import PREDICTIONS, log_densities, predict_from

# Models are drawn so many times, and each gives two opposite pairs of coefficients, whose errors cancel.
MODELS_DRAWN, _PAIRS = 1000, 2
_QUANTILE_TOLERANCE, _MOST_STEPS = 1e-3, 100  # a Newton step leaves about the square of this share of q


class Normal(NamedTuple):
    centre: np.ndarray  # (k,)
    root: np.ndarray  # (k, any): R, where RRᵀ is the covariance


def draw_coefficients(
    weights: np.ndarray, normals: Callable[[np.ndarray], Iterable[Normal]], rng: np.random.Generator
) -> np.ndarray:
    """(draws, k), from models with these `weights`. Any first few draws are a fair sample.

    The models are drawn by systematic resampling. `normals` gives their distributions, by their numbers.
    """
    places = (rng.random() + np.arange(MODELS_DRAWN)) / MODELS_DRAWN * weights.sum()
    drawn = np.searchsorted(weights.cumsum(), places).clip(max=len(weights) - 1)
    (models, counts), pairs = np.unique(drawn, return_counts=True), []
    for (centre, root), count in zip(normals(models), counts, strict=True):
        noise = rng.standard_normal((count, _PAIRS, root.shape[1])) @ root.T
        pairs.append(np.stack([centre + noise, centre - noise], 2))
    shuffled = np.concatenate(pairs)[rng.permutation(MODELS_DRAWN)]
    return shuffled.swapaxes(0, 1).reshape(-1, shuffled.shape[-1])


@dataclass(frozen=True, eq=False)
class Mixture:
    design: Design
    links: Links
    draws: np.ndarray  # (draws, k), on the user's scale. A model that lacks a column has 0 there

    @property
    def family(self) -> Family:
        return family_of(self.links, self.design.classes)

    def predict(self, rows: Encoded, kind: str) -> np.ndarray:
        """The mean over the draws. A "variance" includes that of their means."""
        one_of("kind of prediction", kind, PREDICTIONS)

        def of_some(some: Encoded, _: slice) -> np.ndarray:
            if kind != "variance":
                return predict_from(self.links, some, self.draws, kind).mean(0)
            each = self.family.distribution(predictors(some, self.draws))
            return each.variance.mean(0) + each.mean.var(0)

        return self._by_rows(rows, of_some)

    def credible_band(self, rows: Encoded, quantity: str, alpha: float) -> np.ndarray:
        """(2, n): equal-tailed, for a kind of prediction."""

        def of_some(some: Encoded, _: slice) -> np.ndarray:
            return np.quantile(
                predict_from(self.links, some, self.draws, quantity), [alpha / 2, 1 - alpha / 2], 0
            )

        return self._by_rows(rows, of_some)

    def log_densities(self, rows: Encoded, y: np.ndarray) -> np.ndarray:
        def of_some(some: Encoded, part: slice) -> np.ndarray:
            each = log_densities(self.links, some, self.draws, y[part])
            return np.logaddexp.reduce(each, 0) - np.log(len(each))

        return self._by_rows(rows, of_some)

    def quantiles(self, rows: Encoded, levels: Sequence[float]) -> np.ndarray:
        """(levels, n)."""
        for q in levels:
            check_probability("q", q, "0.9")

        def of_some(some: Encoded, _: slice) -> np.ndarray:
            each = self.family.distribution(predictors(some, self.draws))
            assert isinstance(each, BetaDistribution)
            return np.reshape([_quantile(each, q) for q in levels], (len(levels), len(some.index)))

        return self._by_rows(rows, of_some)

    def sample(self, rows: Encoded, count: int, rng: np.random.Generator) -> np.ndarray:
        """(count, n). The rows of one draw share their coefficients."""
        coefficients, found = self.draws[rng.integers(len(self.draws), size=count)], []
        for part in batches(count, max(1, len(rows.index))):
            linear = predictors(rows, coefficients[part])
            flat = self.family.distribution([each.ravel() for each in linear]).sample(rng, 1)
            found.append(flat.reshape(linear[0].shape))
        return np.concatenate(found)

    def _by_rows(self, rows: Encoded, function: Callable[[Encoded, slice], np.ndarray]) -> np.ndarray:
        """A few rows at a time, to bound memory."""
        parts = batches(max(1, len(rows.index)), 4 * len(self.draws))
        with np.errstate(invalid="ignore"):  # a row that lacks a value is NaN
            return np.concatenate([function(rows.take(part), part) for part in parts], -1)


def _quantile(components: BetaDistribution, q: float) -> np.ndarray:
    """Of the equal mixture of `components` (draws, n)."""
    (a, b), (zero, one, inside) = components.shapes, np.exp(components.log_probabilities)
    # Each tail is found from its own end, where it has its digits.
    if upper := q > 0.5:
        a, b, zero, q = b, a, one, 1 - q
    total = inside.mean(0).clip(1e-300)
    share, logit = (q - zero.mean(0)) / total, np.full(len(total), np.nan)
    logit[share <= 0], logit[share >= 1] = -np.inf, np.inf
    own = np.flatnonzero((share > 0) & (share < 1) & np.isfinite(a + b).all(0))
    a, b, weights = a[:, own], b[:, own], (inside / total)[:, own]
    # A tenth of the draws give a start from which all need a step or two.
    few = slice(max(1, len(a) // 10))
    start = _solve(a[few], b[few], weights[few], share[own], np.median(np.log(a / b)[few], 0))
    logit[own] = _solve(a, b, weights, share[own], start)
    return np.exp(-np.logaddexp(0, logit if upper else -logit))


def _solve(
    a: np.ndarray, b: np.ndarray, weights: np.ndarray, share: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """The logit below which a mixture of betas has this `share`: Newton's method on log F, or bisection."""
    from scipy.special import betainc, betaln  # slow to import

    logit, going, log_beta = start.copy(), np.arange(len(start)), betaln(a, b)
    low, high = np.full(len(start), np.log(INSIDE[0])), np.full(len(start), -np.log(INSIDE[0]))
    for _ in range(_MOST_STEPS):
        if not len(going):
            break
        at, (own_a, own_b, own_weights) = logit[going], (each[:, going] for each in (a, b, weights))
        log_y, log_rest = -np.logaddexp(0, -at), -np.logaddexp(0, at)
        # Near 1, the digits are in 1 − y.
        first, second = np.where(at > 0, [own_b, own_a], [own_a, own_b])
        tail = betainc(first, second, np.exp(np.minimum(log_y, log_rest)))
        below = (own_weights * np.where(at > 0, 1 - tail, tail)).mean(0)
        with np.errstate(all="ignore"):
            slope = (own_weights * np.exp(own_a * log_y + own_b * log_rest - log_beta[:, going])).mean(
                0
            ) / below
            miss = np.log(below / share[going])
            stepped = at - miss / slope
        low[going], high[going] = np.where(miss < 0, [at, high[going]], [low[going], at])
        within = (stepped >= low[going]) & (stepped <= high[going])
        logit[going] = np.where(within, stepped, (low[going] + high[going]) / 2)
        going = going[~(within & (np.abs(miss) < _QUANTILE_TOLERANCE)) & (high[going] - low[going] > 1e-12)]
    return logit
