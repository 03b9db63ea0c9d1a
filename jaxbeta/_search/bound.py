"""Branch and bound, a round of nodes at a time. No round depends on how many workers there are."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jaxbeta._criteria import Penalised
from jaxbeta._engine.family import is_rugged
from jaxbeta._engine.fits import Fits
from jaxbeta._engine.maxima import FEW_ROWS, TILTS, is_crowded
from jaxbeta._engine.problem import Problem
from jaxbeta._engine.solver import fit_models, has_no_maximum, restart
from jaxbeta._run.job import Headway, Steps
from jaxbeta._run.runner import Runner
from jaxbeta._search.frontier import Nodes, Tree
from jaxbeta._search.seeds import Seeds, eliminate, explore
from jaxbeta._search.space import Space
from jaxbeta._search.tally import TIE, Judge, Tally

# A round takes a few seconds, because the time limit and the checkpoint wait for its end.
_WORK_PER_ROUND, _COST_OF_RESTARTS = 2**20, 16
# In the units of `family`. So few of the models are fitted that only a huge search repays the fast pass.
_WORTH_WALKING = 2**26
# The weakest bound is worked on first, which closes the gap. Past this many nodes the newest are, which
# keeps memory flat.
_MOST_NODES = 100_000


@dataclass(frozen=True)
class Bounding:
    order: np.ndarray  # of the free terms
    rugged: bool  # local maxima are likely, so every node is fitted from several starts
    seeds: Fits
    nodes: Nodes
    tally: Tally
    n_fitted: int
    n_false_bounds: int
    n_rugged: int  # fits that have shown more than one maximum

    def gap(self, judge: Judge) -> float:
        """The most by which a model not yet seen can beat the best one, on the scale of −2ℓ."""
        best = np.nanmin(judge.loss(self.tally.leaders), initial=np.inf)
        return float(max(0.0, best - self.nodes.bound.min())) if len(self.nodes) else 0.0


def _fit_task(problem: Problem, task: tuple[np.ndarray, np.ndarray, bool, bool]) -> Fits:
    masks, starts, walk, rugged = task
    fits = fit_models(problem, masks, starts=starts, walk=walk)
    if rugged:
        restart(problem, fits, np.arange(len(fits)), TILTS)
    return fits


def _count_rugged(fits: Fits) -> int:
    return int((fits.rugged | fits.escaped).sum())


class BranchAndBound:
    def __init__(self, judge: Judge, space: Space, runner: Runner) -> None:
        criterion = judge.criteria[0]
        assert isinstance(criterion, Penalised)
        self._judge, self._problem, self._space, self._runner = judge, judge.problem, space, runner
        self._tree_for = partial(Tree, space, criterion=criterion, nobs=judge.problem.nobs)
        self.walks = space.size * (len(judge.problem.weights) + 200) > _WORTH_WALKING

    def steps(self, saved: Bounding | None) -> Steps[Bounding]:
        for state in [saved] if saved else self._open(rugged=len(self._problem.weights) <= FEW_ROWS):
            if not saved or not len(state.nodes):
                yield state, Headway(0, "finding good models", resumable=False)
        while len(state.nodes):
            tree = self._tree_for(state.order)
            state = self._round(tree, state)
            detail = f"{state.n_fitted:,} fits, gap {state.gap(self._judge):.1f}"
            yield state, Headway(self._share_done(tree, state), detail)

    def _fit_many(self, rugged: bool, masks: np.ndarray, starts: np.ndarray) -> Fits:
        size = 32 if rugged else 64 if len(masks) < 1024 else 256
        parts = [slice(first, first + size) for first in range(0, max(1, len(masks)), size)]
        tasks = [(masks[part], starts[part], self.walks, rugged) for part in parts]
        return Fits.join(list(self._runner.map(_fit_task, self._problem, tasks)))

    def _share_done(self, tree: Tree, state: Bounding) -> float:
        """On a log scale, since the first rounds rule out nearly all models and the last take the time."""
        open_models = tree.share_of_models(state.nodes) * 2.0 ** len(state.order)
        return float(1 - np.log2(1 + open_models) / (len(state.order) + 1))

    def _open(self, rugged: bool) -> Iterator[Bounding]:
        """States in which only the root is open, with ever better models to prune against."""
        judge, space = self._judge, self._space
        fit_many, smallest = partial(self._fit_many, rugged), space.masks(space.kept[None])
        seeds = Seeds(fit_many, fit_many(smallest, np.full(smallest.shape, np.nan)))
        order, path = np.flatnonzero(space.free), [seeds.fit(space.masks((space.kept | space.free)[None]))]

        def state(nodes: Nodes) -> Bounding:
            fits = seeds.fits
            return Bounding(order, rugged, fits, nodes, self._tally(fits), len(fits), 0, _count_rugged(fits))

        unknown = self._tree_for(order).root()
        for _ in explore(judge, space, seeds, 1):
            yield state(unknown)
        for known, model in eliminate(judge, space, seeds):
            path.append(model)
            order = known if len(known) == len(order) else order
            yield state(unknown)
        if not rugged and is_rugged(self._problem, Fits.join(path)):
            yield from self._open(rugged=True)
            return
        for _ in explore(judge, space, seeds, 1 + min(judge.top, 200) // 8):
            yield state(unknown)
        yield state(self._fitted(self._tree_for(order), unknown, path[0], np.inf))

    def _take(self, tree: Tree, state: Bounding) -> np.ndarray:
        nodes, budget = state.nodes, _WORK_PER_ROUND // (len(self._problem.weights) + 200)
        urgency = nodes.bound if len(nodes) < _MOST_NODES else -np.arange(len(nodes))
        first = np.argsort(urgency, kind="stable")[: max(4, min(1024, budget))]
        if state.rugged:
            # Little is pruned before it is fitted, and each fit is dear, so count the children.
            children = (nodes.has[first] & ~tree.decided(nodes[first])).sum(1).cumsum()
            first = first[: 1 + np.searchsorted(children, budget // _COST_OF_RESTARTS)]
        return np.isin(np.arange(len(nodes)), first)

    def _round(self, tree: Tree, state: Bounding) -> Bounding:
        # 1. Take some nodes.
        nodes, taken = state.nodes, self._take(tree, state)
        # 2. Fit their children, but none that cannot win or cannot have a maximum. A child that rises above
        # its parent shows the parent's bound to be false, so that parent is divided again without one.
        parents, seeds = nodes[taken], Seeds(partial(self._fit_many, state.rugged), state.seeds)
        while True:
            children, parent = tree.children(parents, self._threshold(state.tally))
            viable = ~has_no_maximum(self._problem, self._space.masks(tree.terms(tree.decided(children))))
            children, parent = children[viable], parent[viable]
            fits = seeds.fit(self._space.masks(tree.terms(children.has)), children.params.astype(float))
            if not len(false := parent[fits.llf > children.ceiling + 10 * TIE]):
                break
            parents.ceiling[false] = np.inf
        # 3. Prune with the new leaders.
        new = seeds.fits[len(state.seeds) :]
        tally = self._judge.merge(state.tally, self._tally(new))
        threshold = self._threshold(tally)
        return replace(
            state,
            nodes=nodes[~taken & (nodes.bound <= threshold)] + self._fitted(tree, children, fits, threshold),
            tally=tally,
            n_fitted=state.n_fitted + len(new),
            n_rugged=state.n_rugged + _count_rugged(new),
            n_false_bounds=state.n_false_bounds + int((parents.ceiling > nodes.ceiling[taken]).sum()),
        )

    def _fitted(self, tree: Tree, nodes: Nodes, fits: Fits, threshold: float) -> Nodes:
        """The nodes that stay open, now that their own models are fitted."""
        # Where climbs have ended in different places, or well might, a still higher maximum is too likely.
        trusted = fits.converged & ~fits.escaped & ~fits.rugged & ~is_crowded(self._problem, fits.masks)
        ceiling, decided = np.where(trusted, fits.llf, np.inf), tree.decided(nodes)
        params = fits.maxima.astype(np.float32)
        nodes = replace(nodes, params=params, ceiling=ceiling, bound=tree.penalty(decided) - 2 * ceiling)
        return nodes[(nodes.bound <= threshold) & (nodes.has & ~decided).any(1)]

    def _tally(self, fits: Fits) -> Tally:
        return self._judge.tally(fits[self._space.within_limits(self._space.terms(fits.masks))])

    def _threshold(self, tally: Tally) -> float:
        loss = np.sort(np.nan_to_num(self._judge.loss(tally.leaders), nan=np.inf, posinf=np.inf))
        return loss[self._judge.top - 1] + 10 * TIE if len(loss) >= self._judge.top else np.inf
