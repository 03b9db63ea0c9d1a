"""The tree of a bound search, and how its nodes divide.

A *node* is a fitted model with some of its terms fixed. It stands for all the models inside it that have
those terms, none of which beats its ℓ with the penalty of the fixed terms alone. The tree is that of Gatu and
Kontoghiorghes (2006), with the terms ordered anew at each node, as in Hofmann and others' lmSubsets (2020).
"""

from dataclasses import dataclass, replace

import numpy as np

from jaxbeta._criteria import Penalised
from jaxbeta._engine.fits import Fits
from jaxbeta._engine.records import Records
from jaxbeta._search.evaluator import Evaluator
from jaxbeta._search.settings import TIE
from jaxbeta._search.space import Space


@dataclass
class Nodes(Records):
    terms: np.ndarray  # (nodes, T)
    fixed: np.ndarray  # (nodes, T)
    params: np.ndarray  # (nodes, K), in float32: NaN if the fit failed
    upper: np.ndarray  # no model in the node has a higher ℓ; infinite if no fit can be trusted to say
    bound: np.ndarray  # no model in the node has a lower loss
    suspected: np.ndarray  # `params` may be the wrong one of several maxima for the children to start from
    excess: np.ndarray  # of `upper` over the first maximum, when this model or an ancestor was restarted


@dataclass(frozen=True)
class Branching:
    """One task: nodes to divide, with what the search knows so far."""

    parents: Nodes
    threshold: float  # a model with a higher loss is of no interest
    top_k: Fits
    priority: np.ndarray  # (T,): the order of terms at a node that has no fit to order them by
    restart_budget: float


