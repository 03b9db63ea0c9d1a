"""Informed proposals (Zanella, 2020): a block of terms is drawn anew, given all the others.

Every subset of the block is weighed by the quadratic approximation about the present model. Switching the
columns C adds knownᵀ M⁻¹ known to 2ℓ, with M = matrix[C, C], and log |det M| to log det(K + T). The subsets
share their eliminations, as in Furnival (1971), so each costs a few operations.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np

from jaxbeta._engine.optimize.quadratics import Quadratics
from jaxbeta._search.sampling.settings import SAMPLER
from jaxbeta._search.sampling.target import Target


def affinities(target: Target) -> np.ndarray:
    """(T, T): high for terms that can stand in for each other, or that a rule links."""
    space, sides = target.space, target.problem.sides
    correlation, first = np.zeros((target.problem.width,) * 2), 0
    for side in sides:
        own, first = slice(first, first + side.width), first + side.width
        correlation[own, own] = side.gram
    shared = space.terms(space.terms(correlation).T) ** 2
    shared[space.needs | space.needs.T | space.excludes] = 1
    # The square of the variance inflation, held to a hundredfold.
    return (1.1 - shared) ** -2


def blocks(target: Target, affinity: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Without end. Each sweep walks through the free terms, mostly from one to a similar one."""
    free, widths = np.flatnonzero(target.space.free), target.space.adds[:, :2].sum(1)
    while True:
        noisy, order = (
            affinity[np.ix_(free, free)] / rng.exponential(size=len(free)),
            [rng.integers(len(free))],
        )
        for _ in free[1:]:
            noisy[:, order[-1]] = 0
            order.append(noisy[order[-1]].argmax())
        for block in np.array_split(free[order], blocks_in_a_sweep(target)):
            yield block[np.argsort(-widths[block], kind="stable")]  # so that the widest is eliminated once


def blocks_in_a_sweep(target: Target) -> int:
    """Each has two terms at least, so that one can replace another."""
    terms, columns = int(target.space.free.sum()), int(target.space.adds[target.space.free, :2].sum())
    return max(1, -(-terms // SAMPLER.block_terms), min(terms // 2, -(-columns // SAMPLER.block_columns)))


@cache
def _subsets(count: int) -> np.ndarray:
    """(2^count, count): the bits of each number."""
    return (np.arange(2**count)[:, None] >> np.arange(count) & 1).astype(bool)


class Proposal:
    """For some chains, whose `terms` outside the `block` stay as they are. A subset is known by its bits."""

    def __init__(self, target: Target, block: np.ndarray, terms: np.ndarray, levels: np.ndarray) -> None:
        self._target, self._block, self._bits = target, block, 1 << np.arange(len(block))
        self._columns = [np.flatnonzero(target.space.term_of_column == term) for term in block]
        self._others = terms.copy()
        self._others[:, block] = False
        self._log_priors = self._weigh_unfitted(levels)

    def subset_of(self, terms: np.ndarray) -> np.ndarray:
        return terms[:, self._block] @ self._bits

    def terms_of(self, subsets: np.ndarray) -> np.ndarray:
        terms = self._others.copy()
        terms[:, self._block] = _subsets(len(self._block))[subsets]
        return terms

    def probabilities(self, chains: np.ndarray, at: Quadratics) -> np.ndarray:
        """(chains, subsets): of proposing each, from the models `at` which these chains stand."""
        switched = (
            np.arange(2 ** len(self._block)) ^ self.subset_of(self._target.space.terms(at.masks))[:, None]
        )
        log_priors = self._log_priors[chains]
        scores = np.fmax(np.take_along_axis(self._gains(at), switched, 1) + log_priors, -np.inf)
        weights = np.exp(np.maximum(scores - scores.max(1, keepdims=True), -SAMPLER.floor))
        weights *= log_priors > -np.inf
        return weights / weights.sum(1, keepdims=True)

    def _weigh_unfitted(self, levels: np.ndarray) -> np.ndarray:
        """(chains, subsets): the part of the log weight that needs no fit. −∞ where a rule is broken."""
        target, space, subsets = self._target, self._target.space, _subsets(len(self._block))
        # Few subsets differ in what they do to the model's size.
        steps = subsets @ space.adds[self._block]
        _, examples, kind = np.unique(steps @ 1024 ** np.arange(steps.shape[1]), True, True)
        sizes = space.sizes(self._others)[:, None] + steps[examples]
        with np.errstate(invalid="ignore"):
            found = np.where(space.allows(sizes), np.fmax(target.of_sizes(sizes), -np.inf), -np.inf)[:, kind]
        if target.by_evidence:
            precisions = target.precisions(levels)
            by_term = np.stack([np.log(precisions[:, own]).sum(1) for own in self._columns], 1)
            found += np.einsum("ct,st->cs", by_term / 2, subsets * 1.0)
        return (
            np.where(self._allowed(), found, -np.inf)
            if space.is_hierarchical or space.has_exclusions
            else found
        )

    def _allowed(self) -> np.ndarray:
        space, block, subsets = self._target.space, self._block, _subsets(len(self._block))
        absent, inner, numbers = ~self._others, np.ix_(block, block), np.arange(len(subsets))
        absent[:, block] = False
        needed = self.subset_of(self._others @ space.needs)[:, None]
        barred = self.subset_of(absent @ space.needs.T | self._others @ space.excludes)[:, None]
        broken = (subsets @ space.needs[inner] & ~subsets | subsets @ space.excludes[inner] & subsets).any(1)
        return (numbers & needed == needed) & (numbers & barred == 0) & ~broken

    def _gains(self, at: Quadratics) -> np.ndarray:
        """(chains, subsets): what switching each subset adds to the log weight. NaN if it cannot be told."""
        columns = np.concatenate(self._columns)
        # The subsets and the chains lie last, so that each operation has a long axis.
        matrix = at.matrix[:, columns[:, None], columns].transpose(1, 2, 0)[:, :, None]
        known, signs = at.known[:, columns].T[:, None], iter(np.where(at.masks[:, columns].T, -1, 1))
        gains = np.zeros((1, len(at)))
        with np.errstate(all="ignore"):
            for width in map(len, self._columns):
                rest, left, gain = matrix, known, gains
                for _ in range(width):
                    pivot, ratios = rest[0, 0], rest[1:, 0] / rest[0, 0]
                    # A pivot of the wrong sign shows that the approximation has no maximum there.
                    gain = (
                        gain
                        + (left[0] ** 2 / pivot - self._target.by_evidence * np.log(next(signs) * pivot)) / 2
                    )
                    rest, left = rest[1:, 1:] - ratios[:, None] * rest[0, 1:], left[1:] - ratios * left[0]
                matrix = np.concatenate([matrix[width:, width:], rest], 2)
                known, gains = np.concatenate([known[width:], left], 1), np.concatenate([gains, gain])
        return np.where(np.isfinite(gains), gains, np.nan).T
