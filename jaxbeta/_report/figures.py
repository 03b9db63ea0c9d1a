"""The report's plots, as images that need no other file."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxbeta import plots
from jaxbeta._averaging.result import BayesianAverage
from jaxbeta._errors import InputError
from jaxbeta._model.fit import Fit
from jaxbeta._plots.canvas import roomy_layout
from jaxbeta._plots.selection import height_for_terms
from jaxbeta._selection.selection import Selection
from jaxbeta._summary import Note

# Text stays text, so the browser's fonts supply the scripts that matplotlib's lack. The salt makes the same
# selection give the same file.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "jaxbeta"}
# In inches: one fills a phone with its text still legible, and two fill the page.
_WIDTH, _HEIGHT = 4.7, 3.7
_MODELS_IN_THE_MAP = 10
_RESIDUALS = {
    "fitted": "A trend or a funnel suggests a missing term.",
    "row": "A drift suggests that the order of the rows matters.",
    "normal": "Under a good model, the points follow the line.",
    "leverage": (
        "Leverage is a row's pull on its own prediction. The circled rows move the coefficients most: they "
        "have the greatest Cook's distance."
    ),
}
# Each draw of the envelope is a fit of all rows, so a large table gets fewer, and a huge one none.
_DRAWS_UP_TO_ROWS = ((100, 10_000), (39, 100_000), (19, 1_000_000))
_MOST_ROWS_OF_AN_AVERAGE = 2000  # each has the quantiles of a mixture to find


class Image(NamedTuple):
    source: str
    title: str
    description: str


def term_map(selection: Selection, terms: int) -> Image | Note:
    draw = partial(plots.term_map, selection, models=_MODELS_IN_THE_MAP)
    description = "Each column is one of the best models, and a coloured cell marks a term that it has."
    return _image(draw, description, height_for_terms(terms))


def importance(selection: Selection | BayesianAverage, terms: int) -> Image | Note:
    description = "A term near 1 is in almost every model that has weight."
    draw = partial(plots.importance, selection, sample=True)
    return _image(draw, description, height_for_terms(terms) + 0.6)


def by_size(selection: Selection) -> Iterator[Image | Note]:
    for ranking in selection._rankings:
        draw = partial(plots.criterion_by_size, selection, step=ranking.step)
        yield _image(draw, "Where the curve is flat, the data say little about the size.")


def effect(
    fit: Fit | BayesianAverage, variable: str, submodel: str, errors: Mapping[str, Any]
) -> Image | Note:
    return _image(partial(plots.effects, fit, variable, submodel=submodel, **errors), "")


def observed(fit: Fit | BayesianAverage) -> Iterator[Image | Note]:
    if isinstance(fit, Fit) and not fit.converged:
        return
    if isinstance(fit, BayesianAverage) and (rows := len(fit._design.y)) > _MOST_ROWS_OF_AN_AVERAGE:
        yield Note(f"The plot of the fit is slow with {rows:,} rows. jaxbeta.plots.observed draws it.")
        return

    def draw(ax: Axes) -> Axes:
        # At this size, no corner is sure to be free of points.
        if legend := plots.observed(fit, ax=ax).get_legend():
            legend.set(loc="upper center", bbox_to_anchor=(0.5, -0.2))
        return ax

    words = "Under a good model, about 5% of the rows lie outside the interval that it predicts for them."
    yield _image(draw, words, _HEIGHT + 0.5)


def diagnostics(fit: Fit) -> Iterator[Image | Note]:
    for against, description in _RESIDUALS.items():
        yield _image(partial(plots.residuals, fit, against=against), description)
    rows = len(fit._design.y)
    draws = next((draws for draws, most in _DRAWS_UP_TO_ROWS if rows <= most), None)
    if draws is None:
        yield Note(f"The half-normal plot is slow with {rows:,} rows. jaxbeta.plots.half_normal draws it.")
        return
    description = (
        "The sorted sizes of the residuals, in the envelope of those from data that were simulated from the "
        "model and fitted again. Many more points outside than in those draws speak against the model."
    )
    yield _image(partial(plots.half_normal, fit, draws=draws), description)


def _image(draw: Callable[..., Any], description: str, height: float = _HEIGHT) -> Image | Note:
    svg = io.BytesIO()
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        figure = Figure((_WIDTH, height), layout=roomy_layout())
        try:
            title = draw(ax=figure.subplots()).get_title("left")
        except InputError as error:
            return Note(f"A plot is left out. {error}")
        figure.savefig(svg, format="svg", dpi=150, metadata={"Date": None}, bbox_inches="tight")
    return Image(f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}", title, description)
