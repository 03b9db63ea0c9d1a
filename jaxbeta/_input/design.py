"""A model's arrays, with the names of their columns and the means to build them for new rows."""

import itertools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxbeta._engine.families.ends import ends_of
from jaxbeta._errors import InputError, shortened, unknown_name
from jaxbeta._input.columns import get_column_like
from jaxbeta._input.formulas.evaluation import refuse_unsafe
from jaxbeta._input.formulas.expressions import Expression
from jaxbeta._input.formulas.factors import apply_factor, collect_factors, levels_of, numeric_column
from jaxbeta._input.formulas.margins import implied_parents_of, lacking_margins, parents_of
from jaxbeta._input.formulas.terms import Term, build_matrix, count_columns
from jaxbeta._input.origin import Origin
from jaxbeta._input.table import as_frame, names_in_index, take_rows

if TYPE_CHECKING:
    from jaxbeta._engine.families.boundary import Classes
    from jaxbeta._engine.prior import Prior

_CHECKED_ROWS = 10_000


@dataclass(frozen=True, eq=False)
class Submodel:
    """The columns of the mean, the dispersion or the boundary. Arrays are shared: never write to them."""

    matrix: np.ndarray  # (n, columns), intercept first
    columns: tuple[str, ...] = field(compare=False)
    terms: tuple[str, ...]
    term_columns: tuple[tuple[int, ...], ...]
    offset: np.ndarray  # (n,)
    coded_terms: tuple[Term, ...] = field(compare=False)
    offset_expressions: tuple[Expression, ...] = field(compare=False)

    @property
    def parents(self) -> tuple[tuple[int, ...], ...]:
        """For each term, the other terms that are marginal to it: a and b for a:b."""
        return parents_of(self.coded_terms)

    @property
    def implied_parents(self) -> tuple[tuple[int, ...], ...]:
        """The parents that a term needs even without hierarchy: the x that a search adds to x:f + x:g."""
        return implied_parents_of(self.coded_terms)

    @property
    def factors(self) -> tuple[Expression, ...]:
        return tuple(dict.fromkeys(factor for term in self.coded_terms for factor in term.factors))

    @property
    def expressions(self) -> tuple[Expression, ...]:
        return self.factors + self.offset_expressions

    @property
    def formula(self) -> str:
        return " + ".join(part.text for part in self.coded_terms + self.offset_expressions) or "1"

    @property
    def lacking_margins(self) -> tuple[str, ...]:
        """The terms that have fewer columns here than `formula` would give them, as a:f taken from a*f."""
        return tuple(self.terms[j] for j in lacking_margins(self.coded_terms))

    def term_index(self, name: str) -> int:
        """The position of a term, however it is quoted, spaced or ordered."""
        texts = [term.text for term in self.coded_terms]
        for spellings in (self.terms, texts):
            if name in spellings:
                return spellings.index(name)
        matches = [j for j, term in enumerate(self.terms) if _loosely(term) == _loosely(str(name))]
        if len(matches) != 1:
            raise unknown_name("term", name, self.terms)
        return matches[0]

    def terms_with(self, columns: np.ndarray) -> list[str]:
        """The terms that have any of the columns in this mask."""
        pairs = zip(self.terms, self.term_columns, strict=True)
        return [term for term, own in pairs if columns[[*own]].any()]

    def subset(self, terms: Iterable[int]) -> "Submodel":
        """The given terms, in the order of the formula."""
        chosen = sorted({range(len(self.terms))[term] for term in terms})
        if len(chosen) == len(self.terms):
            return self
        columns = [0, *(column for term in chosen for column in self.term_columns[term])]
        return replace(
            self,
            matrix=self.matrix[:, columns],
            columns=tuple(self.columns[column] for column in columns),
            terms=tuple(self.terms[term] for term in chosen),
            term_columns=consecutive_columns(len(self.term_columns[term]) for term in chosen),
            coded_terms=tuple(self.coded_terms[term] for term in chosen),
        )


class Encoded(NamedTuple):
    """New rows in the training encoding. A row is NaN in each submodel for which it lacks a value."""

    X: np.ndarray
    Z: np.ndarray
    mean_offset: np.ndarray
    dispersion_offset: np.ndarray
    index: pd.Index
    classes: "Classes | None" = None  # of 0 and 1, in a model that has them
    at_ends: tuple[tuple[np.ndarray, np.ndarray], ...] = ()  # the columns and the offset of each end

    @property
    def parts(self) -> tuple[tuple[np.ndarray, np.ndarray], ...]:
        """The columns and the offset of each linear predictor."""
        return (self.X, self.mean_offset), (self.Z, self.dispersion_offset), *self.at_ends

    def take(self, rows: slice) -> "Encoded":
        (X, of_mean), (Z, of_dispersion), *ends = (
            (matrix[rows], offset[rows]) for matrix, offset in self.parts
        )
        return Encoded(X, Z, of_mean, of_dispersion, self.index[rows], self.classes, tuple(ends))


