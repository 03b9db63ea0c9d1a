"""Branch and bound (Land and Doig, 1960; Furnival and Wilson, 1974), a round of nodes at a time.

The weakest bounds go first, so one pass through the tree proves the winner and then the runners-up. If that
takes too much time or memory, a pass for the winner alone comes before it. No round depends on how many
workers there are.
"""

from dataclasses import dataclass, replace

import numpy as np

from jaxbeta._engine.fits import Fits
from jaxbeta._engine.optimize.nesting import model_keys
from jaxbeta._engine.settings import RESTARTS
from jaxbeta._run.job import Progress
from jaxbeta._run.runner import Runner
from jaxbeta._search.branching import Branched, Branching, Nodes, Tree
from jaxbeta._search.evaluator import Evaluator
from jaxbeta._search.local import LocalState, is_among, with_keys
from jaxbeta._search.reduction import Reduction
from jaxbeta._search.settings import SEARCH, TIE
from jaxbeta._search.space import Space

_TASKS_IN_A_ROUND = 12
_NODES_IN_A_TASK = (16, 1024)  # the fewest and the most


@dataclass(frozen=True)
class Budget:
    """Past `cost`, go on only with a pass that is predicted to end within `most_cost`."""

    cost: float = np.inf
    most_cost: float = np.inf


@dataclass(frozen=True)
class BoundState:
    reduction: Reduction
    nodes: Nodes
    ranks: int  # that this pass is proving
    level: float  # earlier passes have seen every model with a loss below this
    priority: np.ndarray
    seen: np.ndarray  # the keys of the models that have been fitted, sorted
    confirmed: np.ndarray  # the same, for those that have been confirmed among the best
    n_nodes: int
    n_multimodal: int
    n_false_bounds: int
    cost: float = 0.0
    restart_cost: float = 0.0
    predicted_cost: float = np.nan  # by the end of this pass; NaN before a forecast
    finished: bool = False


def _branch(shared: tuple[Evaluator, Space], task: Branching) -> Branched:
    return Tree(*shared).visit(task)


