"""Branch and bound (Land and Doig, 1960; Furnival and Wilson, 1974), a round of nodes at a time.

It goes through the tree once to prove the winner, and again to prove the runners-up. No round depends on how
many workers there are.
"""

from dataclasses import dataclass, replace

import numpy as np

from jaxbeta._engine.fits import Fits
from jaxbeta._engine.multistart import MULTISTART
from jaxbeta._engine.nesting import model_keys
from jaxbeta._engine.passes import work_of_fit
from jaxbeta._run.job import Progress
from jaxbeta._run.runner import Runner
from jaxbeta._search.branching import Branched, Branching, Nodes, Tree
from jaxbeta._search.evaluator import TIE, Evaluator
from jaxbeta._search.leaderboard import Leaderboard
from jaxbeta._search.local import LocalState, is_among, with_keys
from jaxbeta._search.space import Space

# A round takes about a second, because the time limit and the checkpoint wait for its end.
_WORK_OF_A_TASK, _TASKS_IN_A_ROUND = 0.15, 12
_FEWEST_FITS_IN_A_TASK, _MOST_FITS_IN_A_TASK = 16, 512
# The weakest bound is worked on first, which closes the gap. Past this many nodes the newest are, which
# keeps memory flat.
_MOST_NODES = 100_000
_LEADERS_TO_CHECK_AGAINST = 32
_NODES_OF_A_FORECAST = 48
_GROWTH_WITH_SLACK = (
    0.12  # of the log of a node's work, for each unit by which its bound is under the threshold
)
_MARGIN_OF_A_FORECAST = 1.5
# After this share of its patience, a search that is foreseen to take so many times too long gives up at once.
_EARLY, _HOPELESS = 0.2, 100.0


@dataclass(frozen=True)
class Patience:
    """Past `work`, go on only with a pass that is foreseen to end within `most_work`."""

    work: float = np.inf
    most_work: float = np.inf


@dataclass(frozen=True)
class BoundState:
    board: Leaderboard
    nodes: Nodes
    ranks: int  # that this pass is proving
    level: float  # earlier passes have seen every model with a loss below this
    priority: np.ndarray
    seen: np.ndarray  # the keys of the models that have been fitted, sorted
    confirmed: np.ndarray  # the same, for those that have been confirmed as leaders
    work: float
    restart_work: float
    n_nodes: int
    n_multimodal: int
    n_false_bounds: int
    foreseen_work: float  # by the end of this pass; NaN before a forecast
    finished: bool


def _branch(shared: tuple[Evaluator, Space], task: Branching) -> Branched:
    tree = Tree(*shared)
    return tree.divide(task) if len(task.parents) else tree.root(task)


