"""How the data of each replication arise."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxbeta._engine.devices import current_device, largest_batch
from jaxbeta._engine.families.base import Predictors
from jaxbeta._engine.families.beta import Beta
from jaxbeta._engine.families.boundary import BoundaryBeta
from jaxbeta._engine.families.distribution import INSIDE, BetaDistribution, draw_on_device
from jaxbeta._engine.families.ends import ends_of
from jaxbeta._errors import InputError
from jaxbeta._run.identity import digest
from jaxbeta._study.departures import HeavyTails, Outliers, find_departure
from jaxbeta._user_function import UserFunction

RNGS = ("numpy", "jax")
_MOST_DRAWS = 1000
_RESPONSE_STREAM, _COVARIATE_STREAM = 1, 4

Matrices = tuple[np.ndarray, np.ndarray]  # X and Z


def generator(seed: int, *stream: int) -> np.random.Generator:
    """Every replication has a stream of its own, so no draw depends on who makes it or when."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=stream))


def has_classes(y: np.ndarray, ends: tuple[str, ...]) -> bool:
    """Whether it reaches just these ends, and varies between them."""
    return ends_of(y) == ends and len(np.unique(y[(y > 0) & (y < 1)])) > 1


def true_distribution(family: Beta | BoundaryBeta, predictors: Predictors) -> BetaDistribution:
    of = family.distribution(predictors)
    if not (np.abs(np.array([of.log_mu, of.log_rest]) + of.log_phi) < 690).all():
        raise InputError(
            "In some rows the true mean or dispersion rounds to 0 or 1. Use smaller coefficients."
        )
    return of


def draw_function(draw: Any) -> UserFunction | None:
    usage = "It must take a NumPy Generator and the arrays mu and phi, and return a response for each row."
    return None if (draw := find_departure("draw", draw)) is None else UserFunction(draw, "draw", usage)


@dataclass(frozen=True, eq=False)
class TrueModel:
    """A regression whose coefficients are given."""

    family: Beta | BoundaryBeta = field(compare=False)
    coefficients: tuple[np.ndarray, ...]  # of X, of Z, and for each end of the first columns of X

    def distribution(self, X: np.ndarray, Z: np.ndarray) -> BetaDistribution:
        beta, gamma, *ends = self.coefficients
        return true_distribution(
            self.family, (X @ beta, Z @ gamma, *(X[:, : len(each)] @ each for each in ends))
        )

    def checked(self, X: np.ndarray, Z: np.ndarray, n: int, whose: str = "") -> Matrices:
        for name, matrix, symbol, own in zip(
            "XZ", (X, Z), ("beta", "gamma"), self.coefficients, strict=False
        ):
            if matrix.shape != (n, len(own)):
                raise InputError(
                    f"{name}{whose} has shape {matrix.shape}, but needs n = {n} rows and a column for each "
                    f"of the {len(own)} entries of {symbol}, the intercept included."
                )
            if (matrix[:, 0] != 1).any():
                raise InputError(
                    f"The first column of {name}{whose} must be the intercept. Put a column of ones first."
                )
        return X, Z


@dataclass(frozen=True, eq=False)
class RandomCovariates:
    function: UserFunction = field(compare=False)
    n: int
    model: TrueModel

    def draw(self, seed: int, number: int) -> Matrices:
        returned = self.function(generator(seed, _COVARIATE_STREAM, number), self.n)
        pair = returned if isinstance(returned, tuple | list) and len(returned) == 2 else (returned, returned)
        X, Z = map(self.function.numbers, pair)
        if not (np.isfinite(X).all() and np.isfinite(Z).all()):
            raise self.function.error(f"gave missing or infinite values in replication {number}")
        return self.model.checked(X, Z, self.n, " from covariates")


class Sample(NamedTuple):
    """The data of some replications that share their covariates."""

    y: np.ndarray  # (replications, n)
    n_clipped: np.ndarray  # (replications,): values that had rounded to 0 or 1, and were moved inside
    distribution: BetaDistribution  # the true model's
    matrices: Matrices | None  # if they were drawn


