"""The host's side of each kernel: cut a batch into fixed shapes, run it, and collect the results."""

import numpy as np

from jaxbeta._engine.climb import Climbed, Jobs, climb
from jaxbeta._engine.devices import WALK_STEPS
from jaxbeta._engine.fits import Fits
from jaxbeta._engine.kernels import run_kernel
from jaxbeta._engine.lbfgs import Descended, lbfgs
from jaxbeta._engine.likelihood import Rows
from jaxbeta._engine.problem import Problem
from jaxbeta._engine.starts import cold_starts, flat_starts
from jaxbeta._engine.status import Status
from jaxbeta._engine.walk import Walked, walk

_JOBS_PER_LANE = 128
_STEPS_FROM_STARTS = 4
# With this many rows, idle lanes would cost more than compiling a kernel that has only one.
_ROWS_FOR_ONE_LANE = 20_000


def _padded(array: np.ndarray, length: int) -> np.ndarray:
    """Repeat the last entry, so that spare lanes do work that is known to be harmless."""
    return array if len(array) == length else array[np.minimum(np.arange(length), len(array) - 1)]


def _climbing_lanes(problem: Problem, jobs: int) -> int:
    """Few lanes leave few idle behind a long climb. Many pay where few rows cannot hide overheads."""
    rows = len(problem.weights)
    lanes = max(1, problem.lanes // (2 if rows <= 32 or len(problem.y) > 1 else 8))
    return 1 if rows > _ROWS_FOR_ONE_LANE and jobs < lanes else lanes


def careful_pass(
    problem: Problem, masks: np.ndarray, responses: np.ndarray, starts: np.ndarray, *, close: bool = False
) -> Fits:
    """Climb from `starts`. `close` says that they are near a maximum, so that Newton can begin at once."""
    fits = Fits.pending(masks, responses)
    lanes = _climbing_lanes(problem, len(masks))
    queue, (rows, response), places = (
        lanes * _JOBS_PER_LANE,
        problem.on_device(stock=True),
        problem.stock_places,
    )
    for first in range(0, len(masks), queue):
        part, count = slice(first, first + queue), min(queue, len(masks) - first)
        jobs = Jobs(
            np.zeros((queue, _width(rows)), bool), np.zeros((queue, _width(rows))), np.zeros(queue, np.int64)
        )
        jobs.masks[:count, places], jobs.starts[:count, places] = masks[part], starts[part] * masks[part]
        jobs.responses[:count] = responses[part]
        done = run_kernel(
            climb, Climbed, (problem.links, lanes), rows, response, jobs, np.int64(count), np.float64(close)
        )
        fits.params[part], fits.llf[part] = done.params[:count, places], done.llf[:count]
        fits.status[part], fits.misfit[part] = done.status[:count], done.misfit[:count]
    return fits


def _width(rows: Rows) -> int:
    return rows.X.shape[-1] + rows.Z.shape[-1]


def lbfgs_pass(problem: Problem, fits: Fits, starts: np.ndarray) -> Fits:
    """L-BFGS from `starts`, and then a climb, so that "converged" always means the same thing."""
    descended = [
        run_kernel(lbfgs, Descended, (problem.links,), *problem.on_device(), np.int64(response), mask, start)
        for response, mask, start in zip(fits.responses, fits.masks, starts, strict=True)
    ]
    return careful_pass(problem, fits.masks, fits.responses, np.array([end.params for end in descended]))


def _rough_dtype(problem: Problem) -> str:
    """Float32 for the steps that only approach a maximum, unless it would leave them too few digits."""
    if min(side.smallest_singular_value for side in (problem.mean, problem.dispersion)) < 0.02:
        return "float64"
    mask = problem.null_mask | (np.arange(problem.width) < problem.p)
    gamma = cold_starts(problem, mask[None], np.zeros(1, int))[0, problem.p :]
    nu = problem.average(problem.dispersion.values @ gamma + problem.dispersion_offset)
    loose, sharp = problem.links.dispersion.apply(np.array([1.0, 3e3]))
    return "float32" if (nu - loose) / (sharp - loose) < 1 else "float64"


def fast_pass(
    problem: Problem, masks: np.ndarray, responses: np.ndarray, starts: np.ndarray | None = None
) -> Fits:
    """Walk through `masks` in the order given. Models that it cannot certify stay "not converged".

    With one response, each lane takes a run of the masks. With several, each lane takes a response, so
    the masks must come grouped by response, equally many for each. With `starts`, the order is immaterial.
    """
    rows, response = problem.on_device()
    count, shared = len(masks), len(problem.y) == 1
    lanes = problem.lanes if shared else response.y.shape[-1]
    length = -(-count // lanes) if shared else count // len(problem.y)
    paths = _padded(masks, lanes * length).reshape(lanes, length, -1)
    if starts is None:
        stride, start = (
            WALK_STEPS,
            flat_starts(problem, np.asarray(paths.all(1)), np.arange(lanes) % len(problem.y)).T,
        )
    else:
        stride, starts = _STEPS_FROM_STARTS, _padded(starts, lanes * length).reshape(paths.shape)
    static = (problem.links, _rough_dtype(problem))

    params, llf, misfit = np.empty(paths.shape), np.empty((lanes, length)), np.empty((lanes, length, 2))
    for first in range(0, length, stride):
        leg, steps = slice(first, first + stride), min(stride, length - first)
        if starts is not None:
            start = _padded(starts[:, leg].transpose(1, 2, 0), stride)
        leg_masks = _padded(paths[:, leg].transpose(1, 2, 0), stride)
        walked = run_kernel(walk, Walked, static, rows, response, leg_masks, start, np.int64(steps))
        for whole, part in zip((params, llf, misfit), walked, strict=True):
            whole[:, leg] = np.moveaxis(np.asarray(part)[:steps], -1, 0)
    params, llf, misfit = (each.reshape(-1, *each.shape[2:])[:count] for each in (params, llf, misfit))
    status = np.where(np.isfinite(llf), Status.CONVERGED, Status.NOT_CONVERGED).astype(np.int8)
    return Fits(masks, responses, params, llf, status, misfit, *np.zeros((2, count), bool))
