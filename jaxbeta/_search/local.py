"""Local search: descents by adding, dropping and swapping terms, from several starts at once.

It is an iterated local search (Lourenço, Martin and Stützle, 2003). When all descents have ended, seeded
perturbations of the best models start new ones, until those stop finding better. Meanwhile the neighbours of
the best models are fitted too, which fills the top list.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jaxbeta._engine.devices import WIDEST_FOR_PRODUCTS
from jaxbeta._engine.fits import ROUGH_ERROR, Fits
from jaxbeta._engine.layout import work_of_evaluation
from jaxbeta._engine.multistart import MULTISTART
from jaxbeta._engine.nesting import model_keys
from jaxbeta._engine.passes import work_of_fit
from jaxbeta._run.job import Progress
from jaxbeta._run.runner import Runner
from jaxbeta._search.evaluator import Evaluator
from jaxbeta._search.leaderboard import Leaderboard
from jaxbeta._search.moves import Moves, Neighbourhood
from jaxbeta._search.space import Space

_DESCENTS = 8  # that a perturbation starts
_MOVES_OF_A_DESCENT = 6  # fitted at each step
_MOVES_OF_A_LEADER = 16  # until the top list is filled, which takes all that may enter it
_BEAM = 8  # of the best models, so many have their neighbours fitted in a round
_WORK_OF_A_ROUND = 0.5  # dear fits narrow the beam, since the budget and the time limit wait for a round
_PARENTS_IN_A_TASK, _WIDE_PARENTS_IN_A_TASK, _FITS_IN_A_TASK = 8, 2, 64
_FEW_FITS, _WORK_OF_TWO_TASKS = 8, 0.004  # a short list is shared out only past both
# A foreseen loss this far behind the top list still earns a fit.
_FORESIGHT_ERROR = 1.0
_IMPROVEMENT = 0.01
_ROWS_PER_COLUMN_OF_AN_ORIGIN = 3  # half as many will do for a constant dispersion
# While it has done so little work, so many more perturbations may fail.
_LITTLE_WORK, _LITTLE_WORK_WITH_LOCAL_MAXIMA, _MORE_PATIENCE = 0.4, 0.6, 12
# The same where a proof is to follow, or the search has already seen this share of the models.
_LEAST_WORK, _MUCH_OF_A_SPACE = 0.1, 0.01
# The work that a search may do. It grows in proportion for more rows, and for more free columns, than these.
_BUDGET, _ROWS_OF_A_BUDGET, _COLUMNS_OF_A_BUDGET = 16.0, 1000, 200


@dataclass(frozen=True)
class LocalState:
    board: Leaderboard
    heads: Fits  # where each unfinished descent stands
    seen: np.ndarray  # the keys of all fitted models, sorted
    expanded: np.ndarray  # the keys of those whose neighbours have been fitted
    checked: np.ndarray  # the keys of those that had every single move fitted
    perturbations: int
    failed_perturbations: int  # since the best loss last fell
    record: float  # the best loss at the last perturbation
    work: float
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


def _fit_origins(restarted: bool, shared: tuple[Evaluator, Space], task: tuple[np.ndarray]) -> Fits:
    return shared[0].fit_origins(task[0], restarted)


def is_among(keys: np.ndarray, sorted_keys: np.ndarray) -> np.ndarray:
    if not len(sorted_keys):
        return np.zeros(len(keys), bool)
    return sorted_keys[np.searchsorted(sorted_keys, keys).clip(max=len(sorted_keys) - 1)] == keys


def with_keys(sorted_keys: np.ndarray, new: np.ndarray) -> np.ndarray:
    new = np.sort(new)
    return np.insert(sorted_keys, np.searchsorted(sorted_keys, new), new)


class LocalSearch:
    """A `persistent` one goes on perturbing until it is stopped. The `opening` of a proof gives up early.

    Any other has a budget of work, of which perturbations may take half. `most_work` caps that on wide
    tables, and still grows with the rows.
    """

    state_type = LocalState

    def __init__(
        self,
        evaluator: Evaluator,
        space: Space,
        runner: Runner,
        persistent: bool = False,
        opening: bool = False,
        most_work: float = np.inf,
    ) -> None:
        self._evaluator, self._space, self._runner = evaluator, space, runner
        self._shared, self._persistent, self._opening = (evaluator, space), persistent, opening
        budget = min(_BUDGET * max(1, space.masks(space.free).sum() / _COLUMNS_OF_A_BUDGET), most_work)
        self._budget = budget * max(1, len(evaluator.problem.weights) / _ROWS_OF_A_BUDGET)
        self._wide = evaluator.problem.width > WIDEST_FOR_PRODUCTS
        self._blind = evaluator.criteria[0] not in evaluator.of_llf
        self._patience = 1 + int(space.free.sum()) // 50 + 2 * self._blind
        self._few_rows = bool(MULTISTART.has_few_rows(evaluator.problem, space.masks(space.largest)))
        self._most_columns = len(evaluator.problem.weights) / _ROWS_PER_COLUMN_OF_AN_ORIGIN

    def init(self) -> LocalState:
        # Narrow models share the lanes of one call. Wide ones each gather their own columns.
        most = 1 if self._wide else _FITS_IN_A_TASK
        fits = self._fit(partial(_fit_origins, self._few_rows), (self._first_origins(),), most)
        return self._first_state(fits, fits)

    def _first_state(self, fits: Fits, heads: Fits) -> LocalState:
        none = np.empty(0, np.uint64)
        return LocalState(
            board=Leaderboard.of(self._evaluator, fits),
            heads=heads[heads.converged],
            seen=np.sort(model_keys(fits.masks)),
            expanded=none,
            checked=none,
            perturbations=0,
            failed_perturbations=0,
            record=np.inf,
            work=fits.work.sum(),
            multimodal=bool(fits.doubtful.any()),
        )

    def _first_origins(self) -> np.ndarray:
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
        return bool(self._space.holds(state.board.leaders.masks).all())

    def terminate(self, state: LocalState) -> bool:
        return not self._space.free.any() or (state.finished and not self._persistent)

    def progress(self, state: LocalState) -> Progress:
        best = self._evaluator.describe_best(state.board.leaders)
        share = 1.0 if state.finished else (1 + state.filling - 1 / (1 + state.perturbations)) / 2.5
        return Progress(share, f"{state.board.n_fitted:,} fits, {best}")

    def step(self, state: LocalState) -> LocalState:
        leaders = state.board.leaders[self._evaluator.order(state.board.leaders)]
        keys = model_keys(leaders.masks)
        waiting = ~is_among(keys, state.expanded) & (np.arange(len(keys)) < self._depth(state))
        waiting[:1] |= ~is_among(keys[:1], state.checked) & (len(state.heads) == 0)
        waiting &= ~np.isin(keys, model_keys(state.heads.masks))
        # The first descents run alone, so that there is soon a good model to show.
        room = 2 * _BEAM if not len(state.heads) else _BEAM if state.perturbations else 0
        each = _MOVES_OF_A_LEADER * np.median(np.append(leaders.work[: 2 * _BEAM], 0))
        beam = leaders[np.flatnonzero(waiting)[: min(room, 2 + int(_WORK_OF_A_ROUND / (each + 1e-9)))]]
        if (len(state.heads) or len(beam)) and (state.work < self._budget or self._persistent):
            return self._expand(state, beam, leaders)
        return self._after_descents(state, leaders)

    def _after_descents(self, state: LocalState, leaders: Fits) -> LocalState:
        spent = state.work / self._budget
        if self._persistent and not state.filling and not self._may_improve(state, leaders):
            return replace(state, filling=True, expanded=state.expanded[:0])
        if self._persistent or (self._may_improve(state, leaders) and spent < 0.5):
            return self._perturb(state, leaders)
        if not state.filling and spent < 1:
            return replace(state, filling=True, expanded=state.expanded[:0])
        # The end, unless more starts take a leader so much higher that its neighbours are worth a look.
        confirmed = self._evaluator.confirm(self._space, state.board.leaders)
        risen = model_keys(confirmed.masks[confirmed.llf > state.board.leaders.llf + 2 * ROUGH_ERROR])
        return replace(
            state,
            board=state.board.with_leaders(confirmed),
            expanded=np.setdiff1d(state.expanded, risen),
            work=state.work + confirmed.work.sum() - state.board.leaders.work.sum(),
            finished=not len(risen) or spent >= 1,
        )

    def _depth(self, state: LocalState) -> int:
        """How many of the best models have their neighbours fitted: all, once no better one is expected."""
        few = min(self._evaluator.top, _BEAM * (1 + self._blind))
        return self._evaluator.top if state.filling else few

    def _may_improve(self, state: LocalState, leaders: Fits) -> bool:
        brief = self._opening or int(state.board.n_fitted / _MUCH_OF_A_SPACE) > self._space.size
        little = _LEAST_WORK if brief else _LITTLE_WORK
        if state.multimodal or self._few_rows:
            little = _LITTLE_WORK_WITH_LOCAL_MAXIMA
        patience = self._patience + _MORE_PATIENCE * (state.work < little)
        return (
            len(leaders) > 0
            and not state.filling
            and (self._improved(state, leaders) or state.failed_perturbations < patience - 1)
        )

    def _improved(self, state: LocalState, leaders: Fits) -> bool:
        return bool((self._evaluator.loss(leaders[:1]) < state.record - _IMPROVEMENT).any())

    def _expand(self, state: LocalState, beam: Fits, leaders: Fits) -> LocalState:
        evaluator, parents = self._evaluator, Fits.join([state.heads, beam])
        keys, is_head = model_keys(parents.masks), np.arange(len(parents)) < len(state.heads)
        complete = np.isin(keys, model_keys(leaders.masks[:1])) & (len(state.heads) == 0)
        # 1. Foresee each parent's moves.
        size = _WIDE_PARENTS_IN_A_TASK if self._wide else _PARENTS_IN_A_TASK
        parts = [slice(first, first + size) for first in range(0, len(parents), size)]
        tasks = [(parents[part], is_head[part], complete[part]) for part in parts]
        found = list(self._runner.map(_find_moves, self._shared, tasks))
        moves = Moves.join(
            [replace(each, parent=each.parent + part.start) for each, part in zip(found, parts, strict=True)]
        )
        # 2. Fit the best few of a descent, and all that may enter the top list.
        loss, move_keys = np.nan_to_num(evaluator.loss(parents), nan=np.inf), model_keys(moves.masks)
        rank = np.arange(len(moves)) - np.searchsorted(moves.parent, moves.parent)
        depth = min(evaluator.top, 3 * self._depth(state))
        last = evaluator.loss(leaders[depth - 1 : depth]).sum() if len(leaders) >= depth else np.inf
        wanted = (loss[moves.parent] + moves.change < last + _FORESIGHT_ERROR) & ~is_head[moves.parent]
        wanted &= (rank < _MOVES_OF_A_LEADER) | state.filling
        wanted |= (rank < _MOVES_OF_A_DESCENT) | (complete[moves.parent] & moves.single) | self._blind
        new = np.flatnonzero(wanted & ~is_among(move_keys, state.seen))
        new = new[np.sort(np.unique(move_keys[new], return_index=True)[1])]
        cutoffs = np.where(is_head, np.maximum(loss, last), last)[moves.parent[new]]
        suspected = parents.doubtful[moves.parent[new]]
        fits = self._fit(_fit, (moves.masks[new], moves.starts[new], suspected, cutoffs), _FITS_IN_A_TASK)
        # 3. Each descent takes its best move, and ends if that is no better or joins another's path.
        expanded, known = np.union1d(state.expanded, keys), Fits.join([fits, state.board.leaders])
        known_keys, known_loss = model_keys(known.masks), np.nan_to_num(evaluator.loss(known), nan=np.inf)
        reached = []
        for head in range(len(state.heads)):
            options = np.flatnonzero(np.isin(known_keys, move_keys[moves.parent == head]))
            if (
                len(options)
                and known_loss[best := options[known_loss[options].argmin()]] < loss[head] - _IMPROVEMENT
            ):
                reached.append(best)
        places = np.unique(np.array(reached, int))
        heads = known[places[~is_among(known_keys[places], expanded)]]
        checked = np.union1d(state.checked, keys[complete])
        # Foresight costs an evaluation with all the columns, and as much again for a descent's longer moves.
        each = work_of_evaluation(len(evaluator.problem.weights), evaluator.problem.width)
        work = state.work + each * (len(parents) + len(state.heads))
        return self._record(replace(state, heads=heads, expanded=expanded, checked=checked, work=work), fits)

    def _perturb(self, state: LocalState, leaders: Fits) -> LocalState:
        problem, space, rng = self._evaluator.problem, self._space, np.random.default_rng(state.perturbations)
        origins = leaders[np.arange(_DESCENTS) // 4 % len(leaders)]
        terms = np.array(
            [_perturbed(space, own, rng, self._most_columns) for own in space.terms(origins.masks)]
        )
        if self._few_rows and MULTISTART.restarts_origins(problem):
            # The other maxima need a mean that can pass through several rows, so they show in the largest.
            larger = np.where(space.side == 0, space.largest, terms)
            taken = space.within_limits(larger) & (space.masks(larger).sum(1) <= self._most_columns)
            terms = np.where((taken & (np.arange(_DESCENTS) % 2 == 1))[:, None], larger, terms)
        if self._blind:
            # Such a criterion can favour a small model that is far from the others, so start afresh too.
            terms = np.vstack(
                [terms, *(_perturbed(space, space.kept, rng, self._most_columns) for _ in range(_DESCENTS))]
            )
        masks = space.masks(terms)
        new = np.sort(np.unique(model_keys(masks), return_index=True)[1])
        new = new[~is_among(model_keys(masks[new]), state.seen)]
        fits = self._fit(partial(_fit_origins, True), (masks[new],), _DESCENTS // 2)
        state = replace(
            state,
            heads=fits[fits.converged],
            perturbations=state.perturbations + 1,
            failed_perturbations=0 if self._improved(state, leaders) else state.failed_perturbations + 1,
            record=min(state.record, float(self._evaluator.loss(leaders[:1])[0])),
        )
        return self._record(state, fits)

    def _fit(self, fit: Callable[..., Fits], work: tuple[np.ndarray, ...], most: int) -> Fits:
        # An even number of tasks suits two cores, and does not depend on how many there are.
        size = len(work[0])
        cheap = (
            size <= _FEW_FITS
            or work_of_fit(self._evaluator.problem, work[0].sum(1)).sum() < _WORK_OF_TWO_TASKS
        )
        count = 1 if 2 * size <= most and cheap else min(size, 2 * -(-size // (2 * most)))
        tasks = zip(*(np.array_split(each, count) for each in work), strict=True)
        return Fits.join(list(self._runner.map(fit, self._shared, tasks)))

    def _record(self, state: LocalState, fits: Fits) -> LocalState:
        board = state.board.merged(self._evaluator, Leaderboard.of(self._evaluator, fits))
        seen = with_keys(state.seen, model_keys(fits.masks))
        multimodal = state.multimodal or bool(fits.doubtful.any())
        return replace(
            state, board=board, seen=seen, multimodal=multimodal, work=state.work + fits.work.sum()
        )


class Descent(LocalSearch):
    """From the best of some `known` models, within a `budget` of work. It perturbs none."""

    def __init__(
        self, evaluator: Evaluator, space: Space, runner: Runner, known: Fits, budget: float
    ) -> None:
        super().__init__(evaluator, space, runner)
        self._known, self._budget = known, budget

    def init(self) -> LocalState:
        return self._first_state(self._known, self._known[self._evaluator.order(self._known)[:1]])

    def _after_descents(self, state: LocalState, leaders: Fits) -> LocalState:
        return replace(state, finished=True)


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
