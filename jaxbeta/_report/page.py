"""What the report says, and in which order."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import jinja2
import pandas as pd

from jaxbeta import __version__
from jaxbeta._errors import InputError
from jaxbeta._model.fit import Fit
from jaxbeta._plots.selection import by_importance
from jaxbeta._report import figures
from jaxbeta._report.figures import Image
from jaxbeta._selection.describe import stopped_early
from jaxbeta._selection.selection import Selection
from jaxbeta._summary import Block, Facts, Note, Table


def write_report(selection: Selection, path: str | Path) -> None:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The report needs the path of a file, such as 'report.html', not {path!r}.")
    path = Path(path)
    try:
        # A wrong path should not wait for the plots. Appending leaves an old report whole until then.
        existed = path.exists()
        path.open("a").close()
        if not existed:
            path.resolve().unlink()
        path.write_text(_render(selection), "utf-8")
    except OSError as error:
        raise InputError(
            f"Cannot write the report {str(path)!r}: {error.strerror}. Name a file in a folder that exists "
            "and that you may write to."
        ) from error


def _render(selection: Selection) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxbeta._report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    alerts = [] if selection.exact else [stopped_early(selection._rankings)]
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
    yield "Tests", _tests(fit)
    yield "Diagnostics", [figures.diagnostics(fit), figures.half_normal(fit)]


def _merged(*blocks: Block) -> Facts:
    facts = {name: value for each in blocks if isinstance(each, Facts) for name, value in each.values.items()}
    return Facts({name: value for name, value in facts.items() if name != "Formula"})  # it heads the page


def _tests(fit: Fit) -> list[Block]:
    if not fit.mean_terms and not fit.dispersion_terms:
        return [
            Note("The score test and the RESET test were not run: the chosen model has no terms to test.")
        ]
    against = "the chosen dispersion terms" if fit.dispersion_terms else "the mean's terms"
    tests = {
        "Score test": (
            fit.dispersion_test,
            f"The score test sets constant dispersion against one that varies with {against}.",
        ),
        "RESET test": (
            fit.reset_test,
            "The RESET test adds the squared linear predictor to the mean. A small p-value suggests a "
            "missing term or a wrong link.",
        ),
    }
    rows, notes = {}, []
    for name, (run, meaning) in tests.items():
        try:
            test = run()
        except InputError as error:
            notes.append(Note(f"The {name} was not run. {error}"))
        else:
            rows[name] = {"χ²": test.statistic, "df": test.df, "p-value": test.pvalue}
            notes.append(Note(meaning))
    if not rows:
        return list(notes)
    table = Table(pd.DataFrame.from_dict(rows, orient="index"), formats={"χ²": ".4f", "p-value": "#.3g"})
    return [table, *notes, Note("The same data chose the model, so these p-values are only a guide.")]
