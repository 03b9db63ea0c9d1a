"""The reduction of any number of fits to their leaders and a few sums."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxbeta._criteria import WEIGHING, Criterion, Measures
from jaxbeta._engine.fits import Fits
from jaxbeta._engine.problem import Problem
from jaxbeta._engine.status import Status
from jaxbeta._measures import measure

# Losses closer than this are a tie.
TIE = 1e-6
# The fast pass's losses are rougher than that, so models this close behind the last leader stay too.
_MARGIN = 1e-3
_MOST_IN_MARGIN = 256
_EXAMPLES_OF_A_FAILURE = 5


@dataclass(frozen=True)
class Tally:
    leaders: Fits  # the best under each criterion, and the best of each size
    failures: Fits  # the smallest few of each kind
    counts: np.ndarray  # of all models, by status
    log_weights: np.ndarray  # as `log_weights` gives them, for the converged models that are not leaders


def log_weights(measures: Measures, masks: np.ndarray) -> np.ndarray:
    """(criteria that weigh, K): log Σ exp(−loss/2) over the models that have each column."""
    exponents = np.fmax(-0.5 * np.array([each._loss(measures) for each in WEIGHING]), -1e300)
    peak = exponents.max(1, keepdims=True, initial=-1e300)
    # Models further below the peak add less than the last digit of the total.
    felt = np.flatnonzero((exponents > np.maximum(peak - 45, -1e300)).any(0))
    shares = np.exp(np.maximum(exponents.take(felt, axis=1) - peak, -700))
    sums = np.einsum("cm,km->ck", shares, masks[felt].T.astype(float, order="C"))
    with np.errstate(divide="ignore"):
        return np.log(sums) + peak


def ranked(loss: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """The admissible models, best first. Ties go to fewer columns, and then to the earlier columns."""
    order = np.argsort(loss)[: np.count_nonzero(~np.isnan(loss))]
    tie_group = np.cumsum(np.diff(loss[order], prepend=-np.inf) > TIE)
    bytes_of_masks = np.packbits(~masks[order], axis=1).T
    return order[np.lexsort((*bytes_of_masks[::-1], masks[order].sum(1), tie_group))]


@dataclass(frozen=True)
class Judge:
    """Says which fits are worth keeping. The first of `criteria` is the one that decides."""

    problem: Problem
    llnull: np.ndarray
    criteria: tuple[Criterion, ...]
    top: int

    def measure(self, fits: Fits) -> Measures:
        return measure(self.problem, fits, self.llnull)

    def loss(self, fits: Fits) -> np.ndarray:
        return self.criteria[0]._loss(self.measure(fits))

    def tally(self, fits: Fits) -> Tally:
        counts = np.bincount(fits.status, minlength=len(Status))
        return self._reduce(fits, fits[~fits.converged], counts, [])

    def merge(self, *tallies: Tally) -> Tally:
        return self._reduce(
            Fits.join([each.leaders for each in tallies]),
            Fits.join([each.failures for each in tallies]),
            np.sum([each.counts for each in tallies], axis=0),
            [each.log_weights for each in tallies],
        )

    def _reduce(self, fits: Fits, failures: Fits, counts: np.ndarray, weights: Sequence[np.ndarray]) -> Tally:
        measures = self.measure(fits)
        size, leading = measures.r + measures.s, np.zeros(len(fits), bool)
        for criterion in self.criteria:
            loss = np.fmin(criterion._loss(measures), np.inf)
            leading[self._front(loss)] = True
            best_of_size = np.full(self.problem.width + 1, np.finfo(float).max)
            np.minimum.at(best_of_size, size, loss)
            leading |= loss == best_of_size.take(size)
        others = log_weights(measures._replace(llf=np.where(leading, np.nan, measures.llf)), fits.masks)
        return Tally(fits[leading], _examples(failures), counts, np.logaddexp.reduce([others, *weights]))

    def _front(self, loss: np.ndarray) -> np.ndarray:
        last = np.partition(loss, self.top - 1)[self.top - 1] if len(loss) > self.top else np.inf
        front = np.flatnonzero(loss < last + _MARGIN)
        if len(front) > self.top + _MOST_IN_MARGIN:
            front = front[np.argsort(loss[front], kind="stable")[: self.top + _MOST_IN_MARGIN]]
        return front


def _examples(failures: Fits) -> Fits:
    order = np.lexsort((failures.masks.sum(1), failures.status))
    status = failures.status[order]
    return failures[order[np.arange(len(order)) - np.searchsorted(status, status) < _EXAMPLES_OF_A_FAILURE]]
