"""Branch and bound, a round of nodes at a time. Rounds do not depend on the workers, so nor does the result."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jaxbeta._criteria import Penalised
from jaxbeta._engine.family import FEW_ROWS, is_rugged
from jaxbeta._engine.fits import Fits
from jaxbeta._engine.maxima import TILTS
from jaxbeta._engine.problem import Problem
from jaxbeta._engine.solver import fit_models, has_no_maximum, restart
from jaxbeta._run.job import Headway, Steps
from jaxbeta._run.runner import Runner
from jaxbeta._search.frontier import Nodes, Tree
from jaxbeta._search.seeds import Seeds, eliminate, explore
from jaxbeta._search.space import Space
from jaxbeta._search.tally import TIE, Judge, Tally

_NODES_PER_ROUND = 1024
_FITS_PER_TASK = 256
# The weakest bound is worked on first, which closes the gap. Past this many nodes the newest are, which
# keeps memory flat.
_MOST_NODES = 100_000


@dataclass(frozen=True)
class Bounding:
    order: np.ndarray  # of the free terms
    rugged: bool  # local maxima have been seen, so every node is fitted from several starts
    seeds: Fits
    nodes: Nodes
    tally: Tally
    n_fitted: int

    def gap(self, judge: Judge) -> float:
        """The most by which a model not yet seen can beat the best one, on the scale of −2ℓ."""
        best = np.nanmin(judge.loss(self.tally.leaders), initial=np.inf)
        return float(max(0.0, best - self.nodes.bound.min())) if len(self.nodes) else 0.0


def _fit_task(problem: Problem, task: tuple[np.ndarray, np.ndarray | None, bool]) -> Fits:
    masks, starts, rugged = task
    fits = fit_models(problem, masks, starts=starts)
    if rugged:
        restart(problem, fits, np.arange(len(fits)), TILTS)
    return fits


def _fit_many(
    runner: Runner, problem: Problem, rugged: bool, masks: np.ndarray, starts: np.ndarray | None
) -> Fits:
    parts = np.array_split(np.arange(len(masks)), max(2, -(-len(masks) // _FITS_PER_TASK)))
    tasks = [(masks[part], None if starts is None else starts[part], rugged) for part in parts]
    return Fits.join(list(runner.map(_fit_task, problem, tasks)))


class BranchAndBound:
    def __init__(self, judge: Judge, space: Space, runner: Runner) -> None:
        criterion = judge.criteria[0]
        assert isinstance(criterion, Penalised)
        self._judge, self._problem, self._space, self._runner = judge, judge.problem, space, runner
        self._tree_for = partial(Tree, space, criterion=criterion, nobs=judge.problem.nobs)

    def steps(self, state: Bounding | None) -> Steps[Bounding]:
        if state is None:
            for state in self._open(rugged=len(self._problem.weights) <= FEW_ROWS):
                yield state, Headway(0, "finding good models", resumable=False)
        assert state is not None
        if not len(state.nodes):
            yield state, Headway(1, "")
        while len(state.nodes):
            tree = self._tree_for(state.order)
            after = self._round(tree, state)
            if after is None:
                *_, after = self._open(rugged=True)
            state = after
            detail = f"{state.n_fitted:,} fits, gap {state.gap(self._judge):.1f}"
            yield state, Headway(self._share_done(tree, state), detail)

    def _share_done(self, tree: Tree, state: Bounding) -> float:
        """On a log scale, since the first rounds rule out nearly all models and the last take the time."""
        open_models = tree.share_of_models(state.nodes) * 2.0 ** len(state.order)
        return float(1 - np.log2(1 + open_models) / (len(state.order) + 1))

    def _open(self, rugged: bool) -> Steps:
        """States in which only the root is open, with ever better models to prune against."""
        judge, space = self._judge, self._space
        fit_many = partial(_fit_many, self._runner, self._problem, rugged)
        seeds = Seeds(fit_many, fit_many(space.masks(space.kept[None]), None))
        order, path = np.flatnonzero(space.free), [seeds.fit(space.masks((space.kept | space.free)[None]))]

        def state(nodes: Nodes) -> Bounding:
            return Bounding(order, rugged, seeds.fits, nodes, self._tally(seeds.fits), len(seeds.fits))

        unknown = self._tree_for(order).root()
        for _ in explore(judge, space, seeds):
            yield state(unknown)
        for known, model in eliminate(judge, space, seeds):
            path.append(model)
            order = known if len(known) == len(order) else order
            yield state(unknown)
        if not rugged and is_rugged(self._problem, Fits.join(path)):
            yield from self._open(rugged=True)
            return
        for _ in explore(judge, space, seeds):
            yield state(unknown)
        yield state(self._fitted(self._tree_for(order), unknown, path[0], np.inf))

    def _round(self, tree: Tree, state: Bounding) -> Bounding | None:
        """Divide some nodes. None means that a bound has proved false, so that earlier pruning is void."""
        judge, nodes = self._judge, state.nodes
        # 1. Take the nodes, and leave out the children that cannot win or cannot have a maximum.
        urgency = nodes.bound if len(nodes) < _MOST_NODES else -np.arange(len(nodes))
        taken = np.zeros(len(nodes), bool)
        taken[np.argsort(urgency, kind="stable")[:_NODES_PER_ROUND]] = True
        children = tree.children(nodes[taken], self._threshold(state.tally))
        least = self._space.masks(tree.terms(tree.decided(children)))
        children = children[~has_no_maximum(self._problem, least)]
        # 2. Fit those that the opening has not.
        masks = self._space.masks(tree.terms(children.has))
        seeds = Seeds(partial(_fit_many, self._runner, self._problem, state.rugged), state.seeds)
        place = seeds.find(masks)
        fits, new = state.seeds[place], place < 0
        fits[new] = seeds.fit_many(masks[new], children.params[new].astype(float))
        if not state.rugged and (fits.llf > children.ceiling + TIE).any():
            return None
        # 3. Prune with the new leaders.
        tally = judge.merge(state.tally, self._tally(fits[new]))
        threshold = self._threshold(tally)
        left = nodes[~taken & (nodes.bound <= threshold)] + self._fitted(tree, children, fits, threshold)
        return replace(state, nodes=left, tally=tally, n_fitted=state.n_fitted + int(new.sum()))

    def _fitted(self, tree: Tree, nodes: Nodes, fits: Fits, threshold: float) -> Nodes:
        """The nodes that stay open, now that their own models are fitted."""
        # Where climbs have ended in different places, a still higher maximum is too likely.
        trusted = fits.converged & ~fits.escaped & ~fits.rugged
        ceiling, decided = np.where(trusted, fits.llf, np.inf), tree.decided(nodes)
        params = np.where(fits.converged[:, None], fits.params, np.nan).astype(np.float32)
        nodes = replace(nodes, params=params, ceiling=ceiling, bound=tree.penalty(decided) - 2 * ceiling)
        return nodes[(nodes.bound <= threshold) & (nodes.has & ~decided).any(1)]

    def _tally(self, fits: Fits) -> Tally:
        return self._judge.tally(fits[self._space.within_limits(self._space.terms(fits.masks))])

    def _threshold(self, tally: Tally) -> float:
        loss = np.sort(np.nan_to_num(self._judge.loss(tally.leaders), nan=np.inf, posinf=np.inf))
        return loss[self._judge.top - 1] + 2 * TIE if len(loss) >= self._judge.top else np.inf