@dataclass(frozen=True, eq=False)
class Process:
    """A checkpoint knows the user's functions by the data that they give, and so does not compare them."""

    seed: int
    distribution: BetaDistribution | None  # of each row under the true model, if the covariates are fixed
    ends: tuple[str, ...] = ()  # to which the true model gives a chance
    boundary: str = "error"  # what becomes of the zeros and ones of `draw`
    rng: str = "numpy"
    draw: UserFunction | None = field(default=None, compare=False)
    covariates: RandomCovariates | None = None

    @property
    def has_user_code(self) -> bool:
        return self.draw is not None or self.covariates is not None

    def sample(self, numbers: Sequence[int]) -> Sample:
        """With random covariates, it takes one replication at a time."""
        of, matrices = self.distribution, None
        if self.covariates is not None:
            (only,) = numbers
            matrices = self.covariates.draw(self.seed, only)
            of = self.covariates.model.distribution(*matrices)
        assert of is not None
        if self.rng == "jax":
            y = draw_on_device(self.seed, numbers, of.shapes, largest_batch(current_device(), 1))
            return Sample(y.clip(*INSIDE), ((y <= 0) | (y >= 1)).sum(1), of, None)
        shapes, streams = of.shapes, [generator(self.seed, _RESPONSE_STREAM, number) for number in numbers]
        if self.draw is None:
            y = np.array([rng.beta(*shapes) for rng in streams])
        else:
            mu, phi = np.exp([of.log_mu, of.log_phi])
            y = np.array(
                [self.draw.numbers(self.draw(rng, mu.copy(), phi.copy()), mu.shape) for rng in streams]
            )
        rounded = np.zeros(y.shape, bool)
        # Our own draws reach 0 and 1 by rounding only. A user's may mean them.
        if self.draw is None or isinstance(self.draw.function, Outliers | HeavyTails):
            y, rounded = y.clip(*INSIDE), (y <= 0) | (y >= 1)
        if self.draw is not None:
            for number, own in zip(numbers, y, strict=True):
                self._refuse_unfit(number, own)
        if self.ends:
            y = np.array([self._with_ends(of, own, rng) for own, rng in zip(y, streams, strict=True)])
        inside = (y > 0) & (y < 1)
        return Sample(y, (~inside if self.boundary == "squeeze" else rounded & inside).sum(1), of, matrices)

    def _refuse_unfit(self, number: int, y: np.ndarray) -> None:
        inside = (y > 0) & (y < 1)
        if not (valid := (y >= 0) & (y <= 1)).all():
            fault = (
                f"{y[~valid][0]:g}, where a response must be a number between 0 and 1. Correct the function"
            )
        elif self.boundary == "error" and not inside.all():
            fault = (
                f"exactly {y[~inside][0]:g}, where the beta density is not defined. Pass "
                'boundary="inflated", "ordered" or "squeeze", or clip the draws if they only round to that'
            )
        elif not inside.any() or np.ptp(y[inside]) == 0:
            fault = (
                "no two different values between 0 and 1, which a beta regression needs. Correct the function"
            )
        else:
            return
        raise InputError(f"In replication {number}, draw gave {fault}.")

    def _with_ends(self, of: BetaDistribution, inside: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        for _ in range(_MOST_DRAWS):
            if has_classes(y := of.inflate(inside, rng), self.ends):
                return y
        raise InputError(
            "The true model almost never gives just the zeros, the ones and the values between that it "
            "needs. Use another truth."
        )

    def fingerprints(self, sample: Sample) -> np.ndarray:
        """A number for each replication, by which its data are known again. Without user code it is 0."""
        if not self.has_user_code:
            return np.zeros(len(sample.y), np.uint32)
        return np.array([int(digest([y, *(sample.matrices or ())])[:8], 16) for y in sample.y], np.uint32)

    def redraw(self, number: int, fingerprint: int) -> Sample:
        """A replication's data, as they were."""
        if self.fingerprints(sample := self.sample([number]))[0] != fingerprint:
            raise InputError(
                f"Replication {number} has other data than it had before, so draw or covariates has changed, "
                "or takes random numbers from elsewhere than its rng. Use rng alone, and after a change run "
                "the study afresh, with a new checkpoint."
            )
        return sample
