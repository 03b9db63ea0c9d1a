"""From a formula and a table to a design."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxbeta import _limits
from jaxbeta._arguments import one_of
from jaxbeta._engine.families.ends import ends_of
from jaxbeta._errors import InputError
from jaxbeta._input.columns import get_column, is_percent_text, refuse_numbers_as_text
from jaxbeta._input.design import Design, Submodel, consecutive_columns, total_weight, variables_of
from jaxbeta._input.formulas.expressions import quote
from jaxbeta._input.formulas.factors import Levels, collect_factors, learn_factor, numeric_column
from jaxbeta._input.formulas.margins import refuse_too_many_margins, shared_margins
from jaxbeta._input.formulas.parse import Side, parse_formula
from jaxbeta._input.formulas.terms import Factors, Term, build_matrix, code_terms, count_columns
from jaxbeta._input.labels import needs_levels
from jaxbeta._input.lookalikes import warn_of_lookalike_levels, warn_of_rounded_codes
from jaxbeta._input.origin import Origin, has_labels
from jaxbeta._input.rank import refuse_rank_deficient
from jaxbeta._input.response import BOUNDARIES, FAMILIES, leave_boundary, read_response, refuse_bare_interior
from jaxbeta._input.size import refuse_too_large
from jaxbeta._input.table import as_frame, counted, listed, names_in_index, take_rows
from jaxbeta._input.weights import WEIGHTS_KINDS, read_weights, scale_weights, warn_unless_counts

if TYPE_CHECKING:
    from jaxbeta._engine.prior import Prior

_ID_NAME = re.compile(r"(?i:(.*[\W_])?id|index|row_?(names?)?|Unnamed: \d+)|.*[a-z]I[dD]")


def build_design(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    weights_kind: str | None = None,
    boundary: str = "error",
    search: bool = False,
    prior: "Prior | None" = None,
) -> Design:
    """The arrays of `y ~ mean | dispersion | boundary` on the usable rows of `data`.

    For a `search`, a part that the formula leaves out has the mean's terms, and the full model may be
    rank-deficient or too large for the rows, since only some of its subsets need to be fitted. So may
    any model that has a `prior`.

    `weights_kind` is "frequency" (a weight counts observations) or "relative" (the weights are scaled to
    mean 1, so n counts rows). None is "frequency", with a warning if the weights do not look like counts.
    Public functions default to None and pass on what the user gave. Code that builds a design again from
    an earlier one passes that design's `weights_kind`, which is never None, and so warns only once.
    """
    if weights_kind is not None:
        one_of("weights_kind", weights_kind, WEIGHTS_KINDS)
    one_of("boundary", boundary, BOUNDARIES)
    frame = as_frame(data)
    if len(frame) == 0:
        raise InputError("The data have no rows. Check the file or the filter that made them.")
    if len(frame) > _limits.MAX_ROWS:
        raise InputError(
            f"The data have {len(frame):,} rows, and the limit is {_limits.MAX_ROWS:,}. Use a sample."
        )

    # 1. Read the formula.
    in_index = names_in_index(frame)
    reserved = [*in_index, weights] if isinstance(weights, str) else in_index
    response, mean, dispersion, third, caught_by_dot = parse_formula(
        formula, [*frame.columns, *in_index], reserved
    )
    if third is not None and boundary != "inflated":
        raise InputError(
            'The third part of the formula models the chance of 0 and of 1, which needs boundary="inflated" '
            f"(--boundary inflated). With boundary={boundary!r}, write 'y ~ mean | dispersion'."
        )
    unwritten = Side(mean.products if search else ())
    sides = {"mean": mean, "dispersion": dispersion or unwritten}
    if boundary == "inflated":
        sides["boundary"] = third or unwritten
    expressions = tuple(dict.fromkeys(each for side in sides.values() for each in side.expressions))
    refuse_too_large(len(frame), sum(1 + len(side.products) for side in sides.values()))

    # 2. Drop rows, once, before anything is learnt from them.
    computed = [each for each in expressions if not each.is_column and not needs_levels(each.text)]
    offsets = [each for side in sides.values() for each in side.offsets]
    numeric = dict.fromkeys(variables_of((response, *offsets, *computed)), True)
    used = variables_of((response, *expressions))
    columns = {name: get_column(frame, name, numeric.get(name)) for name in used}
    case_weights = read_weights(weights, frame, has_labels(data))
    kept, dropped = _usable_rows(columns, case_weights)
    gaps = _gaps(columns, ~kept & (case_weights > 0), response.variables)
    rows = take_rows(columns, frame.index, kept)
    case_weights, weights_note = scale_weights(case_weights[kept], weights_kind)
    nobs = total_weight(case_weights)
    notes = []
    if dropped:
        notes.append(f"Dropped {len(frame) - len(rows):,} of {len(frame):,} rows: {_reasons(dropped)}.")
    if nobs <= 2:
        raise InputError(
            f"The smallest model has 2 parameters and needs n > 2, but {_describe_n(nobs, len(rows), notes)}"
        )

    # 3. Check the response.
    in_percent = response.is_column and response.label in frame and is_percent_text(frame[response.label])
    if dropped and response.is_column:
        refuse_numbers_as_text(columns[response.label], response.label)
    observed, rounding_note = read_response(response, rows, in_percent)
    y, family, ends, squeeze_note = observed, "beta", ends_of(observed), None
    if boundary not in FAMILIES:
        y, squeeze_note = leave_boundary(y, case_weights, rows.index, response.label, boundary, rounding_note)
    elif ends:
        refuse_bare_interior(y, case_weights, response.label)
        family = boundary
    else:
        sides.pop("boundary", None)
        expressions = tuple(dict.fromkeys(each for side in sides.values() for each in side.expressions))
        notes.append(f"No response is 0 or 1, so the {boundary} model is a plain beta regression.")

    # 4. Evaluate the factors, and count the columns before building any.
    for name in filter(caught_by_dot.__contains__, columns):
        _refuse_identifier(rows[name], name, max(nobs, len(rows)))
    for each in expressions:
        # A stray word makes its whole column text, even from a row that was dropped.
        if dropped and each.is_column:
            cure = f" If it is a factor, write C({each.text})."
            refuse_numbers_as_text(columns[each.label], each.label, cure)
    factors = collect_factors(expressions, lambda each: learn_factor(each, rows, {}), len(rows))
    for expression, factor in factors.items():
        if isinstance(factor, Levels):
            warn_of_lookalike_levels(expression.label, factor)
            warn_of_rounded_codes(expression.label, factor)
    coded = {role: _code(side, factors, search) for role, side in sides.items()}
    widths = {role: 1 + sum(count_columns(term, factors) for term in coded[role]) for role in sides}
    k = widths["mean"] + widths["dispersion"] + (family != "beta") * len(ends) * widths.get("boundary", 1)
    refuse_too_large(len(rows), k)
    if k >= nobs and not search and prior is None:
        raise InputError(
            f"The model has k = {k} parameters and needs more observations than that, so use fewer terms: "
            + _describe_n(nobs, len(rows), notes)
        )

    # 5. Build the submodels.
    built = {terms: _submodel(terms, factors, len(rows)) for terms in dict.fromkeys(coded.values())}
    submodels = {role: _with_offsets(built[coded[role]], side, factors) for role, side in sides.items()}
    implied_note = _describe_implied([term for terms in coded.values() for term in terms])
    design = Design(
        y=y,
        weights=case_weights,
        mean=submodels["mean"],
        dispersion=submodels["dispersion"],
        family=family,
        boundary=submodels.get("boundary"),
        response_expression=response,
        data=rows[list(variables_of(expressions))],
        origin=Origin(kept, gaps, has_labels(data), frame.copy(deep=False)),
        dropped=dropped,
        squeezed=squeeze_note is not None,
        notes=tuple(filter(None, (*notes, weights_note, squeeze_note, implied_note))),
        weights_kind=weights_kind or "frequency",
        prior=prior,
    )
    if not search and prior is None:
        _refuse_unidentified(design)
    if weights_kind is None:
        warn_unless_counts(case_weights, observed)
    return design


def _refuse_unidentified(design: Design) -> None:
    for role, submodel in design.submodels.items():
        refuse_rank_deficient(submodel, role)
    if design.family == "beta":
        return
    inside, k = design.interior, len(design.mean.columns) + len(design.dispersion.columns)
    if k >= (nobs := total_weight(design.weights[inside])):
        raise InputError(
            f"The mean and the dispersion have {k} parameters, and need more observations than that between "
            f"0 and 1, where there are only {nobs:g}. Use fewer terms."
        )
    for role, submodel in design.submodels.items():
        if not (rows := design.informing(role)).all():
            own = replace(submodel, matrix=submodel.matrix[rows])
            refuse_rank_deficient(own, role, " on the rows between 0 and 1, which alone inform it")


def _usable_rows(columns: Mapping[str, pd.Series], weights: np.ndarray) -> tuple[np.ndarray, dict[str, int]]:
    unusable = [("zero weight", weights == 0), ("missing weight", np.isnan(weights))]
    unusable += [(f"missing {name}", pd.isna(column.array)) for name, column in columns.items()]
    kept = np.ones(len(weights), dtype=bool)
    dropped: Counter[str] = Counter()
    for reason, found in unusable:
        if count := int(np.count_nonzero(kept & found)):
            dropped[reason] += count
            kept &= ~found
    if not kept.any():
        raise InputError(
            f"No rows are left after dropping {_reasons(dropped)}. Leave out the mostly empty columns."
        )
    return kept, dict(dropped)


def _gaps(columns: Mapping[str, pd.Series], rows: np.ndarray, response: Sequence[str]) -> pd.DataFrame:
    """Which columns each of these rows lacks, if it has a response."""
    gaps = pd.DataFrame({name: pd.isna(column.array[rows]) for name, column in columns.items()})
    return gaps[~gaps.filter(response).any(axis=1)]


def _reasons(dropped: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} with {reason}" for reason, count in dropped.items())


def _describe_n(nobs: float, rows: int, notes: Sequence[str]) -> str:
    weighted = "" if nobs == rows else ", the sum of the weights, which count observations"
    if nobs < rows:
        weighted += ' unless weights_kind="relative"'
    return " ".join([f"there are only n = {nobs:g}{weighted}.", *notes])


def _refuse_identifier(column: pd.Series, name: str, nobs: float) -> None:
    if column.dtype.kind == "O":
        distinct = column.nunique()
        is_identifier = distinct == nobs or distinct > max(10, nobs / 2)
        if is_identifier and not _ID_NAME.fullmatch(name):
            refuse_numbers_as_text(column, name, f" To leave it out, write . - {quote(name)}")
    else:
        distinct = len(column)
        is_whole = column.dtype.kind in "fiu" and _ID_NAME.fullmatch(name) and (column % 1 == 0).all()
        is_identifier = bool(is_whole and column.is_unique)
    if is_identifier:
        raise InputError(
            f"Column {name!r}, which '.' brings in, looks like a name or an id: it has {distinct:,} "
            f"different values in {counted(len(column), 'row')}. Leave it out with '. - {quote(name)}', "
            "or name it in the formula to use it."
        )


def _code(side: Side, factors: Factors, search: bool) -> tuple[Term, ...]:
    refuse_too_many_margins(side.products, factors)
    implied = shared_margins(side.products, factors) if search else []
    terms = code_terms(sorted([*side.products, *implied], key=len), factors)
    return tuple(replace(term, implied=term.factors in implied) for term in terms)


def _describe_implied(terms: Sequence[Term]) -> str | None:
    if not (labels := list(dict.fromkeys(term.label for term in terms if term.implied))):
        return None
    return (
        f"The search added {listed(labels)} to the candidates, since several interactions span "
        f"{'it' if len(labels) == 1 else 'each'}. The full model is the same."
    )


def _submodel(terms: tuple[Term, ...], factors: Factors, rows: int) -> Submodel:
    # A column may be called "a:b" or "Intercept". Only then does a name keep its backticks.
    uses = Counter(["Intercept", *(term.label for term in terms)])
    matrix, names = build_matrix(terms, factors, rows, [uses[term.label] > 1 for term in terms])
    names = [["`Intercept`"] if own == ["Intercept"] else own for own in names]
    return Submodel(
        matrix=matrix,
        columns=("Intercept", *(name for own in names for name in own)),
        terms=tuple(term.text if uses[term.label] > 1 else term.label for term in terms),
        term_columns=consecutive_columns(map(len, names)),
        offset=np.zeros(rows),
        coded_terms=terms,
        offset_expressions=(),
    )


def _with_offsets(submodel: Submodel, side: Side, factors: Factors) -> Submodel:
    offset = sum((numeric_column(each, factors[each], "offset") for each in side.offsets), submodel.offset)
    return replace(submodel, offset=offset, offset_expressions=side.offsets)