class BoundSearch:
    """`opening` gives good models to prune against. It is not needed to go on from a saved state."""

    state_type = BoundState

    def __init__(
        self,
        evaluator: Evaluator,
        space: Space,
        runner: Runner,
        opening: LocalState | None,
        budget: Budget,
    ) -> None:
        self._evaluator, self._space, self._runner = evaluator, space, runner
        self._shared, self._tree = (evaluator, space), Tree(evaluator, space)
        self._opening, self._budget = opening, budget

    def init(self) -> BoundState:
        assert self._opening is not None
        reduction, nodes = self._opening.reduction, self._tree.root()
        priority, doubts = self._tree.priority(self._best(reduction)), int(reduction.top_k.doubtful.sum())
        seen, top = self._opening.seen, self._evaluator.top
        return self._round(BoundState(reduction, nodes, top, -np.inf, priority, seen, seen[:0], 0, doubts, 0))

    def accepts(self, state: BoundState) -> bool:
        return bool(self._space.holds(state.reduction.top_k.masks).all())

    def terminate(self, state: BoundState) -> bool:
        """At the end, or when the budget has run out."""
        hopeless = len(state.nodes) > 0 and np.fmax(state.predicted_cost, state.cost) > self._budget.most_cost
        return state.finished or bool(hopeless)

    def level(self, state: BoundState) -> float:
        """Every model with a loss below this has been seen."""
        if state.finished:
            return state.level
        return max(state.level, float(state.nodes.bound.min(initial=self._threshold(state))))

    def progress(self, state: BoundState) -> Progress:
        loss, level = self._evaluator.loss(self._best(state.reduction)), self.level(state)
        gap = loss[:1].sum() - level
        claim = f"gap {gap:.1f}" if gap > 0 else f"{(loss <= level).sum()} proved"
        # Each open node is likely to cost about as much again as those that have been divided.
        slack = np.minimum(self._threshold(state) - state.nodes.bound, 100)
        left = np.exp(SEARCH.growth * slack).sum() * state.cost / max(state.n_nodes, 1)
        share = (
            state.cost / (state.cost + left + 1e-9)
            if np.isnan(state.predicted_cost)
            else state.cost / state.predicted_cost
        )
        best = self._evaluator.describe_best(state.reduction.top_k)
        return Progress(share, f"{state.reduction.n_fitted:,} fits, {best}, {claim}")

    def step(self, state: BoundState) -> BoundState:
        budget = self._budget
        if not len(state.nodes):
            return self._next_pass(state)
        if state.cost > budget.cost and np.isnan(state.predicted_cost):
            state, left = self._forecast_or_narrow(state, budget.most_cost)
            return replace(state, predicted_cost=state.cost + left)
        after = self._round(state)
        if len(after.nodes) > SEARCH.most_nodes:
            after = self._narrowed(after)
        if state.cost <= budget.cost / 5 < after.cost:
            after, left = self._forecast_or_narrow(after, SEARCH.hopeless * budget.most_cost)
            return replace(after, predicted_cost=np.inf) if np.isinf(left) else after
        return after

    def _narrowed(self, state: BoundState) -> BoundState:
        """The same pass for the winner alone, unless that is proved."""
        narrow = replace(state, ranks=1)
        if self.level(state) >= (threshold := self._threshold(narrow)) - 10 * TIE:
            return state
        return replace(narrow, nodes=state.nodes[state.nodes.bound <= threshold])

    def _forecast_or_narrow(self, state: BoundState, most: float) -> tuple[BoundState, float]:
        """The cost that is left. If it is past `most` for all ranks, the pass goes on for the winner."""
        left = self._forecast(state, most)
        if state.cost + left > most and (narrow := self._narrowed(state)).ranks < state.ranks:
            return narrow, self._forecast(narrow, most)
        return state, left

    def _next_pass(self, state: BoundState) -> BoundState:
        """If a model drops out of the best when confirmed, the pass has pruned by too low a threshold."""
        level, top = self.level(state), self._evaluator.top
        reduction = replace(
            state.reduction, top_k=self._evaluator.confirm(self._space, state.reduction.top_k)
        )
        confirmed = np.union1d(state.confirmed, model_keys(reduction.top_k.masks))
        state = replace(state, reduction=reduction, level=level, confirmed=confirmed, predicted_cost=np.nan)
        if self._threshold(state) <= level + TIE:
            state = replace(
                state, ranks=top, finished=self._threshold(replace(state, ranks=top)) <= level + TIE
            )
        return state if state.finished else self._round(replace(state, nodes=self._tree.root()))

    def _best(self, reduction: Reduction) -> Fits:
        return reduction.top_k[self._evaluator.order(reduction.top_k)[: self._evaluator.top]]

    def _threshold(self, state: BoundState) -> float:
        top_k = state.reduction.top_k
        loss = np.sort(
            np.nan_to_num(self._evaluator.loss(top_k) + 2 * top_k.error, nan=np.inf, posinf=np.inf)
        )
        return float(loss[state.ranks - 1]) + 10 * TIE if len(loss) >= state.ranks else np.inf

    def _tasks(self, state: BoundState, count: int, most: int) -> list[slice]:
        """The first of `count` nodes, in an even number of equal tasks, which suits two cores."""
        each = max(self._evaluator.problem.fit_cost(None, 2), state.cost / max(state.n_nodes, 200))
        size = int(np.clip(SEARCH.task_cost / each, *_NODES_IN_A_TASK))
        count = min(count, most * size)
        tasks = 1 if count < 2 * _NODES_IN_A_TASK[0] else 2 * -(-count // (2 * size))
        return [slice(count * task // tasks, count * (task + 1) // tasks) for task in range(tasks)]

    def _visit(self, state: BoundState, groups: list[Nodes], restart_budget: float) -> list[Branched]:
        top_k, threshold = self._best(state.reduction), self._threshold(state)
        tasks = (
            Branching(each, threshold, top_k, state.priority, restart_budget / len(groups)) for each in groups
        )
        return list(self._runner.map(_branch, self._shared, tasks))

    def _round(self, state: BoundState) -> BoundState:
        evaluator, space, nodes = self._evaluator, self._space, state.nodes
        # The weakest bound goes first, which closes the gap.
        urgency = nodes.bound if len(nodes) <= SEARCH.most_nodes else -np.arange(len(nodes))
        order, parts = np.argsort(urgency, kind="stable"), self._tasks(state, len(nodes), _TASKS_IN_A_ROUND)
        allowance = RESTARTS.budget + RESTARTS.share * (state.cost - state.restart_cost)
        # With no sign of local maxima, restarts are only a probe.
        if not state.n_multimodal and not evaluator.multistart.has_few_rows(space.masks(space.largest)):
            allowance /= 20
        done = self._visit(state, [nodes[order[part]] for part in parts], allowance - state.restart_cost)
        fits = Fits.join([each.fits for each in done])
        keys = model_keys(fits.masks)
        # A model that has dropped out of the best must not come back at the lower maximum that it had before.
        dropped = np.setdiff1d(state.confirmed, model_keys(state.reduction.top_k.masks))
        eligible = space.within_limits(space.terms(fits.masks)) & ~is_among(keys, dropped)
        new = ~is_among(keys[eligible], state.seen)
        state = replace(
            state,
            reduction=state.reduction.merged(evaluator, Reduction.of(evaluator, fits[eligible], new)),
            seen=with_keys(state.seen, keys[eligible][new]),
            cost=state.cost + fits.cost.sum() + len(fits) * SEARCH.branching_cost,
            restart_cost=state.restart_cost + sum(each.restart_cost for each in done),
            n_nodes=state.n_nodes + len(fits),
            n_multimodal=state.n_multimodal + int(fits.doubtful.sum()),
            n_false_bounds=state.n_false_bounds + sum(each.n_false_bounds for each in done),
        )
        nodes = Nodes.join([nodes[np.sort(order[parts[-1].stop :])], *(each.children for each in done)])
        stays = nodes.bound <= self._threshold(state)
        return replace(state, nodes=nodes if stays.all() else nodes[stays])

    def _forecast(self, state: BoundState, most: float) -> float:
        """The cost of the rest of this pass, by Knuth's (1975) estimate from a sample of nodes at each depth.

        It is infinite if it passes `most` with nodes still open.
        """
        nodes, weights, total = state.nodes, np.ones(len(state.nodes)), 0.0
        rng, threshold = np.random.default_rng(0), self._threshold(state)
        each_node = (state.cost + 1e-9) / max(state.n_nodes, 1)
        while len(nodes) and total < most:
            total += each_node * weights.sum()
            slack = np.minimum(threshold - nodes.bound, 2 * nodes.free.sum(1))
            chance = weights * np.exp(SEARCH.growth * (slack - slack.max()))
            chance *= SEARCH.forecast_nodes / chance.sum()
            # Systematic sampling: a node stands for 1/chance of its kind.
            drawn = np.diff(np.floor(rng.random() + np.concatenate([[0], chance.cumsum()]))) > 0
            nodes, weights = nodes[drawn], weights[drawn] / np.minimum(chance[drawn], 1)
            parts = self._tasks(state, len(nodes), 2**30)
            done = self._visit(state, [nodes[part] for part in parts], 0.0)
            weights = np.concatenate(
                [weights[part][each.parent] for part, each in zip(parts, done, strict=True)]
            )
            nodes = Nodes.join([each.children for each in done])
        return np.inf if len(nodes) else total
