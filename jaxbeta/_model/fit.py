"""A fitted beta regression."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxbeta._arguments import check_alpha, generator_from, one_of, whole_number
from jaxbeta._criteria import CRITERIA
from jaxbeta._engine.links import find_links
from jaxbeta._engine.status import Status
from jaxbeta._errors import InputError, JaxbetaWarning
from jaxbeta._input.build import build_design
from jaxbeta._input.design import Encoded
from jaxbeta._model import covariance, describe, diagnostics, effects, nested, prediction, specification
from jaxbeta._model.chi_squared import ChiSquaredTest
from jaxbeta._model.estimate import Estimate, estimate
from jaxbeta._model.point import Point, training_rows
from jaxbeta._model.record import write_estimate
from jaxbeta._run.archive import write_archive
from jaxbeta._summary import Summary


class Fit:
    """A fitted beta regression, from `jaxbeta.fit` or as the `best` of a selection.

    If it has not `converged`, `params` and `llf` say where the climb stopped, standard errors and criteria
    are NaN, and predictions, diagnostics and tests are refused.
    """

    def __init__(self, estimate: Estimate, selected: bool = False) -> None:
        self._estimate, self._design, self._selected = estimate, estimate.design, selected

    def __repr__(self) -> str:
        outcome = f"llf = {self.llf:.4f}" if self.converged else self.status.label
        return f"<Fit {self.formula!r}, n = {self.nobs}, {outcome}>"

    # The model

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
    def link(self) -> str:
        return self._estimate.links.mean.name

    @property
    def dispersion_link(self) -> str:
        return self._estimate.links.dispersion.name

    @property
    def nobs(self) -> int | float:
        """The number of rows used, or the sum of their weights."""
        return self._design.nobs

    @property
    def status(self) -> Status:
        return self._estimate.status

    @property
    def converged(self) -> bool:
        return self._estimate.converged

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader should know: dropped rows, a squeezed response, trouble with the maximum."""
        return describe.notes_on(self._estimate)

    def summary(self, *, alpha: float = 0.05, cov: str = "expected") -> Summary:
        """The estimates and the fit, as text or as HTML. `cov` is a `kind` of `cov_params`."""
        return describe.summarise(self, alpha, cov, self._selected)

    def save(self, path: str | Path) -> None:
        """Store the fit, with its data, for `jaxbeta.load`."""
        meta, arrays = write_estimate(self._estimate, self._design)
        write_archive(Path(path), "result", meta | {"content": "fit", "selected": self._selected}, arrays)

    # How well it fits

    @property
    def llf(self) -> float:
        return self._estimate.llf

    @property
    def llnull(self) -> float:
        """ℓ with the two intercepts only, on the same rows and with the same offsets."""
        return float(self._estimate.measures.llnull[0])

    @property
    def criteria(self) -> pd.Series:
        return pd.Series({name: each._value(self._estimate.measures)[0] for name, each in CRITERIA.items()})

    @property
    def aic(self) -> float:
        return float(self.criteria["AIC"])

    @property
    def bic(self) -> float:
        return float(self.criteria["SIC"])

    @property
    def pseudo_r2(self) -> pd.Series:
        """`FC`, the squared correlation of g(y) with η, and `LR`, from the likelihood ratio to the null."""
        of = self._estimate.measures
        return pd.Series({"FC": 1 - of.u_link[0], "LR": -np.expm1(2 * (of.llnull - of.llf)[0] / of.nobs)})

    # The coefficients

    @property
    def params(self) -> pd.Series:
        return pd.Series(self._estimate.coefficients, self._labels, copy=True)

    @property
    def bse(self) -> pd.Series:
        """Standard errors from the expected information."""
        return self._errors("expected")

    @property
    def tvalues(self) -> pd.Series:
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, from the normal distribution."""
        return pd.Series(covariance.two_sided_pvalues(self.tvalues.to_numpy()), self._labels)

    def cov_params(self, kind: str = "expected") -> pd.DataFrame:
        """The covariance of `params`: the inverse "expected" or "observed" information, or a "sandwich"."""
        one_of("covariance", kind, covariance.COVARIANCES)
        values = covariance.user_covariance(self._point, kind) if self.converged else np.nan
        return pd.DataFrame(values, self._labels, self._labels)

    def conf_int(self, alpha: float = 0.05, *, kind: str = "expected") -> pd.DataFrame:
        """Wald intervals of level 1 − `alpha`, from that `kind` of `cov_params`."""
        margin = covariance.critical_value(alpha) * self._errors(kind)
        return pd.DataFrame({"lower": self.params - margin, "upper": self.params + margin})

    # Tests

    def lr_test(self, other: "Fit") -> ChiSquaredTest:
        """The likelihood-ratio test between this fit and another. Either may be the one that is nested."""
        small, large = self._by_size(other)
        return nested.lr_test(small._point, large._point, large.llf - small.llf)

    def wald_test(self, other: "Fit", *, cov: str = "expected") -> ChiSquaredTest:
        """The Wald test of the hypothesis of `lr_test`, from the larger model's `cov_params(cov)`."""
        small, large = self._by_size(other)
        return nested.wald_test(small._point, large._point, cov)

    def reset_test(self, *, powers: Sequence[int] = (2,), submodel: str = "mean") -> ChiSquaredTest:
        """Test for misspecification, by adding `powers` of the fitted η to the "mean" or to "both"."""
        return specification.reset_test(self._point, self.llf, powers, submodel)

    def dispersion_test(self) -> ChiSquaredTest:
        """The score test of constant dispersion against its terms or, if it has none, the mean's."""
        return specification.score_test(self._design, self._estimate.links)

    # Prediction

    @property
    def fittedvalues(self) -> pd.Series:
        return self.predict()

    def predict(
        self, new: Any = None, kind: str = "mean", *, q: float | Sequence[float] | None = None
    ) -> pd.Series | pd.DataFrame:
        """Predict for the rows of `new`, or for the fitted rows. A row that lacks a value gets NaN.

        `kind` is "mean" (μ), "dispersion" (σ), "precision" (φ), "variance", "linear" (η),
        "dispersion_linear" (ν) or "quantile". For quantiles, `q` is a probability (by default 0.5), or a
        list of them, which gives a DataFrame with a column for each.
        """
        if q is not None and kind != "quantile":
            raise InputError(f'q is for quantiles. Pass kind="quantile" with it, and not kind={kind!r}.')
        rows = self._rows(new)

        def column(probability: Any) -> np.ndarray:
            return prediction.predict_from(
                self._point.links, rows, self._point.coefficients, kind, q=probability
            )

        if (listed := np.array(q, object)).ndim:
            return pd.DataFrame({each: column(each) for each in listed.ravel()}, rows.index)
        return pd.Series(column(0.5 if q is None else q), rows.index, name=kind)

    def predict_interval(
        self, new: Any = None, *, alpha: float = 0.05, kind: str = "response", cov: str = "expected"
    ) -> pd.DataFrame:
        """Intervals of level 1 − `alpha` for a new "response", or for the "mean".

        The first holds the middle of the fitted distribution, and takes the coefficients as known. The
        second is a confidence interval, from `cov_params(cov)`.
        """
        one_of("kind of interval", kind, ("response", "mean"))
        one_of("covariance", cov, covariance.COVARIANCES)
        check_alpha(alpha)
        if kind == "response":
            return self.predict(new, "quantile", q=[alpha / 2, 1 - alpha / 2]).set_axis(
                ["lower", "upper"], axis=1
            )
        rows = self._rows(new)
        return pd.DataFrame(
            prediction.mean_interval(self._point, rows, alpha, cov).T, rows.index, ["lower", "upper"]
        )

    def simulate(self, new: Any = None, *, draws: int = 1, seed: Any = 0) -> pd.DataFrame:
        """Responses drawn from the model, with a column for each of the `draws`."""
        whole_number("draws", draws)
        rows = self._rows(new)
        return pd.DataFrame(
            prediction.draw_responses(self._point, rows, draws, generator_from(seed)).T, rows.index
        )

    def marginal_effects(self, *, alpha: float = 0.05, cov: str = "expected") -> pd.DataFrame:
        """Each variable's effect on the mean response, averaged over the rows, with delta-method errors.

        A number has a slope, through every term that uses it. A factor has a difference from its first level.
        """
        return effects.marginal_effects(self._point, alpha, cov)

    # Diagnostics

    def residuals(self, kind: str = "quantile") -> pd.Series:
        """The "quantile", "pearson", "deviance", "response" or "sweighted2" residuals."""
        return pd.Series(diagnostics.residuals(self._point, kind), self._design.index, name=kind)

    @property
    def leverage(self) -> pd.Series:
        """The diagonal of the mean submodel's hat matrix."""
        return pd.Series(diagnostics.leverage(self._point), self._design.index, name="leverage")

    @property
    def cooks_distance(self) -> pd.Series:
        """Roughly how far the mean's coefficients would move without each row."""
        return pd.Series(diagnostics.cooks_distance(self._point), self._design.index, name="cooks_distance")

    @cached_property
    def _point(self) -> Point:
        """The model at its maximum. All that needs one comes through here."""
        if not self.converged:
            raise InputError(f"This needs a converged fit. {describe.failure_message(self._estimate)}")
        return Point(self._design, self._estimate.links, self._estimate.coefficients)

    @property
    def _labels(self) -> pd.MultiIndex:
        sides = (("mean", self._design.mean), ("dispersion", self._design.dispersion))
        labels = [(name, column) for name, side in sides for column in side.columns]
        return pd.MultiIndex.from_tuples(labels, names=["submodel", "column"])

    def _errors(self, kind: str) -> pd.Series:
        return pd.Series(np.sqrt(np.diag(self.cov_params(kind))), self._labels)

    def _rows(self, new: Any) -> Encoded:
        return training_rows(self._design) if new is None else self._design.encode(new)

    def _by_size(self, other: "Fit") -> list["Fit"]:
        if not isinstance(other, Fit):
            raise InputError(
                f"The test compares two fits, so pass a result of jaxbeta.fit, not {type(other).__name__}."
            )
        return sorted((self, other), key=lambda each: len(each._estimate.coefficients))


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
    found = estimate(build_design(formula, data, weights=weights, boundary=boundary), links)
    if not found.converged:
        warnings.warn(describe.failure_message(found), JaxbetaWarning, stacklevel=2)
    return Fit(found)


def dispersion_test(
    formula: str,
    data: Any,
    link: str = "logit",
    dispersion_link: str = "logit",
    weights: Any = None,
    boundary: str = "error",
) -> ChiSquaredTest:
    """The score test of constant dispersion, against the terms after `|` or, without any, the mean's."""
    links = find_links(link, dispersion_link)
    return specification.score_test(build_design(formula, data, weights=weights, boundary=boundary), links)
