"""The report's plots, as images that need no other file."""

import base64
import io
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import matplotlib.style
from matplotlib.figure import Figure

from jaxbeta import plots
from jaxbeta._errors import InputError
from jaxbeta._model.fit import Fit
from jaxbeta._plots.canvas import roomy_layout
from jaxbeta._plots.fit import GRID_SIZE
from jaxbeta._plots.selection import size_for_terms
from jaxbeta._selection.selection import Selection
from jaxbeta._summary import Note

# Text stays text, so the browser's fonts supply the scripts that matplotlib's lack. The salt makes the same
# selection give the same file.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "jaxbeta"}
_WIDE = (9.0, 3.8)
# Each draw of the envelope is a fit of all rows, so a large table gets fewer, and a huge one none.
_DRAWS_UP_TO_ROWS = ((100, 10_000), (39, 100_000), (19, 1_000_000))


class Image(NamedTuple):
    source: str
    description: str


def term_map(selection: Selection, terms: int) -> Image:
    description = "A coloured cell marks a term that the model has."
    return _image(partial(plots.term_map, selection), description, size_for_terms(terms))


def importance(selection: Selection, terms: int) -> Image:
    description = "A term near 1 is in almost every model that has weight."
    return _image(partial(plots.importance, selection), description, size_for_terms(terms))


def criterion_by_size(selection: Selection) -> Image:
    def draw(ax: Any) -> None:
        for panel, ranking in zip([ax] if steps == 1 else ax, selection._rankings, strict=True):
            plots.criterion_by_size(selection, step=ranking.step, ax=panel)

    steps = len(selection._rankings)
    return _image(draw, "Where the curve is flat, the data say little about the size.", _WIDE, (1, steps))


def diagnostics(fit: Fit) -> Image:
    description = (
        "Under a good model, quantile residuals are standard normal and show no pattern. The circled rows "
        "have the greatest Cook's distance."
    )
    if (fit._design.weights != 1).any():
        description += " Except in the normal plot, each residual is multiplied by the root of its weight."
    return _image(partial(plots.diagnostics, fit), description, GRID_SIZE, (2, 2))


def half_normal(fit: Fit) -> Image | Note:
    rows = len(fit._design.y)
    draws = next((draws for draws, most in _DRAWS_UP_TO_ROWS if rows <= most), None)
    if draws is None:
        return Note(f"The half-normal plot is slow with {rows:,} rows. jaxbeta.plots.half_normal draws it.")
    description = "Under a good model, few points leave the envelope, and none by much."
    try:
        return _image(partial(plots.half_normal, fit, draws=draws), description, _WIDE)
    except InputError as error:
        return Note(f"There is no half-normal plot. {error}")


def _image(
    draw: Callable[..., Any], description: str, size: tuple[float, float], panels: tuple[int, int] = (1, 1)
) -> Image:
    svg = io.BytesIO()
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        figure = Figure(size, layout=roomy_layout())
        draw(ax=figure.subplots(*panels))
        figure.savefig(svg, format="svg", dpi=150, metadata={"Date": None})
    return Image(f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}", description)
