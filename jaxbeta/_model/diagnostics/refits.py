"""Refit a model without each of some rows, by Newton's method from its maximum, as one batch.

The steps are taken in NumPy over `rowwise`, so that no new shape of problem has to be compiled.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxbeta._engine.boundary_families import STILL_FALLING
from jaxbeta._engine.rowwise import Rowwise, log_chances
from jaxbeta._model.ends import of_own_class
from jaxbeta._model.inference.covariance import is_definite, sum_over_rows
from jaxbeta._model.point import Point

_CONVERGED_DECREMENT = 1e-9
_RUNAWAY = math.log(1e14)  # of the smaller shape parameter: the row is being fitted exactly
_SHORTEST_STEP = 2.0**-30
_MAX_ITERATIONS = 200
_BLENDS = (1, 0.9, 0.6, 0)  # the share of the observed information, the rest being the expected
_CELLS = 2**18  # refits × rows at a time


class Refit(NamedTuple):
    """The fit without `row`, or where its climb stopped."""

    row: int
    converged: bool
    log_density: float  # of the row left out; NaN if not converged
    shift: np.ndarray  # from the full fit's coefficients, in the orthonormal bases


def left_out_weights(point: Point) -> np.ndarray:
    """How much of each row's weight is left out: one observation, or all of a row that is less than one."""
    return np.minimum(point.design.weights, point.unit_weights)


def shifted_predictors(point: Point, shifts: np.ndarray) -> list[np.ndarray]:
    parts = zip(point.predictors, point.design.parts, point.bases, strict=True)
    return [predictor + shifts[..., part.places] @ basis.values.T for predictor, part, basis in parts]


def refit_without(point: Point, rows: np.ndarray) -> list[Refit]:
    size = max(1, _CELLS // len(point.design.y))
    return [
        refit for first in range(0, len(rows), size) for refit in _climb(point, rows[first : first + size])
    ]


def _climb(point: Point, rows: np.ndarray) -> list[Refit]:
    design, count = point.design, len(rows)
    weights = np.tile(design.weights, (count, 1))
    weights[np.arange(count), rows] -= left_out_weights(point)[rows]
    shifts, steps = np.zeros((2, count, len(point.coefficients)))
    heights, lengths = np.full(count, -np.inf), np.ones(count)
    converged, active = np.zeros(count, bool), np.arange(count)
    runaway = max(_RUNAWAY, _log_sharpness(point, point.rows).max() + 2)
    for _ in range(_MAX_ITERATIONS):
        # 1. Try each step. A row that is out may overflow, and must not spoil the sums.
        trials, own = shifts[active] + lengths[active, None] * steps[active], weights[active]
        moved = zip(shifted_predictors(point, trials), point.predictors, strict=True)
        at = point.rows_at([np.where(own > 0, new, old) for new, old in moved])
        with np.errstate(invalid="ignore", over="ignore"):
            llf = (at.llf * own).sum(1)
            scores = np.hstack(
                [(by * own) @ basis.values for by, basis in zip(at.score, point.bases, strict=True)]
            )
        accepted = np.isfinite(llf) & (llf >= heights[active] - 1e-9 - 1e-13 * np.abs(heights[active]))
        shifts[active[accepted]], heights[active[accepted]] = trials[accepted], llf[accepted]
        lengths[active[~accepted]] /= 2
        # 2. Find the next, damped so that it moves the average row by a standard deviation at most.
        for place, lane in zip(np.flatnonzero(accepted), active[accepted], strict=True):
            observed, expected = at.observed[:, place] * own[place], at.expected[:, place] * own[place]
            steps[lane], blend = _newton_step(point, observed, expected, scores[place])
            decrement = steps[lane] @ scores[place]
            converged[lane] = blend == 1 and decrement < _CONVERGED_DECREMENT
            lengths[lane] = math.sqrt(design.nobs / max(decrement, design.nobs)) if decrement >= 0 else 0
        # 3. Drop those that have finished.
        ran_away = accepted & (_log_sharpness(point, at).max(1) > runaway)
        active = active[~converged[active] & ~ran_away & (lengths[active] >= _SHORTEST_STEP)]
        if not len(active):
            break
    shifts[converged] += steps[converged]
    before, after = (
        [each[np.arange(count), rows] for each in shifted_predictors(point, at)]
        for at in (shifts - steps, shifts)
    )
    densities = point.rows_at(after, rows).llf
    if (chances := design.chances) is not None:
        # Without the row, its class may be separated from the others.
        fall = log_chances(chances, before).value - log_chances(chances, after).value
        densities[of_own_class(chances, design.y[rows], fall) > STILL_FALLING] = -np.inf
    # A density that cannot be evaluated has underflowed.
    densities = np.where(converged, np.where(np.isnan(densities), -np.inf, densities), np.nan)
    return [
        Refit(*each)
        for each in zip(rows.tolist(), converged.tolist(), densities.tolist(), shifts, strict=True)
    ]


def _newton_step(
    point: Point, observed: np.ndarray, expected: np.ndarray, score: np.ndarray
) -> tuple[np.ndarray, float]:
    """The step by the first blend of the informations that is positive definite, and that blend."""
    for blend in _BLENDS:
        with np.errstate(invalid="ignore", over="ignore"):
            information = sum_over_rows(point, blend * observed + (1 - blend) * expected)
        if is_definite(information):
            root = np.sqrt(np.diag(information))
            return np.linalg.solve(information / np.outer(root, root), score / root) / root, blend
    return score * np.nan, 0


def _log_sharpness(point: Point, rows: Rowwise) -> np.ndarray:
    return np.where(point.design.interior, np.minimum(rows.log_mu, rows.log_rest) + rows.log_phi, -np.inf)
