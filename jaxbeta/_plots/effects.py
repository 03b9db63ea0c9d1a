"""What a fitted model says: μ or σ along one variable, with a band and the data."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.lines import Line2D

from jaxbeta._arguments import check_alpha, one_of
from jaxbeta._averaging.result import BayesianAverage
from jaxbeta._errors import InputError
from jaxbeta._input.design import Design
from jaxbeta._input.formulas.factors import level_name
from jaxbeta._model.averaged import Averaged, refuse_errors
from jaxbeta._model.effects.changes import levels_in, name_values, quantiles
from jaxbeta._model.effects.in_words import NAMES
from jaxbeta._model.effects.scenarios import read_at, set_values
from jaxbeta._model.effects.variation import Variable, with_values
from jaxbeta._model.fit import Fit
from jaxbeta._model.inference.covariance import Estimator, read_estimator
from jaxbeta._model.point import training_rows
from jaxbeta._model.prediction import confidence_band, predict_from
from jaxbeta._model.scales import roles_behind
from jaxbeta._plots.canvas import PALETTE, axes_or_new, distinct_literals, literal, set_title
from jaxbeta._plots.fit import draw_points, remark_on_sample, require_fit, sample

_Y_LABELS = {
    "mean": "{}",
    "dispersion": "dispersion σ of {}",
    "zero": "chance that {} is 0",
    "one": "chance that {} is 1",
    "interior_mean": "{} between 0 and 1",
}
_GRID = 300
_MARKERS = "os^DvPX"  # so that groups differ in more than colour
_QUANTILES = (0.1, 0.5, 0.9)  # that stand for a number with too many values to draw


def effects(
    fit: Fit | Averaged,
    variable: str,
    *,
    by: str | None = None,
    at: Any = None,
    submodel: str = "mean",
    alpha: float = 0.05,
    cov: str = "expected",
    groups: Any = None,
    bread: str = "observed",
    ax: Axes | None = None,
) -> Axes:
    """The "mean" or the "dispersion" σ along `variable`, in a 1 − `alpha` confidence band, over the data.

    Where y reaches 0 or 1, `submodel` may also be "zero", "one" or "interior_mean", as in `Fit.predict`.
    There is a curve for each level of `by`. The other variables are held at their median or commonest level,
    or as `at` says. Under σ, a row is drawn as |y − μ|/√(μ(1 − μ)), whose root mean square is σ.
    An average's band includes the uncertainty of the model.
    """
    require_fit(fit, or_average=True)
    design = fit._design
    role = roles_behind(design, submodel)[0]
    check_alpha(alpha)
    if isinstance(fit, Averaged):
        refuse_errors(cov, groups, bread)
    estimator = read_estimator(design, cov, groups, bread)
    varied = [one_of("variable", name, list(design.data)) for name in (variable, by)[: 1 + (by is not None)]]
    held, *further = read_at(design, at)
    if further or len({*varied, *held}) < len(varied) + len(held):
        raise InputError("variable, by and at must name different variables, and at one value for each.")
    typical = set_values(_typical_row(design), held)
    curves, curve_of_row = _curves(design, by)
    is_factor = (levels := levels_in(design, variable)) is not None
    grid = levels if is_factor else _grid(design, role, variable, typical)
    x, y = design.data[variable], _heights(fit, submodel)
    places = pd.Index(grid).get_indexer(x) if is_factor else x.rank().to_numpy()
    shown, ax = sample(places, y), axes_or_new(ax)
    handles = []
    for number, scenario in enumerate(curves.values()):
        rows = with_values(set_values(typical, scenario).iloc[[0] * len(grid)], variable, grid)
        curve = _curve(fit, rows, submodel, alpha, estimator)
        own, colour, marker = shown[curve_of_row[shown] == number], PALETTE[number], _MARKERS[number]
        if is_factor:
            points = _draw_bars(ax, curve, number, len(curves), places[own])
        else:
            points = _plottable(x)[own]
            ax.fill_between(_plottable(grid), curve[1], curve[2], color=colour, alpha=0.2, linewidth=0)
            ax.plot(_plottable(grid), curve[0], color=colour, linewidth=2, zorder=3)
        draw_points(ax, points, y[own], colour, crowd=len(shown), marker=marker)
        handles.append(Line2D([], [], color=colour, marker=marker))
    _label_axis(ax, variable, x, levels)
    if by is not None:
        beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
        ax.legend(handles, distinct_literals(curves), title=literal(by), frameon=False, **beside)
    ax.set_ylabel(_Y_LABELS[submodel].format(literal(design.response)))
    spread = "intervals" if is_factor else "band"
    kind = "credible" if isinstance(fit, BayesianAverage) else "confidence"
    band = f"{100 * (1 - alpha):g}% {kind} {spread}" if np.isfinite(curve[1:]).any() else f"no {spread}"
    has_others = design.data.shape[1] > len(varied) + len(held)
    remarks = [
        band + "; points are |y − μ|/√(μ(1 − μ))" * (submodel == "dispersion"),
        ", ".join(literal(f"{name} = {value}") for name, value in held.items()),
        "other variables at their median or commonest level" * has_others,
        remark_on_sample(shown, y),
    ]
    set_title(ax, f"The {NAMES[submodel]} against {literal(variable)}", "\n".join(filter(None, remarks)))
    return ax


def _draw_bars(ax: Axes, curve: np.ndarray, number: int, count: int, codes: np.ndarray) -> np.ndarray:
    """One of `count` groups of bars, side by side. Returns where to draw the rows with these levels."""
    width = 0.7 / count
    centres = np.arange(curve.shape[1]) + width * (number - (count - 1) / 2)
    style: dict[str, Any] = {"fmt": _MARKERS[number], "mfc": PALETTE[number], "color": "black", "capsize": 5}
    ax.errorbar(centres, curve[0], np.abs(curve[1:] - curve[0]), zorder=3, **style)
    return centres[codes] + np.random.default_rng(0).uniform(-0.3, 0.3, len(codes)) * width


def _label_axis(ax: Axes, name: str, column: pd.Series, levels: Any) -> None:
    ax.set_xlabel(literal(name) + " (days)" * (column.dtype.kind == "m"))
    if levels is not None:
        names = distinct_literals(map(level_name, levels))
        crowded = sum(len(each) + 2 for each in names) > 60
        ax.set_xticks(range(len(names)), names, rotation=40 * crowded, ha="right" if crowded else "center")
    elif column.dtype.kind == "M":
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    else:
        ax.locator_params(axis="x", nbins=6)


def _curve(
    fit: Fit | Averaged, frame: pd.DataFrame, submodel: str, alpha: float, estimator: Estimator
) -> np.ndarray:
    """(3, rows): the prediction, and the ends of its interval."""
    rows = fit._design.encode(frame.reset_index(drop=True))
    if isinstance(fit, Averaged):
        return np.vstack([fit._averaged(rows, submodel), fit._mixture.credible_band(rows, submodel, alpha)])
    point = fit._point
    value = predict_from(point.links, rows, point.coefficients, submodel)
    return np.vstack([value, confidence_band(point, rows, submodel, alpha, estimator)])


def _heights(fit: Fit | Averaged, submodel: str) -> np.ndarray:
    """Of each row's point. NaN for a row at 0 or 1 that says nothing of the quantity."""
    y = fit._design.y
    if submodel in ("mean", "zero", "one"):
        return y if submodel == "mean" else 1.0 * (y == (submodel == "one"))
    if submodel == "dispersion":
        if isinstance(fit, Averaged):
            mu = fit._averaged(training_rows(fit._design), "interior_mean")
            log_mu, log_rest = np.log(mu), np.log1p(-mu)
        else:
            log_mu, log_rest = fit._point.rows[:2]
        y = np.abs(y - np.exp(log_mu)) * np.exp(-(log_mu + log_rest) / 2)
    return np.where(fit._design.interior, y, np.nan)


