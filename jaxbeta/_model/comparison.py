"""Several fits side by side, for a paper."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxbeta._arguments import whole_number
from jaxbeta._errors import InputError
from jaxbeta._input.design import Design
from jaxbeta._input.formulas.factors import level_name
from jaxbeta._model import describe, markup
from jaxbeta._model.fit import Fit
from jaxbeta._model.inference.covariance import Estimator, in_words, read_estimator
from jaxbeta._summary import Note, Summary, Table, one_line

_SECTIONS = ("mean", "dispersion", "log precision", "zero", "one", "cutpoint", "model")
_LABELS = 2  # columns: the section and the term
_COLON = re.compile(r":(?![^\[(]*[\])])")  # between the factors of an interaction, and so outside brackets


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """`frame` holds text: a column for each fit, and a row for each coefficient and fact."""

    frame: pd.DataFrame
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        return str(self._summary())

    def _repr_html_(self) -> str:
        return self._summary()._repr_html_()

    def to_html(self) -> str:
        return "\n".join(block.html() for block in self._summary().blocks)

    def to_markdown(self) -> str:
        return markup.markdown_table(*self._cells(), _LABELS, map(one_line, self.notes))

    def to_latex(self) -> str:
        """A tabular and its notes, to put in a table environment. They need no package."""
        return markup.latex_table(*self._cells(), _LABELS, map(one_line, self.notes))

    def _cells(self) -> tuple[list[str], list[list[list[str]]]]:
        """The header, and each section's rows, of which the first has the section's name."""
        sections = []
        for section, rows in itertools.groupby(self.frame.itertuples(name=None), lambda row: row[0][0]):
            lines = [["", one_line(term), *map(one_line, cells)] for (_, term), *cells in rows]
            lines[0][0] = one_line(section)
            sections.append(lines)
        return [*[""] * _LABELS, *map(one_line, self.frame.columns)], sections

    def _summary(self) -> Summary:
        header, sections = self._cells()
        cells = pd.DataFrame(itertools.chain(*sections), columns=header)
        table = Table(cells, index=False, right=tuple(filter(None, header)))
        return Summary("Beta regressions", [table, Note(" ".join(self.notes))])


def compare(
    fits: Iterable[Fit] | Mapping[str, Fit],
    *,
    digits: int = 3,
    cov: str = "expected",
    groups: Any = None,
    bread: str = "observed",
) -> Comparison:
    """Estimates and standard errors of several fits. Give a dict to name the columns.

    Numbers get `digits` decimals, or more where the standard error would have fewer than two digits.
    """
    whole_number("digits", digits, 0, 15)
    named = _read_fits(fits)
    estimators = {name: read_estimator(fit._design, cov, groups, bread) for name, fit in named.items()}
    spellings: dict[tuple, str] = {}
    columns = {name: _column(fit, estimators[name], digits, spellings) for name, fit in named.items()}
    rows = dict.fromkeys(itertools.chain(*columns.values()))
    in_order = sorted(rows, key=lambda row: _SECTIONS.index(row[0]))
    index = pd.MultiIndex.from_tuples(in_order, names=["submodel", "term"])
    frame = pd.DataFrame({name: [own.get(row, "") for row in index] for name, own in columns.items()}, index)
    if not any(fit.bias or fit.prior for fit in named.values()):
        frame = frame.drop(("model", "estimates"))
    if all(fit._design.family == "beta" for fit in named.values()):
        frame = frame.drop(("model", "family"))
    return Comparison(frame, tuple(dict.fromkeys(_notes(named, estimators))))


def _read_fits(fits: Any) -> dict[str, Fit]:
    if isinstance(fits, Mapping):
        named = {str(name): fit for name, fit in fits.items()}
    else:
        listed = fits if isinstance(fits, Iterable) else [fits]
        named = {f"({number})": fit for number, fit in enumerate(listed, start=1)}
    if not named or not all(isinstance(fit, Fit) for fit in named.values()):
        raise InputError("compare needs a list or a dict of results of jaxbeta.fit, or of selections' .best.")
    for name, fit in named.items():
        if not fit.converged:
            raise InputError(f"Model {name} has no estimates to show. {fit._estimate.failure_message}")
    return named


def _column(
    fit: Fit, estimator: Estimator, digits: int, spellings: dict[tuple, str]
) -> dict[tuple[str, str], str]:
    """`spellings` collects the first name of each coefficient, so that x:z and z:x share a row."""
    cells = {}
    table = describe.coefficient_table(fit._estimate, 0.05, estimator)
    for (submodel, term), value, error in table[["estimate", "std_error"]].itertuples():
        factors = [term] if term in fit._design.data else _COLON.split(term)
        term = spellings.setdefault(tuple(sorted(factors)), term)
        # Coefficients of log φ have the opposite sign to those of σ, so the two never share a row.
        on_precision = submodel == "dispersion" and fit.dispersion_link == "log_precision"
        places = max(digits, 1 - math.floor(math.log10(error))) if error > 0 else digits
        spec = f".{places}f" if places <= max(digits, 8) else f".{max(digits - 1, 1)}e"
        shown = "separated" if math.isnan(error) else f"{value:{spec}} ({error:{spec}})"
        cells["log precision" if on_precision else submodel, term] = shown
    facts = {
        "response": fit._design.response,
        "family": fit._design.family,
        "mean link": fit.link,
        "dispersion link": fit.dispersion_link,
        "estimates": describe.kind_of_estimates(fit._estimate),
        "observations": one_line(fit.nobs),
        "log-likelihood": f"{fit.llf:.2f}",
        "AIC": f"{fit.aic:.2f}",
        "BIC": f"{fit.bic:.2f}",
    }
    return cells | {("model", name): text for name, text in facts.items()}


def _baselines(design: Design) -> Iterator[tuple[str, str]]:
    """Each factor whose coefficients are differences from its first level, which their names do not say."""
    levels = design.levels
    for submodel in design.submodels.values():
        names = ":".join(submodel.columns)
        for factor in submodel.factors:
            if len(factor.variables) == 1 and factor.variables[0] in levels:
                first, contrast = level_name(levels[factor.variables[0]][0]), f"{factor.label}[T."
                if contrast in names and f"{contrast}{first}]" not in names:
                    yield factor.label, first


def _notes(named: dict[str, Fit], estimators: dict[str, Estimator]) -> Iterable[str]:
    yield f"Standard errors, in parentheses, are from {in_words([*estimators.values()])}."
    for estimator in estimators.values():
        yield from describe.notes_on_errors(estimator)
    baselines = {name: dict(_baselines(fit._design)) for name, fit in named.items()}
    for factor in dict.fromkeys(itertools.chain(*baselines.values())):
        levels = {name: own[factor] for name, own in baselines.items() if factor in own}
        if len(set(levels.values())) > 1:
            which = ", ".join(f"{level} in {name}" for name, level in levels.items())
            yield (
                f"The baseline of {factor} is {which}, so its coefficients, those of terms that it interacts "
                "with and the intercept cannot be compared."
            )
    observations = {np.sort(fit._design.y + 1j * fit._design.weights).tobytes() for fit in named.values()}
    if len(observations) > 1:
        yield "The fits differ in their rows, responses or weights, so their AIC and BIC cannot be compared."
    for remark, applies in (
        ("AIC and BIC are those of the maximum, before the adjustment for bias", lambda fit: fit.bias),
        ("Selected on the same data, so that the errors are optimistic", lambda fit: fit._selected),
        ("Fragile, in that a few rows carry the fit", lambda fit: fit.fragile),
        ("Separated, so that some coefficients have no finite estimate", lambda fit: fit.separated),
        ("The response was squeezed away from 0 and 1", lambda fit: fit._design.squeezed),
    ):
        if names := [name for name, fit in named.items() if applies(fit)]:
            yield f"{remark}: {', '.join(names)}."
