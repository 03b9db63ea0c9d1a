"""Each row's log density under the fit without it: by one Newton step or, in doubt, by a refit."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from jaxbeta._engine.rowwise import rowwise
from jaxbeta._model.covariance import invert, spread_to_rows, sum_over_rows
from jaxbeta._model.point import Point
from jaxbeta._model.refits import Refit, left_out_weights, refit_without

_ALL_EXACT_UP_TO = 1000  # rows
_DOUBTFUL = 0.02
_OWN_COEFFICIENT = 1e-9  # from a leverage of 1


@dataclass(eq=False)
class LeaveOneOut:
    """What is known so far for a model at its maximum. No row is refitted twice."""

    point: Point
    refits: dict[int, Refit] = field(default_factory=dict)

    @cached_property
    def alone_in(self) -> np.ndarray:
        """(2, n): whether a row has a coefficient to itself, in the mean and in the dispersion."""
        leverages = np.array([(basis.values**2).sum(1) for basis in self.point.bases])
        return leverages * left_out_weights(self.point) > 1 - _OWN_COEFFICIENT

    @cached_property
    def alone(self) -> np.ndarray:
        """The rows that cannot be left out, since nothing else would estimate their coefficient."""
        return self.alone_in[0] | self.alone_in[1]

    @property
    def doubt(self) -> np.ndarray:
        """The larger of a row's leverage and its loss by one step. That step's error is of their square."""
        return self._one_step[1]

    def refit(self, rows: np.ndarray) -> None:
        new = np.array([row for row in rows if row not in self.refits and not self.alone[row]], int)
        self.refits |= {refit.row: refit for refit in refit_without(self.point, new)}

    def estimates(self) -> np.ndarray:
        """Exact where a row has been refitted. NaN where it is alone, or its refit has no maximum."""
        densities = np.where(self.alone, np.nan, self._one_step[0])
        densities[list(self.refits)] = [refit.log_density for refit in self.refits.values()]
        return densities

    def log_densities(self) -> np.ndarray:
        is_small = len(self.doubt) <= _ALL_EXACT_UP_TO
        self.refit(np.flatnonzero(is_small | (self.doubt > _DOUBTFUL)))
        return self.estimates()

    @cached_property
    def _one_step(self) -> tuple[np.ndarray, np.ndarray]:
        """The log densities, and the doubts.

        With H the covariance of a row's (η, ν), W its observed information and s its score, leaving it out
        moves (η, ν) by −(I − HW)⁻¹Hs.
        """
        point, rows, out = self.point, self.point.rows, left_out_weights(self.point)
        with np.errstate(all="ignore"):  # what is not finite is doubtful
            H = (
                spread_to_rows(point, invert(sum_over_rows(point, rows.observed * point.design.weights)))
                * out
            )
            (a, b), (c, d) = np.eye(2)[..., None] - np.einsum(
                "ijn,jkn->ikn", _square(H), _square(rows.observed)
            )
            pull = np.einsum("ijn,jn->in", _square(H), rows.score)
            move = np.array([d * pull[0] - b * pull[1], a * pull[1] - c * pull[0]]) / (a * d - b * c)
            densities = rowwise(
                point.links, point.predictors[0] - move[0], point.predictors[1] - move[1], point.design.y
            ).llf
            leverage = np.maximum(np.abs(2 - a - d), np.array([1, 2, 1]) @ (H * rows.expected))
            doubt = np.maximum(leverage, np.abs(rows.llf - densities))
        return densities, np.where(self.alone, 0, np.nan_to_num(doubt, nan=np.inf))


def _square(entries: np.ndarray) -> np.ndarray:
    """From ηη, ην, νν to (2, 2, n)."""
    return entries[[[0, 1], [1, 2]]]
