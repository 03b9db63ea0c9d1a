"""The host's side of the kernels: any list of models in, fixed shapes to the device, fits out."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxbeta._engine.devices import CPU_BATCH
from jaxbeta._engine.fits import Fits
from jaxbeta._engine.kernels import fetch, run_kernel
from jaxbeta._engine.objective import Data, Model
from jaxbeta._engine.optimize.batch import Continuation, Jobs, Outcome, Solved, quadratics_kept, solve_queue
from jaxbeta._engine.optimize.lbfgs import lbfgs
from jaxbeta._engine.optimize.quadratics import Quadratics
from jaxbeta._engine.optimize.starts import flat_starts
from jaxbeta._engine.problem import Problem
from jaxbeta._engine.settings import ALONG_PATH, APPROXIMATE_ERROR, EXACT, RESTARTS, SOLVER, Tolerance
from jaxbeta._engine.shapes import NARROW, aligned_zeros, gathered, in_blocks, padded, shape_for

# A kernel's queue holds so many models for each element of its batch, and a quarter as many paths.
QUEUE = 256
_SMALL_BATCH = 8  # leaves few elements idle behind a slow fit


class Folding(NamedTuple):
    numbers: np.ndarray  # (n,): each row's fold
    left_out: np.ndarray  # (n,): the weight that it loses when that is left out
    folds: np.ndarray  # which one each model leaves out


@dataclass(frozen=True, eq=False)
class Kernel:
    """`solve_queue` at one shape, for the `chosen` columns of each predictor or else for all."""

    problem: Problem
    batch: int
    widths: tuple[int, ...]
    chosen: list[np.ndarray] | None = None
    follows_paths: bool = False

    @classmethod
    def exact(cls, problem: Problem, count: int, widths: tuple[int, ...], chosen: Any = None) -> "Kernel":
        """For `count` models. A wide model keeps a core busy by itself, as does one with very many rows."""
        batch = _SMALL_BATCH if max(widths) <= NARROW else 2
        if problem.batch > CPU_BATCH and max(widths) <= NARROW:
            batch = min(problem.batch, _SMALL_BATCH ** max(1, (count.bit_length() - 2) // 3))
        return cls(
            problem, 1 if problem.n_rows > RESTARTS.most_rows and count < batch else batch, widths, chosen
        )

    @classmethod
    def approximate(cls, problem: Problem, count: int) -> "Kernel":
        """Each element has enough models to make up for its start."""
        batch = min(problem.batch, max(CPU_BATCH, 1 << ((count - 1) // 32).bit_length()))
        return cls(
            problem,
            batch if max(problem.bucket) <= NARROW else _SMALL_BATCH,
            problem.bucket,
            follows_paths=True,
        )

    @property
    def dtype(self) -> str:
        return self.problem.low_dtype if self.follows_paths else "float64"

    @property
    def queue(self) -> int:
        return QUEUE * self.batch

    @cached_property
    def _sides(self) -> list[tuple[Any, slice]]:
        """For each predictor, the columns that are sent, and where they stand among the kernel's."""
        sides, source, target = [], 0, 0
        for place, (own, width) in enumerate(zip(self.problem.widths, self.widths, strict=True)):
            columns = source + self.chosen[place] if self.chosen else slice(source, source + own)
            sides.append((columns, slice(target, target + (len(self.chosen[place]) if self.chosen else own))))
            source, target = source + own, target + width
        return sides

    @cached_property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """The same for all predictors together."""
        columns, places = zip(*self._sides, strict=True)
        return np.r_[columns], np.r_[places]

    def spread(self, array: np.ndarray, length: int, dtype: Any) -> np.ndarray:
        """Masks or coefficients, padded to the kernel's columns and to `length` rows."""
        wider = aligned_zeros((length, sum(self.widths)), dtype)
        for own, place in self._sides:
            wider[: len(array), place] = array[:, own]
        return wider

    def data(self, dtype: str) -> Data:
        return self.problem.data(shape_for(self.widths, self.problem.n_rows, self.batch), dtype, self.chosen)

    def run(
        self,
        masks: np.ndarray,
        responses: np.ndarray,
        starts: np.ndarray,
        tolerance: Tolerance,
        blend: float = 0.0,
        firsts: np.ndarray | None = None,
        refine_above: Any = np.inf,
        folding: Folding | None = None,
    ) -> tuple[Jobs, Outcome]:
        """One call, whose result stays on the device. Paths begin at `firsts`, or else at every model."""
        count, dtype, data, along = len(masks), self.dtype, self.data(self.dtype), None
        bounds = np.full(self.queue // 4 + 1, count)
        bounds[: len(starts)] = np.arange(count) if firsts is None else firsts
        numbers = padded(responses.astype(np.int32), self.queue) if len(self.problem.y) > 1 else None
        models = Model(self.spread(masks, self.queue, bool), numbers, None)
        if self.follows_paths:
            above = padded(np.broadcast_to(np.float64(refine_above), count), self.queue)
            along = Continuation(np.int64(SOLVER.reused_curvature), self.data("float64"), above)
        else:
            shape = shape_for(self.widths, self.problem.n_rows, self.batch)
            *by_row, folds = folding or (np.zeros(0), np.zeros(0), np.zeros(0))
            data = data._replace(
                folds=(in_blocks(by_row[0], shape, dtype), in_blocks(by_row[1], shape, dtype, fill=0))
            )
            models = models._replace(fold=padded(folds.astype(dtype), self.queue))
        jobs = Jobs(
            np.int64(count),
            models,
            bounds,
            self.spread(starts, self.queue // 4, dtype),
            np.array(blend, dtype),
        )
        limits = Tolerance(*(np.array(each, dtype) for each in tolerance))
        return jobs, run_kernel(solve_queue, (self.problem.objective, self.batch), data, jobs, limits, along)

    def fits(self, masks: np.ndarray, responses: np.ndarray, solved: Solved, cost: float) -> Fits:
        """From the first rows of `solved`, among which the `cost` is shared."""
        fits, count = Fits.pending(masks, responses), len(masks)
        for own, place in self._sides:
            fits.params[:, own] = solved.params[:count, place]
        for name in ("value", "llf", "status", "error", "residual_sums"):
            getattr(fits, name)[:] = getattr(solved, name)[:count]
        fits.cost[:] = cost * solved.iterations[:count] / solved.iterations[:count].sum()
        return fits

    def cost(self, turns: int) -> float:
        """Of a call, whose own overhead is about a millisecond."""
        return 1e-3 + turns * self.batch * self.problem.evaluation_cost(sum(self.widths), self.dtype)


def _kernels(
    problem: Problem, masks: np.ndarray, count: int, tolerance: Tolerance
) -> Iterator[tuple[slice, Kernel]]:
    """For `count` models with the columns of these masks.

    Approximate fits are made in float32 if they can be, and are enough to outrun a small batch in float64.
    """
    if tolerance != EXACT and problem.low_dtype == "float32" and count > 3 * _SMALL_BATCH:
        yield slice(0, len(masks)), Kernel.approximate(problem, 16 * count)
        return
    for run, widths, chosen in gathered(problem.bucket, problem.by_side(masks)):
        yield run, Kernel.exact(problem, count, widths, chosen)


def _slices(run: slice, length: int) -> Iterator[slice]:
    return (slice(first, min(first + length, run.stop)) for first in range(run.start, run.stop, length))


def newton(
    problem: Problem,
    masks: np.ndarray,
    responses: np.ndarray,
    starts: np.ndarray,
    tolerance: Tolerance = EXACT,
    blend: float = 0.0,
    folding: Folding | None = None,
) -> Fits:
    """Fit each model from its own start. `blend` is 1 if those are near the maxima."""
    done = [Fits.pending(masks[:0], responses[:0])]
    for run, kernel in _kernels(problem, masks, len(masks), tolerance) if len(masks) else ():
        # No other solve takes over from one in float64, so that does not give up early.
        limits = tolerance if kernel.dtype == "float32" else EXACT._replace(decrement=tolerance.decrement)
        for part in _slices(run, kernel.queue // 4):
            own = folding and folding._replace(folds=folding.folds[part])
            _, outcome = kernel.run(masks[part], responses[part], starts[part], limits, blend, folding=own)
            solved, turns = fetch(outcome[:2])
            done.append(kernel.fits(masks[part], responses[part], solved, kernel.cost(turns)))
            done[-1].error[:] = 0 if tolerance == EXACT else APPROXIMATE_ERROR
            # What float32 could not finish, float64 takes over from where it stopped.
            if kernel.dtype == "float32" and len(left := np.flatnonzero(~done[-1].converged)):
                failed = done[-1][left]
                done[-1].carry_on(left, newton(problem, failed.masks, failed.responses, failed.params))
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
        solved, turns = fetch(
            kernel.run(own.masks, own.responses, own.params, ALONG_PATH, 1, refine_above=-np.inf)[1][:2]
        )
        done.append(kernel.fits(own.masks, own.responses, solved, kernel.cost(4 * turns)))
    return Fits.join(done)


def quadratics(
    problem: Problem,
    masks: np.ndarray,
    params: np.ndarray,
    blend: float,
    among: np.ndarray,
    tolerance: Tolerance,
) -> Quadratics:
    """Approximate ℓ about each model's maximum, in the columns `among`. Where that fails, it is flat."""
    found = Quadratics(masks, np.where(masks, params, 0), np.zeros((*masks.shape, problem.width)))
    kernel = next(_kernels(problem, among[None], len(masks), tolerance))[1]
    columns, places = kernel.places
    for part in _slices(slice(0, len(masks)), quadratics_kept(kernel.batch)):
        own, once = masks[part], tolerance._replace(iterations=1)
        outcome = kernel.run(own, np.zeros(len(own), int), params[part], once, blend)[1]
        gradient, matrix = (each[: len(own)] for each in fetch(outcome[2:]))
        found.known[part, columns] += np.where(own[:, columns], 0, gradient[:, places])
        flat = (
            (columns[:, None] * problem.width + columns).ravel()
            if len(columns) < problem.width
            else slice(None)
        )
        found.matrix[part].reshape(len(own), -1)[:, flat] = (
            matrix.take(places, 1).take(places, 2).reshape(len(own), -1)
        )
    failed = ~np.isfinite(found.known).all(1) | np.isnan(found.matrix[:, columns[0], columns[0]])
    found.known[failed], found.matrix[failed] = np.where(masks, params, 0)[failed], 0
    if kernel.dtype == "float32" and failed.any():
        found[failed] = quadratics(problem, masks[failed], params[failed], blend, among, EXACT)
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
