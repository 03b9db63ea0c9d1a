"""Diagnostic plots of one fitted model.

A residual is always that of one observation. `Fit.residuals` multiplies it by the root of the row's weight.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection

from jaxbeta._arguments import one_of
from jaxbeta._errors import InputError
from jaxbeta._model.averaged import Averaged
from jaxbeta._model.diagnostics.envelope import half_normal_envelope
from jaxbeta._model.diagnostics.residuals import unit_residuals
from jaxbeta._model.fit import Fit
from jaxbeta._plots.canvas import BLUE, GREY, PALE, VERMILION, axes_or_new, grid_or_new, literal, set_title

_PANELS = {
    "fitted": ("Residuals against the fitted mean", "fitted mean"),
    "row": ("Residuals in the order of the rows", "position of the row"),
    "normal": ("Normal quantile plot", "normal quantile"),
    "leverage": ("Residuals against leverage", "leverage"),
}
_MOST_POINTS = 3000
_EXTREMES = 10  # at each end of each axis; many more would look like a band in the data
_NAMED_ROWS = 3


def residuals(fit: Fit, *, against: str = "fitted", kind: str = "quantile", ax: Axes | None = None) -> Axes:
    """Residuals of that `kind` against the "fitted" mean, the "row", "normal" quantiles or "leverage".

    The leverage plot names the rows of greatest Cook's distance. Of many rows, a sample and the extremes
    are drawn.
    """
    require_fit(fit)
    title, x_label = _PANELS[one_of("horizontal axis", against, list(_PANELS))]
    x, y = _coordinates(fit, against, kind)
    shown = sample(x, y)
    ax = axes_or_new(ax)
    draw_points(ax, x[shown], y[shown], BLUE)
    if against != "normal":
        ax.axhline(0, color=GREY, linewidth=0.8)
    elif len(shown):
        ax.axline((0, 0), slope=np.nanstd(y) if kind == "response" else 1, color=GREY, linewidth=0.8)
    if against == "leverage":
        _name_influential_rows(ax, fit, x, y)
    ax.locator_params(axis="x", nbins=6)
    ax.set(xlabel=x_label, ylabel=f"{kind} residual")
    set_title(ax, title, remark_on_sample(shown, y))
    return ax


def observed(fit: Fit | Averaged, *, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
    """Responses against fitted means, with those outside their 1 − `alpha` prediction interval marked."""
    require_fit(fit, or_average=True)
    x, y = fit.predict().to_numpy(), fit._design.y
    lower, upper = fit.predict_interval(alpha=alpha).to_numpy().T
    outside, shown, ax = (y < lower) | (y > upper), sample(x, y), axes_or_new(ax)
    _draw_inside_and_outside(ax, x, y, shown, outside, f" their {100 * (1 - alpha):g}% interval")
    ax.axline((x[0], x[0]), slope=1, color=GREY, linewidth=0.8)
    ax.set(xlabel="fitted mean", ylabel=literal(fit._design.response))
    _add_legend(ax, "best")
    set_title(ax, "Observed against fitted", remark_on_sample(shown, y))
    return ax


def diagnostics(fit: Fit, *, kind: str = "quantile", ax: Any = None) -> np.ndarray:
    """All four plots of `residuals`. `ax` holds four axes, and an array of them is returned."""
    require_fit(fit)
    grid = grid_or_new(ax, (2, 2), (9.0, 6.6))
    for panel, against in zip(grid.flat, _PANELS, strict=True):
        residuals(fit, against=against, kind=kind, ax=panel)
    return grid


def half_normal(
    fit: Fit,
    *,
    kind: str = "quantile",
    draws: int = 100,
    alpha: float = 0.05,
    seed: Any = 0,
    ax: Axes | None = None,
) -> Axes:
    """Absolute residuals in a pointwise 1 − `alpha` envelope, from `draws` refitted simulations."""
    require_fit(fit)
    band = half_normal_envelope(fit._estimate.maximum, kind=kind, draws=draws, alpha=alpha, seed=seed)
    outside = (band.observed < band.lower) | (band.observed > band.upper)
    shown = sample(band.theoretical, band.observed)
    ax, x = axes_or_new(ax), band.theoretical[shown]
    label = f"{100 * (1 - alpha):g}% envelope"
    ax.fill_between(x, band.lower[shown], band.upper[shown], color=PALE, edgecolor="0.7", label=label)
    ax.plot(x, band.median[shown], color=GREY, linewidth=0.8, linestyle="--", label="simulated median")
    _draw_inside_and_outside(ax, band.theoretical, band.observed, shown, outside)
    ax.set(xlabel="half-normal quantile", ylabel=f"absolute {kind} residual")
    _add_legend(ax, "upper left")
    remark = (
        f"{outside.sum():,} of {len(outside):,} rows lie outside the envelope. In {100 * (1 - alpha):g}% of "
        f"the draws, at most {band.usual_outside:,} do.\n{draws - band.n_failed:,} refitted draws"
    )
    remark += f", and {band.n_failed:,} that failed" if band.n_failed else ""
    remark += f"; {len(shown):,} rows drawn" if len(shown) < len(outside) else ""
    remark += "; residuals before the adjustment for bias" if fit.bias else ""
    set_title(ax, "Half-normal plot", remark)
    return ax


def require_fit(fit: Any, or_average: bool = False) -> None:
    if not isinstance(fit, Fit | Averaged if or_average else Fit):
        raise InputError(
            f"This plot is of one fitted model, not of a {type(fit).__name__}. Pass a result of jaxbeta.fit, "
            "or a selection's .best."
        )


def _coordinates(fit: Fit, against: str, kind: str) -> tuple[np.ndarray, np.ndarray]:
    values = unit_residuals(fit._point, kind)
    if against == "row":
        return np.arange(len(values)), values
    if against != "normal":
        return (fit.fittedvalues if against == "fitted" else fit.leverage).to_numpy(), values
    from scipy.special import ndtri

    # A row stands for `weight` observations, which moves its quantile.
    weights = fit._design.weights
    order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
    mass = weights[order]
    return ndtri((np.cumsum(mass) - mass / 2) / mass.sum()), values[order]


def sample(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The places of the points to draw, in order. Outliers are what the plots are for, so they stay."""
    known = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    if len(known) <= _MOST_POINTS:
        return known
    orders = [known[np.argsort(values[known])] for values in (x, y)]
    ends = [end for order in orders for end in (order[:_EXTREMES], order[-_EXTREMES:])]
    others = np.random.default_rng(0).choice(known, _MOST_POINTS - len(ends) * _EXTREMES, replace=False)
    return np.unique(np.concatenate([*ends, others]))


