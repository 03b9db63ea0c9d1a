"""The models that a search may choose from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxbeta._search.subsets import Pairs, Subsets, count_subsets


@dataclass(frozen=True, eq=False)
class Space:
    """A model is a boolean vector over the T terms of all submodels, the mean's first."""

    term_of_column: np.ndarray  # (K,): −1 for intercepts and cutpoints
    side: np.ndarray  # (T,): 0 for a term of the mean, 1 of the dispersion, 2 of the boundary
    needs: np.ndarray  # (T, T): the terms that each term cannot be without, itself included
    kept: np.ndarray  # (T,): in every model
    free: np.ndarray  # (T,): in some models
    most: tuple[int, ...]  # terms in each submodel
    excludes: np.ndarray  # (T, T): the terms that each term cannot be with, through those it needs too
    rules: str = ""  # the user's, in words

    def masks(self, terms: np.ndarray) -> np.ndarray:
        always = np.ones((*terms.shape[:-1], 1), bool)
        return np.concatenate([terms, always], axis=-1)[..., self.term_of_column]

    def terms(self, masks: np.ndarray) -> np.ndarray:
        return masks[..., self._first_columns]

    @cached_property
    def _first_columns(self) -> np.ndarray:
        return (self.term_of_column == np.arange(len(self.side))[:, None]).argmax(1)

    @cached_property
    def adds(self) -> np.ndarray:
        """(T, 2 + submodels): what each term adds to the `sizes`."""
        widths = np.bincount(self.term_of_column + 1, minlength=len(self.side) + 1)[1:]
        sides = self.side == np.arange(len(self.most))[:, None]
        return np.vstack([sides[0] * widths, ~sides[0] * widths, sides]).T

    @cached_property
    def _least_sizes(self) -> np.ndarray:
        return np.array([1, (self.term_of_column < 0).sum() - 1, *(0 for _ in self.most)])

    @cached_property
    def is_hierarchical(self) -> bool:
        return bool(self.needs.sum() > len(self.side))

    @cached_property
    def has_exclusions(self) -> bool:
        return bool(self.excludes.any())

    def barred_by(self, terms: np.ndarray) -> np.ndarray:
        if not self.has_exclusions:
            return np.zeros_like(terms)
        return terms.astype(np.float32) @ self.excludes.astype(np.float32) > 0

    @property
    def largest(self) -> np.ndarray:
        """The model with every term, which may be past the limits."""
        return self.kept | self.free

    def sizes(self, terms: np.ndarray) -> np.ndarray:
        """(..., 2 + submodels): the mean's columns r, all other columns s, and each submodel's terms."""
        return (
            np.einsum("...t,tc->...c", terms.astype(np.int32), self.adds.astype(np.int32)) + self._least_sizes
        )

    def allows(self, sizes: np.ndarray) -> np.ndarray:
        return np.logical_and.reduce([sizes[..., 2 + side] <= most for side, most in enumerate(self.most)])

    def within_limits(self, terms: np.ndarray) -> np.ndarray:
        """On the number of terms, and on which may stand together."""
        return self.allows(self.sizes(terms)) & ~(terms & self.barred_by(terms)).any(-1)

    def contains(self, terms: np.ndarray) -> np.ndarray:
        """Of models that respect the hierarchy."""
        return ((terms == self.kept) | self.free).all(-1) & self.within_limits(terms)

    def holds(self, masks: np.ndarray) -> np.ndarray:
        """`contains`, of models given by their columns."""
        return self.contains(self.terms(masks))

    def neighbours(self, terms: np.ndarray) -> np.ndarray:
        """For each free term, the model with that term switched, and others with it as the rules demand."""
        own, present = terms[..., None, :], terms[..., self.free, None]
        return np.where(
            present, own & ~self.needs.T[self.free], own & ~self.excludes[self.free] | self.needs[self.free]
        )

    def fixing(self, side: int, terms: np.ndarray) -> "Space":
        """The same space with the mean (0), or all else (1), held at its part of `terms`."""
        fixed = self.side.clip(max=1) == side
        return replace(self, kept=np.where(fixed, terms, self.kept), free=self.free & ~fixed)

    def part(self, terms: np.ndarray, columns: slice) -> "Space":
        """The space of some whole submodels, which have these `terms` (T,) and `columns`."""
        numbers, both = np.append(terms.cumsum() - 1, -1), np.ix_(terms, terms)
        return replace(
            self,
            term_of_column=numbers[self.term_of_column[columns]],
            side=self.side[terms],
            needs=self.needs[both],
            kept=self.kept[terms],
            free=self.free[terms],
            excludes=self.excludes[both],
        )

    def parents_first(self, terms: Sequence[int] | np.ndarray) -> list[int]:
        """`terms` in their own order, but each preceded by the free terms that it needs."""
        by_degree = np.argsort(self.needs.sum(1), kind="stable")
        needed = (
            int(each) for term in terms for each in by_degree[(self.needs[term] & self.free)[by_degree]]
        )
        return list(dict.fromkeys(needed))

    def subsets(self, side: int, weight: np.ndarray, likely: np.ndarray) -> Subsets:
        """One submodel's subsets, numbered so that terms of little `weight` change most often."""
        return Subsets(self._order(side, weight), self.needs, self.excludes, self._room(side), likely)

    def _room(self, side: int) -> int:
        return self.most[side] - int((self.kept & (self.side == side)).sum())

    def _order(self, side: int, weight: np.ndarray) -> list[int]:
        # An interaction stays close to its main effects, which keeps the counting cheap.
        leaves = np.flatnonzero(self.free & (self.side == side) & (self.needs.sum(0) == 1))
        heaviest = np.array([weight[self.needs[leaf]].max() for leaf in leaves])
        own = np.flatnonzero(self.free & (self.side == side))
        order = self.parents_first(np.concatenate([leaves[np.argsort(-heaviest, kind="stable")], own]))
        return _linked_together(order, self.needs | self.excludes) if self.has_exclusions and order else order

    def axes(self, weight: np.ndarray, likely: np.ndarray) -> tuple[Subsets, Subsets | Pairs]:
        """The mean's subsets, and those of all other terms. A model is one of each."""
        mean, dispersion, *boundary = (self.subsets(side, weight, likely) for side in range(len(self.most)))
        return mean, Pairs(dispersion, *boundary) if boundary else dispersion

    @property
    def key(self) -> bytes:
        """It tells apart the spaces that `fixing` makes of one."""
        return self.kept.tobytes() + self.free.tobytes()

    def identity(self) -> dict[str, Any]:
        """The user's restrictions, as a checkpoint records them."""
        limits = {"keep": self.kept.tolist(), "max_terms": self.most, "hierarchy": int(self.needs.sum())}
        return limits | ({"rules": self.rules} if self.rules else {})

    @cached_property
    def _counts(self) -> list[int | None]:
        orders = (self._order(side, np.zeros(len(self.side))) for side in range(len(self.most)))
        return [
            count_subsets(
                *(each[np.ix_(own, own)].tobytes() for each in (self.needs, self.excludes)),
                len(own),
                self._room(side),
            )
            for side, own in enumerate(orders)
        ]

    @property
    def is_counted(self) -> bool:
        """False if rules or interactions link too many terms. `size` is then an upper bound."""
        return None not in self._counts

    @cached_property
    def size(self) -> int:
        free = (int((self.free & (self.side == side)).sum()) for side in range(len(self.most)))
        return math.prod(count or 2**terms for count, terms in zip(self._counts, free, strict=True))


def _linked_together(terms: list[int], links: np.ndarray) -> list[int]:
    """An order in which few links span any one place (Cuthill and McKee, 1969), so that states are few."""
    from scipy.sparse import csgraph, csr_array  # slow to import

    graph = csr_array((links | links.T)[np.ix_(terms, terms)])
    return [terms[place] for place in csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)]
