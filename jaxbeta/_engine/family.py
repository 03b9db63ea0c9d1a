"""Fit a family of related models, with as much defence against local maxima as its data call for."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxbeta._engine.devices import WALK_STEPS
from jaxbeta._engine.fits import Fits
from jaxbeta._engine.maxima import FEW_ROWS, TILTS, defend
from jaxbeta._engine.problem import Problem
from jaxbeta._engine.solver import fit_models, restart

_MANY_ROWS = 5000  # too many to probe for local maxima
# Work is counted as models × (rows + 200). This much of it can be restarted in about two seconds.
_RESTART_BUDGET = 1_500_000
_WORTH_WALKING = 2**21
_SPARSEST_SCOUTS = 128
_IRRATIONALS = (0x9E3779B97F4A7C15, 0x6A09E667F3BCC909)  # the golden ratio and √2, as 64-bit fractions


@dataclass(frozen=True)
class Effort:
    walk: bool  # the fast pass will repay its compilation
    scout_every: int  # one model in this many is restarted from several points; 0 for none


def spread_over(size: int, count: int, stream: int = 0) -> list[int]:
    """`count` numbers below `size` that follow no pattern of bits."""
    return [((step + 1) * _IRRATIONALS[stream] % 2**64 * size) >> 64 for step in range(count)]


def is_rugged(problem: Problem, fits: Fits) -> bool:
    """Whether other starts take any of these models to another maximum."""
    if len(problem.weights) > _MANY_ROWS:
        return False
    restart(problem, fits, np.flatnonzero(fits.converged), TILTS)
    return bool((fits.rugged | fits.escaped)[fits.converged].any())


def plan_effort(problem: Problem, models: int, sample: Callable[[int], np.ndarray]) -> Effort:
    """`sample(count)` gives masks from all over the family, to probe with."""
    rows = len(problem.weights)
    work, probes = models * (rows + 200), min(models, max(8, min(64, 20_000 // rows)))
    rugged = rows <= FEW_ROWS or (
        rows <= _MANY_ROWS and is_rugged(problem, fit_models(problem, sample(probes)))
    )
    scout_every = min(_SPARSEST_SCOUTS, -(-work // _RESTART_BUDGET)) if rugged else 0
    return Effort(models > 256 and work > _WORTH_WALKING, scout_every)


def chunk_size(problem: Problem, models: int, effort: Effort) -> int:
    """A power of two that fills the device, ends within seconds, and leaves chunks for other workers."""
    rows = len(problem.weights)
    if not effort.walk:
        return 256 if rows <= _MANY_ROWS else 32
    longest = WALK_STEPS if rows <= 2000 else 64 if rows <= 50_000 else 16
    steps = min(longest, max(16, models // (4 * problem.lanes)))
    return problem.lanes << (steps.bit_length() - 1)


def fit_family(
    problem: Problem,
    masks: np.ndarray,
    pairs: np.ndarray,
    effort: Effort,
    responses: np.ndarray | None = None,
) -> Fits:
    """`masks` come in the order of the walk, and `pairs` says which are nested."""
    fits = fit_models(problem, masks, responses, walk=effort.walk)
    scouts = np.empty(0, int)
    if effort.scout_every:
        place = np.arange(len(masks), dtype=np.uint64) * np.uint64(_IRRATIONALS[0])
        scouts = np.flatnonzero(place <= (2**64 - 1) // effort.scout_every)
    defend(problem, fits, pairs, scouts)
    return fits
