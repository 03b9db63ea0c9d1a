"""Average marginal effects of the raw variables on E[y], on σ, or on the chance of an end."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxbeta._arguments import check_alpha
from jaxbeta._engine.columns import batches
from jaxbeta._engine.families.links import Links
from jaxbeta._errors import warn
from jaxbeta._input.design import Design
from jaxbeta._model.effects.changes import Contrast, Slope, changes_of
from jaxbeta._model.effects.dates import DateParts
from jaxbeta._model.effects.scenarios import read_at, read_by, set_values
from jaxbeta._model.effects.variation import Variable, columns_of, with_values
from jaxbeta._model.inference.covariance import Estimator, standard_errors, wald_columns
from jaxbeta._model.mixture import Mixture
from jaxbeta._model.point import Point
from jaxbeta._model.scales import Surface, roles_behind, surface

_COLUMNS = ("effect", "std_err", "z", "pvalue", "lower", "upper")
# Each draw takes a pass over the rows, so a long table gets fewer. Its effects are nearly normal anyway.
_CELLS, _FEWEST_DRAWS = 2**19, 400


def marginal_effects(
    point: Point, submodel: str, at: Any, by: Any, alpha: float, estimator: Estimator
) -> pd.DataFrame:
    """By the delta method."""
    check_alpha(alpha)
    index, found = _averages(
        point.design, point.links, submodel, at, by, lambda change: [change.with_gradient(point.coefficients)]
    )
    columns = wald_columns(found[:, 0], standard_errors(point, estimator, found[:, 1:]), alpha)
    return pd.DataFrame(dict(zip(_COLUMNS, columns, strict=True)), index)


def averaged_effects(mixture: Mixture, submodel: str, at: Any, by: Any, alpha: float) -> pd.DataFrame:
    """From the effects under each draw."""
    check_alpha(alpha)
    rows = len(mixture.design.y)
    draws = mixture.draws[: max(_FEWEST_DRAWS, _CELLS // rows // 2 * 2)]

    def in_each_row(change: _Change) -> Iterable[np.ndarray]:
        return (change.under_each(draws[part]) for part in batches(len(draws), 4 * rows))

    index, found = _averages(mixture.design, mixture.links, submodel, at, by, in_each_row)
    lower, upper = np.quantile(found, [alpha / 2, 1 - alpha / 2], 1)
    return pd.DataFrame(
        {"effect": found.mean(1), "std_err": found.std(1), "lower": lower, "upper": upper}, index
    )


def _averages(
    design: Design,
    links: Links,
    submodel: str,
    at: Any,
    by: Any,
    in_each_row: Callable[["_Change"], Iterable[np.ndarray]],
) -> tuple[pd.MultiIndex, np.ndarray]:
    """A row for each scenario, group and change. `in_each_row` gives the columns to average, in parts."""
    roles, parts = roles_behind(design, submodel), DateParts(design)
    design = parts.design
    scenarios, (by_names, groups) = read_at(design, at), read_by(design, by)
    changes = list(changes_of(_merged(design) if len(roles) > 1 else design, roles[0]))
    caveats = [change.caveat for change in changes if isinstance(change, Contrast) and change.caveat]
    labels, averages = [], []

    def by_group(by_row: np.ndarray) -> np.ndarray:
        return np.array([np.average(by_row[rows], 0, design.weights[rows]) for rows in groups.values()])

    for scenario in scenarios:
        frame = design.data
        if scenario:
            # Twice, since the parts follow a date that is set, and may be set themselves.
            frame = set_values(parts.added_to(set_values(frame, scenario)), scenario)
            design.encode(frame[:1])  # refuses a value that either submodel cannot take
        table = []
        for change in changes:
            table.append(
                np.hstack([*map(by_group, in_each_row(_Change(design, links, submodel, frame, change)))])
            )
            if np.isnan(table[-1]).any():
                caveat = f"The slope in {change.name!r} is not finite at {scenario}, and is given as NaN."
                caveats.append(caveat)
        averages += [own[group] for group in range(len(groups)) for own in table]
        labels += [(*scenario.values(), *key, each.name, each.label) for key in groups for each in changes]
    for caveat in caveats:
        warn(caveat, stacklevel=4)
    index = pd.MultiIndex.from_tuples(labels, names=[*scenarios[0], *by_names, "variable", "change"])
    return index, np.array(averages) if averages else np.zeros((0, 1 + len(design.labels)))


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


class _Change:
    """One change of a variable in each row of `frame`, as the columns that bear on a quantity."""

    def __init__(
        self, design: Design, links: Links, quantity: str, frame: pd.DataFrame, change: Slope | Contrast
    ) -> None:
        self._design, self._links, self._quantity, self._n = design, links, quantity, len(frame)
        self._roles, self._is_slope = roles_behind(design, quantity), isinstance(change, Slope)

        def at(rows: pd.DataFrame) -> list[np.ndarray]:
            return self._by_part(lambda role: columns_of(design, role, rows), 1)

        def slopes_of(role: str) -> np.ndarray:
            assert isinstance(change, Slope)
            variable = change.variable if len(self._roles) == 1 else Variable(design, role, change.name)
            return variable.fitted_slopes if frame is design.data else variable.slopes(frame)

        # A slope needs the columns and their slopes, and a contrast the columns at its two ends.
        if isinstance(change, Slope):
            self._columns = [at(frame), self._by_part(slopes_of, 0)]
        else:
            ends = (each.repeat(len(frame)) for each in (change.start, change.end))
            self._columns = [at(with_values(frame, change.name, each)) for each in ends]

    def with_gradient(self, coefficients: np.ndarray) -> np.ndarray:
        """(n, 1 + k): the effect, and its gradient in the coefficients."""

        def gradient(columns: list[np.ndarray], slopes: np.ndarray) -> np.ndarray:
            return np.hstack(
                [own[:, :-1] * slope[:, None] for own, slope in zip(columns, slopes, strict=True)]
            )

        first, second = self._columns
        at = self._surface(first, coefficients)
        if not self._is_slope:
            end = self._surface(second, coefficients)
            return np.column_stack(
                [end.value - at.value, gradient(second, end.gradient) - gradient(first, at.gradient)]
            )
        # dμ/dx = μ′(η) · dη/dx, so only the columns are differenced.
        rates = self._predictors(second, coefficients)
        in_coefficients = gradient(second, at.gradient) + gradient(first, (at.hessian * rates).sum(1))
        return np.column_stack([(at.gradient * rates).sum(0), in_coefficients])

    def under_each(self, draws: np.ndarray) -> np.ndarray:
        """(n, draws): the effect under each of many coefficients."""
        first, second = self._columns
        at = self._surface(first, draws)
        if self._is_slope:
            return (at.gradient * self._predictors(second, draws)).sum(0).reshape(-1, self._n).T
        return (self._surface(second, draws).value - at.value).reshape(-1, self._n).T

    def _by_part(self, of_role: Callable[[str], np.ndarray], intercept: float) -> list[np.ndarray]:
        """Each predictor's columns and last its offset. One that does not matter has only its intercept."""
        found, columns = {role: of_role(role) for role in self._roles}, []
        for part in self._design.parts:
            constant = intercept * np.eye(1, len(part.submodel.columns) + 1)
            columns.append(found.get(part.role, np.broadcast_to(constant, (self._n, constant.size))))
        return columns

    def _predictors(self, columns: list[np.ndarray], coefficients: np.ndarray) -> np.ndarray:
        """(predictors, rows), with all rows once for each of the `coefficients` if those are many."""
        pairs = zip(columns, self._design.parts, strict=True)
        return np.array(
            [(coefficients[..., part.places] @ own[:, :-1].T + own[:, -1]).ravel() for own, part in pairs]
        )

    def _surface(self, columns: list[np.ndarray], coefficients: np.ndarray) -> Surface:
        return surface(
            self._links, self._design.classes, self._quantity, list(self._predictors(columns, coefficients))
        )
