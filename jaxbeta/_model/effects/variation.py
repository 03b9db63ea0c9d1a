"""How a submodel's columns vary with one raw variable: their slopes and their jumps.

Any expression may have made the columns, so all of this is found by evaluating them.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxbeta._input.design import Design, Submodel, variables_of
from jaxbeta._input.formulas.arithmetic import widen
from jaxbeta._input.formulas.expressions import Expression
from jaxbeta._input.formulas.factors import Levels, apply_factor

# Where a difference is taken, in steps from the row: around it, else on the side without a jump, else beside.
_WINDOWS = ((-1, 1), (0, 1), (-1, 0), (1, 2), (-2, -1))
_STEPS = 1e-4 * 16.0 ** -np.arange(9)  # of the variable's standard deviation
_GRID, _SECTIONS, _ROUNDS = 256, 8, 18  # the rounds narrow a gap of the grid to rounding error
_SMALLEST_JUMP = 1e-6  # of a column's range
_TEMPLATES = 32


def columns_of(design: Design, submodel: str, frame: pd.DataFrame) -> np.ndarray:
    """A submodel's columns for these rows, and last its offset: a column whose coefficient is 1."""
    # The other submodels are left out, since they need not be defined where this one is probed.
    side = getattr(design, submodel)
    nothing = replace(side.subset([]), offset_expressions=())
    rows = replace(design, mean=side, dispersion=nothing, family="beta", boundary=None).encode(frame)
    return np.column_stack([rows.X, rows.mean_offset])


def with_values(frame: pd.DataFrame, name: str, values: Any) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    frame[name] = values
    return frame


