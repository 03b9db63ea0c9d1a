"""The tree of a bound search, and how its nodes divide.

A *node* is a model with some of its terms fixed. It stands for all the models inside it that have those
terms, none of which beats its ℓ with the penalty of the fixed terms alone. The tree is that of Gatu and
Kontoghiorghes (2006), with the terms ordered anew at each node, as in Hofmann and others' lmSubsets (2020).

A node waits unfitted, under its parent's ℓ. It is divided as soon as it is fitted, since the curvature from
that fit both orders its terms and predicts its children's estimates.
"""

from dataclasses import dataclass, replace

import numpy as np

from jaxbeta._criteria import Penalised
from jaxbeta._engine.fits import Fits
from jaxbeta._engine.optimize.nesting import model_keys
from jaxbeta._engine.optimize.quadratics import Quadratics
from jaxbeta._engine.records import Records
from jaxbeta._search.evaluator import Evaluator
from jaxbeta._search.settings import TIE
from jaxbeta._search.space import Space


@dataclass
class Nodes(Records):
    terms: np.ndarray  # (nodes, T)
    fixed: np.ndarray  # (nodes, T)
    params: np.ndarray  # (nodes, K), in float32: where its fit starts; NaN for a cold start
    upper: np.ndarray  # no model in the node has a higher ℓ; infinite if no fit can be trusted to say
    bound: np.ndarray  # no model in the node has a lower loss
    suspected: np.ndarray  # `params` may come from the wrong one of several maxima
    excess: np.ndarray  # of `upper` over the first maximum, when an ancestor was restarted
    ruled_out: (
        np.ndarray
    )  # (nodes, 2, T): the `terms` and `fixed` of the part of its parent that `upper` closed

    @classmethod
    def unbounded(cls, terms: np.ndarray, fixed: np.ndarray, width: int) -> "Nodes":
        upper, params = np.full(len(terms), np.inf), np.full((len(terms), width), np.nan, np.float32)
        no = np.zeros(len(terms), bool)
        return cls(terms, fixed, params, upper, -upper, no, 0.0 * no, np.stack([terms, terms], axis=1))

    @property
    def free(self) -> np.ndarray:
        return self.terms & ~self.fixed


@dataclass(frozen=True)
class Branching:
    """One task: nodes to fit and divide, with what the search knows so far."""

    nodes: Nodes
    threshold: float  # a model with a higher loss is of no interest
    top_k: Fits
    priority: np.ndarray  # (T,): the order of terms at a node that has no fit to order them by
    restart_budget: float


@dataclass(frozen=True)
class Branched:
    fits: Fits
    children: Nodes
    parent: np.ndarray  # of each child, among the task's nodes
    restart_cost: float
    n_false_bounds: int


