"""A model at one value of its coefficients: all that inference and diagnostics read from the rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxbeta._engine.links import Links
from jaxbeta._engine.rowwise import Rowwise, rowwise
from jaxbeta._input.design import Design, Encoded
from jaxbeta._model.basis import Basis


def training_rows(design: Design) -> Encoded:
    mean, dispersion = design.mean, design.dispersion
    return Encoded(mean.matrix, dispersion.matrix, mean.offset, dispersion.offset, design.index)


def predictors(rows: Encoded, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """η and ν, (..., n), for coefficients (..., k) with the mean's first."""
    beta, gamma = np.split(coefficients, [rows.X.shape[1]], axis=-1)
    return beta @ rows.X.T + rows.mean_offset, gamma @ rows.Z.T + rows.dispersion_offset


@dataclass(frozen=True, eq=False)
class Point:
    design: Design
    links: Links
    coefficients: np.ndarray

    @cached_property
    def predictors(self) -> tuple[np.ndarray, np.ndarray]:
        return predictors(training_rows(self.design), self.coefficients)

    @cached_property
    def rows(self) -> Rowwise:
        return rowwise(self.links, *self.predictors, self.design.y)

    @cached_property
    def bases(self) -> tuple[Basis, Basis]:
        design = self.design
        return Basis(design.mean.matrix, design.weights), Basis(design.dispersion.matrix, design.weights)

    @cached_property
    def unit_weights(self) -> np.ndarray:
        """The weight of one independent observation in each row: 1 under counts, else the whole row's."""
        weights = self.design.weights
        return weights if self.design.weights_kind == "relative" else np.ones(len(weights))

    def places(self, submodel: str) -> slice:
        """Where the coefficients of the "mean" or of the "dispersion" stand."""
        r = len(self.design.mean.columns)
        return slice(r) if submodel == "mean" else slice(r, None)
