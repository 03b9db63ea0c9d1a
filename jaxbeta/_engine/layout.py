"""The shapes in which data reach a kernel.

Each new shape costs seconds of compilation, so rows and columns are padded to a few stock sizes. Where the
models of a batch use only some of many columns, those are gathered, so that cost follows the models' size.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

_STOCK_ROWS = (32, 64, 128, 192, 256, 320, 384, 512, 640, 768, 1024)
_SMALL_WIDTHS, _GATHERED_WIDTHS = (8, 12, 16), (24, 48, 96, 192)
_SPARE_COLUMNS = 4  # beside the largest model, so that a batch can hold its neighbours too
# So few models, at so much work an evaluation, do not repay a kernel that gathers one submodel alone.
_FEW_MODELS, _CHEAP_EVALUATION = 4, 0.03


@dataclass(frozen=True)
class Layout:
    rows: int
    widths: tuple[int, ...]  # of each submodel, padding included
    columns: tuple[tuple[int, ...], ...] | None = None  # of each submodel that are gathered; None for all
    block: int = 1024  # the most rows that are worked on at once, so that they stay in a core's cache

    def places(self, own: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The columns that are sent, among all of submodels with `own` widths, and where they stand."""
        chosen = [np.array(each, int) for each in self.columns or map(range, own)]
        sources, targets = np.cumsum((0, *own)), np.cumsum((0, *self.widths))
        return (
            np.concatenate([each + first for each, first in zip(chosen, sources, strict=False)]),
            np.concatenate(
                [np.arange(len(each)) + first for each, first in zip(chosen, targets, strict=False)]
            ),
        )


def work_of_evaluation(rows: int, width: Any, dtype: str = "float64") -> Any:
    """For one model. A unit is about a core-second."""
    microseconds = 3 + rows * (0.16 + width**2 * 5.5e-5) + width**3 * 2.2e-4
    return 1e-6 * microseconds * (0.5 if dtype == "float32" else 1)


def stock_layout(rows: int, widths: tuple[int, ...]) -> Layout:
    """A layout of all the columns that other problems of about this size share."""
    if rows > _STOCK_ROWS[-1]:
        return Layout(rows, widths)
    rows = min(size for size in _STOCK_ROWS if size >= rows)
    if max(widths) > _SMALL_WIDTHS[-1]:
        return Layout(rows, tuple(width + -width % 4 for width in widths))
    common = min(size for size in _SMALL_WIDTHS if size >= max(widths))
    return Layout(rows, tuple(common if side < 2 else width for side, width in enumerate(widths)))


def _gathered_width(used: int, whole: int) -> int:
    """Only a size well below the whole repays its compilation."""
    return min((size for size in _GATHERED_WIDTHS if used <= size <= 2 * whole / 3), default=whole)


def batches_by_columns(
    whole: Layout, own: tuple[int, ...], masks: np.ndarray
) -> Iterator[tuple[slice, Layout]]:
    """Runs of `masks`, each with a layout that holds all of its columns."""
    sides, first = np.split(masks, np.cumsum(own)[:-1], axis=1), 0
    largest = [int(side.sum(1).max(initial=1)) for side in sides]
    widths = tuple(
        _gathered_width(size + _SPARE_COLUMNS * (size > 1), width)
        for size, width in zip(largest, whole.widths, strict=True)
    )
    if all(width < own for width, own in zip(widths[:2], whole.widths, strict=False)):
        # One width for both, or a search would compile a kernel for each pair.
        widths = (*(min(max(widths[:2]), own) for own in whole.widths[:2]), *widths[2:])
    elif len(masks) <= _FEW_MODELS and work_of_evaluation(whole.rows, sum(whole.widths)) < _CHEAP_EVALUATION:
        widths = (*whole.widths[:2], *widths[2:])
    elif len(widths) > 1 and largest[1] == 1 and widths[1] < whole.widths[1]:
        widths = (widths[0], 1, *widths[2:])  # as in all of two-step selection's first step
    if widths == whole.widths:
        yield slice(0, len(masks)), whole
        return
    while first < len(masks):
        used = [np.logical_or.accumulate(side[first : first + 4096]) for side in sides]
        count = int(np.all([each.sum(1) <= width for each, width in zip(used, widths, strict=True)], 0).sum())
        columns = tuple(tuple(np.flatnonzero(each[count - 1]).tolist()) for each in used)
        yield slice(first, first + count), replace(whole, widths=widths, columns=columns)
        first += count