class Tree:
    def __init__(self, evaluator: Evaluator, space: Space) -> None:
        criterion = evaluator.criteria[0]
        assert isinstance(criterion, Penalised)
        self._evaluator, self._space, self._criterion = evaluator, space, criterion

    def penalty(self, sizes: np.ndarray) -> np.ndarray:
        """Infinite for an inadmissible model, as it then is for all that contain it."""
        penalty = self._criterion._penalty(sizes[..., 0], sizes[..., 1], self._evaluator.problem.nobs)
        return np.where(np.isnan(penalty), np.inf, penalty)

    def bound(self, sizes: np.ndarray, upper: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.where(np.isfinite(penalty := self.penalty(sizes)), penalty - 2 * upper, np.nan)

    def priority(self, top_k: Fits) -> np.ndarray:
        """The order of terms at a node without a fit, which prunes nothing until it has one.

        First come the terms that make a model fail, and then the mean's, which decide whether it fits some
        rows exactly. Within those, the best models' terms lead.
        """
        space, problem = self._space, self._evaluator.problem
        dependent = np.concatenate([side.dependent for side in problem.sides])
        failing = np.isin(np.arange(len(space.side)), space.term_of_column[dependent])
        full_mean = space.largest & (space.side == 0) | space.kept
        if not self._evaluator.has_no_maximum(space.masks(full_mean[None]))[0]:
            failing |= self._evaluator.has_no_maximum(space.masks(full_mean | space.needs))
        return 2.0 * failing + (space.side == 0) + space.terms(top_k.masks).sum(0) / (len(top_k) + 1)

    def root(self) -> Nodes:
        space = self._space
        return Nodes.unbounded(space.largest[None], space.kept[None], len(space.term_of_column))

    def visit(self, task: Branching) -> Branched:
        """Fit the task's nodes, prune them, and divide those that are left."""
        nodes, space = task.nodes, self._space
        fits, quadratics = self._fit(nodes)
        first, least_llf, n_too_low, restart_cost = self._check(task, fits)
        false = fits.llf - fits.error > nodes.upper + 10 * TIE
        parent = model_keys(nodes.ruled_out[:, 0])
        upper, excess = self._upper(nodes, fits, first, least_llf, false, np.isin(parent, parent[false]))
        bound = self.bound(space.sizes(nodes.fixed), upper)
        fitted = replace(nodes, upper=upper, bound=bound, suspected=fits.multimodal, excess=excess)
        stays = np.flatnonzero(nodes.free.any(1) & (bound <= task.threshold))
        # A node above its parent shows that bound to be false, so what it ruled out is open again.
        again = np.flatnonzero(false)[np.unique(parent[false], return_index=True)[1]]
        reopened = Nodes.unbounded(nodes.ruled_out[again, 0], nodes.ruled_out[again, 1], fits.masks.shape[1])

        known, unknown = stays[fits.converged[stays]], stays[~fits.converged[stays]]
        self._update(quadratics, fits, known)
        children, of = self._children(task, fitted[known], self._drop_costs(quadratics, known, fitted[known]))
        origins = known[of]
        children.params[:] = quadratics.change(origins, fits.masks[origins] ^ space.masks(children.terms))[1]
        if len(others := Nodes.join([fitted[unknown], reopened])):
            cold, of = self._children(task, others, np.tile(task.priority, (len(others), 1)))
            cold.params[:] = np.nan
            children = Nodes.join([children, cold])
            origins = np.append(origins, np.append(unknown, again)[of])
        return Branched(fits, children, origins, restart_cost, n_too_low + len(again))

    def _fit(self, nodes: Nodes) -> tuple[Fits, Quadratics]:
        """A model that can neither win nor bound is left unfitted."""
        evaluator, masks = self._evaluator, self._space.masks(nodes.terms)
        useful = self._space.within_limits(nodes.terms) | evaluator.multistart.can_bound(masks)
        matrices = np.zeros((*masks.shape, masks.shape[1]), evaluator.problem.low_dtype)
        own = matrices[: useful.sum()]
        fits = evaluator.fit(masks[useful], nodes.params[useful].astype(float), nodes.suspected[useful], own)
        if not useful.all():
            some, fits = fits, Fits.pending(masks, np.zeros(len(masks), int))
            fits[useful], matrices[useful], matrices[~useful] = some, own, np.nan
        return fits, Quadratics(masks, fits.params.copy(), matrices)

    def _check(self, task: Branching, fits: Fits) -> tuple[np.ndarray, np.ndarray, int, float]:
        """Give more starts where they matter. Returns each ℓ before restarts and the least that it can be,
        how many fits were below that, and what the restarts cost.
        """
        evaluator, space, nodes = self._evaluator, self._space, task.nodes
        sizes, eligible = space.sizes(nodes.terms), space.within_limits(nodes.terms)
        # 1. No model may lie below one of the best that is inside it.
        outside = (~fits.masks).astype(np.float32) @ task.top_k.masks.T.astype(np.float32)
        inside = np.where(outside == 0, task.top_k.llf, -np.inf)
        least_llf = inside.max(1, initial=-np.inf) - 10 * TIE
        if len(too_low := np.flatnonzero(fits.converged & (fits.llf + fits.error < least_llf))):
            evaluator.refit(fits, too_low, task.top_k.params[inside[too_low].argmax(1)])
        first = np.where(fits.converged, fits.llf + fits.error, np.nan)
        # 2. Restart the fits that would prune narrowly, or narrowly miss the top list.
        bound, own = self.bound(space.sizes(nodes.fixed), fits.llf), self.bound(sizes, fits.llf)
        # A false bound does more harm the smaller its model is, so the free terms' penalty counts a little.
        margin = np.maximum(bound - task.threshold, 0) + (own - bound) / 5
        # A restart may also rid a large node of the excess that it has inherited.
        margin = np.where(nodes.excess > 1, -(own - bound) * nodes.excess * (bound <= task.threshold), margin)
        margin, before = np.nan_to_num(margin, nan=np.inf, posinf=np.inf), fits.cost.sum()
        evaluator.check_bounds(fits, margin, eligible & (own <= task.threshold), task.restart_budget)
        restart_cost = fits.cost.sum() - before
        contending = eligible & (self.bound(sizes, fits.llf + fits.error) <= task.threshold)
        evaluator.validate(fits, np.flatnonzero(contending))
        return first, least_llf, len(too_low), restart_cost

    def _upper(
        self,
        nodes: Nodes,
        fits: Fits,
        first: np.ndarray,
        least_llf: np.ndarray,
        false: np.ndarray,
        orphaned: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each fitted node's `upper` and `excess`. The `orphaned` have a parent whose bound is false."""
        inherited, upper = (
            np.where(orphaned, np.inf, nodes.upper),
            self._evaluator.multistart.upper_bounds(fits),
        )
        # What more starts added to a parent, they are taken to add to a child that has not had them.
        measured = (fits.n_starts > 0) & np.isfinite(upper) & np.isfinite(first)
        excess = np.where(measured, np.maximum(upper - first, 0), nodes.excess)
        upper = np.fmax(upper, first + excess)
        upper = np.where(measured | false, upper, np.minimum(upper, inherited))
        return np.where((upper >= least_llf) & np.isfinite(upper), upper, inherited), excess

    def _update(self, quadratics: Quadratics, fits: Fits, index: np.ndarray) -> None:
        """Approximate those of these models anew whose first fit failed, or was not at their maximum."""
        index = index[fits.multimodal[index] | np.isnan(quadratics.matrix[index, 0, 0])]
        if len(index):
            quadratics[index] = self._evaluator.quadratics(
                self._space, fits.masks[index], fits.params[index], 1
            )

    def _drop_costs(self, quadratics: Quadratics, models: np.ndarray, nodes: Nodes) -> np.ndarray:
        """(nodes, T): each free term's Wald statistic, over the root of its number of columns."""
        space, widths = self._space, self._space.adds[:, :2].sum(1)
        with np.errstate(all="ignore"):
            by_column = quadratics.known[models] ** 2 / -quadratics.matrix.diagonal(0, 1, 2)[models]
        costs, (node, term) = np.nan_to_num(space.terms(by_column)), np.nonzero(nodes.free & (widths > 1))
        gains = quadratics.gains(models[node], space.term_of_column == term[:, None])
        costs[node, term] = -gains / widths[term] ** 0.5
        return costs.round(6)

    def _children(self, task: Branching, parents: Nodes, costs: np.ndarray) -> tuple[Nodes, np.ndarray]:
        """Child j lacks the parent's jth costliest free term, and fixes those before it.

        Returns the children that may hold a loss under the threshold, and each one's parent.
        """
        space, free = self._space, parents.free
        # 1. Order the free terms, a main effect before its interactions.
        costs = np.where(free, costs, -np.inf)
        if space.is_hierarchical:
            costs = np.where(space.needs.T, costs[:, None], -np.inf).max(2) + 1e-9 * space.needs.sum(0)
        order = np.argsort(np.where(free, -costs, np.inf), axis=1, kind="stable")
        position, count = np.empty_like(order), free.sum(1)
        np.put_along_axis(position, order, np.arange(order.shape[1]), 1)
        # 2. Keep the children whose bound, by the parent's ℓ, is not yet too high. It rises with each turn.
        parent, sizes = np.arange(len(parents)), space.sizes(parents.fixed)
        found, taken = [(parent[:0], sizes[:0], parents.bound[:0])], np.zeros(len(parents), int)
        while len(parent):
            bound = self.bound(sizes, parents.upper[parent])
            going = (taken[parent] < count[parent]) & (bound <= task.threshold) & space.allows(sizes)
            parent, sizes = parent[going], sizes[going]
            found.append((parent, sizes, bound[going]))
            sizes = sizes + space.adds[order[parent, taken[parent]]]
            taken[parent] += 1
        turn = np.concatenate([np.full(len(each[0]), number) for number, each in enumerate(found, -1)])
        parent, sizes, bound = map(np.concatenate, zip(*found, strict=True))
        ruled_out = np.stack([parents.terms, parents.fixed | (position < taken[:, None])], axis=1)
        fixed = parents.fixed[parent] | (position[parent] < turn[:, None])
        terms = parents.terms[parent] & ~space.needs.T[order[parent, turn]] & ~space.barred_by(fixed)
        terms &= fixed | (sizes[:, 2:] < space.most)[:, space.side]
        children = replace(
            parents[parent], terms=terms, fixed=fixed, bound=bound, ruled_out=ruled_out[parent]
        )
        viable = (terms >= fixed).all(1) & ~self._evaluator.has_no_maximum(space.masks(fixed))
        return children[viable], parent[viable]
