"""What the report says, and in which order."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import jinja2
import pandas as pd

from jaxbeta import __version__
from jaxbeta._model.checks import run_checks
from jaxbeta._plots.selection import by_importance
from jaxbeta._report import figures
from jaxbeta._report.figures import Image
from jaxbeta._selection.claims import in_words
from jaxbeta._selection.selection import Selection
from jaxbeta._summary import Block, Facts, Note, Table
from jaxbeta._writing import check_writable, write_text


def write_report(selection: Selection, path: str | Path) -> None:
    check_writable(path, "report")  # a wrong path should not wait for the plots
    write_text(path, "report", _render(selection))


def _render(selection: Selection) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxbeta._report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    alerts = [] if selection.exact else [in_words(selection._rankings)]
    alerts += selection.best.notes
    said = [Note(words) for words in alerts]
    sections = {
        heading: [part for part in parts if not (isinstance(part, Note) and part in said)]
        for heading, parts in _sections(selection)
    }
    return environment.get_template("page.html.jinja").render(
        fit=selection.best,
        response=selection._design.response,
        alerts=alerts,
        sections=sections,
        version=__version__,
    )


def _sections(selection: Selection) -> Iterator[tuple[str, Sequence[Block | Image]]]:
    fit, importance = selection.best, selection.importance()
    facts, *search = selection.summary().blocks
    fit_facts, *coefficients = fit.summary().blocks
    yield "The choice", [_merged(facts, fit_facts)]
    yield "Coefficients", coefficients
    yield "Runners-up", search
    if terms := len(importance):
        yield "The best models", [figures.term_map(selection, terms), figures.criterion_by_size(selection)]
        table = Table(by_importance(importance).map(lambda value: "–" if pd.isna(value) else f"{value:.3f}"))
        notes = map(Note, importance.attrs["notes"])
        yield "Importance", [figures.importance(selection, terms), table, *notes]
    yield (
        "Tests",
        [*run_checks(fit).blocks(), Note("The same data chose the model, so p-values are a guide.")],
    )
    yield "Diagnostics", [figures.diagnostics(fit), figures.half_normal(fit)]


def _merged(*blocks: Block) -> Facts:
    facts = {name: value for each in blocks if isinstance(each, Facts) for name, value in each.values.items()}
    return Facts({name: value for name, value in facts.items() if name != "Formula"})  # it heads the page
