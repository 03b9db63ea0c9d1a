"""A batch of fitted models, as NumPy arrays with one row per model."""

from dataclasses import dataclass

import numpy as np

from jaxbeta._engine.records import Records
from jaxbeta._engine.status import Status

# Two climbs that end closer than this have found the same maximum.
SAME_MAXIMUM = 1e-6
# A rough fit's ℓ is within this of its maximum.
ROUGH_ERROR = 0.1


@dataclass
class Fits(Records):
    masks: np.ndarray  # (models, K)
    responses: np.ndarray  # which of the problem's responses each model explains
    params: np.ndarray  # (models, K), of the standardised columns
    llf: np.ndarray
    status: np.ndarray
    misfit: np.ndarray  # (models, 2), as `likelihood.misfit` gives it
    error: np.ndarray  # the most by which `llf` may be off: 0 after the careful pass
    runaway: np.ndarray  # the highest ℓ at which a climb passed the limit of precision; ∞ if one got lost
    multimodal: np.ndarray  # climbs from different starts have reached different maxima
    tilts: np.ndarray  # how many tilted starts the model has had
    validated: np.ndarray  # what a `Validation` gives at these estimates; NaN if it has not been asked
    work: np.ndarray  # spent on the model, as `passes` counts it

    @classmethod
    def pending(cls, masks: np.ndarray, responses: np.ndarray) -> "Fits":
        count = len(masks)
        return cls(
            masks=masks,
            responses=responses,
            params=np.zeros(masks.shape),
            llf=np.full(count, np.nan),
            status=np.full(count, Status.NOT_CONVERGED, np.int8),
            misfit=np.full((count, 2), np.nan),
            error=np.zeros(count),
            runaway=np.full(count, -np.inf),
            multimodal=np.zeros(count, bool),
            tilts=np.zeros(count, np.int8),
            validated=np.full(count, np.nan),
            work=np.zeros(count),
        )

    @property
    def converged(self) -> np.ndarray:
        return self.status == Status.CONVERGED

    @property
    def maxima(self) -> np.ndarray:
        """`params`, or NaN where they are no maximum."""
        return np.where(self.converged[:, None], self.params, np.nan)

    @property
    def climbed(self) -> np.ndarray:
        """False for the models that were turned away unfitted, which no start can help."""
        return ~np.isnan(self.llf)

    @property
    def escaped(self) -> np.ndarray:
        """Some climb rose above `llf` and found no top."""
        return self.runaway > self.llf + self.error + SAME_MAXIMUM

    @property
    def own_runaway(self) -> np.ndarray:
        """What `runaway` would be, if the present estimates were set aside."""
        lost = np.where(self.status == Status.UNBOUNDED, self.llf, np.inf)
        return np.fmax(self.runaway, np.where(self.converged, -np.inf, lost))

    @property
    def doubtful(self) -> np.ndarray:
        return self.multimodal | self.escaped

    @property
    def by_response(self) -> np.ndarray:
        """(responses, models): the places of fits that are grouped by response, equally many for each."""
        return np.arange(len(self)).reshape(1 + np.count_nonzero(np.diff(self.responses)), -1)

    def overwrite(self, index: np.ndarray, better: "Fits") -> None:
        """Take the estimates of `better`, and keep each model's history."""
        for name in ("params", "llf", "status", "misfit", "error", "validated"):
            getattr(self, name)[index] = getattr(better, name)

    def absorb(self, index: np.ndarray, attempts: "Fits") -> np.ndarray:
        """Keep the best of each model and its new attempts. Returns the models whose maximum rose.

        A proper maximum beats a climb that did not end, however high that one got.
        """
        if not len(index):
            return index
        np.add.at(self.work, index, attempts.work)
        height = np.nan_to_num(attempts.llf, nan=-np.inf)
        order = np.lexsort((-height, ~attempts.converged, index))
        models, first = np.unique(index[order], return_index=True)
        best, old = attempts[order[first]], self[models]
        apart = SAME_MAXIMUM + old.error + best.error
        higher = np.where(best.converged == old.converged, ~(best.llf <= old.llf + apart), best.converged)
        sharper = best.converged & (best.error < old.error) & (best.llf >= old.llf - apart)
        passed = higher & (old.llf > best.llf + apart)
        self.runaway[models[passed]] = old.own_runaway[passed]
        self.multimodal[models] |= higher & old.converged
        self.overwrite(models[higher | sharper], best[higher | sharper])
        apart = SAME_MAXIMUM + self.error[index] + attempts.error
        self.multimodal[index[attempts.converged & (height < self.llf[index] - apart)]] = True
        above = height > self.llf[index] + apart
        np.maximum.at(self.runaway, index[above], attempts.own_runaway[above])
        return models[higher & best.converged]
