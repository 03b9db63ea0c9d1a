"""Each row's log density under the fit without it: by one Newton step or, in doubt, by a refit."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxbeta._engine.fits import Fits
from jaxbeta._engine.leave_one_out import one_step, refit_without
from jaxbeta._engine.optimize.launch import Folding
from jaxbeta._engine.problem import Problem
from jaxbeta._model.point import Point, problem_of

_ALL_EXACT_UP_TO = 1000  # rows
_DOUBTFUL = 0.02
_OWN_COEFFICIENT = 1e-10


class Refit(NamedTuple):
    """The fit without `row`, or where it stopped."""

    row: int
    converged: bool
    log_density: float  # of the row left out; NaN if not converged
    coefficients: np.ndarray


@dataclass(eq=False)
class LeaveOneOut:
    """What is known so far for a model at its maximum. No row is refitted twice."""

    point: Point
    least_width: int = 0  # as in `Problem`
    refits: dict[int, Refit] = field(default_factory=dict)

    @cached_property
    def _left_out(self) -> np.ndarray:
        """Of each row's weight: one observation, or all of a row that is less than one."""
        return np.minimum(self.point.design.weights, self.point.unit_weights)

    @cached_property
    def _fitted(self) -> tuple[Problem, Fits]:
        """The model as the engine takes it, on orthonormal columns unless a prior ties it to its own."""
        point, design = self.point, self.point.design
        fit = Fits.pending(np.ones((1, len(point.coefficients)), bool), np.zeros(1, int))
        if design.prior is not None:
            problem = problem_of(design, point.links, self.least_width)
            return problem, replace(fit, params=problem.from_user_scale(point.coefficients[None]))
        offsets = [part.submodel.offset for part in design.parts]
        matrices = [basis.values for basis in point.bases]
        problem = Problem(
            point.family, design.y, matrices, design.weights, offsets, least_width=self.least_width
        )
        return problem, replace(fit, params=problem.coefficients_of(point.predictors)[None])

    @cached_property
    def alone_in(self) -> np.ndarray:
        """(predictors, n): whether a row has a coefficient to itself in each."""
        design, found = self.point.design, []
        if design.prior is not None:  # it stands in for the row
            return np.zeros((len(design.parts), len(design.y)), bool)
        for part, basis in zip(design.parts, self.point.bases, strict=True):
            informing = design.informing(part.role)
            out = self._left_out * informing
            alone = (basis.values**2).sum(1) * out > 1 - 1e-6
            # A far outlier's leverage rounds to 1 too, but its column of the hat matrix is not quite zero.
            for row in np.flatnonzero(alone):
                others = np.delete(basis.values @ basis.values[row] * informing, row) * out[row]
                alone[row] = np.abs(others).max() < _OWN_COEFFICIENT
            found.append(alone)
        return np.array(found)

    @cached_property
    def alone(self) -> np.ndarray:
        """The rows that cannot be left out, since nothing else would estimate their coefficient."""
        return np.asarray(self.alone_in.any(0))

    @property
    def doubt(self) -> np.ndarray:
        """The larger of a row's leverage and its loss by one step. That step's error is of their square."""
        return self._one_step[1]

    def estimates(self, exact: np.ndarray) -> np.ndarray:
        """By refits for the rows `exact`. NaN where a row is alone, or its refit has no maximum."""
        exact = exact[~self.alone[exact]]
        if len(new := np.setdiff1d(exact, list(self.refits))):
            self._refit(new)
        densities = np.where(self.alone, np.nan, self._one_step[0])
        densities[exact] = [self.refits[row].log_density for row in exact]
        return densities

    def log_densities(self) -> np.ndarray:
        is_small = len(self.doubt) <= _ALL_EXACT_UP_TO
        return self.estimates(np.flatnonzero(is_small | (self.doubt > _DOUBTFUL)))

    def _refit(self, rows: np.ndarray) -> None:
        (problem, fit), bases = self._fitted, self.point.bases
        folding = Folding(np.arange(problem.n_rows), self._left_out, rows)
        refits, held_out = refit_without(problem, fit[0 * rows], folding)
        coefficients = problem.to_user_scale(refits.params)
        if problem.prior is None:
            parts = zip(problem.by_side(coefficients), bases, strict=True)
            coefficients = np.hstack([own @ basis.to_user.T for own, basis in parts])
        densities = held_out / problem.weights[rows]
        for row, *found in zip(rows.tolist(), refits.converged, densities, coefficients, strict=True):
            self.refits[row] = Refit(row, *found)

    @cached_property
    def _one_step(self) -> tuple[np.ndarray, np.ndarray]:
        """The log densities, and the doubts."""
        fitted, densities, leverage = (each[0] for each in one_step(*self._fitted, self._left_out))
        doubt = np.maximum(leverage, np.abs(fitted - densities))
        return densities, np.where(self.alone, 0, np.nan_to_num(doubt, nan=np.inf))
