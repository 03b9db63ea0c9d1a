"""The distribution over models that is sampled, and a weighted sample of it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxbeta._engine.fits import Fits
from jaxbeta._engine.problem import Problem
from jaxbeta._engine.records import Records
from jaxbeta._search.space import Space


@dataclass(frozen=True, eq=False)
class Target:
    """A model's log weight is its log evidence, or else its ℓ, plus a function of its `Space.sizes`.

    `grid` lists, for each submodel, the scales of the prior that are averaged over with equal weight.
    """

    problem: Problem
    space: Space
    of_sizes: Callable[[np.ndarray], np.ndarray]  # NaN or −∞ for a size that has no weight
    by_evidence: bool
    grid: tuple[np.ndarray, ...] = ()

    def log_weights(self, fits: Fits) -> np.ndarray:
        fitted = fits.log_evidence if self.by_evidence else np.where(fits.converged, fits.llf, np.nan)
        return np.fmax(fitted + self.of_sizes(self.space.sizes(self.space.terms(fits.masks))), -np.inf)

    @cached_property
    def grid_shape(self) -> np.ndarray:
        return np.array([len(each) for each in self.grid], int)

    def scales(self, levels: np.ndarray) -> np.ndarray | None:
        """(..., predictors), at these places (..., submodels) in the grid. None if there is none."""
        if not self.grid:
            return None
        # Both ends of an inflated model have the boundary's, and cutpoints have no slopes to use theirs.
        sides = np.arange(len(self.problem.sides)).clip(max=len(self.grid) - 1)
        return np.stack([self.grid[side][levels[..., side]] for side in sides], -1)

    def precisions(self, levels: np.ndarray) -> np.ndarray:
        """(models, K): τ at these places in the grid."""
        if (scales := self.scales(levels)) is None:
            return np.tile(self.problem.precisions, (len(levels), 1))
        return self.problem.precisions_at(scales)


@dataclass
class Models(Records):
    """Fitted models, each at its own place in the grid of scales."""

    masks: np.ndarray
    params: np.ndarray
    levels: np.ndarray  # (models, submodels)
    log_weights: np.ndarray  # under the target


@dataclass(frozen=True)
class Sample:
    models: Models
    weights: np.ndarray  # which sum to 1
    n_fitted: int
    n_failed: int
    finished: bool  # no time limit or Ctrl-C cut it short
    n_chains: int  # 0 if the models were enumerated
    errors: np.ndarray  # (K,): the Monte Carlo error of each column's inclusion probability

    @property
    def inclusion(self) -> np.ndarray:
        """(K,): the summed weight of the models that have each column."""
        return (self.weights @ self.models.masks).clip(max=1)


def relative_weights(log_weights: np.ndarray) -> np.ndarray:
    relative = np.exp(log_weights - log_weights.max())
    return relative / relative.sum()
