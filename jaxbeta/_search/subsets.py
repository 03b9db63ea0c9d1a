"""Count and number the subsets of one submodel's terms, without ever listing them."""

from functools import lru_cache

import numpy as np

from jaxbeta._errors import InputError

_MOST_STATES = 2_000_000
_DEAD_END = -1


def _bits(flags: np.ndarray) -> int:
    return sum(1 << int(place) for place in np.flatnonzero(flags))


class Subsets:
    """The subsets of `order` with at most `room` terms, all that those need, and none that they exclude.

    Terms are decided in `order`. All that the later decisions depend on is a *state*: which later terms are
    barred, which are demanded, and how much room is left. Counting the ways on from each state numbers the
    subsets. The numbering is a reflected Gray code that starts from the `likely` terms, so that consecutive
    subsets mostly differ in one term, and mostly in one of the last.
    """

    def __init__(
        self, order: list[int], needs: np.ndarray, excludes: np.ndarray, room: int, likely: np.ndarray
    ) -> None:
        self._order, self._likely, self._terms = order, likely, len(needs)
        self._next: list[np.ndarray] = []  # for each term, (states, 2): the state if left out, and if put in
        states, total = [(0, 0, min(room, len(order)))], 0
        for place, term in enumerate(order):
            later = order[place + 1 :]
            children, parents, rivals = map(
                _bits, (needs[later, term], needs[term, later], excludes[term, later])
            )
            following: dict[tuple[int, int, int], int] = {}
            moves = np.full((len(states), 2), _DEAD_END)
            for index, (barred, demanded, left) in enumerate(states):
                if not demanded & 1:
                    without = (barred >> 1 | children, demanded >> 1, min(left, len(later)))
                    moves[index, 0] = following.setdefault(without, len(following))
                if left and not barred & 1:
                    within = (barred >> 1 | rivals, demanded >> 1 | parents, left - 1)
                    moves[index, 1] = following.setdefault(within, len(following))
            self._next.append(moves)
            states, total = list(following), total + len(following)
            if total > _MOST_STATES:
                raise InputError(
                    "Interactions or rules link too many terms for their models to be counted. Use fewer "
                    "interactions, keep their main effects, set hierarchy=False, or use search='local'."
                )
        # Python's integers, which do not overflow. The extra 0 is what a dead end indexes.
        self._counts = [np.array([1] * len(states) + [0], dtype=object)]
        for moves in reversed(self._next):
            self._counts.insert(0, np.append(self._counts[0][moves].sum(1), np.array([0], dtype=object)))
        self.size = int(self._counts[0][0])
        if self.size < 2**62:
            self._counts = [counts.astype(np.int64) for counts in self._counts]

    def at(self, numbers: range | list[int]) -> np.ndarray:
        """(len(numbers), T): which terms these subsets have."""
        rank = np.array(numbers, dtype=self._counts[0].dtype)
        state, terms = np.zeros(len(rank), int), np.zeros((len(rank), self._terms), bool)
        for term, moves, counts in zip(self._order, self._next, self._counts[1:], strict=True):
            likely = int(self._likely[term])
            first, second = moves[state, likely], moves[state, 1 - likely]
            in_first = rank < counts[first]
            rank = np.where(in_first, rank, counts[first] + counts[second] - 1 - rank)
            state, terms[:, term] = np.where(in_first, first, second), in_first == likely
        return terms


@lru_cache(4)
def count_subsets(needs: bytes, excludes: bytes, terms: int, room: int) -> int | None:
    """For terms in the order of the two square matrices. None if they cannot be counted."""
    needed, excluded = (np.frombuffer(each, bool).reshape(terms, terms) for each in (needs, excludes))
    try:
        return Subsets(list(range(terms)), needed, excluded, room, np.zeros(terms, bool)).size
    except InputError:
        return None


class Pairs:
    """Each subset of one submodel with each of another, numbered so that only one changes at a time."""

    def __init__(self, slow: Subsets, fast: Subsets) -> None:
        self._slow, self._fast, self.size = slow, fast, slow.size * fast.size

    def at(self, numbers: range | list[int]) -> np.ndarray:
        length = self._fast.size
        fast = [length - 1 - each % length if each // length % 2 else each % length for each in numbers]
        return self._slow.at([each // length for each in numbers]) | self._fast.at(fast)
