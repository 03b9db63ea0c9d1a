"""What all plots share: colours, axes, and labels that stay text."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.layout_engine import ConstrainedLayoutEngine

from jaxbeta._errors import InputError

# Okabe and Ito's palette, which stays distinct under colour blindness.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000")
BLUE, ORANGE, GREEN, VERMILION = PALETTE[:4]
GREY, PALE = "#666666", "#E8E8E8"
SIZE = (6.4, 4.2)

_LONGEST_LABEL = 36


def axes_or_new(ax: Any, size: tuple[float, float] = SIZE) -> Axes:
    if ax is None:
        ax = new_axes(size)
    if not isinstance(ax, Axes):
        raise InputError(
            f"ax must be one matplotlib Axes, or None for a new figure, not {type(ax).__name__}."
        )
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def grid_or_new(ax: Any, shape: tuple[int, int], size: tuple[float, float]) -> np.ndarray:
    grid = np.asarray(new_axes(size, *shape) if ax is None else ax, dtype=object)
    if grid.size != shape[0] * shape[1]:
        raise InputError(
            f"This plot has {shape[0] * shape[1]} panels, so ax must hold as many Axes, as from "
            f"plt.subplots{shape}, or be None for a new figure."
        )
    return grid


def new_axes(size: tuple[float, float], rows: int = 1, columns: int = 1) -> Any:
    # Only here, because pyplot starts a backend, which a report or a server has no use for.
    from matplotlib import pyplot

    return pyplot.subplots(rows, columns, figsize=size, layout=roomy_layout())[1]


def roomy_layout() -> ConstrainedLayoutEngine:
    return ConstrainedLayoutEngine(hspace=0.07, wspace=0.05)


def literal(name: object) -> str:
    """A user's text as a label of one short line, in which matplotlib finds no mathematics."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    if len(text) > _LONGEST_LABEL:
        # Long names tend to differ at their ends.
        text = f"{text[: _LONGEST_LABEL // 2]}…{text[1 - _LONGEST_LABEL // 2 :]}"
    return text.replace("$", r"\$")


def set_title(ax: Axes, title: str, remark: str = "") -> None:
    """A title, over a `remark` in small print."""
    ax.set_title(
        title, loc="left", fontsize="medium", fontweight="bold", pad=8 + 12 * len(remark.splitlines())
    )
    if remark:
        ax.annotate(
            remark,
            (0, 1),
            (0, 5),
            xycoords="axes fraction",
            textcoords="offset points",
            va="bottom",
            fontsize="small",
            color=GREY,
        )
