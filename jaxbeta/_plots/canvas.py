"""What all plots share: colours, axes, and labels that stay text."""

import textwrap
from collections import Counter
from collections.abc import Callable, Iterable
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from jaxbeta._errors import InputError
from jaxbeta._writing import replacing

# Okabe and Ito's palette, which stays distinct under colour blindness.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000")
BLUE, VERMILION = PALETTE[0], PALETTE[3]
GREY, PALE = "#666666", "#E8E8E8"
SIZE = (6.4, 4.2)

_LONGEST_LABEL, _STUB = 36, 8
_LETTERS_AN_INCH = 16  # in small print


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


def save_plot(
    draw: Callable[[Any], object], path: Path, size: tuple[float, float] = SIZE, **grid: Any
) -> None:
    figure = Figure(size, layout=roomy_layout())
    draw(figure.subplots(**grid))
    with replacing(path, "figure") as file:
        figure.savefig(file, format=path.suffix[1:])


def literal(name: object) -> str:
    """A user's text as a label of one short line, in which matplotlib finds no mathematics."""
    return distinct_literals([name])[0]


def distinct_literals(names: Iterable[object]) -> list[str]:
    """The same for labels that stand together. Names that differ get labels that differ."""
    texts = ["".join(letter if letter.isprintable() else " " for letter in str(name)) for name in names]
    # Long names tend to differ at their ends.
    half = _LONGEST_LABEL // 2
    short = [f"{text[:half]}…{text[1 - half :]}" if len(text) > _LONGEST_LABEL else text for text in texts]
    labels = []
    for text, label in zip(texts, short, strict=True):
        alike = [other for other, its in zip(texts, short, strict=True) if its == label]
        if label != text and len(alike) > 1:
            differing = (at for at, letters in enumerate(zip_longest(*alike)) if len(set(letters)) > 1)
            start = max(_STUB, next(differing, 0) - _STUB)
            label = f"{text[:_STUB]}…{text[start : start + _LONGEST_LABEL - _STUB - 2]}…"
        labels.append(label)
    counts = Counter(labels)
    numbered = (f"{label} ({place})" if counts[label] > 1 else label for place, label in enumerate(labels, 1))
    return [label.replace("$", r"\$") for label in numbered]


def set_title(ax: Axes, title: str, remark: str = "") -> None:
    """A title, over a `remark` in small print that is wrapped to the room beside the labels."""
    labels = max((len(label.get_text()) for label in ax.get_yticklabels()), default=0)
    inches = ax.get_position().width * ax.figure.figure.get_figwidth() - max(0, labels - 6) / _LETTERS_AN_INCH
    width = max(24, int(inches * _LETTERS_AN_INCH))
    remark = "\n".join(textwrap.fill(line, width) or line for line in remark.splitlines())
    pad = 8 + 12 * len(remark.splitlines())
    ax.set_title(title, loc="left", fontsize="medium", fontweight="bold", pad=pad)
    if remark:
        style: dict[str, Any] = {"va": "bottom", "fontsize": "small", "color": GREY}
        ax.annotate(remark, (0, 1), (0, 5), xycoords="axes fraction", textcoords="offset points", **style)