def remark_on_sample(shown: np.ndarray, values: np.ndarray) -> str:
    return f"{len(shown):,} of {len(values):,} rows, with the extremes" if len(values) > _MOST_POINTS else ""


def draw_points(ax: Axes, x: np.ndarray, y: np.ndarray, colour: str, crowd: int = 0, **style: Any) -> None:
    """`crowd` counts the points of the whole plot, if these are only some of them."""
    crowded = max(crowd, len(x)) > 500
    size, opacity = (7, 0.45) if crowded else (20, 0.8)
    ax.scatter(x, y, size, colour, alpha=opacity, linewidths=0, rasterized=crowded, **style)


def _draw_inside_and_outside(
    ax: Axes, x: np.ndarray, y: np.ndarray, shown: np.ndarray, outside: np.ndarray, of_what: str = ""
) -> None:
    groups = (~outside, BLUE, "o", "inside"), (outside, VERMILION, "^", "outside")
    for chosen, colour, marker, side in groups:
        some, label = shown[chosen[shown]], f"{chosen.sum():,} {side}{of_what}"
        draw_points(ax, x[some], y[some], colour, marker=marker, label=label)


def _add_legend(ax: Axes, place: Any) -> None:
    """Its markers are full in size and colour, however faint a crowd of points is drawn."""
    for handle in ax.legend(loc=place, frameon=False, fontsize="small").legend_handles:
        if isinstance(handle, PathCollection):
            handle.set(sizes=[25], alpha=1)


def _name_influential_rows(ax: Axes, fit: Fit, x: np.ndarray, y: np.ndarray) -> None:
    distance = fit.cooks_distance
    rows = distance.reset_index(drop=True).dropna().nlargest(_NAMED_ROWS).index
    ax.scatter(x[rows], y[rows], 55, facecolors="none", edgecolors=VERMILION)
    # Neighbours often share the blame, so their names go to different sides.
    for number, row in enumerate(sorted(rows, key=x.__getitem__)):
        near_edge = abs(2 * x[row] - x.min() - x.max()) > 0.7 * np.ptp(x)
        to_left = x[row] > (x.min() + x.max()) / 2 if near_edge else number % 2 == 0
        shift, side = (-6, "right") if to_left else (6, "left")
        name = literal(distance.index[row])
        ax.annotate(
            name, (x[row], y[row]), (shift, 0), textcoords="offset points", ha=side, va="center", size="small"
        )
