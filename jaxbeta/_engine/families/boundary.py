"""The families for a response that reaches 0 or 1: a beta density inside, and a probability of each end."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta._engine.families.base import Family, Part, Predictors, RowTerms, differentiate, predictor_pairs
from jaxbeta._engine.families.beta import Beta, Response
from jaxbeta._engine.families.distribution import BetaDistribution
from jaxbeta._engine.families.ends import ENDS
from jaxbeta._engine.families.links import MEAN_LINKS, Links, find_links
from jaxbeta._engine.families.rowwise import over_rows, rowwise
from jaxbeta._engine.families.special import log, log1p

# Under separation a row's information vanishes. This much lets Newton's method go on to the supremum of ℓ.
_LEAST_INFORMATION = 1e-12


class LogProbabilities(NamedTuple):
    """Of each end and then of the interior, with derivatives in the predictors that the classes read."""

    value: Any  # (classes, ...)
    score: Any  # (classes, predictors, ...)
    observed: Any  # (classes, pairs, ...)


@dataclass(frozen=True)
class Classes(Family):
    """Which class a row falls in: one of the `ends` that occur in the data, or the interior."""

    ends: tuple[str, ...]
    links = find_links("logit", "logit")
    concave = True

    @abstractmethod
    def log_probabilities(self, predictors: Predictors) -> list[Array]:
        """Of each end, and last of the interior."""

    @abstractmethod
    def reads(self) -> tuple[int, ...]:
        """The places of its predictors among those of a whole model, which start with η and ν."""

    @abstractmethod
    def intercepts(self, shares: np.ndarray, eta: float) -> np.ndarray:
        """Those that give the ends these shares of the rows, where the mean's predictor is `eta`."""

    def log_density(self, predictors: Predictors, response: Array) -> Array:
        return self.of_own_class(response, self.log_probabilities(predictors))

    def derivatives(self, predictors: Predictors, response: Array) -> RowTerms:
        llf, score, observed = differentiate(lambda at: self.log_density(at, response), predictors)
        return RowTerms(llf, score, _definite(observed), (jnp.zeros_like(llf),) * len(observed))

    def distribution(self, predictors: Predictors) -> BetaDistribution:
        raise NotImplementedError("The classes are only a part of a response's distribution.")

    def prepare(self, y: np.ndarray) -> np.ndarray:
        """An interior row becomes ½, since float32 would round some to 0 or 1."""
        return np.where(_inside(y), 0.5, y)

    def initial(self, y: np.ndarray, weights: np.ndarray, eta: float = 0.0) -> np.ndarray:
        shares = np.array([weights @ (y[0] == ENDS.index(end)) for end in self.ends]) / weights.sum()
        return self.intercepts(shares, eta)[None]

    def working_response(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        low, high = np.quantile(y[_inside(y) & (weights > 0)], [0.25, 0.75])
        return np.select([y == 0, y == 1], [low, high], y)

    def of_own_class(self, y: Any, by_class: Any) -> Any:
        """From a value for each end and for the interior, to that of the class of y. In NumPy or in JAX."""
        *at_ends, value = by_class
        for end, own in zip(self.ends, at_ends, strict=True):
            value = value.__array_namespace__().where(y == ENDS.index(end), own, value)
        return value

    def by_class(self, predictors: Predictors) -> LogProbabilities:
        """In NumPy. `predictors` are all of a model's, η and ν first."""
        return over_rows(_by_class, self, [predictors[place] for place in self.reads()])


def _by_class(classes: Classes, predictors: Predictors) -> LogProbabilities:
    def of_class(number: int) -> tuple:
        return differentiate(lambda at: classes.log_probabilities(at)[number], predictors)

    return LogProbabilities(*map(jnp.array, zip(*map(of_class, range(len(classes.ends) + 1)), strict=True)))


@dataclass(frozen=True)
class Multinomial(Classes):
    """The inflated model's: a predictor for each end, which is its log odds against the interior."""

    def reads(self) -> tuple[int, ...]:
        return tuple(range(2, 2 + len(self.ends)))

    def log_probabilities(self, predictors: Predictors) -> list[Array]:
        odds = [*predictors, jnp.zeros_like(predictors[0])]
        peak = jax.lax.stop_gradient(reduce(jnp.maximum, odds))
        total = log(reduce(jnp.add, [jnp.exp(each - peak) for each in odds]))
        return [each - peak - total for each in odds]

    def intercepts(self, shares: np.ndarray, eta: float) -> np.ndarray:
        return np.log(shares / (1 - shares.sum()))


@dataclass(frozen=True)
class Cutpoints(Classes):
    """The ordered model's (Kubinec, 2023): p₀ = expit(c₀ − η) and p₁ = expit(η − c₁)."""

    def reads(self) -> tuple[int, ...]:
        return (0, *range(2, 2 + len(self.ends)))

    def log_probabilities(self, predictors: Predictors) -> list[Array]:
        eta, *cutpoints = predictors
        pairs = [
            MEAN_LINKS["logit"].log_pair(cutpoint - eta if end == "zero" else eta - cutpoint)
            for end, cutpoint in zip(self.ends, cutpoints, strict=True)
        ]
        # 1 − p₀ − p₁ = (1 − p₀)(1 − p₁)(1 − exp(c₀ − c₁)), in which nothing cancels.
        interior = reduce(jnp.add, [rest for _, rest in pairs])
        if len(cutpoints) == 2:
            interior += log1p(-jnp.exp(cutpoints[0] - cutpoints[1]))
        return [*(own for own, _ in pairs), interior]

    def intercepts(self, shares: np.ndarray, eta: float) -> np.ndarray:
        return eta + np.where(np.array(self.ends) == "zero", 1, -1) * np.log(shares / (1 - shares))


CLASSES: dict[str, type[Multinomial] | type[Cutpoints]] = {"inflated": Multinomial, "ordered": Cutpoints}


@dataclass(frozen=True)
class BoundaryBeta(Family):
    """The predictors are η, ν, and one for each end. It takes one response at a time."""

    links: Links
    classes: Classes

    def log_density(self, predictors: Predictors, response: tuple[Response, Array]) -> Array:
        return self.derivatives(predictors, response).llf

    def derivatives(self, predictors: Predictors, response: tuple[Response, Array]) -> RowTerms:
        beta = Beta(self.links).derivatives(predictors[:2], response[0])
        beta = jax.tree.map(lambda each: jnp.where(response[1] == 0.5, each, 0), beta)
        reads = self.classes.reads()
        classes = self.classes.derivatives([predictors[place] for place in reads], response[1])
        parts = [*zip((0, 1, *reads), (*beta.score, *classes.score), strict=True)]
        return RowTerms(
            beta.llf + classes.llf,
            tuple(reduce(jnp.add, [v for k, v in parts if k == key]) for key in range(len(predictors))),
            self._information(beta.expected, classes.expected),
            self._information(beta.excess, classes.excess),
            beta.concentration,
        )

    def expected_information(self, predictors: Predictors, response: tuple[Response, Array]) -> tuple:
        logs = _by_class(self.classes, [predictors[place] for place in self.classes.reads()])
        shares, beta = jnp.exp(logs.value), Beta(self.links).expected_information(predictors[:2], response[0])
        # The inflated model is two fits, and the beta's takes its rows as given.
        share = shares[-1] if 0 in self.classes.reads() else response[1] == 0.5
        beta = tuple(jnp.where(share > 0, share * each, 0) for each in beta)
        return self._information(beta, _definite(tuple((shares[:, None] * logs.observed).sum(0))))

    def _information(self, of_beta: tuple, of_classes: tuple) -> tuple[Array, ...]:
        """The sum of the two, for each pair of all the predictors."""
        reads = self.classes.reads()
        keys = predictor_pairs(2) + [(reads[a], reads[b]) for a, b in predictor_pairs(len(reads))]
        parts = [*zip(keys, (*of_beta, *of_classes), strict=True)]
        return tuple(
            reduce(jnp.add, [v for k, v in parts if k == key] or [jnp.zeros_like(of_beta[0])])
            for key in predictor_pairs(2 + len(self.classes.ends))
        )

    def distribution(self, predictors: Predictors) -> BetaDistribution:
        logs = self.classes.by_class(predictors).value
        every = np.stack([logs[-1] - np.inf] * 3)  # an end that does not occur has no probability
        every[[*map(ENDS.index, self.classes.ends), 2]] = logs
        return BetaDistribution(*rowwise(self, predictors)[:3], every)

    def prepare(self, y: np.ndarray) -> tuple[Response, np.ndarray]:
        return Beta(self.links).prepare(np.where(_inside(y), y, 0.5)), self.classes.prepare(y)

    def working_response(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self.classes.working_response(y, weights)

    def initial(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        beta = super().initial(y, weights)
        return np.hstack([beta, self.classes.initial(y, weights, beta[0, 0])])

    def informing(self, y: np.ndarray, predictor: int) -> np.ndarray:
        return _inside(y) | (predictor in self.classes.reads())

    def parts(self, y: np.ndarray) -> tuple[Part, ...]:
        if 0 in self.classes.reads():
            return ()
        return Part(Beta(self.links), slice(2), _inside(y)), Part(self.classes, slice(2, None), slice(None))


def family_of(links: Links, classes: Classes | None) -> Beta | BoundaryBeta:
    return Beta(links) if classes is None else BoundaryBeta(links, classes)


def _inside(y: np.ndarray) -> np.ndarray:
    return (y > 0) & (y < 1)


def _definite(information: tuple[Array, ...]) -> tuple[Array, ...]:
    pairs = zip(predictor_pairs(int((2 * len(information)) ** 0.5)), information, strict=True)
    return tuple(each + _LEAST_INFORMATION if a == b else each for (a, b), each in pairs)
