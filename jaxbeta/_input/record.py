"""A design as JSON and plain arrays, and back.

Knots, centres and levels are not stored. They follow from the training columns, which are.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxbeta import _limits
from jaxbeta._errors import InputError
from jaxbeta._input.design import Design, Submodel, consecutive_columns, variables_of
from jaxbeta._input.formulas.expressions import Expression
from jaxbeta._input.formulas.factors import levels_of
from jaxbeta._input.formulas.terms import Term
from jaxbeta._input.origin import Origin
from jaxbeta._input.response import FAMILIES

_VERSION, _VERSION_WITH_FAMILY = 1, 2

Meta = dict[str, Any]
Arrays = dict[str, np.ndarray]


def design_to_record(design: Design) -> tuple[Meta, Arrays]:
    arrays = {"y": design.y, "weights": design.weights, "X": design.mean.matrix}
    arrays |= {"mean_offset": design.mean.offset, "dispersion_offset": design.dispersion.offset}
    arrays |= {"kept": design.origin.kept, "gaps": design.origin.gaps[list(design.data)].to_numpy(bool)}
    if design.dispersion.matrix is not design.mean.matrix:
        arrays["Z"] = design.dispersion.matrix
    meta = {
        "version": _VERSION,
        "response": _write_expression(design.response_expression),
        "mean": _write_submodel(design.mean),
        "dispersion": _write_submodel(design.dispersion),
        "index": [
            _write_column(pd.Series(design.index.get_level_values(j)), name, f"index_{j}", arrays)
            for j, name in enumerate(design.index.names)
        ],
        "data": [
            _write_column(design.data[name], name, f"data_{j}", arrays) for j, name in enumerate(design.data)
        ],
        "dropped": [[reason, count] for reason, count in design.dropped.items()],
        "labelled": design.origin.labelled,
        "squeezed": design.squeezed,
        "notes": list(design.notes),
        "weights_kind": design.weights_kind,
    }
    if design.family != "beta":
        meta |= {"version": _VERSION_WITH_FAMILY, "family": design.family}
    if design.boundary is not None:
        meta["boundary"] = _write_submodel(design.boundary)
        arrays |= {"W": design.boundary.matrix, "boundary_offset": design.boundary.offset}
    return meta, arrays


def design_from_record(
    meta: Meta, arrays: Mapping[str, np.ndarray], *, trust_formula: bool = False
) -> Design:
    """Rebuild a design without evaluating anything. `trust_formula` lets `encode` evaluate any term."""
    try:
        if meta["version"] > _VERSION_WITH_FAMILY:
            raise InputError("The saved model comes from a later release. Upgrade jaxbeta to open it.")
        levels = [_read_column(column, arrays) for column in meta["index"]]
        index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else pd.Index(levels[0])
        columns = {column["name"]: _read_column(column, arrays).array for column in meta["data"]}
        X, family, boundary = arrays["X"], meta.get("family", "beta"), None
        if family not in ("beta", *FAMILIES):
            raise ValueError(f"its family is {family!r}")
        if family == "inflated":
            boundary = _read_submodel(meta["boundary"], arrays["W"], arrays["boundary_offset"])
        kept = arrays.get("kept", np.ones(len(index), bool))
        if kept.dtype != bool or kept.ndim != 1 or kept.sum() != len(index):
            raise ValueError("its kept rows are not its rows")
        gaps = pd.DataFrame(arrays.get("gaps"), columns=list(columns), dtype=bool)
        design = Design(
            y=arrays["y"],
            weights=arrays["weights"],
            mean=_read_submodel(meta["mean"], X, arrays["mean_offset"]),
            dispersion=_read_submodel(meta["dispersion"], arrays.get("Z", X), arrays["dispersion_offset"]),
            response_expression=_read_expression(meta["response"]),
            data=pd.DataFrame(columns, index),
            origin=Origin(kept, gaps, meta.get("labelled", True)),
            dropped=dict(meta["dropped"]),
            squeezed=meta["squeezed"],
            notes=tuple(meta["notes"]),
            weights_kind=meta.get("weights_kind", "frequency"),
            trusted=trust_formula,
            restored=True,
            family=family,
            boundary=boundary,
        )
        for submodel in design.submodels.values():
            shapes = {vector.shape for vector in (design.y, design.weights, submodel.offset)}
            if submodel.matrix.shape != (len(index), len(submodel.columns)) or shapes != {index.shape}:
                raise ValueError("its arrays differ in size")
            if not set(variables_of(submodel.expressions)) <= set(columns):
                raise ValueError("it lacks a column that its terms use")
    except InputError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"The saved model is damaged ({error!r}). Save it again.") from error
    return design


def _write_expression(expression: Expression) -> Meta:
    return {"text": expression.text, "variables": list(expression.variables)}


def _read_expression(meta: Meta) -> Expression:
    if len(text := str(meta["text"])) > _limits.MAX_FORMULA_LENGTH:
        raise ValueError("a term is past the limit on length")
    return Expression(text, tuple(map(str, meta["variables"])))


def _write_submodel(submodel: Submodel) -> Meta:
    described = zip(submodel.terms, submodel.term_columns, submodel.coded_terms, strict=True)
    terms = [
        {
            "name": name,
            "columns": [submodel.columns[column] for column in columns],
            "factors": [_write_expression(factor) for factor in term.factors],
            "blocks": [list(block) for block in term.blocks],
            "implied": term.implied,
        }
        for name, columns, term in described
    ]
    return {"terms": terms, "offsets": [_write_expression(offset) for offset in submodel.offset_expressions]}


def _read_submodel(meta: Meta, matrix: np.ndarray, offset: np.ndarray) -> Submodel:
    terms = meta["terms"]
    return Submodel(
        matrix=matrix,
        columns=("Intercept", *(column for term in terms for column in term["columns"])),
        terms=tuple(term["name"] for term in terms),
        term_columns=consecutive_columns(len(term["columns"]) for term in terms),
        offset=offset,
        coded_terms=tuple(map(_read_term, terms)),
        offset_expressions=tuple(map(_read_expression, meta["offsets"])),
    )


def _read_term(meta: Meta) -> Term:
    factors, blocks = tuple(map(_read_expression, meta["factors"])), tuple(map(tuple, meta["blocks"]))
    malformed = any(len(block) != len(factors) or {*block} == {"absent"} for block in blocks)
    if not factors or not blocks or malformed:
        raise ValueError("a term's coding does not match its factors")
    term = Term(factors, blocks, bool(meta.get("implied")))
    if 2 ** (len(factors) - len(term.numeric)) > _limits.MAX_COLUMNS or len(blocks) > _limits.MAX_COLUMNS:
        raise ValueError("a term is past the limit on columns")
    return term


def _write_column(column: pd.Series, name: Any, key: str, arrays: Arrays) -> Meta:
    """Numbers, booleans and times go as they are; all else as codes into a list of levels."""
    meta = {"name": _jsonable(name), "array": key}
    if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
        arrays[key] = column.to_numpy()
        return meta
    levels = levels_of(column)
    arrays[key] = pd.Index(levels, dtype=object, tupleize_cols=False).get_indexer(column.astype(object))
    meta["levels"] = [_jsonable(level) for level in levels]
    if isinstance(column.dtype, pd.CategoricalDtype):
        meta["ordered"] = bool(column.dtype.ordered)
    return meta


def _read_column(meta: Meta, arrays: Mapping[str, np.ndarray]) -> pd.Series:
    values = arrays[meta["array"]]
    if "ordered" in meta:
        values = pd.Categorical.from_codes(values, meta["levels"], meta["ordered"])
    elif "levels" in meta:
        values = np.array([*meta["levels"], None], dtype=object)[values]  # the code of a missing value is -1
    return pd.Series(values, name=meta["name"])


def _jsonable(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return value if value is None or isinstance(value, str | int | float) else str(value)
