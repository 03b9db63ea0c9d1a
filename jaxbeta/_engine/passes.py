"""The host's side of each kernel: cut a batch into fixed shapes, run it, and collect the results.

*Work* is counted, not timed, so that decisions that rest on it repeat. A unit is about a core-second.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxbeta._engine.climb import CAREFUL, ROUGH, Climbed, Jobs, Tolerances, climb
from jaxbeta._engine.devices import ROWS_PER_BLOCK, WALK_STEPS, climbing_lanes
from jaxbeta._engine.expansion import Expanded, Quadratics, expand
from jaxbeta._engine.fits import ROUGH_ERROR, SAME_MAXIMUM, Fits
from jaxbeta._engine.kernels import run_kernel
from jaxbeta._engine.layout import Layout, batches_by_columns, stock_layout
from jaxbeta._engine.lbfgs import Descended, lbfgs
from jaxbeta._engine.problem import Problem
from jaxbeta._engine.starts import flat_starts
from jaxbeta._engine.status import Status
from jaxbeta._engine.walk import Gait, Walked, walk

_JOBS_PER_LANE = 32
_WORK_OF_A_CALL = 1e-3
# With this many rows, idle lanes would cost more than compiling a kernel that has only one.
_ROWS_FOR_ONE_LANE = 20_000


def _padded(array: np.ndarray, length: int) -> np.ndarray:
    """Repeat the last entry, so that spare lanes do work that is known to be harmless."""
    return array if len(array) == length else array[np.minimum(np.arange(length), len(array) - 1)]


def _work_of_evaluation(rows: int, width: Any, dtype: str) -> Any:
    return (
        1e-6
        * (3 + rows * (0.16 + width**2 * 5.5e-5) + width**3 * 2.2e-4)
        * (0.5 if dtype == "float32" else 1)
    )


def work_of_fit(problem: Problem, columns: Any) -> Any:
    """Roughly, for models of so many columns, from a fair start."""
    width = np.minimum(problem.width, 2 * np.asarray(columns) + 16)
    return 3 * _work_of_evaluation(len(problem.weights), width, problem.rough_dtype)


def _whole_layout(problem: Problem) -> Layout:
    """Many responses are much work, which padding would add to."""
    return (
        replace(problem.layout, block=ROWS_PER_BLOCK)
        if len(problem.y) > 1
        else stock_layout(len(problem.weights), problem.widths)
    )


def climb_pass(
    problem: Problem,
    masks: np.ndarray,
    responses: np.ndarray,
    starts: np.ndarray,
    *,
    close: bool = False,
    rough: bool = False,
) -> Fits:
    """Climb from `starts`. `close` says that they are near a maximum, so that Newton can begin at once."""
    fits, dtype = Fits.pending(masks, responses), problem.rough_dtype if rough else "float64"
    tolerances = Tolerances(*map(np.float64, ROUGH[dtype] if rough else CAREFUL))
    if not len(masks):
        return fits
    lanes = climbing_lanes(
        problem.lanes, len(masks), len(problem.weights), len(problem.y) > 1, dtype == "float32"
    )
    if len(problem.weights) > _ROWS_FOR_ONE_LANE and len(masks) < lanes:
        lanes = 1
    queue, static = lanes * _JOBS_PER_LANE, (problem.family, dtype, lanes)
    for batch, layout in batches_by_columns(_whole_layout(problem), problem.widths, masks):
        data, (columns, places) = (
            (problem.rows(layout), problem.samples(layout)),
            layout.places(problem.widths),
        )
        for first in range(batch.start, batch.stop, queue):
            part = slice(first, min(first + queue, batch.stop))
            count, shape = part.stop - first, (queue, sum(layout.widths))
            jobs = Jobs(
                np.zeros(shape, bool), np.zeros(shape), _padded(responses[part].astype(np.int64), queue)
            )
            jobs.masks[:count, places] = masks[part, columns]
            jobs.starts[:count, places] = np.where(masks[part], starts[part], 0)[:, columns]
            done = run_kernel(
                climb, Climbed, static, *data, tolerances, jobs, np.int64(count), np.float64(close)
            )
            fits.params[part, columns], fits.llf[part] = done.params[:count, places], done.llf[:count]
            fits.status[part], fits.misfit[part] = done.status[:count], done.misfit[:count]
            work = _WORK_OF_A_CALL + done.turns * lanes * _work_of_evaluation(layout.rows, shape[1], dtype)
            fits.work[part] = work * done.iterations[:count] / done.iterations[:count].sum()
    fits.error[:] = ROUGH_ERROR * rough
    return fits


def quadratics(problem: Problem, masks: np.ndarray, params: np.ndarray, observed: float) -> Quadratics:
    """Approximate ℓ about each model's maximum. Where that fails, the approximation is flat."""
    layout = _whole_layout(problem)
    data, places = (problem.rows(layout), problem.samples(layout)), layout.places(problem.widths)[1]
    lanes = climbing_lanes(problem.lanes, len(masks), len(problem.weights), False, False)
    lanes = min(lanes, 2) if problem.width > 100 or len(problem.weights) > _ROWS_FOR_ONE_LANE else lanes
    score, matrix = np.zeros(masks.shape), np.zeros((*masks.shape, problem.width))
    for first in range(0, len(masks), lanes):
        part, shape = slice(first, first + lanes), (lanes, sum(layout.widths))
        sent, count = (np.zeros(shape, bool), np.zeros(shape)), len(masks[part])
        sent[0][:, places], sent[1][:, places] = _padded(masks[part], lanes), _padded(params[part], lanes)
        done = run_kernel(expand, Expanded, (problem.family,), *data, np.float64(observed), *sent)
        good = np.flatnonzero(done.definite[:count] & np.isfinite(done.score[:count]).all(1))
        score[first + good] = done.score[good][:, places]
        matrix[first + good] = done.matrix[good][:, places][:, :, places]
    return Quadratics(masks, np.where(masks, params, score), matrix)


