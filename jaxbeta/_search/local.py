"""Local search: descents by adding, dropping and swapping terms, from several starts at once.

It is an iterated local search (Lourenço, Martin and Stützle, 2003). When all descents have ended, seeded
perturbations of the best models start new ones, until those stop finding better. Meanwhile the neighbours of
the best models are fitted too, which fills the top list.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jaxbeta._engine.fits import Fits
from jaxbeta._engine.optimize.nesting import model_keys
from jaxbeta._engine.settings import APPROXIMATE_ERROR
from jaxbeta._engine.shapes import NARROW
from jaxbeta._run.job import Progress
from jaxbeta._run.runner import Runner
from jaxbeta._search.evaluator import Evaluator
from jaxbeta._search.moves import Moves, Neighbourhood
from jaxbeta._search.reduction import Reduction
from jaxbeta._search.settings import SEARCH
from jaxbeta._search.space import Space

_IMPROVEMENT = 0.01  # a loss must fall by this to count


@dataclass(frozen=True)
class LocalState:
    reduction: Reduction
    current: Fits  # where each unfinished descent stands
    seen: np.ndarray  # the keys of all fitted models, sorted
    expanded: np.ndarray  # the keys of those whose neighbours have been fitted
    checked: np.ndarray  # the keys of those that had every single move fitted
    perturbations: int
    failed_perturbations: int  # since the best loss last fell
    record: float  # the best loss at the last perturbation
    cost: float
    multimodal: bool  # some fit has shown two maxima
    filling: bool = False  # no better model is expected, and the top list is being filled
    finished: bool = False


def _find_moves(shared: tuple[Evaluator, Space], task: tuple[Fits, np.ndarray, np.ndarray]) -> Moves:
    return Neighbourhood(*shared).moves(*task)


def _fit(shared: tuple[Evaluator, Space], task: tuple[np.ndarray, ...]) -> Fits:
    """Models that cannot have a loss under their `cutoffs` are not validated."""
    evaluator, (masks, starts, suspected, cutoffs) = shared[0], task
    fits = evaluator.fit(masks, starts, suspected)
    evaluator.validate(fits, np.flatnonzero(evaluator.least_loss(fits) <= cutoffs))
    return fits


def _fit_starting(restarted: bool, shared: tuple[Evaluator, Space], task: tuple[np.ndarray]) -> Fits:
    """The models from which descents set out. One at a higher maximum leads its descent to others."""
    fits = shared[0].fit(task[0])
    if restarted:
        shared[0].multistart.restart(fits, np.arange(len(fits)))
    shared[0].validate(fits, np.arange(len(fits)))
    return fits


def is_among(keys: np.ndarray, sorted_keys: np.ndarray) -> np.ndarray:
    if not len(sorted_keys):
        return np.zeros(len(keys), bool)
    return sorted_keys[np.searchsorted(sorted_keys, keys).clip(max=len(sorted_keys) - 1)] == keys


def with_keys(sorted_keys: np.ndarray, new: np.ndarray) -> np.ndarray:
    new = np.sort(new)
    return np.insert(sorted_keys, np.searchsorted(sorted_keys, new), new)


class LocalSearch:
    """Perturbations may take half of its `budget`. With an infinite one, they go on until it is stopped.

    They stop once some have failed in a row, but not before they have cost `least_cost`. The top list is then
    filled from the neighbours of all its models or, in the `opening` of a bound search, of the first few.
    """

    state_type = LocalState

    def __init__(
        self,
        evaluator: Evaluator,
        space: Space,
        runner: Runner,
        budget: float,
        least_cost: float = 0.0,
        opening: bool = False,
    ) -> None:
        self._filling_depth = min(evaluator.top, SEARCH.opening_depth) if opening else evaluator.top
        self._evaluator = evaluator
        self._space = space
        self._runner = runner
        self._shared = (evaluator, space)
        self._budget, self._least_cost, problem = budget, least_cost, evaluator.problem
        # The quadratic approximation predicts ℓ, and so is no guide to any other kind of criterion.
        self._unguided = evaluator.criteria[0] not in evaluator.of_llf
        self._few_rows = bool(evaluator.multistart.has_few_rows(space.masks(space.largest)))
        # The models that descents start from are restarted if that is cheap, and leave three rows a column.
        self._restarts = bool(evaluator.multistart.cost_of_restart() < SEARCH.least_cost / 80)
        self._most_columns = problem.n_rows / 3

    def init(self) -> LocalState:
        fits = self._fit(partial(_fit_starting, self._few_rows and self._restarts), (self._first_models(),))
        return self._first_state(fits, fits)

    def _first_state(self, fits: Fits, current: Fits) -> LocalState:
        none = np.empty(0, np.uint64)
        return LocalState(
            reduction=Reduction.of(self._evaluator, fits),
            current=current[current.converged],
            seen=np.sort(model_keys(fits.masks)),
            expanded=none,
            checked=none,
            perturbations=0,
            failed_perturbations=0,
            record=np.inf,
            cost=fits.cost.sum(),
            multimodal=bool(fits.doubtful.any()),
        )

    def _first_models(self) -> np.ndarray:
        """The smallest model, the largest, and each submodel at its largest."""
        problem, space, everything = self._evaluator.problem, self._space, self._space.largest
        terms = np.array(
            [np.where(space.side == side, everything, space.kept) for side in (-1, 0, 1)] + [everything]
        )
        masks = space.masks(terms[space.within_limits(terms)])
        sizes, varying = masks.sum(1), masks[:, problem.p :].sum(1) > masks[0, problem.p :].sum()
        masks = masks[(sizes == sizes[0]) | (sizes <= np.where(varying, 1, 2) * self._most_columns)]
        return masks[np.sort(np.unique(model_keys(masks), return_index=True)[1])]

    def accepts(self, state: LocalState) -> bool:
        return bool(self._space.holds(state.reduction.top_k.masks).all())

    def terminate(self, state: LocalState) -> bool:
        return not self._space.free.any() or (state.finished and self._budget < np.inf)

    def progress(self, state: LocalState) -> Progress:
        best = self._evaluator.describe_best(state.reduction.top_k)
        share = 1.0 if state.finished else (1 + state.filling - 1 / (1 + state.perturbations)) / 2.5
        return Progress(share, f"{state.reduction.n_fitted:,} fits, {best}")

    def step(self, state: LocalState) -> LocalState:
        top_k = state.reduction.top_k[self._evaluator.order(state.reduction.top_k)]
        keys = model_keys(top_k.masks)
        waiting = ~is_among(keys, state.expanded) & (np.arange(len(keys)) < self._depth(state))
        waiting[:1] |= ~is_among(keys[:1], state.checked) & (len(state.current) == 0)
        waiting &= ~np.isin(keys, model_keys(state.current.masks))
        # The first descents run alone, so that there is soon a good model to show.
        room = SEARCH.beam * (2 if not len(state.current) else state.perturbations > 0)
        # Dear fits narrow the beam, since the budget is looked at only between rounds.
        each = 2 * SEARCH.beam * np.median(np.append(top_k.cost[: 2 * SEARCH.beam], 0))
        beam = top_k[np.flatnonzero(waiting)[: min(room, 2 + int(SEARCH.least_cost / (each + 1e-9)))]]
        if (len(state.current) or len(beam)) and state.cost < self._budget:
            return self._expand(state, beam, top_k)
        return self._after_descents(state, top_k)

    def _after_descents(self, state: LocalState, top_k: Fits) -> LocalState:
        spent, endless = state.cost / self._budget, self._budget == np.inf
        if endless and not state.filling and not self._may_improve(state, top_k):
            return replace(state, filling=True, expanded=state.expanded[:0])
        if endless or (self._may_improve(state, top_k) and spent < 0.5):
            return self._perturb(state, top_k)
        if not state.filling and spent < 1:
            return replace(state, filling=True, expanded=state.expanded[:0])
        # The end, unless restarts take one of the best so much higher that its neighbours are worth a look.
        confirmed = self._evaluator.confirm(self._space, state.reduction.top_k)
        risen = model_keys(confirmed.masks[confirmed.llf > state.reduction.top_k.llf + 2 * APPROXIMATE_ERROR])
        return replace(
            state,
            reduction=replace(state.reduction, top_k=confirmed),
            expanded=np.setdiff1d(state.expanded, risen),
            cost=state.cost + confirmed.cost.sum() - state.reduction.top_k.cost.sum(),
            finished=not len(risen) or spent >= 1,
        )

    def _depth(self, state: LocalState) -> int:
        """How many of the best models have their neighbours fitted: all, once no better one is expected."""
        few = min(self._evaluator.top, SEARCH.beam * (1 + self._unguided))
        return self._filling_depth if state.filling else few

    def _may_improve(self, state: LocalState, top_k: Fits) -> bool:
        # Local maxima call for more perturbations, and a space of which much has been seen for fewer.
        seen = 100 * state.reduction.n_fitted > self._space.size
        least = (
            1.5 * SEARCH.least_cost
            if state.multimodal or self._few_rows
            else self._least_cost / (1 + 3 * seen)
        )
        allowed = int(self._space.free.sum()) // 50 + 2 * self._unguided + 12 * (state.cost < least)
        going = self._improved(state, top_k) or state.failed_perturbations < allowed
        return len(top_k) > 0 and not state.filling and going

    def _improved(self, state: LocalState, top_k: Fits) -> bool:
        return bool((self._evaluator.loss(top_k[:1]) < state.record - _IMPROVEMENT).any())

    def _expand(self, state: LocalState, beam: Fits, top_k: Fits) -> LocalState:
        evaluator, parents = self._evaluator, Fits.join([state.current, beam])
        keys, is_current = model_keys(parents.masks), np.arange(len(parents)) < len(state.current)
        complete = np.isin(keys, model_keys(top_k.masks[:1])) & (len(state.current) == 0)
        # 1. Predict each parent's moves.
        size = SEARCH.beam if max(evaluator.problem.widths) <= NARROW else 2
        parts = [slice(first, first + size) for first in range(0, len(parents), size)]
        tasks = [(parents[part], is_current[part], complete[part]) for part in parts]
        found = list(self._runner.map(_find_moves, self._shared, tasks))
        moves = Moves.join(
            [replace(each, parent=each.parent + part.start) for each, part in zip(found, parts, strict=True)]
        )
        # 2. Fit the best few of a descent, and all that are predicted to come within 1 of the top list.
        loss, move_keys = np.nan_to_num(evaluator.loss(parents), nan=np.inf), model_keys(moves.masks)
        rank = np.arange(len(moves)) - np.searchsorted(moves.parent, moves.parent)
        depth = evaluator.top if state.filling else min(evaluator.top, 3 * self._depth(state))
        last = evaluator.loss(top_k[depth - 1 : depth]).sum() if len(top_k) >= depth else np.inf
        wanted = (loss[moves.parent] + moves.change < last + 1) & ~is_current[moves.parent]
        wanted &= (rank < 2 * SEARCH.beam) | state.filling
        wanted |= (rank < SEARCH.moves) | (complete[moves.parent] & moves.single) | self._unguided
        new = np.flatnonzero(wanted & ~is_among(move_keys, state.seen))
        new = new[np.sort(np.unique(move_keys[new], return_index=True)[1])]
        cutoffs = np.where(is_current, np.maximum(loss, last), last)[moves.parent[new]]
        suspected = parents.doubtful[moves.parent[new]]
        fits = self._fit(_fit, (moves.masks[new], moves.starts[new], suspected, cutoffs))
        # 3. Each descent takes its best move, and ends if that is no better or joins another's path.
        expanded, known = np.union1d(state.expanded, keys), Fits.join([fits, state.reduction.top_k])
        known_keys, known_loss = model_keys(known.masks), np.nan_to_num(evaluator.loss(known), nan=np.inf)
        reached = []
        for descent in range(len(state.current)):
            options = np.flatnonzero(np.isin(known_keys, move_keys[moves.parent == descent]))
            if (
                len(options)
                and known_loss[best := options[known_loss[options].argmin()]] < loss[descent] - _IMPROVEMENT
            ):
                reached.append(best)
        places = np.unique(np.array(reached, int))
        current = known[places[~is_among(known_keys[places], expanded)]]
        checked = np.union1d(state.checked, keys[complete])
        # A prediction costs an evaluation with all the columns, and as much again for a descent's runs.
        each = evaluator.problem.evaluation_cost(self._space.masks(self._space.largest).sum())
        cost = state.cost + each * (len(parents) + len(state.current))
        return self._record(
            replace(state, current=current, expanded=expanded, checked=checked, cost=cost), fits
        )

    def _perturb(self, state: LocalState, top_k: Fits) -> LocalState:
        space, rng = self._space, np.random.default_rng(state.perturbations)
        perturbed = top_k[np.arange(SEARCH.beam) // 4 % len(top_k)]
        terms = np.array(
            [_perturbed(space, own, rng, self._most_columns) for own in space.terms(perturbed.masks)]
        )
        if self._few_rows and self._restarts:
            # The other maxima need a mean that can pass through several rows, so they show in the largest.
            larger = np.where(space.side == 0, space.largest, terms)
            taken = space.within_limits(larger) & (space.masks(larger).sum(1) <= self._most_columns)
            terms = np.where((taken & (np.arange(SEARCH.beam) % 2 == 1))[:, None], larger, terms)
        if self._unguided:
            # Such a criterion can favour a small model that is far from the others, so start afresh too.
            terms = np.vstack(
                [terms, *(_perturbed(space, space.kept, rng, self._most_columns) for _ in range(SEARCH.beam))]
            )
        masks = space.masks(terms)
        new = np.sort(np.unique(model_keys(masks), return_index=True)[1])
        new = new[~is_among(model_keys(masks[new]), state.seen)]
        fits = self._fit(partial(_fit_starting, self._restarts), (masks[new],))
        state = replace(
            state,
            current=fits[fits.converged],
            perturbations=state.perturbations + 1,
            failed_perturbations=0 if self._improved(state, top_k) else state.failed_perturbations + 1,
            record=min(state.record, float(self._evaluator.loss(top_k[:1])[0])),
        )
        return self._record(state, fits)

    def _fit(self, fit: Callable[..., Fits], arrays: tuple[np.ndarray, ...]) -> Fits:
        # An even number of tasks suits two cores, and does not depend on how many there are.
        cost = self._evaluator.problem.fit_cost(arrays[0].sum(1)).sum() / SEARCH.task_cost
        count = 1 if cost < 1 / 20 else min(len(arrays[0]), 2 * int(np.ceil(cost)))
        tasks = zip(*(np.array_split(each, count) for each in arrays), strict=True)
        return Fits.join(list(self._runner.map(fit, self._shared, tasks)))

    def _record(self, state: LocalState, fits: Fits) -> LocalState:
        reduction = state.reduction.merged(self._evaluator, Reduction.of(self._evaluator, fits))
        seen = with_keys(state.seen, model_keys(fits.masks))
        multimodal = state.multimodal or bool(fits.doubtful.any())
        return replace(
            state, reduction=reduction, seen=seen, multimodal=multimodal, cost=state.cost + fits.cost.sum()
        )


class Descent(LocalSearch):
    """From the best of some `known` models, within a `budget`. It perturbs none."""

    def __init__(
        self, evaluator: Evaluator, space: Space, runner: Runner, known: Fits, budget: float
    ) -> None:
        super().__init__(evaluator, space, runner, budget)
        self._known = known

    def init(self) -> LocalState:
        return self._first_state(self._known, self._known[self._evaluator.order(self._known)[:1]])

    def _after_descents(self, state: LocalState, top_k: Fits) -> LocalState:
        return replace(state, finished=True)


class Filling(LocalSearch):
    """Only fills the top list of some `known` models, for a search that could not prove it."""

    def __init__(
        self, evaluator: Evaluator, space: Space, runner: Runner, known: Fits, budget: float
    ) -> None:
        super().__init__(evaluator, space, runner, budget)
        self._known = replace(known, cost=0 * known.cost)

    def init(self) -> LocalState:
        return replace(self._first_state(self._known, self._known[:0]), filling=True)


def _perturbed(space: Space, terms: np.ndarray, rng: np.random.Generator, most_columns: float) -> np.ndarray:
    """Drop a random share of the terms and add others, in one submodel or both."""
    side = rng.integers(3)
    movable = space.free & ((space.side != side) | ~(space.free & (space.side != side)).any())
    present, absent = (rng.permutation(np.flatnonzero(movable & (terms == has))) for has in (True, False))
    dropping = int(np.ceil(rng.random() * len(present)))
    adding = int(np.ceil(rng.random() * max(8, 1.5 * len(present))))
    for term in present[:dropping]:
        terms = terms & ~space.needs[:, term]
    for term in absent[:adding]:
        larger = terms & ~space.excludes[term] | space.needs[term]
        if space.within_limits(larger) and space.masks(larger).sum() <= max(
            most_columns, space.masks(terms).sum()
        ):
            terms = larger
    return terms
