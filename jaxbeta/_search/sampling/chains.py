"""Metropolis–Hastings over models and the prior's scales, for a group of chains that share each batch.

A proposed model is fitted, so the chains follow the true weights however rough the proposal is.
"""

from dataclasses import dataclass

import numpy as np

from jaxbeta._engine.fits import Fits
from jaxbeta._engine.optimize import dispatch
from jaxbeta._engine.optimize.quadratics import Quadratics
from jaxbeta._engine.optimize.solve import has_no_maximum
from jaxbeta._engine.optimize.starts import precision_shifts, starts_from
from jaxbeta._engine.settings import APPROXIMATE
from jaxbeta._search.sampling.proposals import Blocks, ScaleProposal, TermProposal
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
    # A start may lie where the approximation from elsewhere seldom leads, and Hastings's ratio would then
    # hold the chain there. So early in the warm-up, that ratio counts only in a move's favour.
    settling: bool = False

    @classmethod
    def start(cls, target: Target, masks: np.ndarray, levels: np.ndarray, fallback: Models) -> "Chains":
        """A chain whose first model has no weight starts from the one model of `fallback`."""
        models = _fit(target, masks, np.full(masks.shape, np.nan), levels)
        failed = np.flatnonzero(models.log_weights == -np.inf)
        models[failed] = fallback[0 * failed]
        return cls(models, _approximate(target, models), len(masks), len(failed))

    def copy(self) -> "Chains":
        return Chains(self.now.copy(), self.quadratics.copy(), self.n_fitted, self.n_failed)

    def move_terms(self, target: Target, blocks: Blocks, rng: np.random.Generator) -> None:
        proposal = TermProposal(target, blocks, self.quadratics, self.now.levels, rng)
        masks = target.space.masks(proposal.terms)
        chains = np.flatnonzero((masks != self.now.masks).any(1))
        starts = self._starts(target, chains, masks[chains])
        new = _fit(target, masks[chains], starts, self.now.levels[chains])
        self._decide(target, chains, new, proposal, rng)

    def move_scales(self, target: Target, rng: np.random.Generator) -> None:
        now, proposal = self.now, ScaleProposal(target, self.quadratics, self.now.levels, rng)
        chains = np.flatnonzero((proposal.levels != now.levels).any(1))
        new = _fit(target, now.masks[chains], now.params[chains], proposal.levels[chains])
        self._decide(target, chains, new, proposal, rng)

    def _decide(
        self,
        target: Target,
        chains: np.ndarray,
        new: Models,
        proposal: TermProposal | ScaleProposal,
        rng: np.random.Generator,
    ) -> None:
        """Move these chains to their `new` models, or not."""
        usable = new.log_weights > -np.inf
        self.n_fitted, self.n_failed = self.n_fitted + len(new), self.n_failed + int((~usable).sum())
        if len(chains := chains[usable]):
            quadratics = _approximate(target, new := new[usable])
            hastings = proposal.back(chains, quadratics) - proposal.forward[chains]
            hastings = np.fmax(hastings, 0) if self.settling else hastings
            log_odds = new.log_weights - self.now.log_weights[chains] + hastings
            taken = log_odds > -rng.exponential(size=len(chains))
            self.now[chains[taken]], self.quadratics[chains[taken]] = new[taken], quadratics[taken]

    def _starts(self, target: Target, chains: np.ndarray, masks: np.ndarray) -> np.ndarray:
        """Where the approximation has its maximum or, if that is far off, the present predictors."""
        problem, origins = target.problem, self.now.params[chains]
        starts = self.quadratics.change(chains, masks ^ self.now.masks[chains])[1]
        # The same limit as for a local search's starts.
        if (far := precision_shifts(problem, starts - origins) > 4 * SEARCH.trust_region).any():
            starts[far] = starts_from(problem, masks[far], np.zeros(far.sum(), int), origins[far])
        return starts


def _fit(target: Target, masks: np.ndarray, starts: np.ndarray, levels: np.ndarray) -> Models:
    """From a cold start where `starts` are NaN."""
    problem, fits = target.problem, Fits.pending(masks, np.zeros(len(masks), int))
    viable = np.flatnonzero(~has_no_maximum(problem, masks))
    models, blend = (masks[viable], fits.responses[viable]), float(not np.isnan(starts).any())
    starts, scales = starts_from(problem, *models, starts[viable]), target.scales(levels[viable])
    tolerance = APPROXIMATE._replace(decrement=SAMPLER.decrement)
    fits[viable] = dispatch.newton(problem, *models, starts, tolerance, blend, scales=scales)
    return Models(masks, fits.params, levels, target.log_weights(fits))


def _approximate(target: Target, models: Models) -> Quadratics:
    among, scales = target.space.masks(target.space.largest), target.scales(models.levels)
    return dispatch.quadratics(
        target.problem, models.masks, models.params, SAMPLER.blend, among, APPROXIMATE, scales
    )
