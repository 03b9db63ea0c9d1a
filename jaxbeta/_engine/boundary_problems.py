"""The data of a batch of fits whose response reaches 0 or 1."""

from functools import cached_property

import numpy as np

from jaxbeta._engine.boundary_families import CHANCES, MARKS, BetaWithEnds, Chances, Multinomial
from jaxbeta._engine.columns import Columns, in_blocks
from jaxbeta._engine.density import Response
from jaxbeta._engine.families.ends import ENDS, ends_of
from jaxbeta._engine.families.links import Links
from jaxbeta._engine.family import Beta
from jaxbeta._engine.layout import Layout
from jaxbeta._engine.problem import Problem


class _WithEnds(Problem):
    """It has one response, since another would have other interior rows.

    `y` holds a stand-in inside (0, 1) at the ends, which only starting values see.
    """

    chances: Chances
    _marks: np.ndarray  # (n,): 0 in an interior row

    def with_response(self, y: np.ndarray) -> Problem:
        raise NotImplementedError("Each response that reaches 0 or 1 needs a problem of its own.")

    def _response(self, y: np.ndarray, layout: Layout) -> Response:
        marks = in_blocks(self._marks[None], layout)[:, 0]
        return super()._response(y, layout)._replace(y=np.where(marks == 0, y, marks))

    def _shares(self) -> np.ndarray:
        return np.array([self.weights @ (self._marks == MARKS[end]) for end in self.chances.ends]) / self.nobs

    def _log_odds_start(self) -> np.ndarray:
        """Each end's own share of the rows, in every row."""
        side, offset, shares = self.sides[-1], self.offsets[-1], self._shares()
        start = np.zeros((len(shares), side.width))
        start[:, 0] = np.log(shares / (1 - shares.sum())) - offset @ self.weights / self.nobs
        return start.ravel()


class BoundaryProblem(_WithEnds):
    """The "inflated" or the "ordered" model. After X's and Z's columns come W's, once for each end.

    The ordered model's W is a column of ones, whose coefficients are the cutpoints.
    """

    def __init__(
        self,
        kind: str,
        y: np.ndarray,
        matrices: tuple[np.ndarray, np.ndarray, np.ndarray],
        links: Links,
        weights: np.ndarray,
        offsets: tuple[np.ndarray, np.ndarray, np.ndarray],
    ) -> None:
        self.links, self.kind = links, kind
        self._set_weights(weights)
        self._inside = (y > 0) & (y < 1)  # whatever the weights, so that resampled data keep their shape
        y = y[self._source]
        X, Z, W, *offset_of = (each[self._source] for each in (*matrices, *offsets))
        self.chances = CHANCES[kind](ends_of(y))
        self.family = BetaWithEnds(Beta(links), self.chances)
        self._marks = np.select([y == 0, y == 1], [MARKS[end] for end in ENDS])
        inside = self._inside & (weights > 0)
        self._matrices = X, Z
        interior_weights, count = weights * inside, len(self.chances.ends)
        self.interior_rows, self.most_columns = int(inside.sum()), float(interior_weights.sum())
        # Only in the ordered model do the rows at the ends inform the mean.
        mean = Columns(X, weights if kind == "ordered" else interior_weights, 0)
        sides = (mean, Columns(Z, interior_weights, 0), *[Columns(W, weights, 0)] * count)
        self._set_sides(sides, (*offset_of[:2], *offset_of[2:] * count))
        low, high = np.quantile(y[inside], [0.25, 0.75])
        self._set_response(np.select([y == 0, y == 1], [low, high], y))

    @cached_property
    def start_of_ends(self) -> np.ndarray:
        if self.kind == "inflated":
            return self._log_odds_start()
        shares, eta = self._shares(), self.links.mean.apply(self.moments_of_y[0])
        signs = np.where(np.array(self.chances.ends) == "zero", 1, -1)
        return eta + signs * np.log(shares / (1 - shares))

    @cached_property
    def parts(self) -> tuple[Problem, ...]:
        if self.kind != "inflated":
            return ()
        arrays = (self.y[0], *self._matrices, self.weights, *self.offsets[:2])
        y, X, Z, weights, mean_offset, dispersion_offset = (each[self._inside] for each in arrays)
        return Problem(y, X, Z, self.links, weights, mean_offset, dispersion_offset), ChanceProblem(self)


class ChanceProblem(_WithEnds):
    """The multinomial logit of an inflated model, alone. All its columns count as the mean's."""

    has_beta = False

    def __init__(self, whole: BoundaryProblem) -> None:
        self.links, self._marks = whole.links, whole._marks
        self.family = self.chances = Multinomial(whole.chances.ends)
        self._set_weights(whole.weights)
        self.sides, self.offsets, self.widths = whole.sides[2:], whole.offsets[2:], whole.widths[2:]
        self.p = self.width = sum(self.widths)
        self._set_response(whole.y)

    @cached_property
    def start_of_ends(self) -> np.ndarray:
        return self._log_odds_start()
