"""scikit-learn regressors that select or average in `fit`, so that all of that can be cross-validated."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxbeta._averaging.average import average
from jaxbeta._averaging.result import BayesianAverage
from jaxbeta._engine.prior import Prior
from jaxbeta._errors import InputError
from jaxbeta._input.design import Design
from jaxbeta._input.formulas.expressions import quote
from jaxbeta._input.origin import has_labels
from jaxbeta._input.table import as_frame
from jaxbeta._model.fit import Fit
from jaxbeta._selection.select import select

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    raise ImportError(
        "jaxbeta.sklearn needs scikit-learn 1.6 or later. Install it, or jaxbeta's sklearn extra."
    ) from error

__all__ = ["BetaAverager", "BetaSelector"]


class _Regressor(RegressorMixin, BaseEstimator, ABC):
    @abstractmethod
    def _model(self) -> Fit | BayesianAverage: ...

    def predict(self, X: Any) -> np.ndarray:
        """The mean response. A row that lacks a value which the model needs gets NaN."""
        check_is_fitted(self, "coef_")
        frame = self._frame(X, reset=False).set_axis(self._columns, axis="columns")
        return self._model().predict(frame).to_numpy(copy=True)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True  # such rows are dropped
        tags.target_tags.positive_only = True
        return tags

    def _frame(self, X: Any, reset: bool) -> pd.DataFrame:
        """X as a frame. A frame is not made an array, which would lose its factors."""
        if not hasattr(X, "columns"):
            least = 2 if reset else 1
            X = check_array(X, dtype=None, ensure_all_finite=False, ensure_min_samples=least, estimator=self)
            if X.dtype == object and not all(map(pd.api.types.is_scalar, X.flat)):
                raise TypeError("Each cell of the X argument must be one string or number.")
        validate_data(self, X, reset=reset, skip_check_array=True)
        frame = as_frame(X) if hasattr(X, "columns") else pd.DataFrame(X)
        if hasattr(self, "feature_names_in_"):
            return frame
        return frame.set_axis([f"x{j}" for j in range(frame.shape[1])], axis="columns")

    def _arguments(self, X: Any, y: Any, sample_weight: Any) -> dict[str, Any]:
        """For `select` or `average`."""
        options = self.get_params(deep=False)
        response, candidates = _split(options.pop("formula"))
        frame, y = self._frame(X, reset=True), column_or_1d(y, warn=True)
        if len(y) != len(frame):
            raise InputError(f"X has {len(frame):,} rows and y has {len(y):,}. Give one y for each row.")
        while response in frame.columns:
            response += "_"
        # Row numbers must not pass for labels, or a training fold would get the groups of other rows.
        data = frame.copy(deep=False) if has_labels(X) else {name: frame[name].array for name in frame}
        data[response] = y
        # As an array, because scikit-learn matches rows by position and `select` matches a Series by label.
        weights = None if sample_weight is None else np.asarray(sample_weight)
        self._columns = frame.columns
        return options | {"formula": f"{quote(response)} ~ {candidates}", "data": data, "weights": weights}

    def _set_coefficients(self, params: pd.Series, candidates: Design) -> None:
        mean, names = params["mean"], candidates.mean.columns[1:]
        self.coef_names_ = np.array(self._columns if set(names) <= set(self._columns) else names, object)
        self.coef_ = mean.iloc[1:].reindex(self.coef_names_, fill_value=0.0).to_numpy(copy=True)
        self.intercept_ = float(mean.iloc[0])


class BetaSelector(_Regressor):
    """Choose a beta regression with `jaxbeta.select`, and predict with its best model.

    The arguments are those of `select`. `formula` names the candidates among the columns of X, which for an
    array are x0, x1 and so on. Its left side only gives `y` a name.

    After `fit`, `selection_` is the whole result, and `mean_terms_`, `dispersion_terms_` and
    `boundary_terms_` are its choice. `intercept_` and `coef_` are the mean's coefficients, on the scale of
    the link, with 0 for a term not chosen. `coef_names_` names them: they follow the columns of X, unless a
    factor or a transform makes other columns.
    """

    def __init__(
        self,
        formula: str = "y ~ .",
        *,
        method: str = "two-step",
        criterion: Any = None,
        search: str = "auto",
        top: int = 100,
        keep: Any = (),
        keep_dispersion: Any = (),
        max_terms: int | tuple[int | None, ...] | None = None,
        hierarchy: bool = True,
        link: str = "logit",
        dispersion_link: str = "logit",
        boundary: str = "error",
        time_limit: float | None = None,
        progress: bool | str = False,
        weights_kind: str | None = None,
        guard: bool = False,
        exclude: Any = None,
        requires: Any = None,
        max_correlation: float | None = None,
        keep_boundary: Any = (),
        prior: Prior | None = None,
    ) -> None:
        self.formula = formula
        self.method = method
        self.criterion = criterion
        self.search = search
        self.top = top
        self.keep = keep
        self.keep_dispersion = keep_dispersion
        self.max_terms = max_terms
        self.hierarchy = hierarchy
        self.link = link
        self.dispersion_link = dispersion_link
        self.boundary = boundary
        self.time_limit = time_limit
        self.progress = progress
        self.weights_kind = weights_kind
        self.guard = guard
        self.exclude = exclude
        self.requires = requires
        self.max_correlation = max_correlation
        self.keep_boundary = keep_boundary
        self.prior = prior

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Select on these rows. `weights_kind` says whether a `sample_weight` counts observations."""
        self.selection_ = select(**self._arguments(X, y, sample_weight))
        self.mean_terms_ = self.selection_.best.mean_terms
        self.dispersion_terms_ = self.selection_.best.dispersion_terms
        self.boundary_terms_ = self.selection_.best.boundary_terms
        self._set_coefficients(self.selection_.best.params, self.selection_._design)
        return self

    def get_support(self, indices: bool = False) -> np.ndarray:
        """Which columns of X the chosen model uses, in any submodel: as a mask, or as their `indices`."""
        check_is_fitted(self, "selection_")
        used = self._columns.isin(self.selection_.best._design.data.columns)
        return np.flatnonzero(used) if indices else used

    def _model(self) -> Fit:
        return self.selection_.best


