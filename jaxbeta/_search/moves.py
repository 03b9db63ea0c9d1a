"""The neighbours of a fitted model, ranked before they are fitted by the quadratic approximation of its ℓ."""

from dataclasses import dataclass

import numpy as np

from jaxbeta._criteria import CRITERIA, CV, Criterion, Penalised
from jaxbeta._engine.fits import Fits
from jaxbeta._engine.optimize.nesting import model_keys
from jaxbeta._engine.optimize.quadratics import Quadratics
from jaxbeta._engine.optimize.starts import precision_shifts, starts_from
from jaxbeta._engine.records import Records
from jaxbeta._search.evaluator import Evaluator
from jaxbeta._search.settings import SEARCH
from jaxbeta._search.space import Space


@dataclass
class Moves(Records):
    parent: np.ndarray
    masks: np.ndarray
    starts: np.ndarray
    change: np.ndarray  # predicted, in the loss
    single: np.ndarray  # one term is added or dropped, with those that the rules tie to it


def surrogate(criterion: Criterion) -> Penalised:
    """The criterion itself if it depends on ℓ and the model's size alone, and else one that does."""
    stand_in = (
        criterion
        if isinstance(criterion, Penalised)
        else CRITERIA["AIC" if isinstance(criterion, CV) else "HQ"]
    )
    assert isinstance(stand_in, Penalised)
    return stand_in


class Neighbourhood:
    """Additions, drops and pairs of them, which include swaps."""

    def __init__(self, evaluator: Evaluator, space: Space) -> None:
        self._evaluator, self._space = evaluator, space
        self._criterion = surrogate(evaluator.criteria[0])

    def moves(self, parents: Fits, running: np.ndarray, complete: np.ndarray) -> Moves:
        """Each parent's most promising moves, best first.

        The `running` ones also get longer moves, and the `complete` ones every single move.
        """
        quadratics = self._evaluator.quadratics(self._space, parents.masks, parents.params, SEARCH.blend)
        terms = self._space.terms(parents.masks)
        found = [self._best_moves(quadratics, place, own, complete[place]) for place, own in enumerate(terms)]
        found = [*self._runs(quadratics, terms, np.flatnonzero(running)), *found]
        parent, reached, single = map(np.concatenate, zip(*found, strict=True))
        # Those with no maximum often promise the most, and would crowd out the others.
        viable = ~self._evaluator.has_no_maximum(self._space.masks(reached))
        parent, reached, single = parent[viable], reached[viable], single[viable]
        masks = self._space.masks(reached)
        gain, starts = self._predict(quadratics, parent, masks, parents.params[parent])
        change = (
            self._penalty(self._space.sizes(reached)) - self._penalty(self._space.sizes(terms))[parent] - gain
        )
        return Moves(parent, masks, starts, change, single)[np.lexsort((change.round(6), parent))]

    def _predict(
        self, quadratics: Quadratics, parent: np.ndarray, masks: np.ndarray, origins: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each move's gain in 2ℓ and its start. Of a gain, only what lies inside the trust region counts."""
        problem = self._evaluator.problem
        gain, starts = quadratics.change(parent, masks ^ quadratics.masks[parent])
        share = SEARCH.trust_region / np.maximum(
            precision_shifts(problem, starts - origins), SEARCH.trust_region
        )
        far = share < 1 / 4  # such a move starts from its parent's predictors
        starts[far] = starts_from(problem, masks[far], np.zeros(far.sum(), int), origins[far])
        return np.minimum(gain, gain * share * (2 - share)), starts

    def _penalty(self, sizes: np.ndarray) -> np.ndarray:
        """Infinite for a model that is inadmissible or has too many terms."""
        penalty = self._criterion._penalty(sizes[..., 0], sizes[..., 1], self._evaluator.problem.nobs)
        allowed = self._space.allows(sizes) & (sizes[..., :2].sum(-1) < self._evaluator.problem.nobs)
        return np.where(allowed & ~np.isnan(penalty), penalty, np.inf)

    def _best_moves(self, quadratics: Quadratics, place: int, terms: np.ndarray, complete: bool) -> tuple:
        space = self._space
        reached = space.neighbours(terms)
        switched, own = reached ^ terms, space.sizes(terms)
        columns, steps = space.masks(switched) & (space.term_of_column >= 0), space.sizes(reached) - own
        loss = self._penalty(own + steps) - quadratics.gains(np.full(len(columns), place), columns)
        # Under a criterion that is not of ℓ, the ranking is that of another, so it keeps more.
        kept = SEARCH.ranked_moves * (1 if self._evaluator.criteria[0] in self._evaluator.of_llf else 3)
        singles = _least(loss, len(loss) if complete else kept)

        apart = ~np.tri(len(columns), dtype=bool)
        if space.is_hierarchical or space.has_exclusions:
            # Two moves clash if one switches a term that the other switches, needs or excludes.
            clash = switched.astype(np.float32) @ (
                switched | (switched & ~terms) @ (space.needs | space.excludes)
            ).T.astype(np.float32)
            apart &= clash + clash.T == 0
        # Few moves differ in what they do to the model's size.
        _, examples, kind = np.unique(model_keys(steps.astype(np.uint64)), True, True)
        loss = self._penalty(own + steps[examples, None] + steps[examples])[kind][:, kind]
        loss = np.where(apart, loss - quadratics.gains_of_pairs(place, columns, apart), np.inf)
        first, second = divmod(_least(loss.ravel(), SEARCH.ranked_moves), len(columns))
        reached = np.concatenate([reached[singles], reached[first] ^ switched[second]])
        return np.full(len(reached), place), reached, np.arange(len(reached)) < len(singles)

    def _runs(self, quadratics: Quadratics, terms: np.ndarray, places: np.ndarray) -> list[tuple]:
        """Stepwise selection on the approximation: where it stands after 3, 6, 12… steps, and at its end."""
        space, found = self._space, []
        now, terms = quadratics[places], terms[places]
        for step in range(1, SEARCH.ranked_moves + 1):
            if not len(places):
                break
            reached = space.neighbours(terms)
            columns = space.masks(reached ^ terms[:, None]) & (space.term_of_column >= 0)
            gains = now.gains(
                np.arange(len(places)).repeat(reached.shape[1]), columns.reshape(-1, columns.shape[2])
            )
            loss = self._penalty(space.sizes(reached)) - gains.reshape(len(places), -1)
            best, each = loss.round(6).argmin(1), np.arange(len(places))
            going = loss[each, best] < self._penalty(space.sizes(terms)) - 1e-3
            terms = np.where(going[:, None], reached[each, best], terms)
            report = (going & (step in (3, 6, 12, 24, SEARCH.ranked_moves))) | (~going & (step > 3))
            found.append((places[report], terms[report], np.zeros(report.sum(), bool)))
            now, terms, places = now[going].moved(columns[each, best][going]), terms[going], places[going]
        return found


def _least(loss: np.ndarray, count: int) -> np.ndarray:
    """Rounded, so that exact ties go the same way on every machine."""
    order = (
        np.arange(len(loss))
        if len(loss) <= 8 * count
        else np.sort(np.argpartition(loss, 4 * count)[: 4 * count])
    )
    order = order[np.argsort(loss[order].round(6), kind="stable")[:count]]
    return order[np.isfinite(loss[order])]
