"""Coefficients and predictions averaged over the kept models (Burnham and Anderson, 2002)."""

from functools import cached_property, partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxbeta._arguments import check_alpha
from jaxbeta._errors import InputError
from jaxbeta._input.design import Encoded
from jaxbeta._model.averaged import Averaged
from jaxbeta._model.describe import TIDY, notes_on_errors
from jaxbeta._model.inference.covariance import read_estimator, user_covariance, wald_columns
from jaxbeta._model.mixture import Mixture, Normal, draw_coefficients
from jaxbeta._model.point import Point
from jaxbeta._model.prediction import predict_from
from jaxbeta._search.sampling.target import relative_weights
from jaxbeta._selection.averaging_weights import Weighing
from jaxbeta._selection.candidates import design_of
from jaxbeta._selection.separated import without_estimate
from jaxbeta._summary import PVALUE, Block, Facts, Note, Summary, Table

_CELLS_AT_ONCE = 1 << 20
_SEPARATED = (
    "Some of the models are separated, so the coefficients that they cannot estimate have no average. "
    "Averaged predictions hold, but their intervals take those coefficients as known."
)
_LEGEND = (
    "The full average counts a coefficient as 0 in a model that lacks it. The conditional average is over "
    "the models that have it. Standard errors include the spread between models. Intervals and p-values "
    "are the full average's, and take it to be normal, which is rough for a term that few models have."
)


