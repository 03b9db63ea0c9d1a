"""The reduction of any number of fits to their leaders and a few sums."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxbeta._criteria import Criterion, Measures
from jaxbeta._engine.fits import Fits
from jaxbeta._engine.nesting import model_keys
from jaxbeta._engine.status import Status
from jaxbeta._search.evaluator import Evaluator
from jaxbeta._search.reductions import MARGIN, MARGIN_IN_ERRORS, MARGIN_OF_A_SIZE

_MOST_IN_MARGIN = 256
_EXAMPLES_OF_A_FAILURE = 5


@dataclass(frozen=True)
class Leaderboard:
    leaders: Fits  # the best under each criterion, and the best of each size
    failures: Fits  # the smallest few of each kind
    counts: np.ndarray  # of all models, by status
    log_weights: np.ndarray  # as `log_weights` gives them, for the converged models that are not leaders

    @classmethod
    def of(cls, evaluator: Evaluator, fits: Fits, new: np.ndarray | slice = slice(None)) -> "Leaderboard":
        """Only the `new` fits are counted. The others are of models that have been fitted before."""
        fresh = fits if isinstance(new, slice) else fits[new]
        counts = np.bincount(fresh.status, minlength=len(Status))
        return _reduce(evaluator, fits, fresh[~fresh.converged], counts, [])

    def merged(self, evaluator: Evaluator, *others: "Leaderboard") -> "Leaderboard":
        boards = (self, *others)
        return _reduce(
            evaluator,
            _highest_of_each(Fits.join([each.leaders for each in boards])),
            Fits.join([each.failures for each in boards]),
            np.sum([each.counts for each in boards], axis=0),
            [each.log_weights for each in boards],
        )

    def with_unseen(self, count: int, log_weights: np.ndarray) -> "Leaderboard":
        """Take in converged models that are known to be no leaders."""
        counts = self.counts + count * (np.arange(len(Status)) == Status.CONVERGED)
        return replace(self, counts=counts, log_weights=np.logaddexp(self.log_weights, log_weights))

    def with_better(self, fits: Fits) -> "Leaderboard":
        """Take in another search's leaders, which the counts and the sums do not take in twice."""
        return self.with_leaders(_highest_of_each(Fits.join([self.leaders, fits])))

    def with_leaders(self, leaders: Fits) -> "Leaderboard":
        return replace(self, leaders=leaders)

    @property
    def n_fitted(self) -> int:
        return int(self.counts.sum())


def log_weights(weighing: Sequence[Criterion], measures: Measures, masks: np.ndarray) -> np.ndarray:
    """(criteria that weigh, K): log Σ exp(−loss/2) over the models that have each column."""
    exponents = np.fmax(-0.5 * np.array([each._loss(measures) for each in weighing]), -1e300)
    peak = exponents.max(1, keepdims=True, initial=-1e300)
    # Models further below the peak add less than the last digit of the total.
    felt = np.flatnonzero((exponents > np.maximum(peak - 45, -1e300)).any(0))
    shares = np.exp(np.maximum(exponents.take(felt, axis=1) - peak, -700))
    sums = np.einsum("cm,km->ck", shares, masks[felt].T.astype(float, order="C"))
    with np.errstate(divide="ignore"):
        return np.log(sums) + peak


def _highest_of_each(fits: Fits) -> Fits:
    """One fit of each model: the earliest, unless a later one has found a higher maximum."""
    keys = model_keys(fits.masks)
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    if len(first) == len(fits):
        return fits
    later = np.setdiff1d(np.arange(len(fits)), first)
    fits.absorb(first[inverse[later]], fits[later])
    return fits[np.sort(first)]


def _reduce(
    evaluator: Evaluator, fits: Fits, failures: Fits, counts: np.ndarray, weights: Sequence[np.ndarray]
) -> Leaderboard:
    measures, margin = evaluator.measure(fits), MARGIN + MARGIN_IN_ERRORS * fits.error.max(initial=0)
    size, leading = measures.r + measures.s, np.zeros(len(fits), bool)
    for criterion in evaluator.criteria:
        loss = np.fmin(criterion._loss(measures), np.inf)
        leading[_front(loss, evaluator.top, margin)] = True
        best_of_size = np.full(evaluator.problem.width + 1, np.finfo(float).max)
        np.minimum.at(best_of_size, size, loss)
        leading |= loss <= best_of_size.take(size) + margin * MARGIN_OF_A_SIZE
    others = log_weights(evaluator.weighing, measures.take(~leading), fits.masks[~leading])
    return Leaderboard(fits[leading], _examples(failures), counts, np.logaddexp.reduce([others, *weights]))


def _front(loss: np.ndarray, top: int, margin: float) -> np.ndarray:
    last = np.partition(loss, top - 1)[top - 1] if len(loss) > top else np.inf
    front = np.flatnonzero(loss < last + margin)
    if len(front) > top + _MOST_IN_MARGIN:
        front = front[np.argsort(loss[front], kind="stable")[: top + _MOST_IN_MARGIN]]
    return front


def _examples(failures: Fits) -> Fits:
    order = np.lexsort((failures.masks.sum(1), failures.status))
    status = failures.status[order]
    return failures[order[np.arange(len(order)) - np.searchsorted(status, status) < _EXAMPLES_OF_A_FAILURE]]
