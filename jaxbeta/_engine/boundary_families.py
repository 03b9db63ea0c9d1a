"""The families for a response that reaches 0 or 1: a beta density inside, and a chance of each end."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array

from jaxbeta._engine.density import Response, RowTerms
from jaxbeta._engine.families.links import MEAN_LINKS
from jaxbeta._engine.families.special import log, log1p
from jaxbeta._engine.family import Beta, Family, Predictors, derivatives, predictor_pairs

# What `Response.y` holds at each end. Float32 would round some interior values to 0 or 1 themselves.
MARKS = {"zero": -1.0, "one": 2.0}
# Under separation a row's information vanishes. This much keeps the climb going until ℓ is at its supremum.
LEAST_INFORMATION = 1e-12
# A log chance that a step at the end of a climb lowers by this much is on its way to −∞.
STILL_FALLING = 1e-3


@dataclass(frozen=True)
class Chances(Family):
    """Which class a row falls in: one of the `ends` that occur in the data, or the interior."""

    ends: tuple[str, ...]

    @abstractmethod
    def log_chances(self, predictors: Predictors) -> list[Array]:
        """Of each end, and last of the interior. Each is concave in the predictors."""

    @abstractmethod
    def reads(self) -> tuple[int, ...]:
        """The places of its predictors among those of a whole model, which start with η and ν."""

    def log_density(self, predictors: Predictors, response: Response) -> Array:
        *at_ends, value = self.log_chances(predictors)
        for end, log_chance in zip(self.ends, at_ends, strict=True):
            value = jnp.where(response.y == MARKS[end], log_chance, value)
        return value

    def terms(self, predictors: Predictors, response: Response, quick: bool) -> RowTerms:
        llf, score, observed = derivatives(lambda at: self.log_density(at, response), predictors)
        pairs = zip(predictor_pairs(len(predictors)), observed, strict=True)
        information = tuple(each + LEAST_INFORMATION if a == b else each for (a, b), each in pairs)
        return RowTerms(llf, score, information, (jnp.zeros_like(llf),) * len(information))


@dataclass(frozen=True)
class Multinomial(Chances):
    """The inflated model's: a predictor for each end, which is its log odds against the interior."""

    def reads(self) -> tuple[int, ...]:
        return tuple(range(2, 2 + len(self.ends)))

    def log_chances(self, predictors: Predictors) -> list[Array]:
        odds = [*predictors, jnp.zeros_like(predictors[0])]
        peak = jax.lax.stop_gradient(reduce(jnp.maximum, odds))
        total = log(reduce(jnp.add, [jnp.exp(each - peak) for each in odds]))
        return [each - peak - total for each in odds]


@dataclass(frozen=True)
class Cutpoints(Chances):
    """The ordered model's (Kubinec, 2023): p₀ = expit(c₀ − η) and p₁ = expit(η − c₁)."""

    def reads(self) -> tuple[int, ...]:
        return (0, *range(2, 2 + len(self.ends)))

    def log_chances(self, predictors: Predictors) -> list[Array]:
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


CHANCES: dict[str, type[Multinomial] | type[Cutpoints]] = {"inflated": Multinomial, "ordered": Cutpoints}


@dataclass(frozen=True)
class BetaWithEnds(Family):
    """The predictors are η, ν, and one for each end."""

    beta: Beta
    chances: Chances

    def log_density(self, predictors: Predictors, response: Response) -> Array:
        inside, interior = _interior(response)
        # A gradient would pass through the beta's density even where that is not used.
        own = self.beta.log_density(tuple(jnp.where(inside, each, 0) for each in predictors[:2]), interior)
        return jnp.where(inside, own, 0) + self.chances.log_density(self._read(predictors), response)

    def terms(self, predictors: Predictors, response: Response, quick: bool) -> RowTerms:
        inside, interior = _interior(response)
        beta = self.beta.terms(predictors[:2], interior, quick)
        beta = jax.tree.map(lambda each: jnp.where(inside, each, 0), beta)
        chances = self.chances.terms(self._read(predictors), response, quick)
        count, reads = len(predictors), self.chances.reads()

        def added(of_beta: tuple, of_chances: tuple, keys: list, own_keys: list) -> tuple[Array, ...]:
            parts = [*zip(own_keys, (*of_beta, *of_chances), strict=True)]
            nothing = 0 * predictors[0]  # under vmap it has lanes, as the other entries do
            return tuple(reduce(jnp.add, [v for k, v in parts if k == key] or [nothing]) for key in keys)

        pairs = predictor_pairs(count)
        own_pairs = predictor_pairs(2) + [(reads[a], reads[b]) for a, b in predictor_pairs(len(reads))]
        return RowTerms(
            beta.llf + chances.llf,
            added(beta.score, chances.score, [*range(count)], [0, 1, *reads]),
            added(beta.expected, chances.expected, pairs, own_pairs),
            added(beta.surplus, (), pairs, predictor_pairs(2)),
            beta.log_sharpness,
        )

    def _read(self, predictors: Predictors) -> Predictors:
        return tuple(predictors[place] for place in self.chances.reads())


def _interior(response: Response) -> tuple[Array, Response]:
    inside = (response.y >= 0) & (response.y <= 1)
    return inside, response._replace(y=jnp.where(inside, response.y, 0.5))
