"""One call of the kernel: the choice of its shape, and arrays to and from that shape."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from jaxbeta._engine.devices import CPU_BATCH
from jaxbeta._engine.fits import Fits
from jaxbeta._engine.kernels import run_kernel
from jaxbeta._engine.objective import Data, Model
from jaxbeta._engine.optimize.batch import Continuation, Jobs, Outcome, Solved, solve_queue
from jaxbeta._engine.problem import Problem
from jaxbeta._engine.settings import RESTARTS, SOLVER, Tolerance
from jaxbeta._engine.shapes import NARROW, Shape, aligned_zeros, in_blocks, padded, shape_for

# A kernel's queue holds so many models for each element of its batch, and a quarter as many paths.
QUEUE = 256
SMALL_BATCH = 8  # leaves few elements idle behind a slow fit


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
        batch = SMALL_BATCH if max(widths) <= NARROW else 2
        if problem.batch > CPU_BATCH and max(widths) <= NARROW:
            # On a GPU it grows with the list, in powers that are few.
            batch = min(problem.batch, SMALL_BATCH ** max(1, (count.bit_length() - 2) // 3))
        alone = problem.n_rows > RESTARTS.most_rows and count < batch
        return cls(problem, 1 if alone else batch, widths, chosen)

    @classmethod
    def approximate(cls, problem: Problem, count: int) -> "Kernel":
        """Each element has enough models to make up for its start."""
        batch = min(problem.batch, max(CPU_BATCH, 1 << ((count - 1) // 32).bit_length()))
        batch = batch if max(problem.bucket) <= NARROW else SMALL_BATCH
        return cls(problem, batch, problem.bucket, follows_paths=True)

    @property
    def dtype(self) -> str:
        return self.problem.low_dtype if self.follows_paths else "float64"

    @property
    def queue(self) -> int:
        return QUEUE * self.batch

    @property
    def shape(self) -> Shape:
        return shape_for(self.widths, self.problem.n_rows, self.batch, self.problem.batch > CPU_BATCH)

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
        problem = self.problem
        data = problem.data(self.shape, dtype, self.chosen)
        if problem.prior is None:
            return data
        return data._replace(precisions=self.spread(problem.precisions[None], 1, dtype)[0])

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
        scales: np.ndarray | None = None,
        with_quadratics: bool = False,
    ) -> tuple[Jobs, Outcome]:
        """One call, whose result stays on the device. Paths begin at `firsts`, or else at every model.

        `scales` (models, predictors) stand in for those of the problem's prior.
        """
        count, dtype, data, along = len(masks), self.dtype, self.data(self.dtype), None
        bounds = np.full(self.queue // 4 + 1, count)
        bounds[: len(starts)] = np.arange(count) if firsts is None else firsts
        numbers = padded(responses.astype(np.int32), self.queue) if len(self.problem.y) > 1 else None
        models = Model(self.spread(masks, self.queue, bool), numbers, None)
        if self.problem.prior is not None:
            own = np.broadcast_to(
                self.problem.scales if scales is None else scales, (count, len(self.widths))
            )
            tightening = (self.problem.scales / own) ** 2
            models = models._replace(tightening=padded(tightening.astype(dtype), self.queue))
        if self.follows_paths:
            above = padded(np.broadcast_to(np.float64(refine_above), count), self.queue)
            along = Continuation(
                np.int64(SOLVER.reused_curvature), np.int64(SOLVER.leg), self.data("float64"), above
            )
        else:
            *by_row, folds = folding or (np.zeros(0), np.zeros(0), np.zeros(0))
            data = data._replace(
                folds=(
                    in_blocks(by_row[0], self.shape, dtype),
                    in_blocks(by_row[1], self.shape, dtype, fill=0),
                )
            )
            models = models._replace(fold=padded(folds.astype(dtype), self.queue))
        starts = self.spread(starts, self.queue // 4, dtype)
        # On a CPU one kernel serves with and without them. A GPU would wait for the host to tell it.
        kept = np.int64(with_quadratics) if with_quadratics or self.batch <= CPU_BATCH else None
        jobs = Jobs(np.int64(count), models, bounds, starts, np.array(blend, dtype), kept)
        limits = Tolerance(*(np.array(each, dtype) for each in tolerance))
        return jobs, run_kernel(solve_queue, (self.problem.objective, self.batch), data, jobs, limits, along)

    def fits(self, masks: np.ndarray, responses: np.ndarray, solved: Solved, cost: float) -> Fits:
        """From the first rows of `solved`, among which the `cost` is shared."""
        fits, count = Fits.pending(masks, responses), len(masks)
        for own, place in self._sides:
            fits.params[:, own] = solved.params[:count, place]
        for name in ("value", "llf", "occam", "status", "error", "residual_sums"):
            if (found := getattr(solved, name)) is not None:
                getattr(fits, name)[:] = found[:count]
        fits.cost[:] = cost * solved.iterations[:count] / solved.iterations[:count].sum()
        return fits

    def gather(self, matrices: np.ndarray, into: np.ndarray) -> None:
        """Copy square matrices over the kernel's columns to their places among the problem's."""
        for (rows, sent_rows), (columns, sent_columns) in product(self._sides, repeat=2):
            rows = rows[:, None] if self.chosen else rows
            into[:, rows, columns] = matrices[: len(into), sent_rows, sent_columns]

    def cost(self, turns: int) -> float:
        """Of a call, whose own overhead is about a millisecond."""
        return 1e-3 + turns * self.batch * self.problem.evaluation_cost(sum(self.widths), self.dtype)
