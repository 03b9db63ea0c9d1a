"""The few shapes in which data reach a kernel, and what an evaluation costs at each.

A new shape takes seconds to compile. So rows come in blocks, whose count is known only at run time: spare
blocks cost memory, and no arithmetic. Widths are padded to the next step of a ladder.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

# An intercept and up to 7, 10, 15, 20, 25… other columns.
WIDTHS = (8, 11, 16, 21, 26, 32, 48, 64, 128, 256, 512)
ROW_CAPACITIES = (2**12, 2**15, 2**18, *(2**power for power in range(19, 26)))
# Up to so many columns in a submodel, the models of a batch share the products of the columns, if a
# block has at most so many rows.
NARROW, SHARED_BLOCK = 32, 256


class Shape(NamedTuple):
    widths: tuple[int, ...]  # of each linear predictor, padding included
    capacity: int  # of blocks
    block: int  # of rows

    @property
    def is_narrow(self) -> bool:
        return max(self.widths) <= NARROW


def bucket(size: int, ladder: Sequence[int] = WIDTHS) -> int:
    return min(step for step in ladder if step >= size)


def bucket_widths(widths: tuple[int, ...], rows: int, least: int = 0) -> tuple[int, ...]:
    """One width for all predictors but cutpoints. With many rows, padding would cost more than compiling."""
    if rows > ROW_CAPACITIES[0]:
        return tuple(width if width == 1 else bucket(width) for width in widths)
    common = bucket(max(*widths, least))
    return tuple(1 if place > 1 and width == 1 else common for place, width in enumerate(widths))


def shape_for(widths: tuple[int, ...], rows: int, batch: int, on_gpu: bool) -> Shape:
    """On a CPU, short blocks waste few rows on padding, and keep a batch's arrays in a core's cache.

    A GPU pays for each block with launches, so its blocks are as long as the batch allows.
    """
    capacity = bucket(rows, ROW_CAPACITIES)
    if not on_gpu:
        block = min(capacity // (128 if batch > 32 else 64), max(256, 2048 // batch))
        return Shape(widths, capacity // block, block)
    block = SHARED_BLOCK if batch > 32 else min(capacity, 2**20 // batch)
    return Shape(widths, 1 if rows <= block else capacity // block, block)


def evaluation_cost(rows: int, width: Any, dtype: str = "float64") -> Any:
    """Of one Newton step of one beta model: the one model of costs. A unit is about a second of one core.

    Decisions about effort rest on it and never on a clock, so that they repeat.
    """
    microseconds = 3 + rows * (0.16 + width**2 * 5.5e-5) + width**3 * 2.2e-4
    return 1e-6 * microseconds / (4 if dtype == "float32" else 1)


def gathered(
    whole: tuple[int, ...], sides: Sequence[np.ndarray]
) -> Iterator[tuple[slice, tuple[int, ...], list[np.ndarray] | None]]:
    """Runs of models, given by their masks in each predictor, with widths and the columns that fill those.

    Where the models use few of many columns, only those are sent, so that cost follows the models' size.
    """
    count, largest = len(sides[0]), [int(side.sum(1).max(initial=1)) for side in sides]
    # With some room beside the largest model, a run holds its neighbours too.
    needed = [size + 4 * (size > 1) for size in largest[:2]]
    options = [] if max(whole) <= NARROW else [(26, 26), (48, 48), (whole[0], 1)]
    fitting = [each for each in options if all(np.minimum(needed, whole[:2]) <= each[: len(needed)])]
    widths = min([whole, *((*each, *whole[2:])[: len(whole)] for each in fitting)], key=sum)
    if widths == whole:
        yield slice(0, count), whole, None
        return
    first = 0
    while first < count:
        used = [np.logical_or.accumulate(side[first : first + 4096]) for side in sides]
        length = int(np.all([each.sum(1) <= most for each, most in zip(used, widths, strict=True)], 0).sum())
        yield slice(first, first + length), widths, [np.flatnonzero(each[length - 1]) for each in used]
        first += length


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """A CPU device takes such an array without a copy, so its unused part is never touched."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def in_blocks(rows: np.ndarray, shape: Shape, dtype: Any, width: int = 0, fill: Any = None) -> np.ndarray:
    """(n,) → (capacity, block), or (columns, n) → (capacity, width, block).

    The last block is completed with `fill`, or else with the first row.
    """
    if rows.ndim == 1:
        return in_blocks(rows[None], shape, dtype, 1, fill)[:, 0]
    blocks = aligned_zeros((shape.capacity, width, shape.block), dtype)
    used, (whole, rest) = blocks[:, : len(rows)], divmod(rows.shape[1], shape.block)
    used[:whole] = rows[:, : whole * shape.block].reshape(len(rows), whole, shape.block).swapaxes(0, 1)
    if rest:
        used[whole, :, :rest], used[whole, :, rest:] = rows[:, -rest:], rows[:, :1] if fill is None else fill
    return blocks


def padded(array: np.ndarray, length: int) -> np.ndarray:
    """With zeros, along the first axis."""
    longer = aligned_zeros((length, *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    return longer
