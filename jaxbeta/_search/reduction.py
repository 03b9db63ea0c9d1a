"""What is kept of any number of fits: the best, a few failures, and sums over the rest."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxbeta._criteria import losses_of
from jaxbeta._engine.fits import Fits
from jaxbeta._engine.optimize.nesting import model_keys
from jaxbeta._engine.status import Status
from jaxbeta._search.evaluator import Evaluator
from jaxbeta._search.reduce import best_models, log_weights


@dataclass(frozen=True)
class Reduction:
    top_k: Fits  # the best under each criterion, and the best of each size
    failures: Fits  # the five smallest of each kind
    counts: np.ndarray  # of all models, by status
    log_weights: np.ndarray  # as `reduce.log_weights` gives them, for the converged models outside `top_k`

    @classmethod
    def of(cls, evaluator: Evaluator, fits: Fits, new: np.ndarray | slice = slice(None)) -> "Reduction":
        """Only the `new` fits are counted. The others are of models that have been fitted before."""
        fresh = fits if isinstance(new, slice) else fits[new]
        counts = np.bincount(fresh.status, minlength=len(Status))
        return _reduce(evaluator, fits, fresh[~fresh.converged], counts, [])

    def merged(self, evaluator: Evaluator, other: "Reduction") -> "Reduction":
        return _reduce(
            evaluator,
            _highest_of_each(Fits.join([self.top_k, other.top_k])),
            Fits.join([self.failures, other.failures]),
            self.counts + other.counts,
            [self.log_weights, other.log_weights],
        )

    def with_unseen(self, count: int, log_weights: np.ndarray) -> "Reduction":
        """Take in converged models that are known not to be among the best."""
        counts = self.counts + count * (np.arange(len(Status)) == Status.CONVERGED)
        return replace(self, counts=counts, log_weights=np.logaddexp(self.log_weights, log_weights))

    def with_better(self, fits: Fits) -> "Reduction":
        """Take in another search's best models, which the counts and the sums do not take in twice."""
        return replace(self, top_k=_highest_of_each(Fits.join([self.top_k, fits])))

    @property
    def n_fitted(self) -> int:
        return int(self.counts.sum())


def _highest_of_each(fits: Fits) -> Fits:
    """One fit of each model: the earliest, unless a later one has found a higher maximum."""
    _, first, inverse = np.unique(model_keys(fits.masks), return_index=True, return_inverse=True)
    if len(first) == len(fits):
        return fits
    later = np.setdiff1d(np.arange(len(fits)), first)
    fits.absorb(first[inverse[later]], fits[later])
    return fits[np.sort(first)]


def _reduce(
    evaluator: Evaluator, fits: Fits, failures: Fits, counts: np.ndarray, weights: Sequence[np.ndarray]
) -> Reduction:
    measures, n_sizes = evaluator.measure(fits, evaluator.criteria), evaluator.problem.width + 1
    losses = losses_of(evaluator.criteria, measures)
    kept = best_models(losses, measures.r + measures.s, n_sizes, evaluator.top, fits.error.max(initial=0))
    others = log_weights(np.where(kept, np.inf, losses_of(evaluator.weighing, measures)), fits.masks)
    order = np.lexsort((failures.masks.sum(1), failures.status))
    rank = np.arange(len(order)) - np.searchsorted(failures.status[order], failures.status[order])
    return Reduction(fits[kept], failures[order[rank < 5]], counts, np.logaddexp.reduce([others, *weights]))
