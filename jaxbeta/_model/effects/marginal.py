"""Average marginal effects of the raw variables on E[y], on σ, or on the chance of an end."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxbeta._arguments import check_alpha
from jaxbeta._errors import warn
from jaxbeta._input.design import Design
from jaxbeta._model.effects.changes import Contrast, Slope, changes_of
from jaxbeta._model.effects.dates import DateParts
from jaxbeta._model.effects.scenarios import read_at, read_by, set_values
from jaxbeta._model.effects.variation import Variable, columns_of, with_values
from jaxbeta._model.inference.covariance import Estimator, standard_errors, wald_columns
from jaxbeta._model.point import Point
from jaxbeta._model.scales import roles_behind, surface

_COLUMNS = ("effect", "std_err", "z", "pvalue", "lower", "upper")


def marginal_effects(
    point: Point, submodel: str, at: Any, by: Any, alpha: float, estimator: Estimator
) -> pd.DataFrame:
    roles = roles_behind(point.design, submodel)
    check_alpha(alpha)
    parts = DateParts(point.design)
    design = parts.design
    scenarios, (by_names, groups) = read_at(design, at), read_by(design, by)
    changes = list(changes_of(_merged(design) if len(roles) > 1 else design, roles[0]))
    caveats = [change.caveat for change in changes if isinstance(change, Contrast) and change.caveat]
    labels, averages = [], []
    for scenario in scenarios:
        frame = design.data
        if scenario:
            # Twice, since the parts follow a date that is set, and may be set themselves.
            frame = set_values(parts.added_to(set_values(frame, scenario)), scenario)
            design.encode(frame[:1])  # refuses a value that either submodel cannot take
        table = np.empty((len(groups), len(changes), 1 + len(point.coefficients)))
        for number, change in enumerate(changes):
            by_row = _in_each_row(point, design, submodel, frame, change)
            table[:, number] = [np.average(by_row[rows], 0, design.weights[rows]) for rows in groups.values()]
            if np.isnan(by_row).any():
                caveat = f"The slope in {change.name!r} is not finite at {scenario}, and is given as NaN."
                caveats.append(caveat)
        averages.append(np.concatenate(table))
        labels += [(*scenario.values(), *key, each.name, each.label) for key in groups for each in changes]
    for caveat in caveats:
        warn(caveat, stacklevel=3)
    found = np.concatenate(averages)
    columns = wald_columns(found[:, 0], standard_errors(point, estimator, found[:, 1:]), alpha)
    index = pd.MultiIndex.from_tuples(labels, names=[*scenarios[0], *by_names, "variable", "change"])
    return pd.DataFrame(dict(zip(_COLUMNS, columns, strict=True)), index)


def _merged(design: Design) -> Design:
    """With the boundary's terms in the mean too, which then has a slope or a jump wherever either has one."""
    mean, boundary = design.mean, design.boundary
    assert boundary is not None
    added = boundary.subset(j for j, term in enumerate(boundary.coded_terms) if term not in mean.coded_terms)
    both = replace(
        mean,
        matrix=np.hstack([mean.matrix, added.matrix[:, 1:]]),
        columns=mean.columns + added.columns[1:],
        offset=mean.offset + added.offset,
        coded_terms=mean.coded_terms + added.coded_terms,
        offset_expressions=mean.offset_expressions + added.offset_expressions,
    )
    return replace(design, mean=both)


def _in_each_row(
    point: Point, design: Design, quantity: str, frame: pd.DataFrame, change: Slope | Contrast
) -> np.ndarray:
    """(n, 1 + k): the effect, and its gradient in the coefficients."""
    roles, parts = roles_behind(design, quantity), design.parts

    def by_part(of_role: Callable[[str], np.ndarray], intercept: float) -> list[np.ndarray]:
        """Each predictor's columns and last its offset. One that does not matter has only its intercept."""
        found, columns = {role: of_role(role) for role in roles}, []
        for part in parts:
            constant = intercept * np.eye(1, len(part.submodel.columns) + 1)
            columns.append(found.get(part.role, np.broadcast_to(constant, (len(frame), constant.size))))
        return columns

    def predictors(columns: list[np.ndarray]) -> list[np.ndarray]:
        pairs = zip(columns, parts, strict=True)
        return [own @ np.append(point.coefficients[part.places], 1) for own, part in pairs]

    def gradient(columns: list[np.ndarray], slopes: np.ndarray) -> np.ndarray:
        return np.hstack([own[:, :-1] * slope[:, None] for own, slope in zip(columns, slopes, strict=True)])

    def level(values: Any) -> np.ndarray:
        rows = with_values(frame, change.name, values.repeat(len(frame)))
        columns = by_part(lambda role: columns_of(design, role, rows), 1)
        at = surface(point.links, design.classes, quantity, predictors(columns))
        return np.column_stack([at.value, gradient(columns, at.gradient)])

    if isinstance(change, Contrast):
        return level(change.end) - level(change.start)

    def slopes_of(role: str) -> np.ndarray:
        variable = change.variable if len(roles) == 1 else Variable(design, role, change.name)
        return variable.fitted_slopes if frame is design.data else variable.slopes(frame)

    # dμ/dx = μ′(η) · dη/dx, so only the columns are differenced.
    slopes, columns = by_part(slopes_of, 0), by_part(lambda role: columns_of(design, role, frame), 1)
    at = surface(point.links, design.classes, quantity, predictors(columns))
    rates = np.array(predictors(slopes))
    in_coefficients = gradient(slopes, at.gradient) + gradient(columns, (at.hessian * rates).sum(1))
    return np.column_stack([(at.gradient * rates).sum(0), in_coefficients])
