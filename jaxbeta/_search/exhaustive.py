"""Fit every model, one tile of the grid (mean subsets × dispersion subsets) at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from jaxbeta._engine.effort import Effort, chunk_size, plan_effort, spread_over
from jaxbeta._run.job import Progress
from jaxbeta._run.runner import Runner
from jaxbeta._search.evaluator import Evaluator
from jaxbeta._search.leaderboard import Leaderboard
from jaxbeta._search.space import Space
from jaxbeta._search.tile import Tile

# A term that adds this much to ℓ is in the first tiles, so that a search cut short has seen good models.
_LIKELY_GAIN = 2.0
_CORNER, _FEWEST_FOR_A_FLOOR = 1024, 8  # models, and corners


@dataclass(frozen=True)
class Plan:
    """All that fixes the order of work. A resumed search keeps it, even on other hardware."""

    weight: np.ndarray  # (T,): how much each term seems to matter
    likely: np.ndarray  # (T,)
    tile_size: int
    effort: Effort
    floor: np.ndarray  # for each size of model or for all, the ℓ below which it cannot matter


@dataclass(frozen=True)
class ExhaustiveState:
    plan: Plan
    tiles_done: int
    board: Leaderboard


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
    """What each term adds to ℓ in the smallest model and in the largest."""
    ends = (space.kept, space.largest)
    terms = np.concatenate([np.vstack([end, space.neighbours(end)]) for end in ends])
    fits = evaluator.fit(space.masks(terms))
    llf = np.where(fits.converged, fits.llf, np.nan).reshape(2, -1)
    gains = np.zeros((2, len(space.side)))
    gains[:, space.free] = np.abs(llf[:, 1:] - llf[:, :1])
    last_gain = np.where(np.isnan(gains[1]), gains[0], gains[1])
    # Rounded, so that the order of work does not hang on the last digits.
    return np.nansum(gains, axis=0).round(6), last_gain > _LIKELY_GAIN


def _make_plan(shared: tuple[Evaluator, Space], _: None) -> Plan:
    evaluator, space = shared
    weight, likely = np.zeros(len(space.side)), space.kept
    effort = plan_effort(evaluator.problem, space.size, Grid(space, weight, likely, 1).sample)
    tile_size = chunk_size(evaluator.problem, space.size, effort)
    floor = np.full(evaluator.problem.n_sizes, -np.inf)
    if space.size > tile_size:
        weight, likely = _weigh_terms(replace(evaluator, rough=False), space)
    if space.size > max(tile_size, _FEWEST_FOR_A_FLOOR * _CORNER) and effort.walk:
        # The likeliest models show how high another must come to matter.
        corner = Grid(space, weight, likely, _CORNER).tile(0)
        fits = evaluator.fit_family(corner.masks(), corner.pairs(), effort, np.full_like(floor, np.inf))
        replace(evaluator, top=2 * evaluator.top).validate_contenders(fits, floor)
        floor = evaluator.floor(fits, 2 * evaluator.top, weighed=evaluator.validation is None)
    return Plan(weight, likely, tile_size, effort, floor)


def _fit_tile(shared: tuple[Evaluator, Grid, Plan], number: int) -> Leaderboard:
    evaluator, grid, plan = shared
    tile = grid.tile(number)
    fits, log_weights = evaluator.fit_tile(
        tile, plan.effort, plan.floor + np.zeros(evaluator.problem.n_sizes)
    )
    evaluator.validate_contenders(fits, plan.floor)
    board = Leaderboard.of(evaluator, fits)
    return board if log_weights is None else board.with_unseen(len(tile) - len(fits), log_weights)


class ExhaustiveSearch:
    state_type = ExhaustiveState

    def __init__(self, evaluator: Evaluator, space: Space, runner: Runner) -> None:
        self._evaluator, self._space, self._runner = evaluator, space, runner
        self._ahead: Iterator[Leaderboard] | None = None

    def init(self) -> ExhaustiveState:
        # A worker makes the plan, since the size of a tile must suit the worker's device.
        plan = next(self._runner.map(_make_plan, (self._evaluator, self._space), [None]))
        return ExhaustiveState(plan, 1, self._next_tile(plan, 0))

    def accepts(self, state: ExhaustiveState) -> bool:
        return bool(self._space.holds(state.board.leaders.masks).all())

    def step(self, state: ExhaustiveState) -> ExhaustiveState:
        board = state.board.merged(self._evaluator, self._next_tile(state.plan, state.tiles_done))
        return ExhaustiveState(state.plan, state.tiles_done + 1, board)

    def terminate(self, state: ExhaustiveState) -> bool:
        return state.board.n_fitted == self._space.size

    def progress(self, state: ExhaustiveState) -> Progress:
        seen, best = state.board.n_fitted, self._evaluator.describe_best(state.board.leaders)
        return Progress(seen / self._space.size, f"{seen:,} of {self._space.size:,} models, {best}")

    def _next_tile(self, plan: Plan, number: int) -> Leaderboard:
        """The workers are kept busy with the tiles that follow."""
        if self._ahead is None:
            grid = Grid(self._space, plan.weight, plan.likely, plan.tile_size)
            self._ahead = self._runner.map(
                _fit_tile, (self._evaluator, grid, plan), range(number, grid.tiles)
            )
        return next(self._ahead)
