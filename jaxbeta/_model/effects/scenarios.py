"""The rows that an effect is averaged over: values that are set for all (`at`), and groups (`by`)."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxbeta._errors import InputError, unknown_name
from jaxbeta._input.design import Design
from jaxbeta._input.formulas.factors import levels_of
from jaxbeta._model.alignment import align
from jaxbeta._model.effects.variation import with_values

_MOST = 1000  # scenarios, or groups


def read_at(design: Design, at: Any) -> list[dict[str, Any]]:
    """A mapping gives every combination of its values, and a DataFrame one scenario for each row."""
    at = {} if at is None else at
    if not isinstance(at, Mapping | pd.DataFrame):
        raise InputError(f"at must give values to variables, as in at={{'x': [0, 1]}}, not {at!r}.")
    lists = {name: list(at[name]) if np.ndim(at[name]) else [at[name]] for name in at}
    for name, values in lists.items():
        if name not in design.data:
            raise unknown_name("variable", name, design.data.columns)
        if not values or any(np.ndim(value) or pd.isna(value) for value in values):
            raise InputError(f"at needs a value, or a list of values, for {name!r}, with none missing.")
    by_row = isinstance(at, pd.DataFrame) and lists
    combined = zip(*lists.values(), strict=True) if by_row else itertools.product(*lists.values())
    scenarios = [dict(zip(lists, values, strict=True)) for values in itertools.islice(combined, _MOST + 1)]
    if len(scenarios) > _MOST:
        raise InputError(f"at has more than {_MOST:,} combinations of values. Give fewer.")
    return scenarios


def set_values(frame: pd.DataFrame, scenario: Mapping[str, Any]) -> pd.DataFrame:
    """Every row takes these values, in its column's type where that loses nothing."""
    for name, value in scenario.items():
        column, dtype = pd.Series([value]), frame[name].dtype
        try:
            if dtype.kind in "fmM" or value in getattr(dtype, "categories", ()):
                column = column.astype(dtype)
            elif dtype.kind in "iu":
                column = pd.to_numeric(column)
        except (TypeError, ValueError):
            raise InputError(
                f"at gives {name!r} the value {value!r}. Give one like {frame[name].iloc[0]}, as in the data."
            ) from None
        frame = with_values(frame, name, column.array.repeat(len(frame)))
    return frame


def read_by(design: Design, by: Any) -> tuple[list[str], dict[tuple, np.ndarray]]:
    """The names of the grouping columns, and the positions of each group's rows."""
    if by is None:
        return [], {(): np.arange(len(design.y))}
    are_several = isinstance(by, list | tuple) and 0 < len(by) < len(design.y)
    columns = [align(design, each, "by") for each in (by if are_several else [by])]
    levels = [levels_of(column) for column in columns]
    pairs = zip(levels, columns, strict=True)
    codes = [pd.Index(own, dtype=object).get_indexer(column.astype(object)) for own, column in pairs]
    found, groups = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
    if len(found) > _MOST:
        raise InputError(f"by makes {len(found):,} groups. Cut it into a few, as with pd.qcut(data['x'], 4).")
    keys = [tuple(own[code] for own, code in zip(levels, row, strict=True)) for row in found]
    names = ["by" if column.name is None else str(column.name) for column in columns]
    return names, {key: np.flatnonzero(groups.ravel() == group) for group, key in enumerate(keys)}
