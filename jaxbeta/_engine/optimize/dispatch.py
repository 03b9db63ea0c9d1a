"""Any list of models in, as many calls of the kernels as it takes, and fits out."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxbeta._engine.fits import Fits
from jaxbeta._engine.kernels import fetch, run_kernel
from jaxbeta._engine.objective import Model
from jaxbeta._engine.optimize.batch import QUADRATICS, Jobs, Outcome
from jaxbeta._engine.optimize.launch import SMALL_BATCH, Folding, Kernel
from jaxbeta._engine.optimize.lbfgs import lbfgs
from jaxbeta._engine.optimize.quadratics import Quadratics
from jaxbeta._engine.optimize.starts import flat_starts
from jaxbeta._engine.problem import Problem
from jaxbeta._engine.settings import ALONG_PATH, APPROXIMATE_ERROR, EXACT, SOLVER, Tolerance
from jaxbeta._engine.shapes import gathered


def _kernels(
    problem: Problem, masks: np.ndarray, count: int, tolerance: Tolerance
) -> Iterator[tuple[slice, Kernel]]:
    """For `count` models with the columns of these masks.

    Approximate fits are made in float32 if they can be, and are enough to outrun a small batch in float64.
    """
    if tolerance != EXACT and problem.low_dtype == "float32" and count > 3 * SMALL_BATCH:
        yield slice(0, len(masks)), Kernel.approximate(problem, 16 * count)
        return
    for run, widths, chosen in gathered(problem.bucket, problem.by_side(masks)):
        yield run, Kernel.exact(problem, count, widths, chosen)


def _slices(run: slice, length: int) -> Iterator[slice]:
    return (slice(first, min(first + length, run.stop)) for first in range(run.start, run.stop, length))


def _some(scales: np.ndarray | None, index: Any) -> np.ndarray | None:
    return None if scales is None else scales[index]


def newton(
    problem: Problem,
    masks: np.ndarray,
    responses: np.ndarray,
    starts: np.ndarray,
    tolerance: Tolerance = EXACT,
    blend: float = 0.0,
    folding: Folding | None = None,
    scales: np.ndarray | None = None,
    matrices: np.ndarray | None = None,
) -> Fits:
    """Fit each model from its own start. `blend` is 1 if those are near the maxima.

    `scales` (models, predictors) give each model a prior of its own. `matrices` (models, K, K) is filled as
    in `Quadratics`, as far as dropping columns needs it, or with NaN.
    """
    done = [Fits.pending(masks[:0], responses[:0])]
    for run, kernel in _kernels(problem, masks, len(masks), tolerance) if len(masks) else ():
        # No other solve takes over from one in float64, so that does not give up early.
        limits = tolerance if kernel.dtype == "float32" else EXACT._replace(decrement=tolerance.decrement)
        keep = matrices is not None
        for part in _slices(run, QUADRATICS * kernel.batch if keep else kernel.queue // 4):
            own = folding and folding._replace(folds=folding.folds[part])
            models = masks[part], responses[part], starts[part]
            _, outcome = kernel.run(
                *models, limits, blend, folding=own, scales=_some(scales, part), with_quadratics=keep
            )
            solved, turns = fetch(outcome[:2])
            done.append(kernel.fits(masks[part], responses[part], solved, kernel.cost(turns)))
            done[-1].error[:] = 0 if tolerance == EXACT else APPROXIMATE_ERROR
            if matrices is not None:
                kernel.gather(fetch(outcome.matrix), matrices[part])
                matrices[part][~done[-1].converged] = np.nan
            # What float32 could not finish, float64 takes over from where it stopped.
            if kernel.dtype == "float32" and len(left := np.flatnonzero(~done[-1].converged)):
                failed, theirs = done[-1][left], _some(scales, part.start + left)
                further = newton(problem, failed.masks, failed.responses, failed.params, scales=theirs)
                done[-1].carry_on(left, further)
    return Fits.join(done)


def run_paths(
    kernel: Kernel, masks: np.ndarray, responses: np.ndarray, refine_above: Any
) -> tuple[Jobs, Outcome]:
    """Fit up to a queue of models, each a neighbour of the one before. No path spans two responses.

    `refine_above` is the ℓ above which a fit is refined. If it is None, none is, and all take a closer
    tolerance instead, so that their residual sums are good too.
    """
    problem, count = kernel.problem, len(masks)
    length = min(SOLVER.path_length, 1 << ((count - 1) // kernel.batch).bit_length())
    firsts = np.union1d(np.arange(0, count, length), np.flatnonzero(np.diff(responses)) + 1)
    # The intercepts alone or, in a submodel that has none, all its columns.
    null = np.concatenate([own if own.any() else ~own for own in problem.by_side(problem.null_mask)])
    starts = flat_starts(problem, np.tile(null, (len(problem.y), 1)), np.arange(len(problem.y)))
    tolerance = ALONG_PATH
    if refine_above is None:
        tolerance, refine_above = tolerance._replace(decrement=tolerance.decrement / 6), np.inf
    if kernel.dtype == "float64":
        tolerance = tolerance._replace(concentration=EXACT.concentration)
    return kernel.run(masks, responses, starts[responses[firsts]], tolerance, 0, firsts, refine_above)


def along_paths(
    problem: Problem, masks: np.ndarray, responses: np.ndarray, refine_above: float | None
) -> Fits:
    """`run_paths` for any number of models."""
    kernel, done = Kernel.approximate(problem, len(masks)), []
    # A queue has room for so many paths, however short.
    length = kernel.queue if len(masks) >= 8 * len(problem.y) else kernel.queue // 4
    for part in _slices(slice(0, len(masks)), length):
        solved, turns = fetch(run_paths(kernel, masks[part], responses[part], refine_above)[1][:2])
        done.append(kernel.fits(masks[part], responses[part], solved, kernel.cost(turns)))
    return done[0] if len(done) == 1 else Fits.join(done)


def refine_in_batch(problem: Problem, fits: Fits) -> Fits:
    """Take approximate fits to `SAME_MAXIMUM`, at a fraction of an exact solve's cost."""
    kernel, done = Kernel.approximate(problem, 16 * len(fits)), [fits[:0]]
    for part in _slices(slice(0, len(fits)), kernel.queue // 4):
        own = fits[part]
        _, outcome = kernel.run(own.masks, own.responses, own.params, ALONG_PATH, 1, refine_above=-np.inf)
        solved, turns = fetch(outcome[:2])
        done.append(kernel.fits(own.masks, own.responses, solved, kernel.cost(4 * turns)))
    return Fits.join(done)


def quadratics(
    problem: Problem,
    masks: np.ndarray,
    params: np.ndarray,
    blend: float,
    among: np.ndarray,
    tolerance: Tolerance,
    scales: np.ndarray | None = None,
) -> Quadratics:
    """The objective about each model's maximum, in the columns `among`. Where that fails, it is flat."""
    found = Quadratics(masks, np.where(masks, params, 0), np.zeros((*masks.shape, problem.width)))
    kernel = next(_kernels(problem, among[None], len(masks), tolerance))[1]
    columns, places = kernel.places
    for part in _slices(slice(0, len(masks)), QUADRATICS * kernel.batch):
        own, once = masks[part], tolerance._replace(iterations=1)
        outcome = kernel.run(
            own,
            np.zeros(len(own), int),
            params[part],
            once,
            blend,
            scales=_some(scales, part),
            with_quadratics=True,
        )[1]
        gradient, matrix = (each[: len(own)] for each in fetch(outcome[2:]))
        found.known[part, columns] += np.where(own[:, columns], 0, gradient[:, places])
        kernel.gather(matrix, found.matrix[part])
    failed = ~np.isfinite(found.known).all(1) | np.isnan(found.matrix[:, columns[0], columns[0]])
    found.known[failed], found.matrix[failed] = np.where(masks, params, 0)[failed], 0
    if kernel.dtype == "float32" and failed.any():
        found[failed] = quadratics(
            problem, masks[failed], params[failed], blend, among, EXACT, _some(scales, failed)
        )
    return found


def by_lbfgs(problem: Problem, masks: np.ndarray, responses: np.ndarray, starts: np.ndarray) -> Fits:
    """L-BFGS from `starts`, and then Newton's method, so that "converged" always means the same thing."""
    kernel, ends = Kernel.exact(problem, 1, problem.bucket), np.zeros(starts.shape)
    wide = kernel.spread(masks, len(masks), bool), kernel.spread(starts, len(masks), float)
    for end, mask, start, response in zip(ends, *wide, responses.astype(np.int32), strict=True):
        model = Model(mask, response if len(problem.y) > 1 else None, None)
        found = run_kernel(lbfgs, (problem.objective,), kernel.data("float64"), model, start, np.int64(500))
        end[:] = fetch(found)[kernel.places[1]]
    return newton(problem, masks, responses, ends)
