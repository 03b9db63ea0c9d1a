"""What a Monte Carlo study draws from, and what it asks of each draw."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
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
from jaxbeta._engine.problem import Problem
from jaxbeta._engine.records import Records
from jaxbeta._errors import InputError
from jaxbeta._input.response import squeeze
from jaxbeta._measures import refuse_at_boundaries, survives_boundaries
from jaxbeta._search.space import Space
from jaxbeta._search.two_step import Choice, Chooser, two_step
from jaxbeta._study.layout import AllSubsets, OfDesign
from jaxbeta._study.process import Process, Sample

APPROACHES = (
    "joint",
    "dispersion_given_true_mean",
    "mean_given_true_dispersion",
    "mean_given_constant_dispersion",
    "two_step",
)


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

    def name_of(self, wanted: Any) -> str:
        """The name here of a criterion or a scheme, given by name or as an object."""
        names = list(dict.fromkeys(name for _, name in self.entries))
        parts = wanted if isinstance(wanted, tuple | list) else [wanted]
        name = ",".join(str(getattr(each, "name", each)) for each in parts)
        if name not in names:
            with suppress(InputError):
                name = find_scheme(wanted).name
        return one_of("criterion or scheme of this study", name, names)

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
    process: Process
    methods: Methods
    guard: bool = False
    relative: bool = False  # weights
    # If each replication needs a problem of its own. All that it holds is known from the other fields.
    layout: AllSubsets | OfDesign | None = field(default=None, compare=False)

    def groups(self, numbers: range, most: int) -> list[range]:
        """The replications that can be fitted together."""
        size = most if self.layout is None else 1
        return [numbers[first : first + size] for first in range(0, len(numbers), size)]

    def on(self, sample: Sample) -> "Experiment":
        """With the problem and the space of these data."""
        y = sample.y
        if self.process.boundary == "squeeze":
            y = np.where(((y == 0) | (y == 1)).any(1, keepdims=True), squeeze(y, self.problem.nobs), y)
        if self.layout is None:
            return replace(self, problem=self.problem.with_response(y))
        (only,) = y
        problem, space = self.layout.candidates(only, sample.matrices)
        return replace(self, problem=problem, space=space)

    @property
    def nothing(self) -> "Scored":
        """The outcomes of no replication."""
        entries, each = np.zeros((0, len(self.methods.entries))), np.zeros(0, int)
        terms = np.zeros((*entries.shape, len(self.truth)), bool)
        return Scored(
            terms, entries > 0, each, each, entries.astype(np.int16), entries, each, each.astype(np.uint32)
        )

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


@dataclass
class Scored(Outcomes):
    """And how good that was."""

    k: np.ndarray  # (replications, entries): the model's coefficients
    risk: np.ndarray  # (replications, entries): the mean squared error of its μ, or NaN if none was chosen
    n_clipped: np.ndarray  # (replications,)
    fingerprint: np.ndarray  # (replications,): of the data
