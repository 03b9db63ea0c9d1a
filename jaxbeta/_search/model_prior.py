"""The prior probability of a model: uniform over sizes, and then within a size (Scott and Berger, 2010)."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxbeta._criteria import EVIDENCE, Criterion
from jaxbeta._search.space import Space


@dataclass(frozen=True, eq=False)
class ModelPrior:
    """A submodel with q of its m free terms has 1/((m + 1) C(m, q)). Rules leave those ratios as they are."""

    space: Space

    @classmethod
    def if_needed(cls, criteria: Iterable[Criterion], space: Space) -> "ModelPrior | None":
        return cls(space) if EVIDENCE in criteria else None

    def of_sizes(self, sizes: np.ndarray) -> np.ndarray:
        """The log probability, for `sizes` as `Space.sizes` gives them."""
        return np.sum([table.take(sizes[..., 2 + side]) for side, table in enumerate(self._tables)], 0)

    def of_masks(self, masks: np.ndarray) -> np.ndarray:
        return self.of_sizes(self.space.sizes(self.space.terms(masks)))

    @cached_property
    def _tables(self) -> list[np.ndarray]:
        """For each submodel, by its number of terms."""
        space, tables = self.space, []
        for side in range(len(space.most)):
            kept, m = (int(each[space.side == side].sum()) for each in (space.kept, space.free))
            table = np.full(len(space.side) + 1, -np.inf)
            table[kept : kept + m + 1] = [-math.log((m + 1) * math.comb(m, q)) for q in range(m + 1)]
            tables.append(table)
        return tables
