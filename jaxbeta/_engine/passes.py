"""The host's side of the kernels that take a list of models: fixed shapes in, fits out.

*Work* is counted, not timed, so that decisions that rest on it repeat. A unit is about a core-second.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxbeta._engine.climb import CAREFUL, ROUGH, Climbed, Folding, Jobs, Tolerances, climb
from jaxbeta._engine.columns import in_blocks
from jaxbeta._engine.devices import CPU_LANES, ROWS_PER_BLOCK, climbing_lanes
from jaxbeta._engine.expansion import Expanded, Quadratics, expand
from jaxbeta._engine.fits import ROUGH_ERROR, Fits
from jaxbeta._engine.kernels import engine_settings, run_kernel
from jaxbeta._engine.layout import Layout, batches_by_columns, stock_layout, work_of_evaluation
from jaxbeta._engine.lbfgs import Descended, lbfgs
from jaxbeta._engine.one_step import LeftOut, one_step
from jaxbeta._engine.problem import Problem

_WORK_OF_A_CALL = 1e-3


def padded(array: np.ndarray, length: int) -> np.ndarray:
    """Repeat the last entry, so that spare lanes do work that is known to be harmless."""
    return array if len(array) == length else array[np.minimum(np.arange(length), len(array) - 1)]


def work_of_fit(problem: Problem, columns: Any) -> Any:
    """Roughly, for models of so many columns, from a fair start."""
    width = np.minimum(problem.width, 2 * np.asarray(columns) + 16)
    return 3 * work_of_evaluation(len(problem.weights), width, problem.rough_dtype)


def _whole_layout(problem: Problem) -> Layout:
    """Many responses are much work, which padding would add to."""
    return (
        replace(problem.layout, block=ROWS_PER_BLOCK)
        if len(problem.y) > 1
        else stock_layout(len(problem.weights), problem.widths)
    )


class _Call(NamedTuple):
    """Some of a list of models, as a kernel takes them."""

    part: slice
    layout: Layout
    lanes: int
    jobs: Jobs

    @property
    def size(self) -> int:
        return self.part.stop - self.part.start

    def work(self, turns: int, dtype: str) -> float:
        each = work_of_evaluation(self.layout.rows, sum(self.layout.widths), dtype)
        return _WORK_OF_A_CALL + turns * self.lanes * each


def _jobs_per_lane(problem: Problem) -> int:
    """Lanes fall idle at the end of a call, and a short list is padded to a whole one."""
    return 4 if problem.lanes > CPU_LANES else 128 if len(problem.y) > 1 else 32


def _calls(
    problem: Problem, masks: np.ndarray, samples: np.ndarray, params: np.ndarray, dtype: str
) -> Iterator[_Call]:
    rows, many = len(problem.weights), len(problem.y) > 1
    for batch, layout in batches_by_columns(_whole_layout(problem), problem.widths, masks):
        lanes = climbing_lanes(problem.lanes, len(masks), rows, sum(layout.widths), many, dtype == "float32")
        queue = lanes * _jobs_per_lane(problem)
        (columns, places), shape = layout.places(problem.widths), (queue, sum(layout.widths))
        for first in range(batch.start, batch.stop, queue):
            part = slice(first, min(first + queue, batch.stop))
            jobs = Jobs(np.zeros(shape, bool), np.zeros(shape), padded(samples[part].astype(np.int64), queue))
            jobs.masks[: part.stop - first, places] = masks[part, columns]
            jobs.starts[: part.stop - first, places] = np.where(masks[part], params[part], 0)[:, columns]
            yield _Call(part, layout, lanes, jobs)


def _by_row(values: np.ndarray, layout: Layout) -> np.ndarray:
    return in_blocks(values[None], layout, 0.0)[:, 0]


def climb_pass(
    problem: Problem,
    masks: np.ndarray,
    responses: np.ndarray,
    starts: np.ndarray,
    *,
    close: bool = False,
    rough: bool = False,
    dtype: str | None = None,
    folding: Folding | None = None,
) -> Fits:
    """Climb from `starts`. `close` says that they are near a maximum, so that Newton can begin at once.

    With a `folding`, `responses` are the folds to leave out.
    """
    fits, dtype = Fits.pending(masks, responses), dtype or (problem.rough_dtype if rough else "float64")
    tolerances = Tolerances(*map(np.float64, ROUGH[dtype] if rough else CAREFUL))
    for call in _calls(problem, masks, responses, starts, dtype) if len(masks) else ():
        part, layout, count = call.part, call.layout, call.size
        data = (problem.rows(layout), problem.samples(layout), tolerances, call.jobs, np.int64(count))
        folds = folding and Folding(*(_by_row(each, layout) for each in folding))
        done = run_kernel(
            climb, Climbed, (problem.family, dtype, call.lanes), *data, np.float64(close), folds
        )
        columns, places = layout.places(problem.widths)
        fits.params[part, columns], fits.llf[part] = done.params[:count, places], done.llf[:count]
        fits.status[part], fits.misfit[part] = done.status[:count], done.misfit[:count]
        fits.work[part] = (
            call.work(done.turns, dtype) * done.iterations[:count] / done.iterations[:count].sum()
        )
    fits.error[:] = ROUGH_ERROR * rough
    return fits


def one_step_pass(problem: Problem, fits: Fits, left_out: np.ndarray) -> tuple[np.ndarray, float]:
    """The leave-one-out sum of each fit by one step, and the work done."""
    sums, work = np.empty(len(fits)), 0.0
    for call in _calls(problem, fits.masks, fits.responses, fits.params, "float64"):
        data = (problem.rows(call.layout), problem.samples(call.layout), _by_row(left_out, call.layout))
        done = run_kernel(
            one_step, LeftOut, (problem.family, call.lanes), *data, call.jobs, np.int64(call.size)
        )
        sums[call.part], work = (
            done.llf[: call.size],
            work + call.work(2 * -(-call.size // call.lanes), "float64"),
        )
    return sums, work


def quadratics(problem: Problem, masks: np.ndarray, params: np.ndarray, observed: float) -> Quadratics:
    """Approximate ℓ about each model's maximum. Where that fails, the approximation is flat."""
    layout = _whole_layout(problem)
    data, places = (problem.rows(layout), problem.samples(layout)), layout.places(problem.widths)[1]
    lanes = climbing_lanes(problem.lanes, len(masks), len(problem.weights), problem.width, False, False)
    score, matrix = np.zeros(masks.shape), np.zeros((*masks.shape, problem.width))
    for first in range(0, len(masks), lanes):
        part, shape = slice(first, first + lanes), (lanes, sum(layout.widths))
        sent, count = (np.zeros(shape, bool), np.zeros(shape)), len(masks[part])
        sent[0][:, places], sent[1][:, places] = padded(masks[part], lanes), padded(params[part], lanes)
        done = run_kernel(expand, Expanded, (problem.family,), *data, np.float64(observed), *sent)
        good = np.flatnonzero(done.definite[:count] & np.isfinite(done.score[:count]).all(1))
        score[first + good] = done.score[good][:, places]
        matrix[first + good] = done.matrix[good][:, places][:, :, places]
    return Quadratics(masks, np.where(masks, params, score), matrix)


def lbfgs_pass(problem: Problem, fits: Fits, starts: np.ndarray) -> Fits:
    """L-BFGS from `starts`, and then a climb, so that "converged" always means the same thing."""
    layout, ends = _whole_layout(problem), np.zeros(starts.shape)
    places = layout.places(problem.widths)[1]
    for number, response in enumerate(fits.responses):
        with engine_settings():
            sample = problem.samples(layout).of_responses(response)
        mask, start = np.zeros(sum(layout.widths), bool), np.zeros(sum(layout.widths))
        mask[places], start[places] = fits.masks[number], starts[number]
        end = run_kernel(lbfgs, Descended, (problem.family,), problem.rows(layout), sample, mask, start)
        ends[number] = end.params[places]
    return climb_pass(problem, fits.masks, fits.responses, ends)
