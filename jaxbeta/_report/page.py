"""What the report says, and in which order."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from jaxbeta import __version__
from jaxbeta._averaging.describe import number_of_models
from jaxbeta._averaging.result import BayesianAverage
from jaxbeta._errors import InputError, JaxbetaWarning
from jaxbeta._input.design import Design
from jaxbeta._input.table import counted
from jaxbeta._model.averaged import refuse_errors
from jaxbeta._model.describe import SELECTED, notes_on_errors
from jaxbeta._model.effects.in_words import NAMES, effects_table, terms_by_quantity
from jaxbeta._model.fit import Fit
from jaxbeta._model.inference.checks import run_checks
from jaxbeta._model.inference.covariance import read_estimator
from jaxbeta._plots.selection import by_importance
from jaxbeta._report import figures, finding, glossary
from jaxbeta._report.figures import Image
from jaxbeta._selection import describe
from jaxbeta._selection.selection import Selection
from jaxbeta._summary import Block, Facts, Note, Table
from jaxbeta._writing import check_writable, write_text

Section = tuple[str, Sequence[Block | Image]]

_HEADERS = {"P>|z|": "p-value", "[0.025": "lower", "0.975]": "upper"}
_MOST_EFFECT_PLOTS = {"mean": 6, "dispersion": 4, "zero": 2, "one": 2}


def report(
    result: Fit | Selection | BayesianAverage,
    path: str | Path,
    *,
    cov: str = "expected",
    groups: Any = None,
    bread: str = "observed",
) -> None:
    """Write one self-contained HTML page on a fit, a selection or an average. The rest is as in `Fit`."""
    if not isinstance(result, Fit | Selection | BayesianAverage):
        raise InputError(
            f"A report is of a fit or a selection, or of a result of jaxbeta.average, not of a "
            f"{type(result).__name__}."
        )
    check_writable(path, "report")  # a wrong path should not wait for the plots
    if isinstance(result, BayesianAverage):
        refuse_errors(cov, groups, bread)
        write_text(path, "report", _of_average(result))
    else:
        write_text(path, "report", _of_model(result, {"cov": cov, "groups": groups, "bread": bread}))


def _of_average(average: BayesianAverage) -> str:
    facts, claim, *coefficients = average.summary().blocks
    design, (effects, caveats) = average._design, _effects(average, {})
    models = number_of_models(average._posterior)
    how = f"This averages over {models} models of the candidates below, on {counted(len(design.y), 'row')}."
    sections: list[Section] = [
        ("Effects", [glossary.AVERAGED_EFFECTS, *_effect_parts(average, effects, {}), *caveats]),
        ("Importance", _importance_parts(average, average.importance())),
        (
            "Coefficients",
            [glossary.AVERAGED_COEFFICIENTS, *(part for each in coefficients for part in _plain(each))],
        ),
        ("The average", [glossary.AVERAGE, facts, claim, *figures.observed(average)]),
    ]
    return _page(
        design, False, [" ".join(finding.what_it_says(design, effects)), how], average.notes, sections
    )


def _of_model(result: Fit | Selection, errors: Mapping[str, Any]) -> str:
    fit, selection = (result, None) if isinstance(result, Fit) else (result.best, result)
    facts, *coefficients = fit.summary(**errors).blocks
    effects, caveats = _effects(fit, errors)
    paragraphs = [" ".join(finding.what_it_says(fit._design, effects))] if fit.converged else []
    alerts = [*fit.notes, *notes_on_errors(read_estimator(fit._design, **errors))]
    effect_parts = [glossary.EFFECTS, *_effect_parts(fit, effects, errors), *caveats] if fit.converged else []
    sections: list[Section] = [
        ("Effects", effect_parts),
        ("Coefficients", [glossary.COEFFICIENTS, *(part for each in coefficients for part in _plain(each))]),
        ("The fit", [glossary.FIT, _without(facts, ["Formula"]), *figures.observed(fit)]),
    ]
    if selection is not None:
        paragraphs.append(" ".join(finding.how_it_was_chosen(selection)))
        alerts = [*selection._cautions, *alerts]
        if not selection.exact or selection.n_false_bounds:
            alerts.insert(0, selection.claim)
        sections += _search_sections(selection)
    if fit.converged:
        checks = run_checks(fit)
        alerts += checks.doubts
        sections.append(("Tests", [glossary.TESTS, *checks.blocks()]))
        sections.append(("Diagnostics", [glossary.DIAGNOSTICS, *figures.diagnostics(fit)]))
    return _page(fit._design, bool(fit.prior), paragraphs, [*alerts, *[SELECTED] * fit._selected], sections)


def _page(
    design: Design, with_prior: bool, paragraphs: list[str], alerts: Sequence[str], sections: list[Section]
) -> str:
    alerts = list(dict.fromkeys(alerts))
    said = [Note(words) for words in alerts]
    unsaid = {heading: [part for part in parts if part not in said] for heading, parts in sections if parts}
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxbeta._report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("page.html.jinja").render(
        formula=design.formula,
        response=design.response,
        paragraphs=paragraphs,
        model=glossary.of_model(design.family, with_prior),
        alerts=alerts,
        sections=unsaid,
        version=__version__,
    )


def _effects(
    fit: Fit | BayesianAverage, errors: Mapping[str, Any]
) -> tuple[dict[str, pd.DataFrame], list[Note]]:
    """The marginal effects on each quantity with terms, and what they would warn of or be refused for."""
    effects, caveats = {}, []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JaxbetaWarning)
        for side, terms in terms_by_quantity(fit._design).items():
            try:
                if terms:
                    effects[side] = fit.marginal_effects(submodel=side, **errors)
            except InputError as error:
                caveats.append(f"Effects are left out. {error}")
    caveats += [str(each.message) for each in caught if each.category is JaxbetaWarning]
    if not effects and not caveats:
        caveats.append("This model has no terms, and so no effects.")
    return effects, [*map(Note, dict.fromkeys(caveats))]


def _effect_parts(
    fit: Fit | BayesianAverage, effects: Mapping[str, pd.DataFrame], errors: Mapping[str, Any]
) -> Iterator[Block | Image]:
    for side, table in effects.items():
        yield from _plain(effects_table(table, side))
        clearest = (
            (table["effect"] / table["std_err"])
            .abs()
            .groupby(level="variable", sort=False)
            .max()
            .sort_values(ascending=False)
        )
        shown = list(clearest.index[: _MOST_EFFECT_PLOTS[side]])
        which = "each variable"
        if len(shown) < len(clearest):
            which = f"{len(shown)} of its {len(clearest)} variables"
            which += ", the clearest" if clearest.notna().all() else ""
        points = "the rows' scaled distances from their means" if side == "dispersion" else "the data"
        yield Note(
            f"The {NAMES[side]} along {which}, with the others at typical values. The points are {points}."
        )
        yield from (figures.effect(fit, variable, side, errors) for variable in shown)


def _search_sections(selection: Selection) -> Iterator[Section]:
    design, rankings = selection._design, selection._rankings
    said_elsewhere = ["Response", "Log-likelihood", "Observations", "Links"]
    facts = _without(describe.facts(*selection._parts()), said_elsewhere)
    explained = glossary.of_search(selection.method, rankings)
    yield "The choice", [explained, facts, Note(selection.claim)]
    importance = selection._importance(None, sample=True)
    terms = len(importance)
    plots = [figures.term_map(selection, terms), *figures.by_size(selection)] if terms else []
    yield "Runners-up", [*describe.runners_up(design, rankings), *plots]
    yield "Importance", _importance_parts(selection, importance)


def _importance_parts(result: Selection | BayesianAverage, importance: pd.DataFrame) -> list[Block | Image]:
    if not len(importance):
        return []
    table = by_importance(importance).map(lambda value: "–" if pd.isna(value) else f"{value:.3f}")
    notes, bars = map(Note, importance.attrs["notes"]), figures.importance(result, len(importance))
    return [glossary.IMPORTANCE, *notes, bars, Table(table, right=tuple(table))]


def _plain(block: Block) -> Iterator[Block]:
    """A table under plain headers, without the columns that have no values."""
    if not isinstance(block, Table):
        yield block
        return
    formats = {_HEADERS.get(name, name): spec for name, spec in block.formats.items()}
    frame = block.frame.dropna(axis="columns", how="all").rename(columns=_HEADERS)
    yield replace(block, frame=frame, formats=formats)
    if block.frame.isna().any(axis=None):
        yield Note("Some figures cannot be had (NaN, or left out). The notes at the top say why.")


def _without(facts: Block, names: Sequence[str]) -> Facts:
    assert isinstance(facts, Facts)
    return Facts({name: value for name, value in facts.values.items() if name not in names})
