"""The response's distribution in given rows: its moments, distribution function, quantiles and draws."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import jax
import numpy as np
from jax import Array

from jaxbeta._engine.kernels import fetch, run_kernel
from jaxbeta._engine.shapes import padded

# A draw that rounds to 0 or 1 moves here, where it can be fitted.
INSIDE = (np.finfo(float).tiny, np.nextafter(1, 0))


class Distribution(Protocol):
    """All that prediction and simulation need of a family."""

    @property
    def mean(self) -> np.ndarray: ...

    @property
    def variance(self) -> np.ndarray: ...

    def log_tails(self, y: np.ndarray) -> np.ndarray:
        """(2, ...): log P(Y < y) and log P(Y > y)."""

    def quantile(self, q: float) -> np.ndarray: ...

    def sample(self, rng: np.random.Generator, draws: int) -> np.ndarray:
        """(draws, n), with NaN in a row whose predictors are."""


@dataclass(frozen=True, eq=False)
class BetaDistribution:
    """With masses at 0 and at 1, if it has `ends`."""

    log_mu: np.ndarray
    log_rest: np.ndarray  # log(1 − μ)
    log_phi: np.ndarray
    ends: np.ndarray | None = None  # as `log_probabilities`

    @property
    def log_probabilities(self) -> np.ndarray:
        """(3, ...): of 0, of 1 and of the interior."""
        return (
            np.add.outer([-np.inf, -np.inf, 0], np.where(np.isnan(self.log_mu), np.nan, 0))
            if self.ends is None
            else self.ends
        )

    @property
    def shapes(self) -> np.ndarray:
        """a = μφ and b = (1 − μ)φ, held above zero where extrapolation makes one underflow."""
        return np.exp((np.array([self.log_mu, self.log_rest]) + self.log_phi).clip(-690))

    @property
    def log_interior_variance(self) -> np.ndarray:
        return self.log_mu + self.log_rest - np.logaddexp(0, self.log_phi)

    @property
    def mean(self) -> np.ndarray:
        _, one, inside = np.exp(self.log_probabilities)
        return one + inside * np.exp(self.log_mu)

    @property
    def variance(self) -> np.ndarray:
        zero, one, inside = np.exp(self.log_probabilities)
        between = inside * (zero * np.exp(2 * self.log_mu) + one * np.exp(2 * self.log_rest)) + zero * one
        return inside * np.exp(self.log_interior_variance) + between

    def log_tails(self, y: np.ndarray) -> np.ndarray:
        from scipy.special import betainc, betaincc, betaln  # slow to import

        (a, b), (zero, one, inside) = self.shapes, self.log_probabilities
        at, none = np.where((y > 0) & (y < 1), y, 0.5), np.full(len(y), -np.inf)
        tails = np.array([betainc(a, b, at), betaincc(a, b, at)])
        with np.errstate(divide="ignore"):
            # Where a tail underflows, it is the density of logit y over the slope of that density's log.
            far = a * np.log(at) + b * np.log1p(-at) - betaln(a, b) - np.log(np.abs(a * (1 - at) - b * at))
            tails = np.logaddexp([zero, one], inside + np.where(tails > 1e-300, np.log(tails), far))
        at_ends = [[none, np.logaddexp(one, inside)], [np.logaddexp(zero, inside), none]]
        return np.select([y == 0, y == 1], at_ends, tails)

    def quantile(self, q: float) -> np.ndarray:
        from scipy.special import betaincinv

        zero, _, inside = np.exp(self.log_probabilities)
        return betaincinv(*self.shapes, ((q - zero) / inside.clip(1e-300)).clip(0, 1))

    def sample(self, rng: np.random.Generator, draws: int) -> np.ndarray:
        shapes = self.shapes
        known = np.isfinite(shapes.sum(0) + self.log_probabilities[2].clip(-1))
        y = np.full((draws, len(known)), np.nan)
        y[:, known] = rng.beta(shapes[0, known], shapes[1, known], (draws, known.sum()))
        return self.inflate(y.clip(*INSIDE), rng)

    def inflate(self, y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Send some of the beta's draws to 0 and to 1."""
        if self.ends is None:
            return y
        (zero, one, _), u = np.exp(self.ends), rng.random(y.shape)
        return np.select([np.isnan(y), u < zero, 1 - u <= one], [np.nan, 0.0, 1.0], y)


def _draw(seed: Array, numbers: Array, a: Array, b: Array) -> Array:
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")
    return jax.vmap(lambda number: jax.random.beta(jax.random.fold_in(key, number), a, b))(numbers)


def draw_on_device(seed: int, numbers: Sequence[int], shapes: np.ndarray, batch: int) -> np.ndarray:
    """(numbers, n) beta draws. Each number has its own key, so the others in its call change no digit."""
    key, size = np.random.SeedSequence(seed).generate_state(2), max(1, min(batch, 2**21 // shapes.size))
    calls = (np.array(numbers[first : first + size], np.uint32) for first in range(0, len(numbers), size))
    return np.concatenate(
        [fetch(run_kernel(_draw, (), key, padded(own, size), *shapes))[: len(own)] for own in calls]
    )
