"""What a Monte Carlo study draws from, and what it asks of each draw."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxbeta._arguments import one_of
from jaxbeta._criteria import (
    CRITERIA,
    CV,
    SCHEMES,
    Criterion,
    Scheme,
    Sizes,
    distinct,
    find_criterion,
    find_scheme,
)
from jaxbeta._engine.families.distribution import INSIDE, BetaDistribution, draw_on_device
from jaxbeta._engine.families.ends import ends_of
from jaxbeta._engine.problem import Problem
from jaxbeta._engine.records import Records
from jaxbeta._errors import InputError
from jaxbeta._input.design import Design
from jaxbeta._measures import refuse_at_boundaries, survives_boundaries
from jaxbeta._model.estimate import problem_of
from jaxbeta._search.space import Space
from jaxbeta._search.two_step import Choice, Chooser, two_step

APPROACHES = (
    "joint",
    "dispersion_given_true_mean",
    "mean_given_true_dispersion",
    "mean_given_constant_dispersion",
    "two_step",
)
RNGS = ("numpy", "jax")
_MOST_DRAWS = 1000


def generator(seed: int, *stream: int) -> np.random.Generator:
    """Every replication has a stream of its own, so no draw depends on who makes it or when."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=stream))


def has_every_class(design: Design, y: np.ndarray, weights: np.ndarray) -> bool:
    """Whether new data have the zeros, the ones and the values between that the design's models need."""
    if design.classes is None:
        return True
    live = y[weights > 0]
    return ends_of(live) == design.classes.ends and len(np.unique(live[(live > 0) & (live < 1)])) > 1


@dataclass(frozen=True)
class Methods:
    """The ways of choosing that a study compares."""

    approaches: tuple[str, ...]
    criteria: tuple[Criterion, ...]
    schemes: tuple[Scheme, ...]

    @classmethod
    def check(cls, approaches: Any, criteria: Any, schemes: Any, sizes: Sizes) -> "Methods":
        """The user's `criteria` and `schemes` join the paper's."""
        wanted = {one_of("approach", name, APPROACHES) for name in _several("approaches", approaches)}
        if not wanted:
            raise InputError(f"approaches is empty. Choose from: {', '.join(APPROACHES)}.")
        given = [*map(find_scheme, [*SCHEMES, *_several("schemes", schemes)])]
        own = [*map(find_criterion, _several("criteria", criteria))]
        own += [criterion for scheme in given for criterion in (scheme.mean, scheme.dispersion)]
        if any(isinstance(criterion, CV) for criterion in own):
            raise InputError("A study cannot compare CV or LOO. Use guard=True, or select on study.data(i).")
        ready = {each.name: each._for(sizes) for each in distinct([*CRITERIA.values(), *own])}
        pairs = {name: Scheme(name, ready[first.name], ready[second.name]) for name, first, second in given}
        return cls(tuple(filter(wanted.__contains__, APPROACHES)), (*ready.values(),), (*pairs.values(),))

    def at_boundaries(self) -> "Methods":
        """Without those of the paper's that mean nothing if y reaches 0 or 1. The user's own are refused."""
        for criterion in self.criteria:
            if criterion.name not in CRITERIA:
                refuse_at_boundaries(criterion)
        for scheme in self.schemes:
            for criterion in () if scheme.name in SCHEMES else (scheme.mean, scheme.dispersion):
                refuse_at_boundaries(criterion)
        schemes = (
            each for each in self.schemes if all(map(survives_boundaries, (each.mean, each.dispersion)))
        )
        return Methods(self.approaches, (*filter(survives_boundaries, self.criteria),), (*schemes,))

    @property
    def entries(self) -> list[tuple[str, str]]:
        """Each approach with the name of each of its criteria or schemes."""
        return [
            (approach, each.name)
            for approach in self.approaches
            for each in (self.schemes if approach == "two_step" else self.criteria)
        ]


def _several(name: str, values: Any) -> list[Any]:
    if isinstance(values, str | Criterion) or callable(values):
        return [values]
    if not isinstance(values, Iterable):
        raise InputError(f"{name} must be a list, not {values!r}.")
    return list(values)


@dataclass(frozen=True, eq=False)
class Experiment:
    problem: Problem  # its response is a stand-in
    space: Space
    truth: np.ndarray  # (T,): the terms of the model that is drawn from
    distribution: BetaDistribution  # of each row, under that model
    seed: int
    methods: Methods
    guard: bool = False
    relative: bool = False  # weights
    design: Design | None = None  # if y reaches 0 or 1, since each response then needs a problem of its own
    rng: str = "numpy"

    def draw(self, replications: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The responses, and how many values of each had rounded to 0 or 1 and were moved just inside."""
        shapes = self.distribution.shapes
        if self.rng == "jax":
            y = draw_on_device(self.seed, replications, shapes, self.problem.batch)
        else:
            streams = [generator(self.seed, 1, number) for number in replications]
            y = np.array([rng.beta(*shapes) for rng in streams])
        y, rounded = y.clip(*INSIDE), (y <= 0) | (y >= 1)
        if self.design is not None:
            y = np.array([self._with_ends(own, rng) for own, rng in zip(y, streams, strict=True)])
        return y, (rounded & (y > 0) & (y < 1)).sum(1)

    def _with_ends(self, inside: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        assert self.design is not None
        for _ in range(_MOST_DRAWS):
            if has_every_class(self.design, y := self.distribution.inflate(inside, rng), self.design.weights):
                return y
        raise InputError(
            "The true model almost never gives one of 0, 1 and the values between. Use another truth."
        )

    def problem_for(self, replications: Sequence[int]) -> Problem:
        y = self.draw(replications)[0]
        if self.design is None:
            return self.problem.with_response(y)
        (only,) = y
        return problem_of(replace(self.design, y=only), self.problem.links)

    def choices(self, choose: Chooser) -> Choice:
        """(replications, entries, ...): for each of the methods' entries."""
        choices, methods = [], self.methods
        for approach in methods.approaches:
            if approach == "two_step":
                choices += [two_step(self.space, scheme[1:], choose) for scheme in methods.schemes]
            else:
                part = self.part(approach)
                choices += [choose(approach, part, criterion) for criterion in methods.criteria]
        return Choice(*(np.stack(each, axis=1) for each in zip(*choices, strict=True)))

    def part(self, approach: str) -> Space:
        """The models that an approach chooses from; for two-step selection, in its first step."""
        if approach == "joint":
            return self.space
        if approach == "dispersion_given_true_mean":
            return self.space.fixing(0, self.truth)
        held = self.truth if approach == "mean_given_true_dispersion" else self.space.kept
        return self.space.fixing(1, held)


@dataclass
class Outcomes(Records):
    """What each replication chose."""

    terms: np.ndarray  # (replications, entries, T)
    made: np.ndarray  # (replications, entries): False where no model was converged and admissible
    n_fitted: np.ndarray  # (replications,)
    n_failed: np.ndarray
