"""The host's side of the walk."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jaxbeta._engine.devices import CPU_LANES, ROWS_PER_BLOCK, WALK_STEPS, walking_lanes
from jaxbeta._engine.fits import Fits
from jaxbeta._engine.kernels import fetched, run_kernel
from jaxbeta._engine.passes import padded, work_of_fit
from jaxbeta._engine.problem import Problem
from jaxbeta._engine.starts import flat_starts
from jaxbeta._engine.status import Status
from jaxbeta._engine.walk import Gait, Paths, Walked, unpack, walk

_LONGEST_PATH = 64  # shorter ones start afresh more often, and longer ones end less evenly


def walk_queue(problem: Problem, models: int) -> int:
    """The length to which the masks of a walk are padded."""
    return walking_lanes(problem.lanes, models) * (
        WALK_STEPS if problem.lanes <= CPU_LANES else _steps(problem, models)
    )


def _steps(problem: Problem, models: int) -> int:
    return min(WALK_STEPS, 1 << ((models - 1) // walking_lanes(problem.lanes, models)).bit_length())


def walk_pass(
    problem: Problem,
    masks: Any,
    count: int,
    floor: np.ndarray | None,
    sweeps: int,
    first: int = 0,
    each: int = 2**62,
    rough: bool = False,
) -> Any:
    """The results of a walk, left on the device. With no `floor`, all are certified unless `rough`."""
    layout, lanes = replace(problem.layout, block=ROWS_PER_BLOCK), walking_lanes(problem.lanes, len(masks))
    samples = problem.samples(layout)
    responses = np.arange(1 if len(problem.y) == 1 else len(samples.response.y)) % len(problem.y)
    constants = [np.arange(side.width) == side.intercept for side in problem.sides]
    home = np.concatenate([each if each.any() else ~each for each in constants])
    homes = flat_starts(problem, np.tile(home, (len(responses), 1)), responses)
    length = min(_LONGEST_PATH, 1 << ((count - 1) // lanes).bit_length())
    floor = np.full(problem.n_sizes, -np.inf) if floor is None else floor
    paths = Paths(
        masks,
        np.int64(count),
        np.int64(length),
        np.int64(first),
        np.int64(each),
        homes,
        floor,
        problem.size_strides,
    )
    gait = Gait(problem.rough_dtype, not problem.is_sharp, lanes, sweeps, not rough, lanes // 16)
    data = (problem.rows(layout), samples, paths)
    walked = run_kernel(walk, Walked, (problem.family, gait), *data, None, fetch=False)
    # On a CPU the stragglers' models go to climbs. From a GPU they would be too many to bring back.
    if lanes > CPU_LANES:
        narrow = gait._replace(lanes=gait.stragglers, stragglers=0)
        walked = run_kernel(walk, Walked, (problem.family, narrow), *data, walked, fetch=False)
    return walked.results


def walked_fits(problem: Problem, masks: np.ndarray, responses: np.ndarray, results: np.ndarray) -> Fits:
    """Models at which the walk failed are "not converged"."""
    fits = Fits.pending(masks, responses)
    fits.params, fits.llf, fits.misfit, fits.error = (np.array(each) for each in unpack(results))
    fits.status[np.isfinite(fits.llf)] = Status.CONVERGED
    fits.error[~fits.converged] = 0
    fits.work[:] = work_of_fit(problem, problem.width) / 4
    return fits


def sweeps_for(masks: np.ndarray) -> int:
    """How many columns a step along these masks must be able to switch."""
    switched = (masks[1:256] != masks[:-1][:255]).sum(1)
    return 1 if not len(switched) or np.quantile(switched, 0.9) <= 1 else 4


def walks(problem: Problem, masks: np.ndarray, floor: np.ndarray | None, rough: bool) -> Iterator[Any]:
    """Walk through `masks` in the order given. They must come grouped by response, equally many for each.

    The results stay on the device, a queue at a time, and the last queue is padded.
    """
    queue, each = walk_queue(problem, len(masks)), len(masks) // len(problem.y)
    for first in range(0, len(masks), queue):
        part = masks[first : first + queue]
        yield walk_pass(
            problem, padded(part, queue), len(part), floor, sweeps_for(masks[:each]), first, each, rough
        )


def fast_pass(
    problem: Problem,
    masks: np.ndarray,
    responses: np.ndarray,
    floor: np.ndarray | None = None,
    rough: bool = False,
) -> Fits:
    results = np.concatenate([fetched(each) for each in walks(problem, masks, floor, rough)])
    return walked_fits(problem, masks, responses, results[: len(masks)])
