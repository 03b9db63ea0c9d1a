"""Plots of Monte Carlo studies and of costs."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxbeta._errors import InputError
from jaxbeta._plots.canvas import GREY, PALETTE, axes_or_new, grid_or_new, literal, save_plot, set_title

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
    grid = grid_or_new(ax, (2, 2), (9, 6.5))
    for panel, (model, rows) in zip(grid.flat, results.groupby("model"), strict=False):
        for number, name in enumerate(criteria):
            line, style = rows[rows["criterion"] == name].sort_values("n"), number % len(PALETTE)
            colour, label = PALETTE[style], literal(name)
            panel.plot(line["n"], line["percent_correct"], marker=_MARKERS[style], color=colour, label=label)
            panel.plot(line["n"], line["published"], ":", color=colour)
        sizes = rows["n"].unique()
        axes_or_new(panel).set(xlabel="n", ylabel="percent correct", xticks=sizes, ylim=(0, None))
        set_title(panel, f"Model {model}", "dotted: as published")
    grid.flat[0].legend(frameon=False)
    return grid


def costs(comparison: pd.DataFrame, *, ax: Any = None) -> np.ndarray:
    """Fits and wall time against the number of candidates, from the frame of `compare_costs`."""
    grid = grid_or_new(ax, (1, 2), (10, 4))
    panels = (("n_fitted", "Models fitted"), ("seconds", "Seconds, without compilation"))
    for panel, (column, title) in zip(grid.flat, panels, strict=True):
        for style, (way, rows) in enumerate(comparison.groupby("way", sort=False)):
            panel.plot(rows["m"], rows[column], marker=_MARKERS[style], color=PALETTE[style], label=way)
        steps = comparison[comparison["way"] == "two-step"]
        predicted = steps[column] * steps["predicted_factor"]
        panel.plot(steps["m"], predicted, ":", color=GREY, label="two-step × predicted factor")
        axes_or_new(panel).set(yscale="log", xlabel="candidates in each submodel, m")
        panel.xaxis.get_major_locator().set_params(integer=True)
        set_title(panel, title)
    grid.flat[0].legend(frameon=False)
    return grid


def _slope_densities(slopes: pd.DataFrame, truth: float, model: str, ax: Axes) -> None:
    from scipy.stats import gaussian_kde

    grid = np.linspace(slopes.min().min(), slopes.max().max(), 300)
    for colour, (name, estimates) in zip(PALETTE, slopes.items(), strict=False):
        if len(fitted := estimates.dropna()) > 1:
            summary = f"mean {fitted.mean():.2f}, SD {fitted.std():.2f}, {estimates.isna().sum()} failed"
            ax.plot(grid, gaussian_kde(fitted)(grid), color=colour, label=f"{name}: {summary}")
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
