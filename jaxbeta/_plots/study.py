"""Plots of Monte Carlo studies and of costs."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxbeta._arguments import one_of
from jaxbeta._errors import InputError
from jaxbeta._grid_frames import Extract, extract
from jaxbeta._plots.canvas import (
    GREY,
    PALETTE,
    axes_or_new,
    distinct_literals,
    grid_or_new,
    literal,
    save_plot,
    set_title,
)

BEST_JOINT = ("R2_D3", "R2_LRw5", "SIC", "HQ")
# The paper's advice for small samples and for large.
BEST_OF_BOTH = ("PS1", "PS4", "R2_LRw5", "HQ")
_MARKERS = "osD^v<>"


def percent_correct(
    results: pd.DataFrame, criteria: Sequence[str] = BEST_JOINT, *, ax: Any = None
) -> np.ndarray:
    """Percent correct against n, with a panel for each model, from the frame of `reproduce_paper`.

    `criteria` names criteria of joint selection, and two-step schemes.
    """
    results = results[results["approach"].isin(["joint", "two_step"])]
    if unknown := sorted(set(criteria) - set(results["criterion"])):
        raise InputError(
            f"The results have no {', '.join(unknown)}. Name joint criteria or two-step schemes."
        )
    axes = grid_or_new(ax, (2, 2), (9, 6.5))
    for panel, (model, rows) in zip(axes.flat, results.groupby("model"), strict=False):
        for number, name in enumerate(criteria):
            line, style = rows[rows["criterion"] == name].sort_values("n"), number % len(PALETTE)
            colour, label = PALETTE[style], literal(name)
            panel.plot(line["n"], line["percent_correct"], marker=_MARKERS[style], color=colour, label=label)
            panel.plot(line["n"], line["published"], ":", color=colour)
        sizes = rows["n"].unique()
        axes_or_new(panel).set(xlabel="n", ylabel="percent correct", xticks=sizes, ylim=(0, None))
        set_title(panel, f"Model {model}", "dotted: as published")
    axes.flat[0].legend(frameon=False)
    return axes


def grid(
    results: pd.DataFrame,
    criteria: Any,
    value: str = "percent_correct",
    *,
    x: str | None = None,
    approach: str | None = None,
    ax: Any = None,
) -> np.ndarray:
    """A line for each criterion along the factor `x` of `simulate_grid`, with panels for the other factors.

    `x` is n by default, or else the last factor. The other arguments are as in `jaxbeta.grid_table`.
    """
    lines, panels, shape = _grid_layout(results, criteria, value, x, approach)
    axes = grid_or_new(ax, shape, _grid_size(shape))
    x, numeric = lines.factors[-1], pd.api.types.is_numeric_dtype(results[lines.factors[-1]])
    levels = sorted(results[x].unique()) if numeric else list(results[x].unique())
    places = dict(zip(levels, levels if numeric else range(len(levels)), strict=True))
    error, labels = lines.figure.error, distinct_literals(lines.rows)
    for panel, cell in zip(axes.flat, panels, strict=False):
        for number, rows in enumerate(lines.rows.values()):
            rows = rows[(rows[list(cell)] == pd.Series(cell, dtype=object)).all(axis=1)]
            rows = rows.sort_values(x, key=lambda column: column.map(places))
            style = {"color": PALETTE[number % len(PALETTE)], "marker": _MARKERS[number % len(_MARKERS)]}
            bars = 2 * rows[error] if error in rows else None
            panel.errorbar(rows[x].map(places), rows[value], bars, linestyle="-" if numeric else ":", **style)
        axes_or_new(panel).set(xlabel=literal(x), ylabel=lines.figure.words)
        panel.set_xticks(list(places.values()), distinct_literals(levels))
        title = ", ".join(f"{literal(name)} = {literal(level)}" for name, level in cell.items())
        set_title(panel, title, "bars: ± 2 Monte Carlo errors" * (error in results))
    for spare in axes.flat[len(panels) :]:
        spare.set_visible(False)
    axes.flat[0].legend(axes.flat[0].containers, labels, frameon=False)
    return axes


def _grid_layout(
    results: pd.DataFrame, criteria: Any, value: str, x: str | None, approach: str | None
) -> tuple[Extract, list[dict[str, Any]], tuple[int, int]]:
    """The lines with x as their last factor, each panel's levels, and the rows and columns of panels."""
    lines = extract(results, criteria, value, approach)
    x = one_of(
        "factor", ("n" if "n" in lines.factors else lines.factors[-1]) if x is None else x, lines.factors
    )
    others = [name for name in lines.factors if name != x]
    panels = results[others].drop_duplicates().to_dict("records") if others else [{}]
    across = results[others[-1]].nunique() if len(others) > 1 else math.ceil(len(panels) ** 0.5)
    return lines._replace(factors=[*others, x]), panels, (-(-len(panels) // across), across)


def _grid_size(shape: tuple[int, int]) -> tuple[float, float]:
    return 1 + 4 * shape[1], 0.5 + 3 * shape[0]


def save_grid(results: pd.DataFrame, criteria: Any, value: str, path: Path) -> None:
    shape = _grid_layout(results, criteria, value, None, None)[2]
    save_plot(
        lambda ax: grid(results, criteria, value, ax=ax),
        path,
        _grid_size(shape),
        nrows=shape[0],
        ncols=shape[1],
    )


def costs(comparison: pd.DataFrame, *, ax: Any = None) -> np.ndarray:
    """Fits and wall time against the number of candidates, from the frame of `compare_costs`."""
    axes = grid_or_new(ax, (1, 2), (10, 4))
    panels = (("n_fitted", "Models fitted"), ("seconds", "Seconds, without compilation"))
    for panel, (column, title) in zip(axes.flat, panels, strict=True):
        for style, (way, rows) in enumerate(comparison.groupby("way", sort=False)):
            panel.plot(rows["m"], rows[column], marker=_MARKERS[style], color=PALETTE[style], label=way)
        steps = comparison[comparison["way"] == "two-step"]
        predicted = steps[column] * steps["predicted_factor"]
        panel.plot(steps["m"], predicted, ":", color=GREY, label="two-step × predicted factor")
        axes_or_new(panel).set(yscale="log", xlabel="candidates in each submodel, m")
        panel.xaxis.get_major_locator().set_params(integer=True)
        set_title(panel, title)
    axes.flat[0].legend(frameon=False)
    return axes


def _slope_densities(slopes: pd.DataFrame, truth: float, model: str, ax: Axes) -> None:
    from scipy.stats import gaussian_kde

    points = np.linspace(slopes.min().min(), slopes.max().max(), 300)
    for colour, (name, estimates) in zip(PALETTE, slopes.items(), strict=False):
        if len(fitted := estimates.dropna()) > 1:
            summary = f"mean {fitted.mean():.2f}, SD {fitted.std():.2f}, {estimates.isna().sum()} failed"
            ax.plot(points, gaussian_kde(fitted)(points), color=colour, label=f"{name}: {summary}")
    ax.axvline(truth, ymax=0.8, color=GREY, linestyle=":", label="true value")
    axes_or_new(ax).set(xlabel="estimate of β₂", ylabel="density", ylim=(0, 1.3 * ax.get_ylim()[1]))
    set_title(ax, "Ignoring the dispersion submodel", model)
    ax.legend(frameon=False, fontsize="small", loc="upper left")


def save_percent_correct(results: pd.DataFrame, criteria: Sequence[str], path: Path) -> None:
    save_plot(lambda ax: percent_correct(results, criteria, ax=ax), path, (9, 6.5), nrows=2, ncols=2)


def save_slope_densities(slopes: pd.DataFrame, truth: float, model: str, path: Path) -> None:
    save_plot(lambda ax: _slope_densities(slopes, truth, model, ax), path)


def save_costs(comparison: pd.DataFrame, path: Path) -> None:
    save_plot(lambda ax: costs(comparison, ax=ax), path, (10, 4), ncols=2)
