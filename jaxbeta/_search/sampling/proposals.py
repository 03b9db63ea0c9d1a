"""Informed proposals (Zanella, 2020), from the quadratic approximation about a chain's present model.

Terms are proposed by Gibbs sampling on that approximation: a few blocks in turn, each drawn from all its
subsets. Switching the columns C adds knownᵀ M⁻¹ known to 2ℓ, with M = matrix[C, C], and log |det M| to
log det(K + T). The way back goes through the same blocks in reverse, from the proposed model.
"""

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

from jaxbeta._engine.optimize.quadratics import Quadratics
from jaxbeta._search.sampling.settings import SAMPLER
from jaxbeta._search.sampling.target import Target

Blocks = list[np.ndarray]  # of terms


# Which terms a step draws


def blocks_in_a_sweep(target: Target) -> int:
    """Each has two terms at least, so that one can replace another."""
    terms, columns = int(target.space.free.sum()), int(target.space.adds[target.space.free, :2].sum())
    return max(1, -(-terms // SAMPLER.block_terms), min(terms // 2, -(-columns // SAMPLER.block_columns)))


def sweeps(target: Target, rng: np.random.Generator) -> Iterator[Blocks]:
    """Without end. Each walks through the free terms, mostly from one to a similar one."""
    free, widths = np.flatnonzero(target.space.free), target.space.adds[:, :2].sum(1)
    affinity = _affinities(target)[np.ix_(free, free)]
    while True:
        noisy, order = affinity / rng.exponential(size=affinity.shape), [rng.integers(len(free))]
        for _ in free[1:]:
            noisy[:, order[-1]] = 0
            order.append(noisy[order[-1]].argmax())
        blocks = np.array_split(free[order], blocks_in_a_sweep(target))
        yield [
            each[np.argsort(-widths[each], kind="stable")] for each in blocks
        ]  # the widest first is least work


def _affinities(target: Target) -> np.ndarray:
    """(T, T): high for terms that can stand in for each other, or that a rule links."""
    space, problem = target.space, target.problem
    correlation = np.zeros((problem.width, problem.width))
    for side, own in zip(problem.sides, problem.by_side(np.arange(problem.width)), strict=True):
        correlation[np.ix_(own, own)] = side.gram
    shared = space.terms(space.terms(correlation).T) ** 2
    shared[space.needs | space.needs.T | space.excludes] = 1
    # The square of the variance inflation, held to a hundredfold.
    return (1.1 - shared) ** -2


# The proposals


def _normalised(scores: np.ndarray, floor: float, allowed: np.ndarray | bool = True) -> np.ndarray:
    """Probabilities along the last axis, from logs that are NaN where the approximation has failed."""
    scores = np.fmax(scores, -np.inf)
    weights = np.exp(np.maximum(scores - scores.max(-1, keepdims=True), -floor)) * allowed
    return weights / weights.sum(-1, keepdims=True)


def _draw_from(probabilities: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One place for each row."""
    summed = probabilities.cumsum(1)
    return (summed >= (1 - rng.random((len(summed), 1))) * summed[:, -1:]).argmax(1)


def _scale_probabilities(target: Target, at: Quadratics, levels: np.ndarray) -> list[np.ndarray]:
    """For each submodel, (chains, scales). The slopes are taken to be uncorrelated, which needs no solve."""
    precisions, found = target.precisions(levels) * at.masks, []
    # The share of each slope's posterior precision that is the prior's, and twice its penalty.
    shares, penalties = (-at.matrix.diagonal(0, 1, 2) * precisions).clip(0, 1), at.known**2 * precisions
    side_of_column = np.append(target.space.side, -1)[target.space.term_of_column]
    for side, scales in enumerate(target.grid):
        own, factor = side_of_column == side, ((scales[levels[:, side], None] / scales) ** 2)[..., None]
        growth = 1 + (factor - 1) * shares[:, None, own]
        twice = (
            np.log(factor / growth) * at.masks[:, None, own] - (factor - 1) * penalties[:, None, own] / growth
        )
        found.append(_normalised(twice.sum(2) / 2, SAMPLER.scale_floor))
    return found


class ScaleProposal:
    """New `levels` for each chain, with the log probability `forward` of proposing them."""

    def __init__(self, target: Target, at: Quadratics, levels: np.ndarray, rng: np.random.Generator) -> None:
        self._target, self._before, by_side = target, levels.copy(), _scale_probabilities(target, at, levels)
        self.levels = np.column_stack([_draw_from(each, rng) for each in by_side])
        self.forward = self._log_probability(by_side, self.levels)

    def back(self, chains: np.ndarray, at: Quadratics) -> np.ndarray:
        """The log probability that these chains would be proposed their old scales, from the new."""
        by_side = _scale_probabilities(self._target, at, self.levels[chains])
        return self._log_probability(by_side, self._before[chains])

    @staticmethod
    def _log_probability(by_side: list[np.ndarray], levels: np.ndarray) -> np.ndarray:
        each = np.arange(len(levels))
        return np.log([own[each, level] for own, level in zip(by_side, levels.T, strict=True)]).sum(0)


class TermProposal:
    """New `terms` for each chain, with the log probability `forward` of proposing them."""

    def __init__(
        self, target: Target, blocks: Blocks, at: Quadratics, levels: np.ndarray, rng: np.random.Generator
    ) -> None:
        self._target, self._blocks = target, [_Block(target, each) for each in blocks]
        self.terms, log_precisions = (
            target.space.terms(at.masks),
            np.log(target.precisions(levels).clip(1e-300)),
        )
        self._before, self._log_priors = self.terms.copy(), dict[_Block, np.ndarray]()

        def draw(block: _Block, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            self._log_priors[block] = own = block.weigh_unfitted(self.terms, log_precisions)
            probabilities = _normalised(gains + own, SAMPLER.floor, own > -np.inf)
            self.terms[:, block.terms] = _subsets(len(block.terms))[drawn := _draw_from(probabilities, rng)]
            return probabilities, drawn

        self.forward = self._scan(self._blocks, at, draw)

    def back(self, chains: np.ndarray, at: Quadratics) -> np.ndarray:
        """The log probability that these chains would be proposed their old terms, from the new."""

        def retrace(block: _Block, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            own = self._log_priors[block][chains]
            return _normalised(gains + own, SAMPLER.floor, own > -np.inf), block.subset_of(
                self._before[chains]
            )

        return self._scan(self._blocks[::-1], at, retrace)

    def _scan(self, blocks: list["_Block"], at: Quadratics, choose: Callable[..., tuple]) -> np.ndarray:
        """Gaussian elimination of the columns that are switched, as each block's are chosen."""
        columns, terms = np.concatenate([each.columns for each in blocks]), self._target.space.terms(at.masks)
        # The chains lie last, so that each operation has a long axis. `known` is one more column.
        rows = np.concatenate([at.matrix[:, columns[:, None], columns], at.known[:, columns, None]], 2)
        rows, first, total = np.ascontiguousarray(rows.transpose(1, 2, 0)), 0, np.zeros(len(at))
        ratios = np.zeros_like(rows)
        with np.errstate(all="ignore"):
            for block in blocks:
                last, present = first + len(block.columns), block.subset_of(terms)
                panel = rows[first:last, first:]
                panel -= np.einsum("kic,kjc->ijc", ratios[:first, first:last], rows[:first, first:])
                gains = block.gains(panel[:, : last - first], panel[:, -1], at.masks[:, block.columns].T)
                probabilities, chosen = choose(
                    block, np.take_along_axis(gains, block.numbers ^ present[:, None], 1)
                )
                total += np.log(probabilities[np.arange(len(at)), chosen])
                for j, switched in enumerate(block.columns_of(chosen ^ present).T, first):
                    ratios[j, j:] = np.where(switched, rows[j, j:] / rows[j, j], 0)
                    rows[j + 1 : last, j:] -= ratios[j, j + 1 : last, None] * rows[j, j:]
                first = last
        return total


@cache
def _subsets(count: int) -> np.ndarray:
    """(2^count, count): the bits of each number."""
    return (np.arange(2**count)[:, None] >> np.arange(count) & 1).astype(bool)


class _Block:
    """A few terms, whose subsets are known by their bits."""

    def __init__(self, target: Target, terms: np.ndarray) -> None:
        self._target, self.terms, self.numbers = target, terms, np.arange(2 ** len(terms))
        self._owners, self.columns = np.nonzero(target.space.term_of_column == terms[:, None])

    def subset_of(self, terms: np.ndarray) -> np.ndarray:
        return terms[:, self.terms] @ (1 << np.arange(len(self.terms)))

    def columns_of(self, subsets: np.ndarray) -> np.ndarray:
        return _subsets(len(self.terms))[subsets][:, self._owners]

    def weigh_unfitted(self, terms: np.ndarray, log_precisions: np.ndarray) -> np.ndarray:
        """(chains, subsets): the part of the log weight that needs no fit. −∞ where a rule is broken."""
        target, space, others = self._target, self._target.space, terms.copy()
        others[:, self.terms] = False
        sizes = space.sizes(others)[:, None] + _subsets(len(self.terms)) @ space.adds[self.terms]
        found = np.fmax(target.of_sizes(sizes), -np.inf)
        if target.by_evidence:
            found += np.einsum(
                "ck,sk->cs", log_precisions[:, self.columns], self.columns_of(self.numbers) / 2
            )
        linked = space.is_hierarchical or space.has_exclusions
        return np.where(space.allows(sizes) & (self._keeps_rules(others) if linked else True), found, -np.inf)

    def _keeps_rules(self, others: np.ndarray) -> np.ndarray:
        space, subsets, inner = self._target.space, _subsets(len(self.terms)), np.ix_(self.terms, self.terms)
        absent = ~others
        absent[:, self.terms] = False
        needed = self.subset_of(others @ space.needs)[:, None]
        barred = self.subset_of(absent @ space.needs.T | others @ space.excludes)[:, None]
        broken = (subsets @ space.needs[inner] & ~subsets | subsets @ space.excludes[inner] & subsets).any(1)
        return (self.numbers & needed == needed) & (self.numbers & barred == 0) & ~broken

    def gains(self, matrix: np.ndarray, known: np.ndarray, has: np.ndarray) -> np.ndarray:
        """(chains, subsets): what switching each subset adds to the log weight. NaN if it cannot be told.

        The subsets share their eliminations: each term doubles them, into those without and those with it.
        """
        matrix, known, gains = matrix[:, :, None], known[:, None], np.zeros((1, known.shape[1]))
        signs = iter(np.where(has, -1, 1))
        for width in np.bincount(self._owners):
            rest, left, gain = matrix, known, gains
            for _ in range(width):
                pivot, ratios = rest[0, 0], rest[1:, 0] / rest[0, 0]
                # A pivot of the wrong sign shows that the approximation has no maximum there.
                gain = (
                    gain + (left[0] ** 2 / pivot - self._target.by_evidence * np.log(next(signs) * pivot)) / 2
                )
                rest, left = rest[1:, 1:] - ratios[:, None] * rest[0, 1:], left[1:] - ratios * left[0]
            matrix = np.concatenate([matrix[width:, width:], rest], 2)
            known, gains = np.concatenate([known[width:], left], 1), np.concatenate([gains, gain])
        return np.where(np.isfinite(gains), gains, np.nan).T
