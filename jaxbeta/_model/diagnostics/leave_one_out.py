"""Each row's log density under the fit without it: by one Newton step or, in doubt, by a refit."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from jaxbeta._engine.expansion import eliminate
from jaxbeta._engine.family import predictor_pairs
from jaxbeta._model.diagnostics.refits import Refit, left_out_weights, refit_without
from jaxbeta._model.inference.covariance import invert, spread_to_rows, sum_over_rows
from jaxbeta._model.point import Point

_ALL_EXACT_UP_TO = 1000  # rows
_DOUBTFUL = 0.02
_OWN_COEFFICIENT = 1e-10


@dataclass(eq=False)
class LeaveOneOut:
    """What is known so far for a model at its maximum. No row is refitted twice."""

    point: Point
    refits: dict[int, Refit] = field(default_factory=dict)

    @cached_property
    def alone_in(self) -> np.ndarray:
        """(predictors, n): whether a row has a coefficient to itself in each."""
        design, found = self.point.design, []
        for part, basis in zip(design.parts, self.point.bases, strict=True):
            informing = design.informing(part.role)
            out = left_out_weights(self.point) * informing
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
        new = np.array([row for row in exact if row not in self.refits], int)
        self.refits |= {refit.row: refit for refit in refit_without(self.point, new)}
        densities = np.where(self.alone, np.nan, self._one_step[0])
        densities[exact] = [self.refits[row].log_density for row in exact]
        return densities

    def log_densities(self) -> np.ndarray:
        is_small = len(self.doubt) <= _ALL_EXACT_UP_TO
        return self.estimates(np.flatnonzero(is_small | (self.doubt > _DOUBTFUL)))

    @cached_property
    def _one_step(self) -> tuple[np.ndarray, np.ndarray]:
        """The log densities, and the doubts.

        With H the covariance of a row's predictors, W its observed information and s its score, leaving it
        out moves them by −(I − HW)⁻¹Hs.
        """
        point, rows = self.point, self.point.rows
        with np.errstate(all="ignore"):  # what is not finite is doubtful
            inverse = invert(sum_over_rows(point, rows.observed * point.design.weights))
            H = _square(spread_to_rows(point, inverse) * left_out_weights(point))
            HW, pull = (
                np.einsum("ijn,jkn->ikn", H, _square(rows.observed)),
                np.einsum("ijn,jn->in", H, rows.score),
            )
            system = np.concatenate([np.eye(len(H))[..., None] - HW, pull[:, None]], axis=1)
            densities = point.rows_at(list(point.predictors - eliminate(system))).llf
            leverage = np.maximum(np.abs(np.trace(HW)), (H * _square(rows.expected)).sum((0, 1)))
            doubt = np.maximum(leverage, np.abs(rows.llf - densities))
        return densities, np.where(self.alone, 0, np.nan_to_num(doubt, nan=np.inf))


def _square(entries: np.ndarray) -> np.ndarray:
    """From ηη, ην, νν and so on to (predictors, predictors, n)."""
    count = int(np.sqrt(2 * len(entries)))
    pairs = predictor_pairs(count)
    return entries[[[pairs.index((min(a, b), max(a, b))) for a in range(count)] for b in range(count)]]
