"""Average marginal effects of the raw variables on μ or on σ."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from jaxbeta._arguments import check_alpha, one_of
from jaxbeta._errors import JaxbetaWarning
from jaxbeta._input.design import Design
from jaxbeta._model.changes import Contrast, Slope, changes_of
from jaxbeta._model.covariance import Estimator, standard_errors, wald_columns
from jaxbeta._model.dates import DateParts
from jaxbeta._model.point import Point
from jaxbeta._model.scales import SUBMODELS, inverse_link
from jaxbeta._model.scenarios import read_at, read_by, set_values
from jaxbeta._model.variation import columns_of, with_values

_COLUMNS = ("effect", "std_err", "z", "pvalue", "lower", "upper")


def marginal_effects(
    point: Point, submodel: str, at: Any, by: Any, alpha: float, estimator: Estimator
) -> pd.DataFrame:
    one_of("submodel", submodel, SUBMODELS)
    check_alpha(alpha)
    parts = DateParts(point.design)
    design = parts.design
    scenarios, (by_names, groups) = read_at(design, at), read_by(design, by)
    changes = list(changes_of(design, submodel))
    caveats = [change.caveat for change in changes if isinstance(change, Contrast) and change.caveat]
    labels, averages = [], []
    for scenario in scenarios:
        frame = design.data
        if scenario:
            # Twice, since the parts follow a date that is set, and may be set themselves.
            frame = set_values(parts.added_to(set_values(frame, scenario)), scenario)
            design.encode(frame[:1])  # refuses a value that either submodel cannot take
        table = np.empty((len(groups), len(changes), 1 + len(getattr(design, submodel).columns)))
        for number, change in enumerate(changes):
            by_row = _in_each_row(point, design, submodel, frame, change)
            table[:, number] = [np.average(by_row[rows], 0, design.weights[rows]) for rows in groups.values()]
            if np.isnan(by_row).any():
                caveats.append(
                    f"The slope in {change.name!r} is not finite at {scenario}, and is given as NaN."
                )
        averages.append(np.concatenate(table))
        labels += [(*scenario.values(), *key, each.name, each.label) for key in groups for each in changes]
    for caveat in caveats:
        warnings.warn(caveat, JaxbetaWarning, stacklevel=3)
    found = np.concatenate(averages)
    columns = wald_columns(found[:, 0], standard_errors(point, estimator, submodel, found[:, 1:]), alpha)
    index = pd.MultiIndex.from_tuples(labels, names=[*scenarios[0], *by_names, "variable", "change"])
    return pd.DataFrame(dict(zip(_COLUMNS, columns, strict=True)), index)


def _in_each_row(
    point: Point, design: Design, submodel: str, frame: pd.DataFrame, change: Slope | Contrast
) -> np.ndarray:
    """(n, 1 + columns): the effect, and its gradient in the submodel's coefficients."""
    coefficients = np.append(point.coefficients[point.places(submodel)], 1)  # the last is the offset's

    def level(values: Any) -> np.ndarray:
        columns = columns_of(design, submodel, with_values(frame, change.name, values.repeat(len(frame))))
        curve = inverse_link(point.links, submodel, columns @ coefficients)
        return np.column_stack([curve.value, curve.slope[:, None] * columns[:, :-1]])

    if isinstance(change, Contrast):
        return level(change.end) - level(change.start)
    # dμ/dx = μ′(η) · dη/dx, so only the columns are differenced.
    slopes = change.variable.fitted_slopes if frame is design.data else change.variable.slopes(frame)
    columns = columns_of(design, submodel, frame)
    curve, rate = inverse_link(point.links, submodel, columns @ coefficients), slopes @ coefficients
    gradient = curve.slope[:, None] * slopes + (curve.curvature * rate)[:, None] * columns
    return np.column_stack([curve.slope * rate, gradient[:, :-1]])
