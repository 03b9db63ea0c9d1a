"""Metropolis–Hastings over models and the prior's scales, for a group of chains that share each batch.

A proposed model is fitted, so the chains follow the true weights however rough the proposal is.
"""

from dataclasses import dataclass

import numpy as np

from jaxbeta._engine.fits import Fits
from jaxbeta._engine.optimize import dispatch
from jaxbeta._engine.optimize.quadratics import Quadratics
from jaxbeta._engine.optimize.solve import Accuracy, has_no_maximum
from jaxbeta._engine.optimize.starts import precision_shifts, starts_from
from jaxbeta._search.sampling.proposals import Proposal
from jaxbeta._search.sampling.settings import SAMPLER
from jaxbeta._search.sampling.target import Models, Target
from jaxbeta._search.settings import SEARCH


@dataclass
class Chains:
    """Its methods move the chains in place."""

    now: Models
    quadratics: Quadratics  # about the models of `now`
    n_fitted: int = 0
    n_failed: int = 0

    @classmethod
    def start(cls, target: Target, masks: np.ndarray, levels: np.ndarray, fallback: Models) -> "Chains":
        """A chain whose first model has no weight starts from the one model of `fallback`."""
        models = _fit(target, masks, np.full(masks.shape, np.nan), levels)
        failed = np.flatnonzero(models.log_weights == -np.inf)
        models[failed] = fallback[0 * failed]
        return cls(models, _approximate(target, models), len(masks), len(failed))

    def copy(self) -> "Chains":
        return Chains(self.now.copy(), self.quadratics.copy(), self.n_fitted, self.n_failed)

    def move_terms(self, target: Target, block: np.ndarray, rng: np.random.Generator) -> None:
        space, now, each = target.space, self.now, np.arange(len(self.now))
        proposal = Proposal(target, block, space.terms(now.masks), now.levels)
        forward, present = (
            proposal.probabilities(each, self.quadratics),
            proposal.subset_of(space.terms(now.masks)),
        )
        drawn = (forward.cumsum(1) >= (1 - rng.random((len(now), 1))) * (1 - 1e-12)).argmax(1)
        chains = np.flatnonzero(drawn != present)
        masks = space.masks(proposal.terms_of(drawn))[chains]
        new = self._tried(target, masks, self._starts(target, chains, masks), now.levels[chains])
        usable = new.log_weights > -np.inf
        if not len(chains := chains[usable]):
            return
        quadratics = _approximate(target, new := new[usable])
        back = proposal.probabilities(chains, quadratics)[np.arange(len(chains)), present[chains]]
        odds = new.log_weights - now.log_weights[chains] + np.log(back / forward[chains, drawn[chains]])
        taken = odds > -rng.exponential(size=len(chains))
        now[chains[taken]], self.quadratics[chains[taken]] = new[taken], quadratics[taken]

    def move_scales(self, target: Target, rng: np.random.Generator) -> None:
        """One submodel's scale goes a place or two up or down the grid."""
        now, count = self.now, len(self.now)
        levels, sides = now.levels.copy(), rng.choice(np.flatnonzero(target.grid_shape > 1), count)
        levels[np.arange(count), sides] += rng.choice([-2, -1, -1, 1, 1, 2], count)
        chains = np.flatnonzero(((levels >= 0) & (levels < target.grid_shape)).all(1))
        new = self._tried(target, now.masks[chains], now.params[chains], levels[chains])
        taken = new.log_weights - now.log_weights[chains] > -rng.exponential(size=len(chains))
        if taken.any():
            now[chains[taken]], self.quadratics[chains[taken]] = new[taken], _approximate(target, new[taken])

    def _starts(self, target: Target, chains: np.ndarray, masks: np.ndarray) -> np.ndarray:
        """Where the approximation has its maximum or, if that is far off, the present predictors."""
        problem, origins = target.problem, self.now.params[chains]
        starts = self.quadratics.change(chains, masks ^ self.now.masks[chains])[1]
        if (far := precision_shifts(problem, starts - origins) > 4 * SEARCH.trust_region).any():
            starts[far] = starts_from(problem, masks[far], np.zeros(far.sum(), int), origins[far])
        return starts

    def _tried(self, target: Target, masks: np.ndarray, starts: np.ndarray, levels: np.ndarray) -> Models:
        models = _fit(target, masks, starts, levels)
        self.n_fitted += len(models)
        self.n_failed += int((models.log_weights == -np.inf).sum())
        return models


def _fit(target: Target, masks: np.ndarray, starts: np.ndarray, levels: np.ndarray) -> Models:
    """From a cold start where `starts` are NaN."""
    problem, fits = target.problem, Fits.pending(masks, np.zeros(len(masks), int))
    viable = np.flatnonzero(~has_no_maximum(problem, masks))
    models, blend = (masks[viable], fits.responses[viable]), float(not np.isnan(starts).any())
    starts, scales = starts_from(problem, *models, starts[viable]), target.scales(levels[viable])
    fits[viable] = dispatch.newton(problem, *models, starts, Accuracy.APPROXIMATE.value, blend, scales=scales)
    return Models(masks, fits.params, levels, target.log_weights(fits))


def _approximate(target: Target, models: Models) -> Quadratics:
    among, tolerance = target.space.masks(target.space.largest), Accuracy.APPROXIMATE.value
    scales = target.scales(models.levels)
    return dispatch.quadratics(
        target.problem, models.masks, models.params, SAMPLER.blend, among, tolerance, scales
    )
