"""Average marginal effects of the raw variables on the mean response."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxbeta._arguments import one_of
from jaxbeta._engine.rowwise import rowwise
from jaxbeta._errors import JaxbetaWarning
from jaxbeta._input.design import Design, Encoded, variables_of
from jaxbeta._input.factors import level_name
from jaxbeta._model.covariance import COVARIANCES, critical_value, standard_errors, two_sided_pvalues
from jaxbeta._model.point import Point, predictors

_STEP = 1e-5  # of a variable's standard deviation
# A column that crosses this share of its range within one step has a jump there, and no slope.
_JUMP = 2e-3

# A quantity averaged over the rows, and its gradient in the mean's coefficients.
_Average = tuple[float, np.ndarray]


def marginal_effects(point: Point, alpha: float, cov: str) -> pd.DataFrame:
    one_of("covariance", cov, COVARIANCES)
    critical = critical_value(alpha)
    found = dict(_effects(point))
    effect = np.array([value for value, _ in found.values()])
    gradients = np.reshape([gradient for _, gradient in found.values()], (-1, len(point.design.mean.columns)))
    error = standard_errors(point, cov, gradients)
    with np.errstate(invalid="ignore"):  # 0/0, for a variable that enters by steps alone
        z = effect / error
    columns = {"effect": effect, "std_err": error, "z": z, "pvalue": two_sided_pvalues(z)}
    columns |= {"lower": effect - critical * error, "upper": effect + critical * error}
    return pd.DataFrame(columns, pd.MultiIndex.from_tuples(list(found), names=["variable", "change"]))


def _effects(point: Point) -> Iterator[tuple[tuple[str, str], _Average]]:
    levels = point.design.levels
    for name in variables_of(point.design.mean.factors):
        if name not in levels:
            yield (name, "slope"), _average_slope(point, name)
            continue
        baseline, *others = levels[name]
        base, base_gradient = _average_mean(point, name, baseline)
        for level in others:
            value, gradient = _average_mean(point, name, level)
            change = f"{level_name(level)} vs {level_name(baseline)}"
            yield (name, change), (value - base, gradient - base_gradient)


def _encode_with(design: Design, name: str, values: Any) -> Encoded:
    data = design.data.copy()
    data[name] = values
    return design.encode(data)


def _average_mean(point: Point, name: str, level: Any) -> _Average:
    """The mean response if every row had this level."""
    design = point.design
    rows = _encode_with(design, name, pd.Series(level, design.index, design.data[name].dtype).array)
    there, share = rowwise(point.links, *predictors(rows, point.coefficients)), design.weights / design.nobs
    return share @ np.exp(there.log_mu), (share * there.mu_slope) @ rows.X


def _average_slope(point: Point, name: str) -> _Average:
    """dμ/dx = μ′(η) · dη/dx. Only the columns are differenced, since any transform may have made them."""
    design, r = point.design, len(point.design.mean.columns)
    x = design.data[name].to_numpy(np.float64)
    # Steps stay inside the data's range, where splines are defined, and shrink near 0 for log and the like.
    step = _STEP * (np.minimum(x.std(), x) if x.min() > 0 else x.std())
    ends = np.maximum(x - step, x.min()), np.minimum(x + step, x.max())
    low, high = (_encode_with(design, name, end) for end in ends)
    rise, run = high.X - low.X, ends[1] - ends[0]
    if not run.all() or (np.abs(rise) > _JUMP * np.ptp(design.mean.matrix, axis=0)).any():
        warnings.warn(
            f"The mean has no slope in {name!r} at some rows, so its marginal effect is NaN. Compare "
            "predictions at values of your choice instead.",
            JaxbetaWarning,
            stacklevel=5,
        )
        return np.nan, np.full(r, np.nan)
    column_slopes = rise / run[:, None]
    eta_slope = column_slopes @ point.coefficients[:r] + (high.mean_offset - low.mean_offset) / run
    first, second = (
        design.weights / design.nobs * part for part in (point.rows.mu_slope, point.rows.mu_curvature)
    )
    return first @ eta_slope, first @ column_slopes + (second * eta_slope) @ design.mean.matrix
