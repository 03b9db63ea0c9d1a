"""A fitted beta regression."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxbeta
from jaxbeta._arguments import check_alpha, generator_from, one_of, whole_number
from jaxbeta._engine.families.links import find_links
from jaxbeta._engine.prior import Prior, check_prior
from jaxbeta._engine.status import Status
from jaxbeta._errors import InputError, warn
from jaxbeta._input.build import build_design
from jaxbeta._input.design import Encoded
from jaxbeta._input.new_response import new_response
from jaxbeta._input.table import name_rows
from jaxbeta._model import describe, prediction
from jaxbeta._model.diagnostics import residuals
from jaxbeta._model.diagnostics.fragility import note_on_lone_rows
from jaxbeta._model.effects import marginal
from jaxbeta._model.estimate import Estimate, estimate
from jaxbeta._model.extrapolation import KINDS_OF_PRECISION, cap_precision, encode_for_prediction
from jaxbeta._model.inference import covariance, nested, specification
from jaxbeta._model.inference.bias import BIASES, adjust
from jaxbeta._model.inference.chi_squared import ChiSquaredTest
from jaxbeta._model.point import Point, training_rows
from jaxbeta._model.record import write_estimate
from jaxbeta._model.scales import quantities_of_ends
from jaxbeta._run.archive import write_archive
from jaxbeta._run.progress import compile_notices
from jaxbeta._summary import Summary


class Fit:
    """A fitted beta regression, from `jaxbeta.fit` or as the `best` of a selection.

    If it has not `converged`, `params` and `llf` say where the fit stopped, standard errors and criteria
    are NaN, and predictions, diagnostics and tests are refused.

    Wherever `cov` is taken, it is the inverse "expected" or "observed" information, a "sandwich", or a
    sandwich by "cluster", for which `groups` gives each row's cluster. `bread` is the information on the
    outside of a sandwich: "expected" is R's.
    """

    def __init__(self, estimate: Estimate, selected: bool = False) -> None:
        self._estimate, self._design, self._selected = estimate, estimate.design, selected

    def __repr__(self) -> str:
        outcome = f"llf = {self.llf:.4f}" if self.converged else self.status.label
        return f"<Fit {self.formula!r}, n = {self.nobs}, {outcome}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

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
    def boundary_terms(self) -> tuple[str, ...]:
        """Those of an inflated model's probabilities of 0 and 1. No other model has any."""
        return self._design.boundary.terms if self._design.boundary else ()

    @property
    def family(self) -> str:
        """ "beta" or, if the response reaches 0 or 1 and is modelled there, "inflated" or "ordered"."""
        return self._design.family

    @property
    def link(self) -> str:
        return self._estimate.links.mean.name

    @property
    def dispersion_link(self) -> str:
        return self._estimate.links.dispersion.name

    @property
    def bias(self) -> str | None:
        """How the estimates were adjusted: "correct", "reduce", or None for maximum likelihood."""
        return self._estimate.adjustment.bias if self._estimate.adjustment else None

    @property
    def prior(self) -> Prior | None:
        """Under one, `params` are the posterior mode, and `bse` the posterior's standard deviations there."""
        return self._design.prior

    @property
    def weights_kind(self) -> str:
        return self._design.weights_kind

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
    def separated(self) -> bool:
        """Whether terms rule out 0, 1 or the interior for some rows, so that `llf` is a supremum."""
        return self.converged and self.family != "beta" and bool(self._estimate.maximum.separation.note)

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader should know: dropped rows, a squeezed response, trouble with the maximum."""
        return describe.notes_on(self._estimate)

    def summary(
        self, *, alpha: float = 0.05, cov: str = "expected", groups: Any = None, bread: str = "observed"
    ) -> Summary:
        """The estimates and the fit, as text or as HTML."""
        estimator = covariance.read_estimator(self._design, cov, groups, bread)
        return describe.summarise(self._estimate, alpha, estimator, self._selected)

    def report(self, path: str | Path, **errors: Any) -> None:
        """`jaxbeta.report` of this fit: one HTML page with the finding, effects, tests and plots."""
        jaxbeta.report(self, path, **errors)

    def save(self, path: str | Path) -> None:
        """Store the fit, with its data, for `jaxbeta.load`."""
        meta, arrays = write_estimate(self._estimate, self._design)
        write_archive(Path(path), "result", meta | {"content": "fit", "selected": self._selected}, arrays)

    # How well it fits

    @property
    def llf(self) -> float:
        """ℓ at `params`. With `bias` that is below the maximum, which the criteria still use."""
        return (self._estimate.adjustment or self._estimate).llf

    @property
    def log_evidence(self) -> float:
        """The log marginal likelihood, by Laplace's approximation. NaN without a `prior`."""
        return self._estimate.log_evidence

    @property
    def llnull(self) -> float:
        """ℓ with intercepts and cutpoints only, on the same rows and with the same offsets."""
        return float(self._estimate.measures.llnull[0])

    @property
    def criteria(self) -> pd.Series:
        """All 18 or, where y reaches 0 or 1, the 12 that need only ℓ and the counts."""
        return pd.Series(self._estimate.criteria)

    @property
    def aic(self) -> float:
        return float(self.criteria["AIC"])

    @property
    def bic(self) -> float:
        return float(self.criteria["SIC"])

    @property
    def pseudo_r2(self) -> pd.Series:
        """`FC`, the squared correlation of g(y) with η, and `LR`, from the likelihood ratio to the null."""
        return pd.Series(self._estimate.pseudo_r2)

    def loo(self) -> pd.Series:
        """Each row's log density under the fit without it, or without one of the observations that it counts.

        Above 1,000 rows, those with little influence get one Newton step and not a whole refit. A row that
        cannot be left out is NaN, with a warning.
        """
        if self.bias:
            raise InputError("loo() refits by maximum likelihood. Call it on the same model without bias.")
        left_out = self._estimate.leave_one_out
        densities = left_out.log_densities()
        causes = [note_on_lone_rows(left_out)] * bool(left_out.alone.any())
        if (failed := np.isnan(densities) & ~left_out.alone).any():
            causes.append(f"The fit finds no maximum without {name_rows(self._design.index, failed)}.")
        if causes:
            message = " ".join([*causes, "loo() is NaN there, and a sum that skips NaN flatters the model."])
            warn(message)
        return pd.Series(densities, self._design.index, name="loo")

    @property
    def fragile(self) -> bool:
        """Whether a few rows carry the fit, so that it predicts far worse than ℓ says. A note names them."""
        return self._estimate.fragility.fragile

    # The coefficients

    @property
    def params(self) -> pd.Series:
        reported = self._estimate.adjustment or self._estimate
        return pd.Series(reported.coefficients, self._design.labels, copy=True)

    @property
    def bse(self) -> pd.Series:
        """Standard errors from the expected information."""
        return describe.coefficient_table(self._estimate, 0.05, covariance.EXPECTED)["std_error"].rename(None)

    @property
    def tvalues(self) -> pd.Series:
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, from the normal distribution."""
        return pd.Series(covariance.two_sided_pvalues(self.tvalues.to_numpy()), self._design.labels)

    def cov_params(
        self, kind: str = "expected", *, cov: str | None = None, groups: Any = None, bread: str = "observed"
    ) -> pd.DataFrame:
        """The covariance of `params`. `kind` is another name for `cov`."""
        estimator = covariance.read_estimator(self._design, _either(kind, cov), groups, bread)
        values = covariance.user_covariance(self._point, estimator) if self.converged else np.nan
        return pd.DataFrame(values, self._design.labels, self._design.labels)

    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        kind: str = "expected",
        cov: str | None = None,
        groups: Any = None,
        bread: str = "observed",
    ) -> pd.DataFrame:
        """Wald intervals of level 1 − `alpha`. `kind` is another name for `cov`."""
        table = self.tidy(alpha=alpha, cov=_either(kind, cov), groups=groups, bread=bread)
        return pd.DataFrame(table[["low", "high"]].to_numpy(), self._design.labels, ["lower", "upper"])

    def tidy(
        self, *, alpha: float = 0.05, cov: str = "expected", groups: Any = None, bread: str = "observed"
    ) -> pd.DataFrame:
        """A row for each coefficient: submodel, term, estimate, std_error, statistic, p_value, low, high."""
        estimator = covariance.read_estimator(self._design, cov, groups, bread)
        table = describe.coefficient_table(self._estimate, alpha, estimator)
        return table.reset_index(names=["submodel", "term"])

    # Tests

    def lr_test(self, other: "Fit") -> ChiSquaredTest:
        """The likelihood-ratio test between this fit and another. Either may be the one that is nested."""
        small, large = self._by_size(other)
        return nested.lr_test(small.maximum, large.maximum, large.llf - small.llf)

    def wald_test(
        self, other: "Fit | str", *, cov: str = "expected", groups: Any = None, bread: str = "observed"
    ) -> ChiSquaredTest:
        """The Wald test against a nested fit, or of equations such as "a = 0, dispersion.b = 2 * c".

        A name is the mean's coefficient if the mean has one of that name, and else the dispersion's. Those
        of the ends are written zero.a, one.a or cutpoint.one.
        """
        if isinstance(other, str):
            estimator = covariance.read_estimator(self._design, cov, groups, bread)
            return nested.wald_test_of(other, self._point, estimator)
        small, large = self._by_size(other)
        estimator = covariance.read_estimator(large.design, cov, groups, bread)
        return nested.wald_test(small.point, large.point, estimator)

    def reset_test(self, *, powers: Sequence[int] = (2,), submodel: str = "mean") -> ChiSquaredTest:
        """Test for misspecification, by adding `powers` of the fitted η to the "mean" or to "both"."""
        return specification.reset_test(self._estimate.maximum, self._estimate.llf, powers, submodel)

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

        `kind` is "mean" (E[y]), "dispersion" (σ), "precision" (φ), "variance", "linear" (η),
        "dispersion_linear" (ν) or "quantile". Where y reaches 0 or 1, their probabilities are "zero" and
        "one", and μ is the "interior_mean". For quantiles, `q` is a probability (by default 0.5), or a
        list of them, which gives a DataFrame with a column for each.

        It warns of rows far outside the range of the fitted ones.
        A model chosen with `guard=True` predicts no new row more precisely than it knows that row's mean.
        """
        prediction.check_q(kind, q)
        rows = self._rows(new, for_precision=kind in KINDS_OF_PRECISION)

        def column(level: Any) -> np.ndarray:
            return prediction.predict_from(self._point.links, rows, self._point.coefficients, kind, q=level)

        if (listed := np.array(q, object)).ndim:
            return pd.DataFrame({each: column(each) for each in listed.ravel()}, rows.index)
        return pd.Series(column(0.5 if q is None else q), rows.index, name=kind)

    def predict_interval(
        self,
        new: Any = None,
        *,
        alpha: float = 0.05,
        kind: str = "response",
        cov: str = "expected",
        groups: Any = None,
        bread: str = "observed",
    ) -> pd.DataFrame:
        """Intervals of level 1 − `alpha` for a new "response", or for the "mean".

        The first holds the middle of the fitted distribution, and takes the coefficients as known. The
        second is a confidence interval, from `cov_params(cov)`, as are "zero", "one" and "interior_mean".
        """
        one_of("kind of interval", kind, ("response", "mean", *quantities_of_ends(self._design)))
        estimator = covariance.read_estimator(self._design, cov, groups, bread)
        check_alpha(alpha)
        if kind == "response":
            quantiles = self.predict(new, "quantile", q=[alpha / 2, 1 - alpha / 2])
            return quantiles.set_axis(["lower", "upper"], axis=1)
        rows = self._rows(new)
        band = prediction.confidence_band(self._point, rows, kind, alpha, estimator)
        return pd.DataFrame(band.T, rows.index, ["lower", "upper"])

    def log_density(self, new: Any = None) -> pd.Series:
        """The log density of each row's response, which `new` must have. Weights do not enter.

        At 0 or 1 it is the log of their probability, and so −∞ in a model that gives them none. A response
        that was squeezed for the fit is squeezed in the same way.
        """
        y = self._design.y if new is None else new_response(self._design, new)
        point, rows = self._point, self._rows(new, for_precision=True)
        found = prediction.log_densities(point.links, rows, point.coefficients, y)
        return pd.Series(found, rows.index, name="log_density")

    def simulate(self, new: Any = None, *, draws: int = 1, seed: Any = 0) -> pd.DataFrame:
        """Responses drawn from the model, with a column for each of the `draws`."""
        whole_number("draws", draws)
        rows = self._rows(new, for_precision=True)
        responses = prediction.draw_responses(self._point, rows, draws, generator_from(seed))
        return pd.DataFrame(responses.T, rows.index)

    def marginal_effects(
        self,
        *,
        at: Any = None,
        by: Any = None,
        submodel: str = "mean",
        alpha: float = 0.05,
        cov: str = "expected",
        groups: Any = None,
        bread: str = "observed",
    ) -> pd.DataFrame:
        """Each variable's effect on E[y], or on the "dispersion" σ, averaged over the rows, with its error.

        Where y reaches 0 or 1, `submodel` may also be "zero", "one" or "interior_mean", as in `predict`.
        A number has a slope through every term that uses it, and a difference across each step. A factor
        has a difference from its first level. `at`, such as {"x": [0, 1]}, first gives every row those
        values. `by` averages within groups: one or more variables by name, or columns of your own.
        """
        estimator = covariance.read_estimator(self._design, cov, groups, bread)
        return marginal.marginal_effects(self._point, submodel, at, by, alpha, estimator)

    # Diagnostics

    def residuals(self, kind: str = "quantile", *, seed: Any = 0) -> pd.Series:
        """The "quantile", "pearson", "deviance", "response" or "sweighted2" residuals.

        The quantile residual of a row at 0 or 1 is random, and follows from `seed`.
        """
        return pd.Series(residuals.residuals(self._point, kind, seed), self._design.index, name=kind)

    @property
    def leverage(self) -> pd.Series:
        """The diagonal of the mean submodel's hat matrix."""
        return pd.Series(residuals.leverage(self._point), self._design.index, name="leverage")

    @property
    def cooks_distance(self) -> pd.Series:
        """Roughly how far the mean's coefficients would move without each row."""
        return pd.Series(residuals.cooks_distance(self._point), self._design.index, name="cooks_distance")

    @property
    def _point(self) -> Point:
        return self._estimate.point

    def _rows(self, new: Any, for_precision: bool = False) -> Encoded:
        if new is None:
            return training_rows(self._design)
        rows = encode_for_prediction(self._design, new)
        return cap_precision(self._point, rows) if for_precision and self._estimate.guarded else rows

    def _by_size(self, other: "Fit") -> list[Estimate]:
        if not isinstance(other, Fit):
            raise InputError(
                f"The test compares two fits, so pass a result of jaxbeta.fit, not {type(other).__name__}."
            )
        return sorted((self._estimate, other._estimate), key=lambda each: len(each.coefficients))


