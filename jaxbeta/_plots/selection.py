"""Plots of the many models of a selection."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import offset_copy

from jaxbeta._arguments import whole_number
from jaxbeta._averaging.result import BayesianAverage
from jaxbeta._criteria import Criterion
from jaxbeta._errors import InputError
from jaxbeta._plots.canvas import (
    BLUE,
    PALE,
    PALETTE,
    VERMILION,
    axes_or_new,
    distinct_literals,
    literal,
    set_title,
)
from jaxbeta._selection.candidates import SUBMODELS, term_names
from jaxbeta._selection.ranking import Ranking
from jaxbeta._selection.selection import Selection

_COLOURS = dict(zip(SUBMODELS, PALETTE, strict=False))
_STEPS = {"joint": "", "mean": "step 1, ", "dispersion": "step 2, "}


def term_map(
    selection: Selection, criterion: Any = None, *, models: int = 15, ax: Axes | None = None
) -> Axes:
    """Which terms the best `models` have: a row for each term, and a column for each model, best first.

    After two-step selection, the mean's part shows step 1, and the others step 2.
    """
    terms = _candidates(selection)
    whole_number("models", models)
    design, rankings = selection._design, selection._rankings
    halves = []
    for side, submodel in enumerate(design.submodels.values()):
        ranking = rankings[-1 if side else 0]
        if submodel.terms:
            ranks_by = selection._ranks_by(ranking, criterion)
            masks = ranking.masks[_best(ranking, ranks_by)[:models]]
            chosen = [term_names(design, mask)[side] for mask in masks]
            cells = [[term in own if term in submodel.terms else np.nan for own in chosen] for term in terms]
            halves.append((SUBMODELS[side], f"{_STEPS[ranking.step]}by {literal(ranks_by.name)}", cells))

    ax = _axes_for_terms(ax, terms)
    ticks: dict[float, str] = {}
    left = 0.0
    for name, basis, cells in halves:
        width = len(cells[0])
        x, y = left + np.arange(width + 1), np.arange(len(terms) + 1) - 0.5
        colours = ListedColormap([PALE, _COLOURS[name]])
        borders: dict[str, Any] = {"edgecolors": "white", "linewidth": min(1, 30 / width)}
        ax.pcolormesh(x, y, np.array(cells, float), cmap=colours, vmin=0, vmax=1, **borders)
        ax.annotate(f"{name}\n{basis}", (left, -0.5), (0, 4), textcoords="offset points", fontsize="small")
        stride = 1 if width <= 5 else 5 * -(-width // 25)
        ticks |= {left + rank - 0.5: str(rank) for rank in (1, *range(stride, width + 1, stride))}
        left += 1.08 * width
    ax.set_xticks(list(ticks), list(ticks.values()))
    ax.set_xlabel("rank of the model" + ("" if selection.exact else ", among those fitted"))
    ax.spines[:].set_visible(False)
    set_title(ax, "Terms in the best models", " \n ")  # the blank remark leaves room for the halves' headings
    return ax


def criterion_by_size(
    selection: Selection, criterion: Any = None, *, step: str | None = None, ax: Axes | None = None
) -> Axes:
    """The best value of a criterion at each number of coefficients, k.

    Unless the search was exhaustive, it is only the best among the models that were fitted.
    """
    _require_selection(selection)
    ranking = selection._ranking(step)
    ranks_by = selection._ranks_by(ranking, criterion)
    winner = _best(ranking, ranks_by)[0]
    loss = ranks_by._loss(ranking.measures)
    values = ranks_by._value(ranking.measures)
    k = ranking.masks.sum(1)
    order = np.argsort(loss)[: np.count_nonzero(~np.isnan(loss))]
    best = order[np.unique(k[order], return_index=True)[1]]
    complete = ranking.coverage.exact and ranking.search == "exhaustive"

    ax = axes_or_new(ax)
    ax.plot(k[best], values[best], "o-" if complete else "o:", color=BLUE, markersize=4)
    ax.plot(k[winner], values[winner], "*", color=VERMILION, markersize=14)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.ticklabel_format(axis="y", useOffset=False)
    if ranks_by.larger_is_better and values[best].min() < -1 < 0 < values[winner]:
        # An adjusted R² dives as k nears n, which would flatten all that matters.
        ax.set_ylim(-0.05 * values[winner], 1.1 * values[winner])
    direction = "larger" if ranks_by.larger_is_better else "smaller"
    ax.set(xlabel="coefficients, k", ylabel=f"{literal(ranks_by.name)} ({direction} is better)")
    among = "among all models" if complete else f"only among the {ranking.n_fitted:,} models fitted"
    remark = f"{_STEPS[ranking.step]}{among}\nthe star is the best, at k = {k[winner]}"
    set_title(ax, f"Best {literal(ranks_by.name)} of each size", remark)
    return ax


def importance(
    selection: Selection | BayesianAverage,
    criterion: Any = None,
    *,
    sample: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """The `importance` of a selection or an average as bars, the most important terms first."""
    if not isinstance(selection, BayesianAverage):
        _candidates(selection)
        table = selection._importance(criterion, sample)
    elif criterion is not None:
        raise InputError("An average weighs its models by their evidence. Leave the criterion out.")
    elif not len(table := selection.importance()):
        raise InputError("The average had no candidate terms to plot. Name some in its formula.")
    bases = table.attrs["basis"]
    table = by_importance(table.dropna(axis=1, how="all"))

    ax = _axes_for_terms(ax, list(table.index))
    height = 0.76 / table.shape[1]
    for number, (side, values) in enumerate(table.items()):
        centres = np.arange(len(table)) - 0.38 + (number + 0.5) * height
        ax.barh(centres, values.fillna(0), height, color=_COLOURS[side], label=side)
    ax.set(xlim=(0, 1), xlabel="summed weight of the models with it", axisbelow=True)
    ax.grid(axis="x", color=PALE)
    below = offset_copy(ax.transAxes, ax.figure.figure, y=-34, units="points")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=below, ncols=3, frameon=False)
    lines = {bases[side]: f"{side}: {bases[side]}" for side in table}
    remark = "\n".join(lines.values() if len(lines) > 1 else lines)
    set_title(ax, "Importance of each term", remark.replace("$", r"\$"))
    return ax


def by_importance(table: pd.DataFrame) -> pd.DataFrame:
    return table.iloc[np.argsort(-table.max(axis=1).round(3).to_numpy(), kind="stable")]


def height_for_terms(count: int) -> float:
    return 1.6 + 0.27 * max(count, 3)


def _axes_for_terms(ax: Axes | None, terms: Sequence[str]) -> Axes:
    ax = axes_or_new(ax, (9.0, height_for_terms(len(terms))))
    ax.set_yticks(range(len(terms)), distinct_literals(terms))
    ax.set_ylim(len(terms) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    return ax


def _require_selection(selection: Any) -> None:
    if not isinstance(selection, Selection):
        raise InputError(f"This plot needs a result of jaxbeta.select, not a {type(selection).__name__}.")


def _candidates(selection: Selection) -> list[str]:
    _require_selection(selection)
    if not (terms := list(dict.fromkeys(selection._design.terms))):
        raise InputError("The selection had no candidate terms to plot. Name some in its formula.")
    return terms


def _best(ranking: Ranking, criterion: Criterion) -> np.ndarray:
    if not len(best := ranking.best(criterion)):
        raise InputError(
            f"No model is admissible under {criterion.name} with so few observations. Use another."
        )
    return best
