"""The candidate models of a replication that cannot share a problem with the others.

That is one with covariates of its own, or one in which y reaches 0 or 1.
"""

from dataclasses import dataclass, replace

import numpy as np

from jaxbeta._engine.families.boundary import CLASSES, family_of
from jaxbeta._engine.families.ends import ends_of
from jaxbeta._engine.families.links import Links
from jaxbeta._engine.prior import Prior
from jaxbeta._engine.problem import Problem
from jaxbeta._input.design import Design
from jaxbeta._model.point import problem_of
from jaxbeta._search.space import Space
from jaxbeta._study.process import Matrices


@dataclass(frozen=True, eq=False)
class AllSubsets:
    """Of the columns of X and Z."""

    links: Links
    matrices: Matrices  # unless a replication has its own
    boundary: str
    boundary_width: int  # the first so many columns of X are those of an inflated model's third submodel
    prior: Prior | None = None

    def candidates(self, y: np.ndarray, matrices: Matrices | None) -> tuple[Problem, Space]:
        X, Z = matrices or self.matrices
        ends = ends_of(y) if self.boundary in CLASSES else ()
        family = family_of(self.links, CLASSES[self.boundary](ends) if ends else None)
        widths = (X.shape[1], Z.shape[1], self.boundary_width)[
            : 2 + (bool(ends) and self.boundary == "inflated")
        ]
        side = np.repeat(range(len(widths)), np.subtract(widths, 1))
        # Each end has its own coefficients for the same terms.
        parts = [np.append(-1, np.flatnonzero(side == number)) for number in (0, 1, *[2] * len(ends))]
        nothing = np.zeros(len(side), bool)
        space = Space(
            np.concatenate(parts), side, np.diag(~nothing), nothing, ~nothing, widths, np.diag(nothing)
        )
        return Problem(family, y, (X, Z, *[X[:, : self.boundary_width]] * len(ends)), prior=self.prior), space


@dataclass(frozen=True, eq=False)
class OfDesign:
    """Those of the user's formula."""

    links: Links
    design: Design
    space: Space

    def candidates(self, y: np.ndarray, _: Matrices | None) -> tuple[Problem, Space]:
        return problem_of(replace(self.design, y=y), self.links), self.space
