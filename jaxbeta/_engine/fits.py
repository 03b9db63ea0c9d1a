"""A batch of fitted models, as NumPy arrays with one row per model."""

from dataclasses import dataclass

import numpy as np

from jaxbeta._engine.records import Records
from jaxbeta._engine.settings import SAME_MAXIMUM
from jaxbeta._engine.status import Status


@dataclass
class Fits(Records):
    masks: np.ndarray  # (models, K)
    responses: np.ndarray  # which of the problem's responses each model explains
    params: np.ndarray  # (models, K), of the standardised columns
    value: np.ndarray  # of the objective, by which maxima are compared
    llf: np.ndarray
    occam: np.ndarray  # the log evidence less `value`; NaN without a prior
    status: np.ndarray
    residual_sums: np.ndarray  # (models, 2), as the objective gives them
    error: np.ndarray  # the most by which `value` and `llf` may be off: 0 after an exact solve
    diverged_at: np.ndarray  # the highest value at which an attempt diverged; ∞ if one failed otherwise
    multimodal: np.ndarray  # different starts have reached different maxima
    n_starts: np.ndarray  # how many perturbed starts the model has had
    validated: np.ndarray  # what a `Validation` gives at these estimates; NaN if it has not been asked
    cost: np.ndarray  # spent on the model

    @classmethod
    def pending(cls, masks: np.ndarray, responses: np.ndarray) -> "Fits":
        count = len(masks)
        return cls(
            masks=masks,
            responses=responses,
            params=np.zeros(masks.shape),
            value=np.full(count, np.nan),
            llf=np.full(count, np.nan),
            occam=np.full(count, np.nan),
            status=np.full(count, Status.NOT_CONVERGED, np.int8),
            residual_sums=np.full((count, 2), np.nan),
            error=np.zeros(count),
            diverged_at=np.full(count, -np.inf),
            multimodal=np.zeros(count, bool),
            n_starts=np.zeros(count, np.int8),
            validated=np.full(count, np.nan),
            cost=np.zeros(count),
        )

    @property
    def converged(self) -> np.ndarray:
        return self.status == Status.CONVERGED

    @property
    def log_evidence(self) -> np.ndarray:
        """By Laplace's approximation. NaN without a prior, or without a maximum."""
        return np.where(self.converged, self.value + self.occam, np.nan)

    @property
    def maxima(self) -> np.ndarray:
        """`params`, or NaN where they are no maximum."""
        return np.where(self.converged[:, None], self.params, np.nan)

    @property
    def attempted(self) -> np.ndarray:
        """False for the models that were screened out unfitted, which no start can help."""
        return ~np.isnan(self.value)

    @property
    def diverged_above(self) -> np.ndarray:
        """Some attempt rose above `value` and found no maximum."""
        return self.diverged_at > self.value + self.error + SAME_MAXIMUM

    @property
    def divergence(self) -> np.ndarray:
        """What `diverged_at` would be, if the present estimates were set aside."""
        own = np.where(self.status == Status.UNBOUNDED, self.value, np.inf)
        return np.fmax(self.diverged_at, np.where(self.converged, -np.inf, own))

    @property
    def doubtful(self) -> np.ndarray:
        return self.multimodal | self.diverged_above

    @property
    def by_response(self) -> np.ndarray:
        """(responses, models): the places of fits that are grouped by response, equally many for each."""
        return np.arange(len(self)).reshape(1 + np.count_nonzero(np.diff(self.responses)), -1)

    def overwrite(self, index: np.ndarray, better: "Fits") -> None:
        """Take the estimates of `better`, and keep each model's history."""
        for name in ("params", "value", "llf", "occam", "status", "residual_sums", "error", "validated"):
            getattr(self, name)[index] = getattr(better, name)

    def carry_on(self, index: np.ndarray, further: "Fits") -> None:
        """Take the estimates that these models have gone on to, and add the cost."""
        self.overwrite(index, further)
        self.cost[index] += further.cost

    def absorb(self, index: np.ndarray, attempts: "Fits") -> np.ndarray:
        """Keep the best of each model and its new attempts. Returns the models whose maximum rose.

        A proper maximum beats an attempt that did not converge, however high that one got.
        """
        if not len(index):
            return index
        np.add.at(self.cost, index, attempts.cost)
        value = np.nan_to_num(attempts.value, nan=-np.inf)
        order = np.lexsort((-value, ~attempts.converged, index))
        models, first = np.unique(index[order], return_index=True)
        best, old = attempts[order[first]], self[models]
        apart = SAME_MAXIMUM + old.error + best.error
        higher = np.where(best.converged == old.converged, ~(best.value <= old.value + apart), best.converged)
        closer = best.converged & (best.error < old.error) & (best.value >= old.value - apart)
        passed = higher & (old.value > best.value + apart)
        self.diverged_at[models[passed]] = old.divergence[passed]
        self.multimodal[models] |= higher & old.converged
        self.overwrite(models[higher | closer], best[higher | closer])
        apart = SAME_MAXIMUM + self.error[index] + attempts.error
        self.multimodal[index[attempts.converged & (value < self.value[index] - apart)]] = True
        above = value > self.value[index] + apart
        np.maximum.at(self.diverged_at, index[above], attempts.divergence[above])
        return models[higher & best.converged]
