"""Fit a family of related models, with as much effort as its size and its data call for."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxbeta._engine.density import QUICK_PRECISION_LIMIT
from jaxbeta._engine.devices import CPU_LANES, WALK_STEPS, walking_lanes
from jaxbeta._engine.fits import Fits
from jaxbeta._engine.multistart import MULTISTART
from jaxbeta._engine.nesting import GOLDEN_RATIO
from jaxbeta._engine.problem import Problem
from jaxbeta._engine.solver import fit_models

# In models × (rows + 200), the size of a family at which a second kernel repays its compilation.
_WORTH_A_KERNEL = 2**21
# Once the quick row terms decline this share of the models, their climbs cost more than the exact terms.
_MOST_DECLINED = 0.1
_IRRATIONALS = (GOLDEN_RATIO, 0x6A09E667F3BCC909)  # and √2, as a 64-bit fraction


@dataclass(frozen=True)
class Effort:
    walk: bool  # use the fast pass, and rough climbs for restarts
    spacing: int  # where there are local maxima, one model in this many is restarted; 0 for the largest alone
    multimodal: bool  # a sample of the models has shown some
    sharp: bool = False  # the sample has shown that the fast pass needs float64 and the exact row terms

    def adapt(self, problem: Problem) -> Problem:
        return problem.sharpened() if self.sharp else problem

    def seek_maxima(self, problem: Problem, fits: Fits, pairs: np.ndarray, floor: np.ndarray | None) -> None:
        """Give more starts to a family that has been fitted once."""
        MULTISTART.family(problem, fits, pairs, floor, self.spacing, self.multimodal, self.walk)


def spread_over(size: int, count: int, stream: int = 0) -> list[int]:
    """`count` numbers below `size` that follow no pattern of bits."""
    return [((step + 1) * _IRRATIONALS[stream] % 2**64 * size) >> 64 for step in range(count)]


def is_large(problem: Problem, models: int) -> bool:
    return models > 256 and models * (len(problem.weights) + 200) > _WORTH_A_KERNEL


def plan_effort(problem: Problem, models: int, sample: Callable[[int], np.ndarray]) -> Effort:
    """`sample(count)` gives masks from all over the family, to probe with."""
    walk, spacing = is_large(problem, models), MULTISTART.spacing(problem, models)
    if not (count := MULTISTART.sample_size(problem, models)):
        return Effort(walk, spacing, False)
    fits = fit_models(problem, sample(count))
    declined = problem.exceed_precision(fits.maxima, QUICK_PRECISION_LIMIT[problem.rough_dtype])
    return Effort(
        walk, spacing, MULTISTART.probe(problem, fits), walk and bool(declined.mean() > _MOST_DECLINED)
    )


def chunk_size(problem: Problem, models: int, effort: Effort) -> int:
    """A power of two that fills the device, ends within seconds, and leaves chunks for other workers."""
    rows = len(problem.weights)
    if not effort.walk:
        return 256 if rows <= 5000 else 32
    longest = WALK_STEPS if rows <= 2000 else 64 if rows <= 50_000 else 16
    lanes = walking_lanes(problem.lanes, models // 2)
    steps = min(longest, max(16 if lanes <= CPU_LANES else 64, models // (4 * lanes)))
    return lanes << (steps.bit_length() - 1)


def fit_family(
    problem: Problem,
    masks: np.ndarray,
    pairs: np.ndarray,
    effort: Effort,
    floor: np.ndarray | None = None,
    rough: bool = False,
) -> Fits:
    """`masks` are in the order of the walk, equally many for each response. `pairs` are nested.

    `floor` gives, for each size of model, the ℓ below which a fit does not matter. If `rough`, the
    caller is to polish those that do.
    """
    problem = effort.adapt(problem)
    responses = np.arange(len(problem.y)).repeat(len(masks) // len(problem.y))
    fits = fit_models(problem, masks, responses, walk=effort.walk, floor=floor, rough=rough)
    effort.seek_maxima(problem, fits, pairs, floor)
    return fits
