"""Fit every model, one tile of the grid (mean subsets × dispersion subsets) at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from jaxbeta._criteria import EVIDENCE, Criterion
from jaxbeta._engine.fits import Fits
from jaxbeta._engine.optimize.launch import Kernel
from jaxbeta._engine.optimize.plan import Effort, spread_over
from jaxbeta._engine.optimize.solve import Accuracy, finish, refine_many
from jaxbeta._run.job import Progress
from jaxbeta._run.runner import Runner
from jaxbeta._search.device_tile import DeviceTile, Ranks, Reduced
from jaxbeta._search.evaluator import Evaluator
from jaxbeta._search.reduction import Reduction
from jaxbeta._search.settings import SEARCH
from jaxbeta._search.space import Space
from jaxbeta._search.tile import Tile


@dataclass(frozen=True)
class Plan:
    """All that fixes the order of work. A resumed search keeps it, even on other hardware."""

    weight: np.ndarray  # (T,): how much each term seems to matter
    likely: np.ndarray  # (T,)
    tile_size: int
    effort: Effort
    threshold: np.ndarray  # for each size of model or for all, the ℓ below which it cannot matter


@dataclass(frozen=True)
class ExhaustiveState:
    plan: Plan
    tiles_done: int
    reduction: Reduction


class Grid:
    def __init__(self, space: Space, weight: np.ndarray, likely: np.ndarray, tile_size: int) -> None:
        self.space = space
        self.axes = space.axes(weight, likely)
        self.tile_shape = _rectangle(tile_size, self.axes[0].size, self.axes[1].size)
        self._across = -(-self.axes[1].size // self.tile_shape[1])
        self.tiles = self._across * -(-self.axes[0].size // self.tile_shape[0])

    def sample(self, count: int) -> np.ndarray:
        """Masks from all over the grid."""
        mean, dispersion = (
            axis.at(spread_over(axis.size, count, side)) for side, axis in enumerate(self.axes)
        )
        return self.space.masks(mean | dispersion | self.space.kept)

    def tile(self, number: int) -> Tile:
        mean, dispersion = (
            axis.at(range(place * length, min((place + 1) * length, axis.size)))
            for axis, place, length in zip(
                self.axes, divmod(number, self._across), self.tile_shape, strict=True
            )
        )
        axes = self.space.masks(mean | self.space.kept), self.space.masks(dispersion)
        return Tile(axes, (mean, dispersion), self.tile_shape)


def _rectangle(cells: int, most_rows: int, most_columns: int) -> tuple[int, int]:
    """The squarest shape within the limits that has up to `cells` cells."""
    rows = min(most_rows, 1 << max(cells.bit_length() // 2, (cells // most_columns).bit_length() - 1))
    return rows, max(1, min(most_columns, cells // rows))


def _weigh_terms(evaluator: Evaluator, space: Space) -> tuple[np.ndarray, np.ndarray]:
    """What each term adds to ℓ in the smallest model and in the largest, and whether it is likely.

    The likely terms are in the first tiles, so that a search cut short has seen good models.
    """
    ends = (space.kept, space.largest)
    terms = np.concatenate([np.vstack([end, space.neighbours(end)]) for end in ends])
    fits = evaluator.fit(space.masks(terms))
    llf = np.where(fits.converged, fits.llf, np.nan).reshape(2, -1)
    gains = np.zeros((2, len(space.side)))
    gains[:, space.free] = np.abs(llf[:, 1:] - llf[:, :1])
    last_gain = np.where(np.isnan(gains[1]), gains[0], gains[1])
    # Rounded, so that the order of work does not hang on the last digits.
    return np.nansum(gains, axis=0).round(6), last_gain > 2


def _make_plan(shared: tuple[Evaluator, Space], _: None) -> Plan:
    (evaluator, space), problem = shared, shared[0].problem
    weight, likely, threshold = np.zeros(len(space.side)), space.kept, np.full(problem.n_sizes, -np.inf)
    effort = Effort.plan(problem, space.size, Grid(space, weight, likely, 1).sample)
    validating = evaluator.validation.cost if evaluator.validation else 0
    tile_size = effort.chunk_size(problem, space.size, validating)
    if space.size > tile_size:
        weight, likely = _weigh_terms(replace(evaluator, accuracy=Accuracy.EXACT), space)
    if effort.paths and SEARCH.pilot <= tile_size and space.size > 8 * SEARCH.pilot:
        # The likeliest models show how high another must come to matter, and what a hard tile costs.
        pilot = Grid(space, weight, likely, SEARCH.pilot).tile(0)
        fits = effort.fit_once(problem, pilot.masks(), np.inf)
        tile_size = max(SEARCH.pilot, effort.chunk_size(problem, space.size, validating + fits.cost.mean()))
        spare = replace(evaluator, top=evaluator.top + SEARCH.fewest_kept)  # in case some drop out
        spare.validate_contenders(fits)
        threshold = spare.threshold(fits, spare.top, weighed=evaluator.validation is None)
    return Plan(weight, likely, tile_size, effort, threshold)


def _fit_tile(shared: tuple[Evaluator, Grid, Plan], number: int) -> Reduction:
    (evaluator, grid, plan), problem = shared, shared[0].problem
    tile, threshold = grid.tile(number), plan.threshold + np.zeros(problem.n_sizes)
    kernel = Kernel.approximate(problem, plan.tile_size)
    # A tile that was planned for a larger device takes several calls, and a user's code is never traced.
    stays = plan.effort.paths and len(tile) <= kernel.queue
    stays &= all(type(each).__module__ == Criterion.__module__ for each in _beyond_llf(evaluator))
    stays &= grid.space.size >= SEARCH.reduce_on_device_from
    if stays and not evaluator.has_no_maximum(np.vstack(tile.axes).max(0)[None])[0]:
        fits, unseen = _fit_on_device(evaluator, plan.effort, kernel, tile, threshold)
    else:
        fits, unseen = _fit_for_host(evaluator, plan.effort, tile, threshold), None
    evaluator.validate_contenders(fits, threshold)
    evaluator.refine_contenders(fits)
    reduction = Reduction.of(evaluator, fits)
    reduction = reduction if unseen is None else reduction.with_unseen(unseen.n_others, unseen.log_weights)
    if reduction.n_fitted != len(tile):
        raise RuntimeError(
            f"Only {reduction.n_fitted:,} of a tile's {len(tile):,} models were fitted. Please report this."
        )
    return reduction


def _beyond_llf(evaluator: Evaluator) -> tuple[Criterion, ...]:
    return tuple(each for each in evaluator.criteria if each not in evaluator.of_llf)


def _fit_for_host(evaluator: Evaluator, effort: Effort, tile: Tile, threshold: np.ndarray) -> Fits:
    problem = evaluator.problem
    fits = effort.fit_once(problem, tile.masks(), np.inf)
    if effort.paths and evaluator.validation is None:  # a validation refines the fits that it needs
        # The tile's own best may set a higher threshold than the pilot did, if there was one.
        above = np.maximum(threshold, evaluator.threshold(fits, evaluator.top, weighed=True))
        refine_many(problem, fits, np.flatnonzero(fits.llf > above[problem.sizes(fits.masks)]))
    effort.seek_maxima(problem, fits, tile.pairs(), threshold)
    return fits


def _fit_on_device(
    evaluator: Evaluator, effort: Effort, kernel: Kernel, tile: Tile, threshold: np.ndarray
) -> tuple[Fits, Reduced | None]:
    """The best fits and the sums of the others or, if those near the threshold are in doubt, all fits."""
    problem, multistart = evaluator.problem, effort.multistart(evaluator.problem)
    penalties, weighing = map(evaluator.penalties, (evaluator.of_llf, evaluator.weighing))
    wanted_above = threshold if evaluator.validation else np.full_like(threshold, np.inf)
    by_evidence = np.array([each == EVIDENCE for each in evaluator.weighing], bool)
    priors = evaluator.model_prior and evaluator.model_prior.of_masks(tile.masks())
    ranks = Ranks(evaluator.top, penalties, weighing, wanted_above, by_evidence, priors)
    on_device = DeviceTile(kernel, tile, threshold)
    if found := on_device.reduce(ranks, _beyond_llf(evaluator)):
        reduced, some = found
        doubtful = reduced.below | ~some.converged
        finish(problem, some, np.arange(len(some)))
        mattering = multistart.may_matter(some, threshold)
        if (
            not (doubtful & mattering).any()
            and not multistart.probe(some, mattering, effort.multimodal)[0][0]
        ):
            return some, reduced
    fits = on_device.all_fits()
    if found:
        fits[reduced.places] = some
    else:
        finish(problem, fits, np.arange(len(fits)))
    effort.seek_maxima(problem, fits, tile.pairs(), threshold)
    return fits, None


class ExhaustiveSearch:
    state_type = ExhaustiveState

    def __init__(self, evaluator: Evaluator, space: Space, runner: Runner) -> None:
        self._evaluator, self._space, self._runner = evaluator, space, runner
        self._ahead: Iterator[Reduction] | None = None

    def init(self) -> ExhaustiveState:
        # A worker makes the plan, since the size of a tile must suit the worker's device.
        plan = next(self._runner.map(_make_plan, (self._evaluator, self._space), [None]))
        return ExhaustiveState(plan, 1, self._next_tile(plan, 0))

    def accepts(self, state: ExhaustiveState) -> bool:
        return bool(self._space.holds(state.reduction.top_k.masks).all())

    def step(self, state: ExhaustiveState) -> ExhaustiveState:
        reduction = state.reduction.merged(self._evaluator, self._next_tile(state.plan, state.tiles_done))
        return ExhaustiveState(state.plan, state.tiles_done + 1, reduction)

    def terminate(self, state: ExhaustiveState) -> bool:
        return state.reduction.n_fitted == self._space.size

    def progress(self, state: ExhaustiveState) -> Progress:
        seen, best = state.reduction.n_fitted, self._evaluator.describe_best(state.reduction.top_k)
        return Progress(seen / self._space.size, f"{seen:,} of {self._space.size:,} models, {best}")

    def _next_tile(self, plan: Plan, number: int) -> Reduction:
        """The workers are kept busy with the tiles that follow."""
        if self._ahead is None:
            grid = Grid(self._space, plan.weight, plan.likely, plan.tile_size)
            self._ahead = self._runner.map(
                _fit_tile, (self._evaluator, grid, plan), range(number, grid.tiles)
            )
        return next(self._ahead)
