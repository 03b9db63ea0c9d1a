"""Fit every model, one tile of the grid (mean subsets × dispersion subsets) at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from jaxbeta._engine.effort import Effort, chunk_size, plan_effort, spread_over
from jaxbeta._engine.nesting import nested_pairs
from jaxbeta._run.job import Progress
from jaxbeta._run.runner import Runner
from jaxbeta._search.evaluator import Evaluator
from jaxbeta._search.leaderboard import Leaderboard
from jaxbeta._search.space import Space

# A term that adds this much to ℓ is in the first tiles, so that a search cut short has seen good models.
_LIKELY_GAIN = 2.0


@dataclass(frozen=True)
class Plan:
    """All that fixes the order of work. A resumed search keeps it, even on other hardware."""

    weight: np.ndarray  # (T,): how much each term seems to matter
    likely: np.ndarray  # (T,)
    tile_size: int
    effort: Effort


@dataclass(frozen=True)
class ExhaustiveState:
    plan: Plan
    tiles_done: int
    board: Leaderboard


class Grid:
    def __init__(self, space: Space, weight: np.ndarray, likely: np.ndarray, tile_size: int) -> None:
        self.space = space
        self.axes = [space.subsets(side, weight, likely) for side in (0, 1)]
        self.tile_shape = _rectangle(tile_size, self.axes[0].size, self.axes[1].size)
        self._across = -(-self.axes[1].size // self.tile_shape[1])
        self.tiles = self._across * -(-self.axes[0].size // self.tile_shape[0])

    def sample(self, count: int) -> np.ndarray:
        """Masks from all over the grid."""
        mean, dispersion = (
            axis.at(spread_over(axis.size, count, side)) for side, axis in enumerate(self.axes)
        )
        return self.space.masks(mean | dispersion | self.space.kept)

    def tile(self, number: int, lanes: int) -> tuple[np.ndarray, np.ndarray]:
        """A tile's masks in the order of the walk, and the pairs among them that are nested."""
        mean, dispersion = (
            axis.at(range(place * length, min((place + 1) * length, axis.size)))
            for axis, place, length in zip(
                self.axes, divmod(number, self._across), self.tile_shape, strict=True
            )
        )
        row, column = _walk_order(len(mean), len(dispersion), lanes)
        masks = self.space.masks(mean | self.space.kept).take(row, 0) | self.space.masks(dispersion).take(
            column, 0
        )
        place = np.empty((len(mean), len(dispersion)), int)
        place[row, column] = np.arange(len(row))
        pairs = (place[nested_pairs(mean)], place.T[nested_pairs(dispersion)])
        return masks, np.concatenate([part.reshape(2, -1) for part in pairs], axis=1)


def _rectangle(cells: int, most_rows: int, most_columns: int) -> tuple[int, int]:
    """The squarest shape within the limits that has up to `cells` cells."""
    rows = min(most_rows, 1 << max(cells.bit_length() // 2, (cells // most_columns).bit_length() - 1))
    return rows, max(1, min(most_columns, cells // rows))


@lru_cache(16)
def _walk_order(rows: int, columns: int, lanes: int) -> tuple[np.ndarray, np.ndarray]:
    """Each lane snakes through one patch of the tile, within which only the lightest terms change."""
    height, width = _rectangle(max(1, rows * columns // lanes), rows, columns)
    row, column = np.indices((rows, columns)).reshape(2, -1)
    along = np.where(row % 2 == 0, column % width, width - 1 - column % width)
    order = np.argsort(((row // height * columns + column // width) * rows + row) * width + along)
    return row[order], column[order]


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
    if space.size > tile_size:
        weight, likely = _weigh_terms(replace(evaluator, rough=False), space)
    return Plan(weight, likely, tile_size, effort)


def _fit_tile(shared: tuple[Evaluator, Grid, Effort], number: int) -> Leaderboard:
    evaluator, grid, effort = shared
    return Leaderboard.of(
        evaluator, evaluator.fit_family(*grid.tile(number, evaluator.problem.lanes), effort)
    )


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
        return bool(self._space.contains(self._space.terms(state.board.leaders.masks)).all())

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
                _fit_tile, (self._evaluator, grid, plan.effort), range(number, grid.tiles)
            )
        return next(self._ahead)