@dataclass(frozen=True, eq=False)
class Variable:
    """A column of numbers, dates or durations in one submodel. The last two are counted in days."""

    design: Design
    submodel: str
    name: str

    @property
    def column(self) -> pd.Series:
        return self.design.data[self.name]

    @cached_property
    def observed(self) -> pd.Series:
        """The distinct values in order, of the column's own type."""
        return self.column.drop_duplicates().sort_values()

    @property
    def is_time(self) -> bool:
        return self.column.dtype.kind in "mM"

    def to_numbers(self, values: pd.Series) -> np.ndarray:
        if self.is_time:
            return np.asarray((values - self.column.min()) / pd.Timedelta(days=1))
        return widen(pd.Series(values)).to_numpy()

    def from_numbers(self, numbers: np.ndarray) -> Any:
        return self.column.min() + pd.to_timedelta(numbers, unit="D") if self.is_time else numbers

    @cached_property
    def fitted_slopes(self) -> np.ndarray:
        return self.slopes(self.design.data)

    def slopes(self, frame: pd.DataFrame) -> np.ndarray:
        """The derivatives of `columns_of` in each row, or NaN where they are not finite."""
        x, fitted = self.to_numbers(frame[self.name]), self.to_numbers(self.column)
        if not self._transforms:
            return self._rise(frame, np.zeros(len(x)), np.ones(len(x)))
        extents = np.append(np.ptp(self._side.matrix, axis=0), np.ptp(self._side.offset))
        typical = extents / (np.ptp(fitted) or 1)
        # Differences stay within the data's range, where the terms are defined, and shrink near 0 for log.
        least, most = min(x.min(), fitted.min()), max(x.max(), fitted.max())
        scale = np.minimum(fitted.std(), x if least > 0 else np.inf) * np.ones(len(x))
        slopes = np.full((len(x), len(typical)), np.nan)
        for window in _WINDOWS:
            left = np.flatnonzero(np.isnan(slopes[:, 0]))
            coarse = slopes[left]
            for step in _STEPS:
                if not len(left):
                    break
                low, high = ((x[left] + side * step * scale[left]).clip(least, most) for side in window)
                run = np.where(high > low, high - low, np.nan)
                fine = self._rise(frame.iloc[left], low, high) / run[:, None]
                settled = (np.abs(fine - coarse) <= 1e-4 * np.abs(fine) + 1e-6 * typical).all(1)
                slopes[left[settled]] = fine[settled]
                unsettled = ~settled & (high > low)
                if window == _WINDOWS[0]:  # across a jump, a shorter step only makes the quotient grow
                    unsettled &= ~(np.abs(fine) > 15 * np.abs(coarse) + typical).any(1)
                left, coarse = left[unsettled], fine[unsettled]
        return slopes

    def jumps(self) -> np.ndarray | None:
        """(jumps, 2): the values just below and just above each, in order. None if they move by row."""
        x = self.to_numbers(self.observed)
        spread = x[np.linspace(0, len(x) - 1, _GRID).astype(int)], np.linspace(x[0], x[-1], _GRID)
        # A value that is singled out, as in I(x == 0), is a common one.
        grid = np.unique(np.concatenate([*spread, self.to_numbers(self.column.value_counts().index[:_GRID])]))
        found = [np.empty((0, 2))]
        for expression in self._transforms:
            templates, are_all = self._templates(expression)
            places = self._jumps_of(expression, templates, grid)
            found.append(places)
            if not are_all and (np.unique(self._keys(places), return_counts=True)[1] == 1).any():
                return None
        every = np.concatenate(found)
        merged = pd.DataFrame(every).groupby(self._keys(every)).agg({0: "min", 1: "max"})
        return merged.to_numpy()

    def bins(self) -> np.ndarray:
        """For each of the `observed` values a code, the same for those that no term can tell apart."""
        count, parts = len(self.observed), []
        for expression in self._transforms:
            templates = self._templates(expression)[0]
            rows = np.tile(np.arange(len(templates)), count)
            values = self.observed.repeat(len(templates)).array
            parts.append(self._evaluate(expression, templates.iloc[rows], values).reshape(count, -1))
        return pd.factorize(np.unique(np.hstack(parts), axis=0, return_inverse=True)[1].ravel())[0]

    @property
    def _side(self) -> Submodel:
        return getattr(self.design, self.submodel)

    @cached_property
    def _transforms(self) -> list[Expression]:
        """The expressions of this variable. None if it only enters as itself, and so linearly."""
        using = [each for each in self._side.expressions if self.name in each.variables]
        return [] if all(each.is_column for each in using) else using

    def _rise(self, frame: pd.DataFrame, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        both = with_values(pd.concat([frame, frame]), self.name, self.from_numbers(np.append(high, low)))
        return np.subtract(*np.split(columns_of(self.design, self.submodel, both), 2))

    def _templates(self, expression: Expression) -> tuple[pd.DataFrame, bool]:
        """Rows with different values of the expression's other variables, and whether those are all."""
        data = self.design.data[list(variables_of([expression]))].reset_index(drop=True)
        if not (others := [name for name in data if name != self.name]):
            return data[:1], True
        distinct = data.drop_duplicates(others)
        if len(distinct) <= _TEMPLATES:
            return distinct, True
        spreads = (distinct.sort_values(name, key=lambda each: each.factorize(True)[0]) for name in others)
        picks = np.linspace(0, len(distinct) - 1, _TEMPLATES).astype(int)
        return pd.concat([spread.iloc[picks] for spread in spreads]).drop_duplicates(others), False

    def _evaluate(self, expression: Expression, rows: pd.DataFrame, values: Any) -> np.ndarray:
        new = with_values(rows.reset_index(drop=True), self.name, values)
        factor = apply_factor(expression, self.design.data, new)
        columns = [factor.codes] if isinstance(factor, Levels) else list(factor.columns.values())
        return np.column_stack(columns).astype(float)

    def _jumps_of(self, expression: Expression, templates: pd.DataFrame, grid: np.ndarray) -> np.ndarray:
        """Narrow each gap of the grid towards its most unusual part, until that is smooth or has no width."""

        def at(rows: np.ndarray, points: np.ndarray) -> np.ndarray:
            frame = templates.iloc[rows.repeat(points.shape[1])]
            values = self._evaluate(expression, frame, self.from_numbers(points.ravel()))
            return values.reshape(*points.shape, -1)

        rows = np.arange(len(templates))
        extent = np.ptp(at(rows, np.tile(grid, (len(rows), 1))), axis=(0, 1))
        gaps = np.tile(np.column_stack([grid[:-1], grid[1:]]), (len(rows), 1))
        rows = rows.repeat(len(grid) - 1)
        for _ in range(_ROUNDS):
            if not len(rows):
                return gaps
            points = np.linspace(gaps[:, 0], gaps[:, 1], _SECTIONS + 1, axis=1)
            changes = np.diff(at(rows, points), axis=1) / np.where(extent > 0, extent, 1)
            oddness = np.abs(changes - np.median(changes, axis=1, keepdims=True)).max(2)
            gaps = np.take_along_axis(points, oddness.argmax(1)[:, None] + [0, 1], axis=1)
            # A pole, as of 1/x, outgrows the column's range.
            live = (oddness.max(1) > _SMALLEST_JUMP) & (oddness.max(1) < 4)
            rows, gaps = rows[live], gaps[live]
        return gaps

    def _keys(self, jumps: np.ndarray) -> np.ndarray:
        """The same for one jump found twice, but not for the two sides of a value that is singled out."""
        x = self.to_numbers(self.observed)
        return np.round((jumps.mean(1) - x[0]) / (np.ptp(x) or 1), 9) + 2 * np.searchsorted(x, jumps[:, 1])
