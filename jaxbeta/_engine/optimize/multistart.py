"""The one policy on local maxima: which fits get more starts, and which can be trusted as bounds.

A *restart* fits a model from two plain starts and a few perturbed ones. It costs some thirty plain fits, so
it goes where it can change an answer: to the best models, to the fits that prune, and to the neighbours of a
model that has risen. `RestartSettings` has the numbers, and docs/maxima.md the rules in words.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxbeta._engine.fits import Fits
from jaxbeta._engine.optimize.nesting import GOLDEN_RATIO, share_maxima
from jaxbeta._engine.optimize.solve import Accuracy, fit_models, refine, rescue, restart, solve, try_starts
from jaxbeta._engine.optimize.starts import cold_starts, starts_from
from jaxbeta._engine.problem import Problem
from jaxbeta._engine.settings import RESTARTS


@dataclass(frozen=True)
class Multistart:
    problem: Problem
    accuracy: Accuracy = Accuracy.EXACT  # of the attempts

    # What the data allow

    def has_few_rows(self, masks: np.ndarray) -> np.ndarray:
        """Whether the dispersion submodels have so few rows to explain that they can single some out."""
        few = self.problem.interior_rows < RESTARTS.rows_per_column * masks.sum(-1)
        return few & self.problem.varying_dispersion(masks)

    def can_bound(self, masks: np.ndarray) -> np.ndarray:
        problem, (spare, per_column) = self.problem, RESTARTS.bound_rows
        enough = problem.interior_rows >= spare + per_column * masks.sum(-1)
        return problem.objective.monotone & (enough | ~problem.varying_dispersion(masks))

    def upper_bounds(self, fits: Fits) -> np.ndarray:
        """The most that ℓ can be in each model, and so in all the models inside it; ∞ if unknown.

        A maximum past the limit of precision cannot win, so a fit that diverged is taken at that limit, with
        1 for what it may have left to gain in other directions.
        """
        bound = np.maximum(fits.value + fits.error, fits.divergence + 1)
        unsure = (fits.doubtful | ~fits.converged) & (self.problem.interior_rows <= RESTARTS.few_rows)
        return np.where(fits.attempted & ~unsure & self.can_bound(fits.masks), bound, np.inf)

    def cost_of_restart(self, columns: np.ndarray | None = None) -> np.ndarray:
        return 30 * self.problem.fit_cost(columns)

    def may_matter(self, fits: Fits, threshold: np.ndarray | None) -> np.ndarray:
        """The models that a higher maximum might lift over the `threshold` of their size."""
        if threshold is None:
            return np.ones(len(fits), bool)
        return ~(fits.llf + RESTARTS.margin < threshold[self.problem.sizes(fits.masks)])

    # Restarts

    def restart(self, fits: Fits, index: np.ndarray, count: int | None = None) -> np.ndarray:
        """Returns the models that rose."""
        if self.problem.n_rows > RESTARTS.most_rows:
            return index[:0]
        return restart(self.problem, fits, index, RESTARTS.starts if count is None else count, self.accuracy)

    def probe(self, fits: Fits, mattering: np.ndarray, suspected: bool) -> tuple[np.ndarray, np.ndarray]:
        """For each response, whether its models seem to have local maxima. Also, which models rose."""
        by_response = fits.by_response
        largest, matters = _largest(fits, by_response, 1)[:, 0], mattering[by_response].any(1)
        doubtful = suspected | self.has_few_rows(fits.masks[largest])
        even = self.problem.dispersion.largest_leverage < RESTARTS.low_leverage
        risen = self.restart(fits, largest[matters & ~doubtful], None if even else RESTARTS.probe_starts)
        return matters & (doubtful | fits.doubtful[by_response].any(1)), risen

    def among_nested(
        self, fits: Fits, pairs: np.ndarray, threshold: np.ndarray | None, spacing: int, suspected: bool
    ) -> None:
        """Models that are all fitted, equally many for each response. `pairs` says which are nested.

        Where there are local maxima, one model in `spacing` is restarted; at 0, only the largest are.
        """
        problem, mattering = self.problem, self.may_matter(fits, threshold)
        budget = np.inf if spacing <= 1 else len(fits) * problem.fit_cost()
        pairs = pairs if mattering.all() else pairs[:, mattering[pairs[0]] | mattering[pairs[1]]]
        if len(failed := np.flatnonzero(mattering & fits.attempted & ~fits.converged)):
            self._rescue(fits, failed, pairs, threshold, budget)
        share_maxima(problem, fits, pairs, np.empty(0, int), self.accuracy, budget, threshold)
        doubtful, risen = self.probe(fits, mattering, suspected)
        models = fits.by_response[doubtful]
        count = int(max(256, models.shape[1]) * RESTARTS.largest_share) // max(spacing, 1)
        largest = _largest(fits, models, count).ravel()
        found = [risen, self.restart(fits, largest[mattering[largest]], RESTARTS.probe_starts)]
        if spacing:
            place = np.arange(models.shape[1], dtype=np.uint64) * np.uint64(GOLDEN_RATIO)
            sample = models[:, place <= (2**64 - 1) // spacing].ravel()
            found.append(self.restart(fits, sample[mattering[sample]]))
        share_maxima(problem, fits, pairs, np.concatenate(found), self.accuracy, budget, threshold)

    def _rescue(
        self, fits: Fits, failed: np.ndarray, pairs: np.ndarray, threshold: np.ndarray | None, budget: float
    ) -> None:
        """A fit that diverged may have a maximum too. Most of those are next to the best neighbour's.

        Fresh starts cost ten times as much. Under a `threshold`, they go to the highest neighbourhoods first.
        """
        problem, (sources, targets) = self.problem, np.hstack([pairs, pairs[::-1]])
        useful = fits.converged[sources] & np.isin(targets, failed)
        height = fits.llf - (0 if threshold is None else np.nan_to_num(threshold)[problem.sizes(fits.masks)])
        order = np.flatnonzero(useful)[np.argsort(-height[sources[useful]], kind="stable")]
        order = order[np.sort(np.unique(targets[order], return_index=True)[1])]
        sources, targets = sources[order], targets[order]
        starts = starts_from(problem, fits.masks[targets], fits.responses[targets], fits.params[sources])
        try_starts(problem, fits, targets, starts, Accuracy.EXACT)
        left = np.concatenate([targets, np.setdiff1d(failed, targets)])
        left = left[~fits.converged[left]]
        rescue(problem, fits, np.sort(left if threshold is None else self.affordable(fits, left, budget)))

    def after_warm_starts(self, fits: Fits, suspected: np.ndarray | bool, least: np.ndarray) -> None:
        """A cold start for the models whose start, from a neighbour, failed or is `suspected` to mislead.

        Every model has a maximum above the `least` ℓ of its response, if it has any.
        """
        # In a large search, a failed fit is worth another only if its start was to blame.
        excused = (self.accuracy is Accuracy.APPROXIMATE) & (fits.llf > least[fits.responses])
        index = np.flatnonzero(fits.attempted & np.where(fits.converged, suspected, ~excused))
        if len(index):
            starts = cold_starts(self.problem, fits.masks[index], fits.responses[index])
            try_starts(self.problem, fits, index, starts, self.accuracy)

    def affordable(self, fits: Fits, order: np.ndarray, budget: float) -> np.ndarray:
        """As many of these models as the `budget` allows restarts for."""
        return order[np.cumsum(self.cost_of_restart(fits.masks[order].sum(1))) <= budget]

    def confirm(
        self, fits: Fits, pairs: np.ndarray, rank: Callable[[Fits], list[np.ndarray]], top: int, budget: float
    ) -> None:
        """Give the best models full precision, and more starts the nearer they are to winning.

        `rank` gives their order under each criterion, the deciding one first.
        """
        problem, limit = self.problem, fits.cost.sum() + budget
        refine(problem, fits, np.arange(len(fits)))
        while problem.n_rows <= RESTARTS.most_rows:
            orders, left = rank(fits), limit - fits.cost.sum()
            few_rows = self.has_few_rows(fits.masks).any()
            doubtful, deciding = few_rows or fits.doubtful.any(), RESTARTS.front if few_rows else 1
            alone = left <= 0 or (problem.n_rows > RESTARTS.many_rows and not doubtful)
            depth = 1 if alone else max(RESTARTS.front, top if doubtful else 0)
            front, winners = (_by_rank(orders[:1] if alone else orders, each) for each in (depth, deciding))
            winners = winners[fits.n_starts[winners] < RESTARTS.thorough_starts]
            winners = winners[(winners == orders[0][:1].sum()) | (left > 0)]
            front = self.affordable(
                fits, front[(fits.n_starts[front] < RESTARTS.starts) & ~np.isin(front, winners)], left
            )
            if not len(front) and not len(winners):
                return
            risen = self.thoroughly(fits, winners, left, orders[0][:deciding])
            risen = np.concatenate([risen, self.restart(fits, front)])
            share_maxima(problem, fits, pairs, risen, self.accuracy, limit - fits.cost.sum())
            refine(problem, fits, np.arange(len(fits)))
            if left <= 0:
                return

    def thoroughly(self, fits: Fits, index: np.ndarray, budget: float, deciding: np.ndarray) -> np.ndarray:
        """Many starts, which depend on each model's own columns alone. Returns the models that rose.

        Some maxima are reached only from those of the models with one column fewer. The `deciding` models
        get those starts too.
        """
        problem, risen = self.problem, [self.restart(fits, index, RESTARTS.thorough_starts)]
        few = problem.varying_dispersion(fits.masks) & (problem.interior_rows <= RESTARTS.few_rows)
        for model in index[((fits.doubtful | few) & fits.attempted)[index] & np.isin(index, deciding)]:
            mask = fits.masks[model]
            masks = mask & ~np.eye(len(mask), dtype=bool)[mask & ~problem.null_mask]
            if len(masks) * self.cost_of_restart(mask.sum()) > budget:
                continue
            smaller = solve(problem, masks, np.full(len(masks), fits.responses[model]), None, self.accuracy)
            self.restart(smaller, np.arange(len(masks)))
            starts = smaller.params[smaller.converged]
            risen.append(try_starts(problem, fits, np.full(len(starts), model), starts, self.accuracy))
            fits.cost[model] += smaller.cost.sum()
            budget -= smaller.cost.sum()
        return np.concatenate(risen)


def _largest(fits: Fits, models: np.ndarray, count: int) -> np.ndarray:
    """In each row of `models`. A maximum high enough to win shows in the larger models too."""
    # NumPy sorts such small integers in linear time.
    sizes = np.einsum("mk->m", fits.masks, dtype=np.int16) * fits.attempted
    return np.take_along_axis(models, np.argsort(-sizes[models], kind="stable")[:, :count], 1)


def _by_rank(orders: list[np.ndarray], depth: int) -> np.ndarray:
    """The first `depth` of each order, once each, the winners first."""
    ranks = np.concatenate([np.arange(len(order[:depth])) for order in orders])
    models = np.concatenate([order[:depth] for order in orders])[np.argsort(ranks, kind="stable")]
    return models[np.sort(np.unique(models, return_index=True)[1])]


def fit_thoroughly(problem: Problem, mask: np.ndarray, start: np.ndarray | None = None) -> Fits:
    fits = fit_models(problem, mask[None], None, None if start is None else start[None])
    only = np.zeros(1, int)
    Multistart(problem).thoroughly(fits, only, np.inf, only)
    return fits