def lbfgs_pass(problem: Problem, fits: Fits, starts: np.ndarray) -> Fits:
    """L-BFGS from `starts`, and then a climb, so that "converged" always means the same thing."""
    layout, ends = _whole_layout(problem), np.zeros(starts.shape)
    samples, places = jax.tree.map(np.asarray, problem.samples(layout)), layout.places(problem.widths)[1]
    for number, response in enumerate(fits.responses):
        sample = samples if len(problem.y) == 1 else jax.tree.map(lambda each, at=response: each[at], samples)
        mask, start = np.zeros(sum(layout.widths), bool), np.zeros(sum(layout.widths))
        mask[places], start[places] = fits.masks[number], starts[number]
        end = run_kernel(lbfgs, Descended, (problem.family,), problem.rows(layout), sample, mask, start)
        ends[number] = end.params[places]
    return climb_pass(problem, fits.masks, fits.responses, ends)


def fast_pass(problem: Problem, masks: np.ndarray, responses: np.ndarray, *, rough: bool = False) -> Fits:
    """Walk through `masks` in the order given. Models at which the walk fails stay "not converged".

    With one response, each lane takes a run of the masks. With several, each lane takes a response, so
    the masks must come grouped by response, equally many for each.
    """
    layout = replace(problem.layout, block=ROWS_PER_BLOCK)
    rows, samples = problem.rows(layout), problem.samples(layout)
    count, shared = len(masks), len(problem.y) == 1
    lanes = problem.lanes if shared else len(samples.weights)
    length = -(-count // lanes) if shared else count // len(problem.y)
    paths = _padded(masks, lanes * length).reshape(lanes, length, -1)
    home = flat_starts(problem, np.asarray(paths.all(1)), np.arange(lanes) % len(problem.y))
    switched = (paths[0, 1:] != paths[0, :-1]).sum(1)
    sweeps = 1 if not len(switched) or np.quantile(switched, 0.9) <= 1 else 4
    static = (problem.family, Gait(problem.rough_dtype, not rough, sweeps))

    params, llf, misfit = np.empty(paths.shape), np.empty((lanes, length)), np.empty((lanes, length, 2))
    for first in range(0, length, WALK_STEPS):
        leg, steps = slice(first, first + WALK_STEPS), min(WALK_STEPS, length - first)
        leg_masks = _padded(paths[:, leg].swapaxes(0, 1), WALK_STEPS)
        walked = run_kernel(walk, Walked, static, rows, samples, leg_masks, home, np.int64(steps))
        for whole, part in zip((params, llf, misfit), walked, strict=True):
            whole[:, leg] = np.asarray(part)[:steps].swapaxes(0, 1)
    fits = Fits.pending(masks, responses)
    fits.params, fits.llf, fits.misfit = (
        each.reshape(-1, *each.shape[2:])[:count] for each in (params, llf, misfit)
    )
    fits.status[np.isfinite(fits.llf)] = Status.CONVERGED
    fits.error[:] = ROUGH_ERROR if rough else SAME_MAXIMUM
    fits.work[:] = work_of_fit(problem, problem.width) / 2
    return fits
