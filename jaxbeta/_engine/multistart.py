"""The one policy on local maxima: which fits get more starts, and which can be trusted as bounds.

A *restart* climbs from two plain starts and a few tilted ones. It costs some thirty plain fits, so it goes
where it can change an answer. docs/maxima.md gives the rules in words.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxbeta._engine.fits import Fits
from jaxbeta._engine.nesting import GOLDEN_RATIO, share_maxima
from jaxbeta._engine.passes import work_of_fit
from jaxbeta._engine.problem import Problem
from jaxbeta._engine.solver import climb_from, fit_models, polish, restart
from jaxbeta._engine.starts import cold_starts

_FITS_IN_A_RESTART = 30


@dataclass(frozen=True)
class Multistart:
    """Budgets are in units of work, each about a second of one core."""

    tilts: int = 4  # of a restart
    probe_tilts: int = 12  # for the largest models of a family, which lead the others to their maxima
    low_leverage: float = 0.125  # with no row above this in the dispersion, a probe takes the usual `tilts`
    largest_spacing: int = 28  # one model in this many counts among them, once there is reason to look
    fewest_largest: int = 9
    thorough_tilts: int = 30  # for a winner, and for a model that is fitted alone
    # With fewer rows than these for each column, local maxima are taken for granted.
    rows_per_column: float = 4.5
    # With fewer rows than `spare_rows` and these for each column, no maximum is trusted as a bound.
    rows_per_column_of_bound: float = 2.5
    spare_rows: int = 15
    few_rows: int = 60  # up to here, a winner also starts from the maxima of the models inside it
    many_rows: int = 1000  # past this, and with no sign of a second maximum, only the winner is restarted
    most_rows_to_probe: int = 5000
    most_rows: int = 20_000  # past this, one start is all that a model gets
    runaway_slack: float = 1.0  # of ℓ, that a climb which ran off may have left to gain in other directions
    reach: float = 8.0  # of ℓ: in a large family, a model further than this from mattering has one start
    front: int = 5  # so many of the best under each criterion are always restarted
    budget: float = 4.0  # that any search may spend on restarts, once it has reason to
    probe_budget: float = 0.1  # that it may spend without reason
    share: float = 0.3  # of its other work, which a long bound search may add, once it has reason to
    probe_share: float = 0.03
    cheap_restart: float = 0.005  # work, below which a local search restarts the origins of its descents
    spreading: float = 1.0  # fits for each model, that a large family may spend on passing maxima on
    sparsest: int = 128  # however large a family, one model in this many is restarted, given reason

    def has_few_rows(self, problem: Problem, masks: np.ndarray) -> np.ndarray:
        """Whether the dispersion submodels have so few rows to explain that they can single some out."""
        few = problem.interior_rows < self.rows_per_column * masks.sum(-1)
        return few & (problem.dispersion_columns(masks) > 1)

    def can_bound(self, problem: Problem, masks: np.ndarray) -> np.ndarray:
        enough = problem.interior_rows >= self.spare_rows + self.rows_per_column_of_bound * masks.sum(-1)
        return enough | (problem.dispersion_columns(masks) == 1)

    def ceilings(self, problem: Problem, fits: Fits) -> np.ndarray:
        """The most that ℓ can be in each model, and so in all the models inside it; ∞ if unknown.

        A maximum past the limit of precision cannot win, so a climb that ran off is taken at that limit.
        """
        ceiling = np.maximum(fits.llf + fits.error, fits.own_runaway + self.runaway_slack)
        unsure = (fits.doubtful | ~fits.converged) & (problem.interior_rows <= self.few_rows)
        return np.where(fits.climbed & ~unsure & self.can_bound(problem, fits.masks), ceiling, np.inf)

    def probe(self, problem: Problem, fits: Fits) -> bool:
        """Whether other starts take any of a sample of models to another maximum."""
        restart(problem, fits, np.flatnonzero(fits.converged), self.tilts)
        return bool(fits.doubtful[fits.converged].any())

    def sample_size(self, problem: Problem, models: int) -> int:
        rows = len(problem.weights)
        return min(models, max(8, min(64, 10_000 // rows))) if rows <= self.most_rows_to_probe else 0

    def work_of_restarts(self, problem: Problem, models: int) -> float:
        return float(_FITS_IN_A_RESTART * work_of_fit(problem, problem.width) * min(models, 2**60))

    def spacing(self, problem: Problem, models: int) -> int:
        """In a family with local maxima, one model in this many is restarted."""
        return int(min(self.sparsest, 1 + self.work_of_restarts(problem, models) // self.budget))

    def within_reach(self, problem: Problem, fits: Fits, floor: np.ndarray | None) -> np.ndarray:
        """The models that a higher maximum might lift over the `floor`. A small family has none."""
        if floor is None:
            return np.ones(len(fits), bool)
        return ~(fits.llf + self.reach < floor[problem.sizes(fits.masks)])

    def suspects(
        self, problem: Problem, fits: Fits, reached: np.ndarray, suspected: bool, rough: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each response, whether its models seem to have local maxima. Also, which rose in the probe."""
        by_response = fits.by_response
        if len(problem.weights) > self.most_rows_to_probe:
            return np.zeros(len(by_response), bool), np.empty(0, int)
        largest, matters = _largest(fits, by_response, 1)[:, 0], reached[by_response].any(1)
        doubtful = suspected | self.has_few_rows(problem, fits.masks[largest])
        even = not problem.has_beta or problem.dispersion.largest_leverage < self.low_leverage
        tilts = self.tilts if even else self.probe_tilts
        risen = restart(problem, fits, largest[matters & ~doubtful], tilts, rough=rough)
        return matters & (doubtful | fits.doubtful[by_response].any(1)), risen

    def family(
        self,
        problem: Problem,
        fits: Fits,
        pairs: np.ndarray,
        floor: np.ndarray | None,
        spacing: int,
        suspected: bool,
        rough: bool,
    ) -> None:
        """Models that are all fitted, equally many for each response. `pairs` says which are nested."""
        reached = self.within_reach(problem, fits, floor)
        budget = np.inf if spacing <= 1 else self.spreading * len(fits) * work_of_fit(problem, problem.width)
        pairs = pairs if reached.all() else pairs[:, reached[pairs[0]] | reached[pairs[1]]]
        share_maxima(problem, fits, pairs, np.empty(0, int), rough, budget, floor)
        doubtful, risen = self.suspects(problem, fits, reached, suspected, rough)
        models = fits.by_response[doubtful]
        count = max(self.fewest_largest, models.shape[1] // self.largest_spacing) // max(spacing, 1)
        largest = _largest(fits, models, count).ravel()
        found = [risen, restart(problem, fits, largest[reached[largest]], self.probe_tilts, rough=rough)]
        if spacing:
            place = np.arange(models.shape[1], dtype=np.uint64) * np.uint64(GOLDEN_RATIO)
            sample = models[:, place <= (2**64 - 1) // spacing].ravel()
            found.append(restart(problem, fits, sample[reached[sample]], self.tilts, rough=rough))
        share_maxima(problem, fits, pairs, np.concatenate(found), rough, budget, floor)

    def neighbours(
        self, problem: Problem, fits: Fits, suspected: np.ndarray, least: np.ndarray, rough: bool
    ) -> None:
        """Models that were started from a neighbour's estimates, of which the `suspected` may have misled.

        Every model has a maximum above the `least` ℓ of its response, if it has any.
        """
        # In a large search, a failed climb is worth another only if its start was to blame.
        lost = ~fits.converged & ~(rough & (fits.llf > least[fits.responses]))
        index = np.flatnonzero(fits.climbed & (lost | (suspected & fits.converged)))
        starts = cold_starts(problem, fits.masks[index], fits.responses[index])
        climb_from(problem, fits, index, starts, rough=rough)

    def restarts_origins(self, problem: Problem) -> bool:
        return self.work_of_restarts(problem, 1) < self.cheap_restart

    def origins(self, problem: Problem, fits: Fits, rough: bool) -> None:
        """The models from which descents set out. One at a higher maximum leads its descent to others."""
        if self.restarts_origins(problem):
            restart(problem, fits, np.arange(len(fits)), self.tilts, rough=rough)

    def allowance(self, problem: Problem, largest: np.ndarray, work: float, n_multimodal: int) -> float:
        """All that a bound search may have spent on restarts, by the time that it has done `work` besides."""
        if len(problem.weights) > self.most_rows_to_probe:
            return 0.0
        if n_multimodal or self.has_few_rows(problem, largest):
            return self.budget + self.share * work
        return self.probe_budget + self.probe_share * work

    def bounds(self, problem: Problem, fits: Fits, margin: np.ndarray, budget: float, rough: bool) -> None:
        """Restart the fits that a search is about to prune by, those with the least `margin` first."""
        order = np.argsort(margin, kind="stable")
        order = order[fits.climbed[order] & ~np.isposinf(margin[order])]
        restart(problem, fits, self._affordable(problem, fits, order, budget), self.tilts, rough=rough)

    def leaders(
        self,
        problem: Problem,
        fits: Fits,
        pairs: np.ndarray,
        rank: Callable[[Fits], list[np.ndarray]],
        top: int,
        budget: float,
        rough: bool,
    ) -> None:
        """Give the leaders full precision, and more starts the nearer they are to winning.

        `rank` gives their order under each criterion, the deciding one first.
        """
        rows, limit = len(problem.weights), fits.work.sum() + budget
        polish(problem, fits, np.arange(len(fits)))
        while rows <= self.most_rows:
            orders, left = rank(fits), limit - fits.work.sum()
            few_rows = self.has_few_rows(problem, fits.masks).any()
            doubtful = few_rows or fits.doubtful.any()
            alone = left <= 0 or (rows > self.many_rows and not doubtful)
            depth = 1 if alone else max(self.front, top if doubtful else 0)
            front, winners = (
                _by_rank(orders[:1] if alone else orders, each)
                for each in (depth, self.front if few_rows else 1)
            )
            winners = winners[fits.tilts[winners] < self.thorough_tilts]
            winners = winners[(winners == orders[0][:1].sum()) | (left > 0)]
            front = front[(fits.tilts[front] < self.tilts) & ~np.isin(front, winners)]
            front = self._affordable(problem, fits, front, left)
            if not len(front) and not len(winners):
                return
            deciding = np.isin(winners, orders[0][: self.front if few_rows else 1])
            risen = self.thoroughly(problem, fits, winners, left, rough, deciding)
            risen = np.concatenate([risen, restart(problem, fits, front, self.tilts, rough=rough)])
            share_maxima(problem, fits, pairs, risen, rough, limit - fits.work.sum())
            polish(problem, fits, np.arange(len(fits)))
            if left <= 0:
                return

    def thoroughly(
        self,
        problem: Problem,
        fits: Fits,
        index: np.ndarray,
        budget: float = np.inf,
        rough: bool = False,
        deciding: np.ndarray | bool = True,
    ) -> np.ndarray:
        """Many starts, which depend on each model's own columns alone. Returns the models that rose.

        Only the `deciding` ones get the dearest.
        """
        if len(problem.weights) > self.most_rows:
            return index[:0]
        risen = [restart(problem, fits, index, self.thorough_tilts, rough=rough)]
        # Some maxima are reached only from those of the models with one column fewer.
        varying = problem.dispersion_columns(fits.masks[index]) > 1
        doubtful = fits.doubtful[index] | (varying & (problem.interior_rows <= self.few_rows))
        for model in index[doubtful & deciding & fits.climbed[index]]:
            mask = fits.masks[model]
            masks = mask & ~np.eye(len(mask), dtype=bool)[mask & ~problem.null_mask]
            if len(masks) * _FITS_IN_A_RESTART * work_of_fit(problem, mask.sum()) > budget:
                continue
            responses = np.full(len(masks), fits.responses[model])
            smaller = fit_models(problem, masks, responses, rough=rough, rescued=False)
            restart(problem, smaller, np.arange(len(masks)), self.tilts, rough=rough)
            starts = smaller.params[smaller.converged]
            risen.append(climb_from(problem, fits, np.full(len(starts), model), starts, rough=rough))
            fits.work[model] += smaller.work.sum()
            budget -= smaller.work.sum()
        return np.concatenate(risen)

    def _affordable(self, problem: Problem, fits: Fits, order: np.ndarray, budget: float) -> np.ndarray:
        return order[np.cumsum(_FITS_IN_A_RESTART * work_of_fit(problem, fits.masks[order].sum(1))) <= budget]


def _largest(fits: Fits, models: np.ndarray, count: int) -> np.ndarray:
    """In each row of `models`. A maximum high enough to win shows in the larger models too."""
    # NumPy sorts such small integers in linear time.
    sizes = np.einsum("mk->m", fits.masks, dtype=np.int16) * fits.climbed
    return np.take_along_axis(models, np.argsort(-sizes[models], kind="stable")[:, :count], 1)


def _by_rank(orders: list[np.ndarray], depth: int) -> np.ndarray:
    """The first `depth` of each order, once each, the winners first."""
    models = np.concatenate([order[:depth] for order in orders])
    models = models[
        np.argsort(np.concatenate([np.arange(len(order[:depth])) for order in orders]), kind="stable")
    ]
    return models[np.sort(np.unique(models, return_index=True)[1])]


MULTISTART = Multistart()


def fit_thoroughly(problem: Problem, mask: np.ndarray, start: np.ndarray | None = None) -> Fits:
    fits = fit_models(problem, mask[None], starts=None if start is None else start[None])
    MULTISTART.thoroughly(problem, fits, np.zeros(1, int))
    return fits