def _either(kind: str, cov: str | None) -> str:
    if cov is not None and kind not in ("expected", cov):
        raise InputError(f"kind={kind!r} and cov={cov!r} are two names for one argument. Pass only cov.")
    return kind if cov is None else cov


def fit(
    formula: str,
    data: Any,
    link: str = "logit",
    dispersion_link: str = "logit",
    weights: Any = None,
    boundary: str = "error",
    *,
    weights_kind: str | None = None,
    bias: str | None = None,
    prior: Prior | None = None,
) -> Fit:
    """Fit `y ~ mean terms | dispersion terms` by maximum likelihood.

    A response of exactly 0 or 1 is an "error", unless `boundary` is one of these:
    "inflated" gives 0 and 1 probabilities of their own, with the terms of a third part: `y ~ a | b | c`.
    "ordered" lets the mean's predictor decide them too, through cutpoints. "squeeze" moves all of y inside.

    `weights` are a "frequency", and count observations, or "relative", and are scaled to mean 1. Without
    `weights_kind` they count, with a warning if they do not look like counts.

    `bias` may then "correct" the estimates for their first-order bias, or "reduce" it by adjusting the score.

    With a `prior`, the fit is the posterior mode. Collinear columns are then no fault, nor is k ≥ n.
    """
    if bias is not None:
        one_of("bias", bias, BIASES)
    if check_prior(prior) is not None and bias is not None:
        raise InputError("bias= adjusts maximum likelihood estimates. Give bias or prior, and not both.")
    links = find_links(link, dispersion_link)
    design = build_design(
        formula, data, weights=weights, weights_kind=weights_kind, boundary=boundary, prior=prior
    )
    if bias is not None and design.family != "beta":
        raise InputError(f"bias= adjusts the plain beta model only. Leave it out with boundary={boundary!r}.")
    with compile_notices():
        found = estimate(design, links)
    if not found.converged:
        warn(found.failure_message)
    elif design.family != "beta" and (note := found.maximum.separation.note):
        warn(note)
    elif bias is not None:
        found = replace(found, adjustment=adjust(found.maximum, bias))
    return Fit(found)


def dispersion_test(
    formula: str,
    data: Any,
    link: str = "logit",
    dispersion_link: str = "logit",
    weights: Any = None,
    boundary: str = "error",
    *,
    weights_kind: str | None = None,
) -> ChiSquaredTest:
    """The score test of constant dispersion, against the terms after `|` or, without any, the mean's."""
    links = find_links(link, dispersion_link)
    design = build_design(formula, data, weights=weights, weights_kind=weights_kind, boundary=boundary)
    return specification.score_test(design, links)