@dataclass(frozen=True)
class Branched:
    fits: Fits
    parent_of_fit: np.ndarray
    nodes: Nodes  # that stay open
    parent_of_node: np.ndarray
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
        """First the terms that make a model fail, as no node prunes while it has them. Then the best's."""
        space, problem = self._space, self._evaluator.problem
        dependent = np.concatenate([side.dependent for side in problem.sides])
        failing = np.isin(np.arange(len(space.side)), space.term_of_column[dependent])
        full_mean = space.largest & (space.side == 0) | space.kept
        if not self._evaluator.has_no_maximum(space.masks(full_mean[None]))[0]:
            failing |= self._evaluator.has_no_maximum(space.masks(full_mean | space.needs))
        return 2.0 * failing + space.terms(top_k.masks).sum(0) / (len(top_k) + 1)

    def whole(self) -> Nodes:
        """The root, unfitted."""
        space, unknown = self._space, np.full(1, np.inf)
        params = np.full((1, len(space.term_of_column)), np.nan, np.float32)
        return Nodes(
            space.largest[None], space.kept[None], params, unknown, -unknown, np.zeros(1, bool), np.zeros(1)
        )

    def root(self, task: Branching) -> Branched:
        node = self.whole()
        return self._fit(task, node, np.zeros(1, int), node.params.astype(float))[0]

    def divide(self, task: Branching) -> Branched:
        children, parent, starts, rest = self._children(task)
        branched, false = self._fit(task, children, parent, starts)
        # A child that rises above its parent shows that bound to be false, so the rest of the parent,
        # which the bound had closed, is open again.
        again = np.unique(parent[false])
        reopened = replace(rest[again], upper=np.full(len(again), np.inf), bound=np.full(len(again), -np.inf))
        divisible = (reopened.terms & ~reopened.fixed).any(1)
        return replace(
            branched,
            nodes=Nodes.join([branched.nodes, reopened[divisible]]),
            parent_of_node=np.concatenate([branched.parent_of_node, again[divisible]]),
            n_false_bounds=branched.n_false_bounds + len(again),
        )

    def _children(self, task: Branching) -> tuple[Nodes, np.ndarray, np.ndarray, Nodes]:
        """Child j lacks the parent's jth most important free term, and fixes those before it.

        Returns the children that may hold a loss under the threshold, each one's parent and start, and what
        they leave of each parent.
        """
        space, parents = self._space, task.parents
        free, known = parents.terms & ~parents.fixed, np.flatnonzero(~np.isnan(parents.params).any(1))
        masks, among_known = space.masks(parents.terms), np.full(len(parents), -1)
        among_known[known] = np.arange(len(known))
        quadratics = self._evaluator.quadratics(space, masks[known], parents.params[known].astype(float), 1)
        # 1. Order the free terms by what dropping each would cost, a main effect before its interactions.
        cost, (place, term) = np.tile(task.priority, (len(parents), 1)), np.nonzero(free[known])
        lost = masks[known[place]] & space.masks(space.needs.T)[term] & (space.term_of_column >= 0)
        cost[known[place], term] = -quadratics.gains(place, lost).round(6) / lost.sum(1) ** 0.5
        cost = np.where(free, cost, -np.inf)
        if space.is_hierarchical:
            cost = np.where(space.needs.T, cost[:, None], -np.inf).max(2) + 1e-9 * space.needs.sum(0)
        order = np.argsort(np.where(free, -cost, np.inf), axis=1, kind="stable")
        position, is_free = np.argsort(order, axis=1), np.take_along_axis(free, order, 1)
        # 2. Keep the children whose bound, by the parent's ℓ, is not yet too high.
        adds = space.adds[order] * is_free[..., None]
        sizes = space.sizes(parents.fixed)[:, None] + np.cumsum(adds, axis=1) - adds
        bound = self.bound(sizes, parents.upper[:, None])
        promising = is_free & (bound <= task.threshold) & space.allows(sizes)
        rest = replace(parents, fixed=parents.fixed | (free & (position < promising.sum(1)[:, None])))
        parent, turn = np.nonzero(promising)
        fixed = parents.fixed[parent] | (free[parent] & (position[parent] < turn[:, None]))
        terms = parents.terms[parent] & ~space.needs.T[order[parent, turn]] & ~space.barred_by(fixed)
        terms &= fixed | (sizes[parent, turn][:, 2 + space.side] < np.array(space.most)[space.side])
        children = replace(parents[parent], terms=terms, fixed=fixed, bound=bound[parent, turn])
        viable = (terms >= fixed).all(1) & ~self._evaluator.has_no_maximum(space.masks(fixed))
        children, parent = children[viable], parent[viable]
        # 3. Predict their estimates.
        starts, warm = np.full((len(parent), masks.shape[1]), np.nan), among_known[parent] >= 0
        switched = masks[parent[warm]] ^ space.masks(children.terms[warm])
        starts[warm] = quadratics.change(among_known[parent[warm]], switched)[1]
        return children, parent, starts, rest

    def _fit(
        self, task: Branching, nodes: Nodes, parent: np.ndarray, starts: np.ndarray
    ) -> tuple[Branched, np.ndarray]:
        """Fit nodes that have their parents' upper bounds. Also says which have risen above those."""
        evaluator, space = self._evaluator, self._space
        masks, sizes, least = space.masks(nodes.terms), space.sizes(nodes.terms), space.sizes(nodes.fixed)
        eligible, divisible = space.within_limits(nodes.terms), (nodes.terms & ~nodes.fixed).any(1)
        fits = Fits.pending(masks, np.zeros(len(masks), int))
        useful = eligible | evaluator.multistart.can_bound(masks)
        fits[useful] = evaluator.fit(masks[useful], starts[useful], nodes.suspected[useful])
        # 1. No model may lie below one of the best that is inside it.
        outside = (~masks).astype(np.float32) @ task.top_k.masks.T.astype(np.float32)
        inside = np.column_stack(
            [np.where(outside == 0, task.top_k.llf, -np.inf), np.full(len(fits), -np.inf)]
        )
        least_llf = inside.max(1) - 10 * TIE
        too_low = np.flatnonzero(fits.converged & (fits.llf + fits.error < least_llf))
        evaluator.refit(fits, too_low, task.top_k.params[inside[too_low].argmax(1)])
        first = np.where(fits.converged, fits.llf + fits.error, np.nan)
        # 2. Restart the fits that would prune narrowly, or narrowly miss the top list.
        bound, own = self.bound(least, fits.llf), self.bound(sizes, fits.llf)
        # A false bound does more harm the smaller its model is, so the free terms' penalty counts a little.
        margin = np.maximum(bound - task.threshold, 0) + (own - bound) / 5
        # A restart may also rid a large node of the excess that it has inherited.
        margin = np.where(nodes.excess > 1, -(own - bound) * nodes.excess * (bound <= task.threshold), margin)
        contending, cost = eligible & (own <= task.threshold), fits.cost.sum()
        evaluator.check_bounds(
            fits, np.nan_to_num(margin, nan=np.inf, posinf=np.inf), contending, task.restart_budget
        )
        cost = fits.cost.sum() - cost
        evaluator.refine(
            fits, np.flatnonzero(eligible & (self.bound(sizes, fits.llf + fits.error) <= task.threshold))
        )
        evaluator.validate(
            fits, np.flatnonzero(eligible & (self.bound(sizes, fits.llf + fits.error) <= task.threshold))
        )
        # 3. Prune.
        false = fits.llf - fits.error > nodes.upper + 10 * TIE
        inherited = np.where(np.isin(parent, parent[false]), np.inf, nodes.upper)
        upper = evaluator.multistart.upper_bounds(fits)
        # What more starts added to a parent, they are taken to add to a child that has not had them.
        measured = (fits.n_starts > 0) & np.isfinite(upper) & np.isfinite(first)
        excess = np.where(measured, np.maximum(upper - first, 0), nodes.excess)
        upper = np.fmax(upper, first + excess)
        upper = np.where(measured | false, upper, np.minimum(upper, inherited))
        upper = np.where((upper >= least_llf) & np.isfinite(upper), upper, inherited)
        params = fits.maxima.astype(np.float32)
        nodes = Nodes(
            nodes.terms, nodes.fixed, params, upper, self.bound(least, upper), fits.multimodal, excess
        )
        stays = divisible & (nodes.bound <= task.threshold)
        return Branched(fits, parent, nodes[stays], parent[stays], cost, len(too_low)), false