class Part(NamedTuple):
    """One linear predictor, and so one run of the coefficients."""

    label: str  # of its coefficients: "mean", "dispersion", "zero", "one" or "cutpoint"
    role: str  # of the submodel whose terms it has: "mean", "dispersion" or "boundary"
    submodel: Submodel
    places: slice


@dataclass(frozen=True, eq=False)
class Design:
    """All that a fit or a search needs from the data, on the rows that were kept.

    A field with `compare=False` has no bearing on a search, so a checkpoint does not record it.
    """

    y: np.ndarray
    weights: np.ndarray
    mean: Submodel
    dispersion: Submodel
    response_expression: Expression
    data: pd.DataFrame = field(compare=False)  # the raw columns that the terms and offsets use
    origin: Origin = field(compare=False)
    dropped: dict[str, int] = field(compare=False)  # each dropped row counts once, under its first reason
    squeezed: bool
    notes: tuple[str, ...] = field(compare=False)
    weights_kind: str = "frequency"  # or "relative", when `weights` have been scaled to mean 1
    trusted: bool = field(default=True, compare=False)  # False when the formula comes from a file
    restored: bool = field(default=False, compare=False)  # the columns may be those of another release
    family: str = "beta"  # or "inflated" or "ordered", if y reaches 0 or 1
    boundary: Submodel | None = None  # of an inflated model
    prior: "Prior | None" = None  # on the slopes. Every fit of these rows is then a posterior mode

    def refuse_prior(self, what: str) -> None:
        if self.prior is not None:
            raise InputError(
                f"{what} assumes maximum likelihood, and this model has a prior. Fit it without one, or "
                "compare models by their log_evidence."
            )

    @property
    def submodels(self) -> dict[str, Submodel]:
        """Those that the formula gives terms to."""
        third = {} if self.boundary is None else {"boundary": self.boundary}
        return {"mean": self.mean, "dispersion": self.dispersion, **third}

    @property
    def terms(self) -> list[str]:
        """Those of each submodel in turn, as a search numbers them."""
        return [term for submodel in self.submodels.values() for term in submodel.terms]

    @cached_property
    def classes(self) -> "Classes | None":
        """How the model gives a chance to 0 and to 1, as far as they occur."""
        if self.family == "beta" or not (ends := ends_of(self.y)):
            return None
        from jaxbeta._engine.families.boundary import CLASSES  # reading a table does not wait for JAX

        return CLASSES[self.family](ends)

    @cached_property
    def parts(self) -> tuple[Part, ...]:
        """η, ν, and a predictor for each end: the boundary submodel once more, or a cutpoint."""
        parts = [("mean", "mean", self.mean), ("dispersion", "dispersion", self.dispersion)]
        for end in self.classes.ends if self.classes else ():
            if self.boundary is None:
                cutpoint = Submodel(np.ones((len(self.y), 1)), (end,), (), (), np.zeros(len(self.y)), (), ())
                parts.append(("cutpoint", "boundary", cutpoint))
            else:
                parts.append((end, "boundary", self.boundary))
        edges = itertools.accumulate((len(submodel.columns) for *_, submodel in parts), initial=0)
        places = itertools.starmap(slice, itertools.pairwise(edges))
        return tuple(Part(*part, own) for part, own in zip(parts, places, strict=True))

    @property
    def labels(self) -> pd.MultiIndex:
        """Of the coefficients."""
        pairs = [(part.label, column) for part in self.parts for column in part.submodel.columns]
        return pd.MultiIndex.from_tuples(pairs, names=["submodel", "column"])

    @property
    def interior(self) -> np.ndarray:
        return (self.y > 0) & (self.y < 1)

    def informing(self, role: str) -> np.ndarray:
        """The rows whose density depends on a submodel."""
        return self.interior | (role == "boundary" or (role, self.family) == ("mean", "ordered"))

    @property
    def nobs(self) -> int | float:
        return total_weight(self.weights)

    @property
    def response(self) -> str:
        return self.response_expression.label

    @property
    def index(self) -> pd.Index:
        return self.data.index

    @property
    def _expressions(self) -> list[Expression]:
        return [each for submodel in self.submodels.values() for each in submodel.expressions]

    @property
    def levels(self) -> dict[str, tuple[Any, ...]]:
        """The values, baseline first, of the variables that have no slope: text, booleans and C(x)."""
        factors = [factor for submodel in self.submodels.values() for factor in submodel.factors]
        marked = {factor.variables[0] for factor in factors if _is_marked_categorical(factor)}
        return {
            name: levels_of(self.data[name])
            for name in variables_of(factors)
            if name in marked or self.data[name].dtype.kind not in "fiu"
        }

    @property
    def formula(self) -> str:
        sides = " | ".join(each.formula for each in self.submodels.values())
        return f"{self.response_expression.text} ~ {sides}"

    def subset(
        self, mean_terms: Sequence[int], dispersion_terms: Sequence[int], boundary_terms: Sequence[int] = ()
    ) -> "Design":
        """The same rows with fewer terms, each of which keeps the columns that it has here."""
        mean, dispersion = self.mean.subset(mean_terms), self.dispersion.subset(dispersion_terms)
        boundary = self.boundary and self.boundary.subset(boundary_terms)
        chosen = replace(self, mean=mean, dispersion=dispersion, boundary=boundary)
        notes = [
            f"In the {role} submodel, {term} keeps the columns that it has in the full formula, without "
            "those of its margins. Fitted anew from this model's formula, it would gain them."
            for role, submodel in chosen.submodels.items()
            for term in submodel.lacking_margins
        ]
        variables = variables_of(chosen._expressions)
        notes = [*self.notes, *filter(None, [self.origin.note_on_spare_rows(variables)]), *notes]
        return replace(chosen, data=self.data[list(variables)], notes=tuple(dict.fromkeys(notes)))

    def encode(self, new: Any) -> Encoded:
        """Each submodel's columns and offsets for new rows."""
        if not self.trusted:
            for expression in self._expressions:
                refuse_unsafe(expression)
        if self.restored and not self._is_reproduced:
            raise InputError(
                f"The terms of the saved model, {shortened(self.formula)}, no longer give the columns that "
                "it was fitted to, so its predictions would be wrong. Fit it again."
            )
        frame = as_frame(new)
        present = {*frame.columns, *names_in_index(frame)}
        if absent := [name for name in self.data.columns if name not in present]:
            raise InputError(
                f"The new data lack {', '.join(map(repr, absent))}, which the model uses. Add or rename "
                f"columns; it needs {', '.join(map(repr, self.data.columns))}."
            )
        X, mean_offset = self._encode_submodel(self.mean, frame)
        Z, dispersion_offset = self._encode_submodel(self.dispersion, frame)
        ends = self.parts[2:]  # which have the same columns
        at_ends = (self._encode_submodel(ends[0].submodel, frame),) * len(ends) if ends else ()
        return Encoded(X, Z, mean_offset, dispersion_offset, frame.index, self.classes, at_ends)

    @cached_property
    def _is_reproduced(self) -> bool:
        """A release that mends what a term means must not apply the new meaning to old coefficients."""
        rows = slice(None, None, 1 + len(self.y) // _CHECKED_ROWS)
        for submodel in self.submodels.values():
            stored = np.column_stack([submodel.matrix[rows], submodel.offset[rows]])
            again = np.column_stack(self._encode_submodel(submodel, self.data.iloc[rows]))
            if not (np.abs(again - stored) <= 1e-5 * np.abs(stored).max(axis=0)).all():
                return False
        return True

    def _encode_submodel(self, submodel: Submodel, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        used = variables_of(submodel.expressions)
        columns = {name: get_column_like(frame, name, self.data[name]) for name in used}
        complete = np.ones(len(frame), dtype=bool)
        for column in columns.values():
            complete &= column.notna().to_numpy()
        matrix = np.full((len(frame), len(submodel.columns)), np.nan)
        offset = np.where(complete, 0.0, np.nan)
        if complete.any():
            rows = take_rows(columns, frame.index, complete)
            factors = collect_factors(
                submodel.expressions, lambda each: apply_factor(each, self.data, rows), len(rows)
            )
            if 1 + sum(count_columns(term, factors) for term in submodel.coded_terms) != matrix.shape[1]:
                raise InputError("The saved model's terms do not give its columns. Fit it again.")
            matrix[complete] = build_matrix(submodel.coded_terms, factors, len(rows))[0]
            for expression in submodel.offset_expressions:
                offset[complete] += numeric_column(expression, factors[expression], "offset")
        return matrix, offset


def consecutive_columns(widths: Iterable[int]) -> tuple[tuple[int, ...], ...]:
    """The column indices of terms of these widths, which follow the intercept."""
    edges = itertools.accumulate(widths, initial=1)
    return tuple(tuple(range(start, stop)) for start, stop in itertools.pairwise(edges))


def variables_of(expressions: Iterable[Expression]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for expression in expressions for name in expression.variables))


def total_weight(weights: np.ndarray) -> int | float:
    total = float(weights.sum())
    return round(total) if abs(total - round(total)) <= 1e-12 * total else total


def _is_marked_categorical(factor: Expression) -> bool:
    if len(factor.variables) != 1:
        return False
    column = Expression.of_column(factor.variables[0]).text
    return re.match(rf"((C|factor|as\.factor|relevel)\()+{re.escape(column)}[,)]", factor.text) is not None


def _loosely(term: str) -> list[str]:
    return sorted(re.sub(r"[\s`]", "", term).replace('"', "'").replace("^", "**").split(":"))
