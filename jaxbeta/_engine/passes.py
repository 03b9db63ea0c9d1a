"""The host's side of each kernel: cut a batch into fixed shapes, run it, and collect the results."""

import numpy as np

from jaxbeta._engine.climb import Climbed, Jobs, climb
from jaxbeta._engine.devices import WALK_STEPS
from jaxbeta._engine.fits import Fits
from jaxbeta._engine.kernels import run_kernel
from jaxbeta._engine.lbfgs import Descended, lbfgs
from jaxbeta._engine.problem import Problem
from jaxbeta._engine.starts import cold_starts, flat_starts
from jaxbeta._engine.status import Status
from jaxbeta._engine.walk import Walked, walk

_JOBS_PER_LANE = 32
# With this many rows, idle lanes would cost more than compiling a kernel that has only one.
_ROWS_FOR_ONE_LANE = 20_000


def _padded(array: np.ndarray, length: int) -> np.ndarray:
    """Repeat the last entry, so that spare lanes do work that is known to be harmless."""
    return array[np.minimum(np.arange(length), len(array) - 1)]


def careful_pass(
    problem: Problem, masks: np.ndarray, responses: np.ndarray, starts: np.ndarray, *, close: bool = False
) -> Fits:
    """Climb from `starts`. `close` says that they are near a maximum, so that Newton can begin at once."""
    fits = Fits.pending(masks, responses)
    lanes = max(1, problem.lanes // 2)
    if len(problem.weights) > _ROWS_FOR_ONE_LANE and len(masks) < lanes // 2:
        lanes = 1
    queue = lanes * _JOBS_PER_LANE
    for first in range(0, len(masks), queue):
        part, count = slice(first, first + queue), min(queue, len(masks) - first)
        columns = (masks[part], starts[part] * masks[part], responses[part].astype(np.int64))
        jobs = Jobs(*(_padded(column, queue) for column in columns))
        arguments = (*problem.on_device(), jobs, np.int64(count), np.float64(close))
        done = run_kernel(climb, Climbed, (problem.links, lanes), *arguments)
        fits.params[part], fits.llf[part], fits.status[part], fits.misfit[part] = (
            got[:count] for got in done
        )
    return fits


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


def fast_pass(problem: Problem, masks: np.ndarray, responses: np.ndarray) -> Fits:
    """Walk through `masks` in the order given. Models that it cannot certify stay "not converged".

    With one response, each lane takes a run of the masks. With several, each lane takes a response, so
    the masks must come grouped by response, equally many for each.
    """
    rows, response = problem.on_device()
    count, shared = len(masks), len(problem.y) == 1
    lanes = problem.lanes if shared else response.y.shape[-1]
    length = -(-count // lanes) if shared else count // len(problem.y)
    paths = _padded(masks, lanes * length).reshape(lanes, length, -1)
    lane_responses = np.arange(lanes) % len(problem.y)
    start = flat_starts(problem, paths.all(1), lane_responses).T
    static = (problem.links, _rough_dtype(problem))

    legs = []
    for first in range(0, length, WALK_STEPS):
        steps = min(WALK_STEPS, length - first)
        leg = _padded(paths[:, first : first + steps].transpose(1, 2, 0), WALK_STEPS)
        walked = run_kernel(walk, Walked, static, rows, response, leg, start, np.int64(steps))
        legs.append([np.moveaxis(part[:steps], -1, 0) for part in walked])
    params, llf, misfit = (
        np.concatenate(parts, axis=1).reshape(-1, *parts[0].shape[2:])[:count]
        for parts in zip(*legs, strict=True)
    )
    status = np.where(np.isfinite(llf), Status.CONVERGED, Status.NOT_CONVERGED).astype(np.int8)
    return Fits(masks, responses, params, llf, status, misfit, *np.zeros((2, count), bool))
