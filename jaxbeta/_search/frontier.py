"""The open branches of a bound search, and how they divide.

The free terms stand in a fixed order. A *node* is a fitted model and a depth: it stands for all models
that agree with it on the terms before that depth, and have any subset of its later ones. None of them
beats the node's ℓ with the penalty of the earlier terms alone.
"""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from jaxbeta._criteria import Penalised
from jaxbeta._search.space import Space


@dataclass(frozen=True)
class Nodes:
    has: np.ndarray  # (nodes, free terms), in the order of branching
    depth: np.ndarray
    params: np.ndarray  # (nodes, K): a start for the children
    ceiling: np.ndarray  # no model below the node has a higher ℓ; infinite if the fit cannot be trusted
    bound: np.ndarray  # no model below the node has a lower loss

    def __len__(self) -> int:
        return len(self.depth)

    def __getitem__(self, index: Any) -> "Nodes":
        return Nodes(*(getattr(self, field.name)[index] for field in fields(self)))

    def __add__(self, other: "Nodes") -> "Nodes":
        return Nodes(*(np.concatenate([getattr(self, f.name), getattr(other, f.name)]) for f in fields(self)))


class Tree:
    def __init__(self, space: Space, order: np.ndarray, criterion: Penalised, nobs: float) -> None:
        self._space, self._order, self._criterion, self._nobs = space, order, criterion, nobs
        self._dependants = space.needs[np.ix_(order, order)].T
        sides = space.side == np.arange(2)[:, None]
        # What each term adds to the four running totals: r, s, and the terms of each submodel.
        adds = np.concatenate([sides * space.widths, sides])
        self._adds, self._least = adds[:, order], adds @ space.kept + [1, 1, 0, 0]

    def terms(self, has: np.ndarray) -> np.ndarray:
        terms = np.tile(self._space.kept, (len(has), 1))
        terms[:, self._order] = has
        return terms

    def decided(self, nodes: Nodes) -> np.ndarray:
        """The terms that every model below each node has."""
        return nodes.has & (np.arange(len(self._order)) < nodes.depth[:, None])

    def penalty(self, has: np.ndarray) -> np.ndarray:
        r, s, *_ = self._least[:, None] + self._adds @ has.T
        return self._criterion._penalty(r, s, self._nobs)

    def root(self) -> Nodes:
        has, unknown = np.ones((1, len(self._order)), bool), np.full(1, np.inf)
        return Nodes(has, np.zeros(1, int), np.zeros((1, len(self._space.term_of_column))), unknown, -unknown)

    def children(self, parents: Nodes, threshold: float) -> tuple[Nodes, np.ndarray]:
        """The unfitted children that may hold a loss under `threshold`, and each one's parent.

        Child j lacks term j and decides for the parent's terms before it, so the children and the parent's
        own model share the parent's models out exactly.
        """
        added = self._adds[:, None] * parents.has
        r, s, *counts = self._least[:, None, None] + np.cumsum(added, axis=2) - added
        bound = self._criterion._penalty(r, s, self._nobs) - 2 * parents.ceiling[:, None]
        places, most = np.arange(len(self._order)), self._space.most
        promising = parents.has & (places >= parents.depth[:, None]) & (bound <= threshold)
        parent, dropped = np.nonzero(promising & (counts[0] <= most[0]) & (counts[1] <= most[1]))
        has = parents.has[parent] & ~self._dependants[dropped]
        for side in (0, 1):
            full = counts[side][parent, dropped] == most[side]
            has &= ~(full[:, None] & (places > dropped[:, None]) & (self._space.side[self._order] == side))
        inherited = parents.params[parent], parents.ceiling[parent]
        return Nodes(has, dropped + 1, *inherited, bound[parent, dropped]), parent

    def share_of_models(self, nodes: Nodes) -> float:
        """Roughly, since it ignores hierarchy and limits on terms."""
        undecided = (nodes.has & ~self.decided(nodes)).sum(1)
        return float(np.exp2(undecided - len(self._order)).sum())
