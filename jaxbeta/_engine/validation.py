"""What fitted models earn on rows that they have not seen. Neither figure can exceed a model's highest ℓ."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxbeta._engine.boundary_families import STILL_FALLING, BetaWithEnds
from jaxbeta._engine.climb import Folding
from jaxbeta._engine.columns import Columns, batches, distinct_rows
from jaxbeta._engine.fits import Fits
from jaxbeta._engine.passes import climb_pass, one_step_pass
from jaxbeta._engine.problem import Problem
from jaxbeta._engine.unbounded import Span

_NEARLY_ONE = 1 - 1e-6  # as a leverage
_LOWEST = -1e15  # stands for −∞, so that losses stay comparable


def one_observation(weights: np.ndarray, whole_rows: bool) -> np.ndarray:
    """The weight that a row loses when it is left out."""
    return weights if whole_rows else np.minimum(weights, 1)


@dataclass(frozen=True, eq=False)
class Validation(ABC):
    problem: Problem
    left_out: np.ndarray  # (n,): how much of its weight a row loses when it is left out

    def _leverages(self, side: Columns) -> np.ndarray:
        return side.leverages * np.minimum(self.left_out, side.weights)

    @cached_property
    def _at_risk(self) -> list[tuple[int, np.ndarray, Span]]:
        """Submodels, with the rows that their columns may single out."""
        found = []
        for place, side in enumerate(self.problem.sides):
            if len(rows := np.flatnonzero(self._leverages(side) > _NEARLY_ONE)):
                live = np.flatnonzero(side.weights)
                found.append((place, rows, Span(side.values[live], live[:, None] == rows)))
        return found

    def alone(self, masks: np.ndarray) -> np.ndarray:
        """(models, n): the rows that have a coefficient to themselves, such as the only one at some level."""
        alone = np.zeros((len(masks), len(self.left_out)), bool)
        for place, rows, span in self._at_risk:
            alone[:, rows] |= span.reproduces(self.problem.by_side(masks)[place])
        return alone

    @abstractmethod
    def values(self, problem: Problem, fits: Fits) -> tuple[np.ndarray, float]:
        """One for each converged fit of `problem`, which has this one's covariates, and the work done."""


class Guard(Validation):
    """ℓ_LOO + k, by one step. A row that is alone cannot be left out, and counts as it is fitted."""

    def values(self, problem: Problem, fits: Fits) -> tuple[np.ndarray, float]:
        values, work = np.empty(len(fits)), 0.0
        for part in batches(len(fits), len(self.left_out)):
            patterns, inverse = distinct_rows(self.alone(fits.masks[part]))
            for number, alone in enumerate(patterns):
                own = part.start + np.flatnonzero(inverse == number)
                values[own], spent = one_step_pass(problem, fits[own], self.left_out * ~alone)
                work += spent
        return np.fmax(values + fits.masks.sum(1), _LOWEST), work


@dataclass(frozen=True, eq=False)
class Folds(Validation):
    """The log density of each fold under an exact refit without it; −∞ if one fails or loses rank."""

    numbers: np.ndarray  # (n,): each row's fold

    @cached_property
    def _folds(self) -> np.ndarray:
        return np.unique(self.numbers[self.problem.weights > 0])

    @property
    def count(self) -> int:
        return len(self._folds)

    @cached_property
    def _without_folds(self) -> list[tuple[int, Columns]]:
        """The sides that may lose rank without a fold of several rows."""
        several, found = np.bincount(self.numbers) > 1, []
        for place, side in enumerate(self.problem.sides):
            for fold in np.flatnonzero(
                several & (np.bincount(self.numbers, self._leverages(side)) > _NEARLY_ONE)
            ):
                weights = np.where(self.numbers == fold, 0, side.weights)
                # Rows that are out copy one that is in, so that they set no scale.
                values = side.values[np.where(weights > 0, np.arange(len(weights)), weights.argmax())]
                found.append((place, Columns(values, weights + (not weights.any()), side.intercept)))
        return found

    def values(self, problem: Problem, fits: Fits) -> tuple[np.ndarray, float]:
        values, work, count = np.full(len(fits), -np.inf), 0.0, len(self._folds)
        for part in batches(len(fits), max(len(self.numbers), count * problem.width)):
            masks = fits.masks[part]
            deficient = self.alone(masks).any(1)
            for place, columns in self._without_folds:
                deficient |= columns.rank_deficient(problem.by_side(masks)[place])
            own = part.start + np.flatnonzero(~deficient)
            jobs, folds = fits[own.repeat(count)], np.tile(self._folds, len(own))
            folding = Folding(self.numbers, self.left_out)
            refits = climb_pass(problem, jobs.masks, folds, jobs.params, close=True, folding=folding)
            held_out = np.fmax(refits.misfit[:, 0], _LOWEST)
            if isinstance(problem.family, BetaWithEnds):
                # A refit that is separated may give a held-out row no chance. Each further step shows that.
                again = climb_pass(problem, jobs.masks, folds, refits.params, close=True, folding=folding)
                held_out[again.misfit[:, 0] < held_out - STILL_FALLING] = -np.inf
                work += again.work.sum()
            values[own] = np.where(refits.converged, held_out, -np.inf).reshape(-1, count).sum(1)
            work += refits.work.sum()
        return values, work