class BetaAverager(_Regressor):
    """Predict with the average of all beta regressions. The arguments are those of `jaxbeta.average`.

    After `fit`, `average_` is the whole result, and `intercept_` and `coef_` are posterior means. The rest is
    as in `BetaSelector`.
    """

    def __init__(
        self,
        formula: str = "y ~ .",
        *,
        prior: Prior | str = "auto",
        seed: int = 0,
        effort: float = 1.0,
        keep: Any = (),
        keep_dispersion: Any = (),
        keep_boundary: Any = (),
        max_terms: int | tuple[int | None, ...] | None = None,
        hierarchy: bool = True,
        exclude: Any = None,
        requires: Any = None,
        max_correlation: float | None = None,
        link: str = "logit",
        dispersion_link: str = "logit",
        weights_kind: str | None = None,
        boundary: str = "error",
        time_limit: float | None = None,
        progress: bool | str = False,
    ) -> None:
        self.formula = formula
        self.prior = prior
        self.seed = seed
        self.effort = effort
        self.keep = keep
        self.keep_dispersion = keep_dispersion
        self.keep_boundary = keep_boundary
        self.max_terms = max_terms
        self.hierarchy = hierarchy
        self.exclude = exclude
        self.requires = requires
        self.max_correlation = max_correlation
        self.link = link
        self.dispersion_link = dispersion_link
        self.weights_kind = weights_kind
        self.boundary = boundary
        self.time_limit = time_limit
        self.progress = progress

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Average on these rows. `weights_kind` says whether a `sample_weight` counts observations."""
        self.average_ = average(**self._arguments(X, y, sample_weight))
        self._set_coefficients(self.average_.params, self.average_._design)
        return self

    def _model(self) -> BayesianAverage:
        return self.average_


def _split(formula: Any) -> tuple[str, str]:
    """The response's name, and the right side."""
    left, tilde, right = formula.partition("~") if isinstance(formula, str) else ("", "", "")
    if not tilde or not left.strip() or "(" in left or "{" in left:
        raise InputError(
            f"Write the formula like 'y ~ a + b | c', not {formula!r}. Its left side must be a plain name: "
            "transform y before passing it to fit."
        )
    return left.strip().strip("`"), right