def _typical_row(design: Design) -> pd.DataFrame:
    def typical(name: str, column: pd.Series) -> Any:
        if levels_in(design, name) is None:
            return quantiles(column, design.weights, [0.5])
        codes = column.factorize()[0]
        return column.array[[np.argmax(codes == np.bincount(codes, design.weights).argmax())]]

    return pd.DataFrame({name: typical(name, column) for name, column in design.data.items()})


def _grid(design: Design, submodel: str, name: str, typical: pd.DataFrame) -> Any:
    variable = Variable(design, submodel, name)
    x = variable.to_numbers(variable.column)
    grid = variable.from_numbers(np.linspace(x.min(), x.max(), _GRID))
    try:
        design.encode(with_values(typical.iloc[[0] * _GRID], name, grid))
    except InputError:  # a term such as C(x % 2) has no value between those observed
        return variable.observed.array
    return grid


def _curves(design: Design, by: str | None) -> tuple[dict[str, dict[str, Any]], np.ndarray]:
    """Each curve's label and value of `by`, and for each row the curve that it is nearest to."""
    if by is None:
        return {"": {}}, np.zeros(len(design.y), int)
    column = design.data[by]
    if (values := levels_in(design, by)) is not None:
        if len(values) > len(PALETTE):
            raise InputError(
                f"{by!r} has {len(values):,} levels, and {len(PALETTE)} curves are the most that can be told "
                "apart. Plot it as the variable, or choose one level with at=."
            )
        names, nearest = [*map(level_name, values)], pd.Index(values).get_indexer(column)
    else:
        few = column.nunique() <= len(PALETTE)
        values = np.unique(column if few else quantiles(column, design.weights, _QUANTILES))
        names = name_values(pd.Index(values))
        nearest = np.abs(_plottable(column)[:, None] - _plottable(values)).argmin(1)
    return {name: {by: value} for name, value in zip(names, values, strict=True)}, nearest


def _plottable(values: Any) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind == "m":
        return array / np.timedelta64(1, "D")
    return array if array.dtype.kind == "M" else array.astype(float)