class Average(Averaged):
    """The kept models of a selection, weighted. It has the columns that at least one of them has.

    A prediction is the weighted mean of theirs. Intervals, quantiles and effects come from seeded draws of
    each model's coefficients, which are taken to be normal about its estimates.
    """

    def __init__(self, weighing: Weighing, delta: float | None, cov: str, groups: Any, bread: str) -> None:
        if delta is not None and (isinstance(delta, bool) or not isinstance(delta, Real) or not delta >= 0):
            raise InputError(f"delta must be a number of 0 or more, such as 2, or None, not {delta!r}.")
        self._near = weighing.delta <= (np.inf if delta is None else delta)
        self._delta, self._held = weighing.delta[self._near], float(weighing.weights[self._near].sum())
        # A `delta` that cuts the list leaves out the other models on purpose.
        self._doubts = weighing.doubts(of_importance=False) if self._near.all() else []
        used, design = np.asarray(weighing.masks[self._near].any(0)), weighing.design
        self._design = design_of(design, used)
        self._estimator = read_estimator(self._design, cov, groups, bread)
        self._links, self._weighing = weighing.links, weighing
        self._masks = weighing.masks[self._near][:, used]
        self._coefficients = weighing.ranking.coefficients[weighing.places[self._near]][:, used]

    def __repr__(self) -> str:
        return f"<Average of {self.n_models:,} models by {self.criterion}>"

    @property
    def criterion(self) -> str:
        """The name of the criterion that gave the weights."""
        return self._weighing.criterion.name

    @property
    def n_models(self) -> int:
        return len(self._masks)

    @property
    def share(self) -> float | None:
        """The part of all fitted models' weight that these hold. Only an exhaustive search knows it."""
        return self._weighing.share and self._weighing.share * self._held

    @property
    def params(self) -> pd.Series:
        """The full average, in which a model that lacks a coefficient counts it as 0."""
        return self._mean(self._full_weights)

    @property
    def bse(self) -> pd.Series:
        """Standard errors of `params`, which include the spread between models."""
        return self._errors(self._full_weights)

    @property
    def conditional_params(self) -> pd.Series:
        """Each coefficient's average over the models that have it."""
        return self._mean(self._conditional_weights)

    @property
    def conditional_bse(self) -> pd.Series:
        return self._errors(self._conditional_weights)

    @property
    def pvalues(self) -> pd.Series:
        """Of `params`: two-sided, from the normal distribution."""
        return pd.Series(self.tidy()["p_value"].to_numpy(), self._design.labels)

    def conf_int(self, alpha: float = 0.05, *, conditional: bool = False) -> pd.DataFrame:
        """Normal intervals of level 1 − `alpha` for the full average, or for the `conditional` one."""
        ends = self.tidy(alpha=alpha, conditional=conditional)[["low", "high"]]
        return pd.DataFrame(ends.to_numpy(), self._design.labels, ["lower", "upper"])

    def tidy(self, *, alpha: float = 0.05, conditional: bool = False) -> pd.DataFrame:
        """A row for each coefficient, as in `Fit.tidy`."""
        check_alpha(alpha)
        weights = self._conditional_weights if conditional else self._full_weights
        columns = wald_columns(self._mean(weights).to_numpy(), self._errors(weights).to_numpy(), alpha)
        table = pd.DataFrame(dict(zip(TIDY, columns, strict=True)), self._design.labels)
        return table.reset_index(names=["submodel", "term"])

    def summary(self) -> Summary:
        share = self._weighing.share_of_all
        facts = {
            "Response": self._design.response,
            "Links": f"{self._links.mean.name}, {self._links.dispersion.name}",
            "Models": f"the {self.n_models:,} best by {self.criterion}",
            "Share of all weight": self._weighing.in_percent(share and share * self._held),
            "Standard errors": f"from {self._estimator}",
        }
        columns = {"estimate": "full", "std_error": "std err", "p_value": "P>|z|"}
        columns |= {"low": "[0.025", "high": "0.975]"}
        table = self.tidy().set_axis(self._design.labels)[list(columns)].rename(columns=columns)
        table["conditional"], table["cond. std err"] = self.conditional_params, self.conditional_bse
        formats = dict.fromkeys(table.columns, "#.5g") | {"P>|z|": PVALUE}
        blocks: list[Block] = [Facts(facts)]
        for side in table.index.unique(0):
            blocks.append(Table(table.loc[side].rename_axis(None), side.capitalize(), formats))
        notes = [_LEGEND, *self._weighing.notes, *self._doubts]
        notes += [_SEPARATED] * bool(self._unestimated.any())
        blocks += map(Note, dict.fromkeys([*notes, *notes_on_errors(self._estimator), *self._design.notes]))
        return Summary("Averaged beta regression", blocks)

    def _averaged(self, rows: Encoded, kind: str) -> np.ndarray:
        weights, total = self._full_weights[:, 0], np.zeros(len(rows.index))
        at_once = max(1, _CELLS_AT_ONCE // max(1, len(total)))
        for start in range(0, self.n_models, at_once):
            some = slice(start, start + at_once)
            total += weights[some] @ predict_from(self._links, rows, self._coefficients[some], kind)
        return total

    @cached_property
    def _mixture(self) -> Mixture:
        def normal(model: int) -> Normal:
            # A coefficient that separation leaves without an error stays where the fit stopped.
            covariance, mask = np.nan_to_num(self._covariance(model)), self._masks[model]
            errors = np.sqrt(covariance.diagonal().clip(1e-300))
            sizes, directions = np.linalg.eigh(covariance / errors / errors[:, None])
            root = np.zeros((len(mask), len(sizes)))
            root[mask] = errors[:, None] * directions * np.sqrt(sizes.clip(0))
            return Normal(self._coefficients[model], root)

        draws = draw_coefficients(self._full_weights[:, 0], partial(map, normal), np.random.default_rng(0))
        return Mixture(self._design, self._links, draws)

    @property
    def _full_weights(self) -> np.ndarray:
        return relative_weights(-self._delta / 2)[:, None]

    @property
    def _conditional_weights(self) -> np.ndarray:
        # Relative to each column's own best model, since its weight among all may underflow.
        delta = np.where(self._masks, self._delta[:, None], np.inf)
        relative = np.exp((delta.min(0) - delta) / 2)
        return relative / relative.sum(0)

    @cached_property
    def _unestimated(self) -> np.ndarray:
        return np.asarray(without_estimate(self._design, self._links, self._masks, self._coefficients).any(0))

    @cached_property
    def _variances(self) -> np.ndarray:
        """(models, columns), each model's own."""
        variances = np.zeros(self._masks.shape)
        for model, mask in enumerate(self._masks):
            variances[model, mask] = self._covariance(model).diagonal()
        return variances

    def _covariance(self, model: int) -> np.ndarray:
        mask = self._masks[model]
        point = Point(design_of(self._design, mask), self._links, self._coefficients[model, mask])
        return user_covariance(point, self._estimator)

    def _mean(self, weights: np.ndarray) -> pd.Series:
        return pd.Series((weights * self._coefficients).sum(0), self._design.labels).mask(self._unestimated)

    def _errors(self, weights: np.ndarray) -> pd.Series:
        spread = (self._coefficients - self._mean(weights).to_numpy()) ** 2
        return pd.Series(np.sqrt((weights * (self._variances + spread)).sum(0)), self._design.labels)
