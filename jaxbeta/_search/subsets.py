"""Count and number the subsets of one submodel's terms, without ever listing them."""

import numpy as np

from jaxbeta._errors import InputError

_MOST_STATES = 2_000_000
_DEAD_END = -1


class Subsets:
    """The subsets of `order` that have at most `room` terms, and every term that their terms need.

    Terms are decided in `order`. All that the later decisions depend on is a *state*: which later terms
    have lost a parent, and how much room is left. Counting the ways on from each state numbers the subsets.
    The numbering is a reflected Gray code that starts from the `likely` terms, so that consecutive subsets
    mostly differ in one term, and mostly in one of the last.
    """

    def __init__(self, order: list[int], needs: np.ndarray, room: int, likely: np.ndarray) -> None:
        self._order, self._likely, self._terms = order, likely, len(needs)
        self._next: list[np.ndarray] = []  # for each term, (states, 2): the state if left out, and if put in
        states, total = [(0, min(room, len(order)))], 0
        for place, term in enumerate(order):
            children = sum(1 << step for step, later in enumerate(order[place + 1 :]) if needs[later, term])
            following: dict[tuple[int, int], int] = {}
            moves = np.full((len(states), 2), _DEAD_END)
            for index, (orphans, left) in enumerate(states):
                without = (orphans >> 1 | children, min(left, len(order) - place - 1))
                moves[index, 0] = following.setdefault(without, len(following))
                if left and not orphans & 1:
                    moves[index, 1] = following.setdefault((orphans >> 1, left - 1), len(following))
            self._next.append(moves)
            states, total = list(following), total + len(following)
            if total > _MOST_STATES:
                raise InputError(
                    "The interactions link too many terms for their hierarchical models to be counted. Use "
                    "fewer interactions, keep their main effects, or set hierarchy=False."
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
