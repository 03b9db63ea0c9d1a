"""A batch of fitted models, as NumPy arrays with one row per model."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from jaxbeta._engine.status import Status

# Two climbs that end closer than this have found the same maximum.
SAME_MAXIMUM = 1e-6


@dataclass
class Fits:
    masks: np.ndarray  # (models, K)
    responses: np.ndarray  # which of the problem's responses each model explains
    params: np.ndarray  # (models, K), of the standardised columns
    llf: np.ndarray
    status: np.ndarray
    misfit: np.ndarray  # (models, 2), as `likelihood.misfit` gives it
    escaped: np.ndarray  # some climb rose above `llf` and found no top, so `llf` bounds nothing
    rugged: np.ndarray  # climbs from different starts have reached different maxima

    @classmethod
    def pending(cls, masks: np.ndarray, responses: np.ndarray) -> "Fits":
        count = len(masks)
        status = np.full(count, Status.NOT_CONVERGED, np.int8)
        llf, misfit = np.full(count, np.nan), np.full((count, 2), np.nan)
        return cls(masks, responses, np.zeros(masks.shape), llf, status, misfit, *np.zeros((2, count), bool))

    @classmethod
    def join(cls, parts: Sequence["Fits"]) -> "Fits":
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def __len__(self) -> int:
        return len(self.masks)

    def __getitem__(self, index: Any) -> "Fits":
        return Fits(*(getattr(self, field.name)[index] for field in fields(self)))

    def __setitem__(self, index: Any, other: "Fits") -> None:
        for field in fields(self):
            getattr(self, field.name)[index] = getattr(other, field.name)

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

    def absorb(self, index: np.ndarray, attempts: "Fits") -> np.ndarray:
        """Keep the best of each model and its new attempts. Returns the models whose maximum rose.

        A proper maximum beats a climb that did not end, however high that one got.
        """
        if not len(index):
            return index
        height = np.nan_to_num(attempts.llf, nan=-np.inf)
        order = np.lexsort((-height, ~attempts.converged, index))
        models, first = np.unique(index[order], return_index=True)
        best, old = attempts[order[first]], self[models]
        higher = ~(best.llf <= old.llf + SAME_MAXIMUM)
        better = np.where(best.converged == old.converged, higher, best.converged)
        best.escaped = old.escaped | (~old.converged & (old.llf > best.llf + SAME_MAXIMUM))
        best.rugged = old.rugged | old.converged
        self[models[better]] = best[better]
        self.rugged[index[attempts.converged & (height < self.llf[index] - SAME_MAXIMUM)]] = True
        self.escaped[index[~attempts.converged & (height > self.llf[index] + SAME_MAXIMUM)]] = True
        return models[better & best.converged]
