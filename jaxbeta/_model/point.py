"""A model at one value of its coefficients: all that inference and diagnostics read from the rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxbeta._engine.families.base import Family, Predictors
from jaxbeta._engine.families.boundary import family_of
from jaxbeta._engine.families.distribution import BetaDistribution
from jaxbeta._engine.families.links import Links
from jaxbeta._engine.families.rowwise import Rowwise, rowwise
from jaxbeta._engine.problem import Problem
from jaxbeta._input.design import Design, Encoded
from jaxbeta._model.basis import Basis
from jaxbeta._model.diagnostics.separation import Separation, find_separation


def training_rows(design: Design) -> Encoded:
    mean, dispersion = design.mean, design.dispersion
    at_ends = tuple((part.submodel.matrix, part.submodel.offset) for part in design.parts[2:])
    return Encoded(
        mean.matrix, dispersion.matrix, mean.offset, dispersion.offset, design.index, design.classes, at_ends
    )


def problem_of(design: Design, links: Links, least_width: int = 0) -> Problem:
    matrices, offsets = zip(*training_rows(design).parts, strict=True)
    family = family_of(links, design.classes)
    return Problem(family, design.y, matrices, design.weights, offsets, (), least_width, design.prior)


def predictors(rows: Encoded, coefficients: np.ndarray) -> tuple[np.ndarray, ...]:
    """η, ν and that of each end, (..., n), for coefficients (..., k) in that order."""
    parts = np.split(coefficients, np.cumsum([matrix.shape[1] for matrix, _ in rows.parts])[:-1], axis=-1)
    return tuple(own @ matrix.T + offset for own, (matrix, offset) in zip(parts, rows.parts, strict=True))


@dataclass(frozen=True, eq=False)
class Point:
    design: Design
    links: Links
    coefficients: np.ndarray

    @property
    def family(self) -> Family:
        return family_of(self.links, self.design.classes)

    @property
    def beta(self) -> BetaDistribution:
        """That of the responses between 0 and 1."""
        return BetaDistribution(*self.rows[:3])

    @cached_property
    def predictors(self) -> tuple[np.ndarray, ...]:
        return predictors(training_rows(self.design), self.coefficients)

    @cached_property
    def rows(self) -> Rowwise:
        return self.rows_at(self.predictors)

    def rows_at(self, predictors: Predictors, rows: np.ndarray | slice = slice(None)) -> Rowwise:
        """The same responses, or those of some `rows`, under other predictors."""
        return rowwise(self.family, predictors, self.design.y[rows])

    @cached_property
    def precisions(self) -> np.ndarray:
        """(k,): of the prior on each of the user's coefficients. 0 where it is flat, or there is none."""
        if self.design.prior is None:
            return np.zeros(len(self.coefficients))
        problem = problem_of(self.design, self.links)
        return problem.precisions / problem.to_user_scale(np.eye(problem.width)).diagonal() ** 2

    @cached_property
    def bases(self) -> tuple[Basis, ...]:
        """One for each predictor, orthonormal on the rows that inform it."""
        design = self.design
        return tuple(
            Basis(
                part.submodel.matrix,
                design.weights * design.informing(part.role),
                self.precisions[part.places],
            )
            for part in design.parts
        )

    @cached_property
    def separation(self) -> Separation:
        return find_separation(self.design, self.bases, self.predictors)

    @property
    def without_estimate(self) -> np.ndarray:
        """(k,): the coefficients that separation has left where the fit stopped."""
        found = []
        for part, basis in zip(self.design.parts, self.bases, strict=True):
            own = Separation(self.separation.directions[part.places])
            found.append(own.affects(basis.to_user))
        return np.concatenate(found)

    @cached_property
    def unit_weights(self) -> np.ndarray:
        """The weight of one independent observation in each row: 1 under counts, else the whole row's."""
        weights = self.design.weights
        return weights if self.design.weights_kind == "relative" else np.ones(len(weights))
