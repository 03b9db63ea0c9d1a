"""Fit all of a set of related models, with as much effort as its size and its data call for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxbeta._engine.devices import CPU_BATCH
from jaxbeta._engine.fits import Fits
from jaxbeta._engine.optimize.launch import Kernel
from jaxbeta._engine.optimize.multistart import Multistart
from jaxbeta._engine.optimize.nesting import GOLDEN_RATIO
from jaxbeta._engine.optimize.solve import Accuracy, fit_models, fit_neighbours
from jaxbeta._engine.problem import Problem
from jaxbeta._engine.settings import RESTARTS, SOLVER


@dataclass(frozen=True)
class Effort:
    paths: bool  # fit along paths, and make restarts approximate
    spacing: int  # as `Multistart.among_nested` takes it
    multimodal: bool  # a sample of the models has shown local maxima

    @classmethod
    def plan(cls, problem: Problem, models: int, sample: Callable[[int], np.ndarray]) -> "Effort":
        """`sample(count)` gives masks from all over the set."""
        accuracy, count = Accuracy.for_search(problem, models), min(models, 64, 1 + 10_000 // problem.n_rows)
        multistart, fits = Multistart(problem, accuracy), fit_models(problem, sample(count))
        multistart.restart(fits, np.flatnonzero(fits.converged))
        spacing = 1 + models * multistart.cost_of_restart() // RESTARTS.budget
        return cls(accuracy is Accuracy.APPROXIMATE, int(spacing), bool(fits.doubtful[fits.converged].any()))

    def chunk_size(self, problem: Problem, models: int, each: float = 0.0) -> int:
        """A power of two that fills the device, ends soon, and leaves chunks for other workers.

        `each` is what a model costs besides its fit and its restarts.
        """
        kernel = Kernel.approximate(problem, models // 2)
        each += problem.fit_cost(None, 1 if self.paths else 5)
        each += Multistart(problem).cost_of_restart() / self.spacing if self.multimodal else 0
        affordable = SOLVER.chunk_cost * max(1, kernel.batch // CPU_BATCH) / each
        wanted = min(kernel.queue, max(16 * kernel.batch, models // 4)) if self.paths else 256
        return 1 << (int(max(1, min(wanted, affordable))).bit_length() - 1)

    def multistart(self, problem: Problem) -> Multistart:
        return Multistart(problem, Accuracy.APPROXIMATE if self.paths else Accuracy.EXACT)

    def fit_once(self, problem: Problem, masks: np.ndarray, refine_above: float | None) -> Fits:
        """`masks` are neighbours in their order, equally many for each response. See `run_paths`."""
        responses = np.arange(len(problem.y)).repeat(len(masks) // len(problem.y))
        if self.paths:
            return fit_neighbours(problem, masks, responses, refine_above)
        return fit_models(problem, masks, responses)

    def seek_maxima(self, problem: Problem, fits: Fits, pairs: np.ndarray, threshold: Any = None) -> None:
        """`pairs` are nested. `threshold` gives, for each size, the ℓ below which a fit does not matter."""
        self.multistart(problem).among_nested(fits, pairs, threshold, self.spacing, self.multimodal)

    def fit(
        self, problem: Problem, masks: np.ndarray, pairs: np.ndarray, refine_above: float | None = -np.inf
    ) -> Fits:
        fits = self.fit_once(problem, masks, refine_above)
        self.seek_maxima(problem, fits, pairs)
        return fits


def spread_over(size: int, count: int, stream: int = 0) -> list[int]:
    """`count` numbers below `size` that follow no pattern of bits (Weyl's sequence)."""
    irrational = (GOLDEN_RATIO, 0x6A09E667F3BCC909)[stream]  # or √2, as a 64-bit fraction
    return [((step + 1) * irrational % 2**64 * size) >> 64 for step in range(count)]
