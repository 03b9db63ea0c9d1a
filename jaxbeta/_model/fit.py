"""A fitted beta regression."""

import warnings
from typing import Any

import pandas as pd

from jaxbeta._criteria import CRITERIA
from jaxbeta._engine.links import find_links
from jaxbeta._engine.status import Status
from jaxbeta._errors import JaxbetaWarning
from jaxbeta._input.build import build_design
from jaxbeta._model.estimate import Estimate, estimate


class Fit:
    """A fitted beta regression, from `jaxbeta.fit` or as the `best` of a selection."""

    def __init__(self, estimate: Estimate) -> None:
        self._estimate, self._design = estimate, estimate.design

    @property
    def params(self) -> pd.Series:
        sides = (("mean", self._design.mean), ("dispersion", self._design.dispersion))
        labels = [(name, column) for name, side in sides for column in side.columns]
        index = pd.MultiIndex.from_tuples(labels, names=["submodel", "column"])
        return pd.Series(self._estimate.coefficients, index, copy=True)

    @property
    def llf(self) -> float:
        return self._estimate.llf

    @property
    def nobs(self) -> int | float:
        return self._design.nobs

    @property
    def status(self) -> Status:
        return self._estimate.status

    @property
    def converged(self) -> bool:
        return self.status == Status.CONVERGED

    @property
    def formula(self) -> str:
        return self._design.formula

    @property
    def mean_terms(self) -> tuple[str, ...]:
        return self._design.mean.terms

    @property
    def dispersion_terms(self) -> tuple[str, ...]:
        return self._design.dispersion.terms

    @property
    def criteria(self) -> pd.Series:
        return pd.Series({name: each._value(self._estimate.measures)[0] for name, each in CRITERIA.items()})


def fit(
    formula: str,
    data: Any,
    link: str = "logit",
    dispersion_link: str = "logit",
    weights: Any = None,
    boundary: str = "error",
) -> Fit:
    """Fit `y ~ mean terms | dispersion terms` by maximum likelihood."""
    links = find_links(link, dispersion_link)
    result = Fit(estimate(build_design(formula, data, weights=weights, boundary=boundary), links))
    if not result.converged:
        warnings.warn(
            f"The fit is {result.status.label}. {result.status.message}", JaxbetaWarning, stacklevel=2
        )
    return result