class BoundSearch:
    """`opening` gives good models to prune against. It is not needed to go on from a saved state."""

    state_type = BoundState

    def __init__(
        self,
        evaluator: Evaluator,
        space: Space,
        runner: Runner,
        opening: LocalState | None,
        patience: Patience,
    ) -> None:
        self._evaluator, self._space, self._runner = evaluator, space, runner
        self._shared, self._tree = (evaluator, space), Tree(evaluator, space)
        self._opening, self._patience = opening, patience

    def init(self) -> BoundState:
        assert self._opening is not None
        board, nodes = self._opening.board, self._tree.whole()[:0]
        priority, doubts = self._tree.priority(self._best(board)), int(board.leaders.doubtful.sum())
        state = BoundState(
            board,
            nodes,
            1,
            -np.inf,
            priority,
            self._opening.seen,
            self._opening.seen[:0],
            0.0,
            0.0,
            0,
            doubts,
            0,
            np.nan,
            False,
        )
        return self._round(state, [nodes], nodes)

    def accepts(self, state: BoundState) -> bool:
        return bool(self._space.holds(state.board.leaders.masks).all())

    def terminate(self, state: BoundState) -> bool:
        """At the end, or when patience has run out."""
        hopeless = (
            len(state.nodes) > 0 and np.fmax(state.foreseen_work, state.work) > self._patience.most_work
        )
        return state.finished or bool(hopeless)

    def level(self, state: BoundState) -> float:
        """Every model with a loss below this has been seen."""
        if state.finished:
            return state.level
        return max(state.level, float(state.nodes.bound.min(initial=self._threshold(state))))

    def progress(self, state: BoundState) -> Progress:
        loss, level = self._evaluator.loss(self._best(state.board)), self.level(state)
        gap = loss[:1].sum() - level
        claim = f"gap {gap:.1f}" if gap > 0 else f"{(loss <= level).sum()} proved"
        # Each open node is likely to need about as much work again as those that have been divided.
        slack = np.minimum(self._threshold(state) - state.nodes.bound, 100)
        left = np.exp(_GROWTH_WITH_SLACK * slack).sum() * state.work / max(state.n_nodes, 1)
        share = (
            state.work / (state.work + left + 1e-9)
            if np.isnan(state.foreseen_work)
            else state.work / state.foreseen_work
        )
        best = self._evaluator.describe_best(state.board.leaders)
        return Progress(share, f"{state.board.n_fitted:,} fits, {best}, {claim}")

    def step(self, state: BoundState) -> BoundState:
        nodes = state.nodes
        if not len(nodes):
            return self._next_pass(state)
        if state.work > self._patience.work and np.isnan(state.foreseen_work):
            left = self._forecast(state, self._patience.most_work)
            return replace(state, foreseen_work=state.work + _MARGIN_OF_A_FORECAST * left)
        urgency = nodes.bound if len(nodes) < _MOST_NODES else -np.arange(len(nodes))
        order = np.argsort(urgency, kind="stable")[: _TASKS_IN_A_ROUND * _MOST_FITS_IN_A_TASK]
        parts = self._tasks(state, nodes[order], _TASKS_IN_A_ROUND)
        waiting = np.ones(len(nodes), bool)
        waiting[order[np.concatenate(parts)]] = False
        after = self._round(state, [nodes[order[part]] for part in parts], nodes[waiting])
        early = state.work <= _EARLY * self._patience.work < after.work
        if early and np.isinf(self._forecast(after, _HOPELESS * self._patience.most_work)):
            return replace(after, foreseen_work=np.inf)
        return after

    def _next_pass(self, state: BoundState) -> BoundState:
        """A leader can drop out when it is confirmed, and then the pass has pruned by too low a threshold."""
        level, top = self.level(state), self._evaluator.top
        board = state.board.with_leaders(self._evaluator.confirm(self._space, state.board.leaders))
        confirmed = np.union1d(state.confirmed, model_keys(board.leaders.masks))
        state = replace(state, board=board, level=level, confirmed=confirmed, foreseen_work=np.nan)
        if self._threshold(state) <= level + TIE:
            state = replace(
                state, ranks=top, finished=self._threshold(replace(state, ranks=top)) <= level + TIE
            )
        return state if state.finished else self._round(state, [state.nodes], state.nodes)

    def _best(self, board: Leaderboard) -> Fits:
        return board.leaders[self._evaluator.order(board.leaders)[: self._evaluator.top]]

    def _threshold(self, state: BoundState) -> float:
        leaders = state.board.leaders
        loss = np.sort(
            np.nan_to_num(self._evaluator.loss(leaders) + 2 * leaders.error, nan=np.inf, posinf=np.inf)
        )
        return float(loss[state.ranks - 1]) + 10 * TIE if len(loss) >= state.ranks else np.inf

    def _tasks(self, state: BoundState, nodes: Nodes, most: int) -> list[np.ndarray]:
        """The first of `nodes`, shared out so that each task has about as many children to fit."""
        problem, free = self._evaluator.problem, (nodes.terms & ~nodes.fixed).sum(1)
        least = self._space.sizes(nodes.fixed)
        cost = self._tree.penalty(least + np.eye(1, least.shape[1], dtype=int)) - self._tree.penalty(least)
        with np.errstate(invalid="ignore"):
            children = np.fmin(
                free, 1 + (self._threshold(state) - nodes.bound) / np.maximum(cost, 0.5)
            ).cumsum()
        each = max(float(work_of_fit(problem, problem.width)), state.work / max(state.n_nodes, 200))
        size = np.clip(
            min(_WORK_OF_A_TASK / each, children[-1] / 2 + 1), _FEWEST_FITS_IN_A_TASK, _MOST_FITS_IN_A_TASK
        )
        task = np.concatenate([[0], children[:-1]]) // size
        return [np.flatnonzero(task == number) for number in np.unique(task[task < most])]

    def _divide(self, state: BoundState, groups: list[Nodes], restart_budget: float) -> list[Branched]:
        leaders, threshold = self._best(state.board)[:_LEADERS_TO_CHECK_AGAINST], self._threshold(state)
        tasks = (
            Branching(each, threshold, leaders, state.priority, restart_budget / len(groups))
            for each in groups
        )
        return list(self._runner.map(_branch, self._shared, tasks))

    def _round(self, state: BoundState, groups: list[Nodes], waiting: Nodes) -> BoundState:
        evaluator, space = self._evaluator, self._space
        plain = state.work - state.restart_work
        allowance = MULTISTART.allowance(
            evaluator.problem, space.masks(space.largest), plain, state.n_multimodal
        )
        done = self._divide(state, groups, allowance - state.restart_work)
        fits = Fits.join([each.fits for each in done])
        eligible = fits[space.within_limits(space.terms(fits.masks))]
        # A leader that has dropped out must not come back at the lower maximum that it had before.
        dropped = np.setdiff1d(state.confirmed, model_keys(state.board.leaders.masks))
        eligible = eligible[~is_among(model_keys(eligible.masks), dropped)]
        keys = model_keys(eligible.masks)
        new = ~is_among(keys, state.seen)
        state = replace(
            state,
            board=state.board.merged(evaluator, Leaderboard.of(evaluator, eligible, new)),
            seen=with_keys(state.seen, keys[new]),
            work=state.work + _work_of(fits, sum(map(len, groups))),
            restart_work=state.restart_work + sum(each.restart_work for each in done),
            n_nodes=state.n_nodes + len(fits),
            n_multimodal=state.n_multimodal + int(fits.doubtful.sum()),
            n_false_bounds=state.n_false_bounds + sum(each.n_false_bounds for each in done),
        )
        nodes = Nodes.join([waiting, *(each.nodes for each in done)])
        stays = nodes.bound <= self._threshold(state)
        return replace(state, nodes=nodes if stays.all() else nodes[stays])

    def _forecast(self, state: BoundState, most: float) -> float:
        """The work left of this pass, by Knuth's (1975) estimate from a sample of nodes at each depth.

        It is infinite if it passes `most` with nodes still open.
        """
        nodes, weights, total = state.nodes, np.ones(len(state.nodes)), 0.0
        rng, threshold = np.random.default_rng(0), self._threshold(state)
        while len(nodes) and total < most:
            slack = np.minimum(threshold - nodes.bound, 2 * (nodes.terms & ~nodes.fixed).sum(1))
            chance = weights * np.exp(_GROWTH_WITH_SLACK * (slack - slack.max()))
            chance *= _NODES_OF_A_FORECAST / chance.sum()
            # Systematic sampling: a node stands for 1/chance of its kind.
            drawn = np.diff(np.floor(rng.random() + np.concatenate([[0], chance.cumsum()]))) > 0
            nodes, weights = nodes[drawn], weights[drawn] / np.minimum(chance[drawn], 1)
            parts = self._tasks(state, nodes, 2**30)
            done = list(zip(parts, self._divide(state, [nodes[part] for part in parts], 0.0), strict=True))
            each_node = (state.work + 1e-9) / max(state.n_nodes, 1)
            total += each_node * sum(weights[part][each.parent_of_fit].sum() for part, each in done)
            weights = np.concatenate([weights[part][each.parent_of_node] for part, each in done])
            nodes = Nodes.join([each.nodes for _, each in done])
        return np.inf if len(nodes) else total


def _work_of(fits: Fits, parents: int) -> float:
    """Dividing a node costs about as much as a fit."""
    return float(fits.work.sum() + parents * np.median(np.append(fits.work, 0)))
