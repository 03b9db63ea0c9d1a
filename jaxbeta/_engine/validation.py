"""What fitted models earn on rows that they have not seen. Neither figure can exceed a model's highest ℓ."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxbeta._engine.columns import Columns, batches
from jaxbeta._engine.fits import Fits
from jaxbeta._engine.leave_one_out import one_step, refit_without
from jaxbeta._engine.optimize.launch import Folding
from jaxbeta._engine.problem import Problem
from jaxbeta._engine.screen import Span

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

    @property
    def _unheld_sides(self) -> list[Columns]:
        """Those whose slopes need rows to determine them. A prior does that too."""
        return [] if self.problem.prior else self.problem.sides

    @cached_property
    def _at_risk(self) -> list[tuple[int, np.ndarray, Span]]:
        """Submodels, with the rows that their columns may single out."""
        found = []
        for place, side in enumerate(self._unheld_sides):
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

    @property
    @abstractmethod
    def cost(self) -> float:
        """Of one model, roughly."""

    @abstractmethod
    def values(self, problem: Problem, fits: Fits) -> np.ndarray:
        """One for each converged fit of `problem`, which has this one's covariates."""


class Guard(Validation):
    """ℓ_LOO + k, by one step. A row that is alone cannot be left out, and counts as it is fitted."""

    @property
    def cost(self) -> float:
        return 2 * self.problem.evaluation_cost()

    def values(self, problem: Problem, fits: Fits) -> np.ndarray:
        values = np.empty(len(fits))
        for part in batches(len(fits), problem.n_rows * problem.width):
            densities = one_step(problem, fits[part], self.left_out * ~self.alone(fits.masks[part])).left_out
            values[part] = densities.clip(_LOWEST) @ problem.weights
        return np.fmax(values + fits.masks.sum(1), _LOWEST)


@dataclass(frozen=True, eq=False)
class Folds(Validation):
    """The log density of each fold under an exact refit without it; −∞ if one fails or loses rank."""

    numbers: np.ndarray  # (n,): each row's fold

    @cached_property
    def _folds(self) -> np.ndarray:
        return np.unique(self.numbers[self.problem.weights > 0])

    @property
    def cost(self) -> float:
        return 3 * len(self._folds) * self.problem.evaluation_cost()

    @cached_property
    def _without_folds(self) -> list[tuple[int, Columns]]:
        """The sides that may lose rank without a fold of several rows."""
        several, found = np.bincount(self.numbers) > 1, []
        for place, side in enumerate(self._unheld_sides):
            for fold in np.flatnonzero(
                several & (np.bincount(self.numbers, self._leverages(side)) > _NEARLY_ONE)
            ):
                weights = np.where(self.numbers == fold, 0, side.weights)
                # Rows that are out copy one that is in, so that they set no scale.
                values = side.values[np.where(weights > 0, np.arange(len(weights)), weights.argmax())]
                found.append((place, Columns(values, weights + (not weights.any()), side.intercept)))
        return found

    def values(self, problem: Problem, fits: Fits) -> np.ndarray:
        values, count = np.full(len(fits), -np.inf), len(self._folds)
        for part in batches(len(fits), len(self.numbers) * problem.width):
            masks = fits.masks[part]
            deficient = self.alone(masks).any(1)
            for place, columns in self._without_folds:
                deficient |= columns.rank_deficient(problem.by_side(masks)[place])
            own = part.start + np.flatnonzero(~deficient)
            folding = Folding(self.numbers, self.left_out, np.tile(self._folds, len(own)))
            held_out = refit_without(problem, fits[own.repeat(count)], folding)[1]
            held_out = np.where(np.isfinite(held_out), held_out.clip(_LOWEST), -np.inf)
            values[own] = held_out.reshape(-1, count).sum(1)
        return values
