"""Every number by which the engine trades effort against certainty, with the reason for it.

`python -m bench ablations` switches each heuristic off in turn. Costs are as in `shapes.evaluation_cost`.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

# Two fits that end closer than this in ℓ have found the same maximum.
SAME_MAXIMUM = 1e-6
# An approximate fit's ℓ is within this of its maximum.
APPROXIMATE_ERROR = 0.1


class Tolerance(NamedTuple):
    """When Newton's method stops. These are data to a kernel."""

    decrement: Any  # below this, the fit has converged. With a decrement d, ℓ + d/2 is good to about d^1.5
    rounding: Any  # a step may lose this much of ℓ
    iterations: Any
    concentration: Any  # past this, a row is being fitted exactly, as far as the digits can tell


EXACT = Tolerance(1e-9, 1e-9, 200, 1e14)
# These two give up early, since an exact solve takes over.
APPROXIMATE = Tolerance(5e-3, 2e-3, 60, 1e7)
ALONG_PATH = Tolerance(0.3, 0.05, 20, 1e7)


@dataclass
class SolverSettings:
    # From this cost of exact fits on, approximate ones repay the compilation of their kernel.
    approximate_from: float = 0.5
    chunk_cost: float = 2.0  # of a chunk, for which a time limit and Ctrl-C have to wait
    path_length: int = 64  # shorter paths start afresh more often, and longer ones end less evenly
    # A tile's order, like a Gray code, turns back after so many models, and so repeats its moves.
    leg: int = 8
    reused_curvature: int = 7  # turns along a path for which the last factorisation may serve again
    float32_rows: int = 5000  # more would add up the errors of its short series past `APPROXIMATE_ERROR`
    float32_conditioning: float = 0.02  # the least that `Columns.conditioning` may be


@dataclass
class RestartSettings:
    """docs/maxima.md gives the rules in words."""

    starts: int = 4  # perturbed ones, in a restart
    probe_starts: int = 12  # for the largest models of a search, which lead the others to their maxima
    thorough_starts: int = 30  # for a winner, and for a model that is fitted alone
    low_leverage: float = 0.125  # with no row above this in the dispersion, a probe takes only `starts`
    largest_share: float = 1 / 28  # of the models count among the largest, once there is reason to look
    front: int = 5  # so many of the best under each criterion are always restarted
    margin: float = 8.0  # of ℓ: in a large search, a model further than this from mattering has one start
    rows_per_column: float = 4.5  # with fewer, local maxima are taken for granted
    bound_rows: tuple[float, float] = (15, 2.5)  # a maximum is trusted as a bound only if n ≥ 15 + 2.5k
    few_rows: int = 60  # up to here, a winner also starts from the maxima of the models inside it
    many_rows: int = 1000  # past this, and with no sign of a second maximum, only the winner is restarted
    most_rows: int = 20_000  # past this, one start is all that a model gets
    budget: float = 4.0  # that any search may spend on restarts, once it has reason to
    share: float = 0.3  # of its other cost, which a bound search may add to that


SOLVER, RESTARTS = SolverSettings(), RestartSettings()
