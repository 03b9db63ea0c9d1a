"""Arithmetic, comparison and logic on columns, as R has them and whatever the columns' types.

NumPy adds booleans as a logical or, lets integers overflow, and takes NaN > 0 to be false.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxbeta._input.columns import has_long_integers

_EXACT = (operator.add, operator.sub, operator.mod, operator.floordiv)  # what is done to long codes


def widen(column: pd.Series) -> pd.Series:
    """Numbers as float64. A float32 becomes the decimal that it prints as, so that its 0.2 is still 0.2."""
    if column.dtype == np.float32:
        decimals = pa.array(column.to_numpy()).cast(pa.string()).cast(pa.float64())
        return pd.Series(decimals.to_numpy(zero_copy_only=False), column.index)
    return column.astype(np.float64) if column.dtype.kind in "iuf" else column


def number(value: Any) -> Any:
    """A number or a column of them, in which true counts as 1."""
    if isinstance(value, int | float):
        return np.float64(value)
    if isinstance(getattr(value, "dtype", None), pd.BooleanDtype):
        return value.to_numpy(np.float64, na_value=np.nan)
    if isinstance(value, pd.Series) and value.dtype.kind in "biuf":
        return widen(value).astype(np.float64)
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        dates = "; julian(x) counts a date in days" if array.dtype.kind in "mM" else ""
        raise TypeError(f"it needs numbers{dates}")
    return array.astype(np.float64)


def calculate(name: str, left: Any, right: Any) -> Any:
    operation = getattr(operator, name)
    kinds = {_kind(left), _kind(right)}
    if ("time" in kinds and "text" not in kinds) or (kinds == {"text"} and operation is operator.add):
        return operation(left, right)
    rounded = operation(number(left), number(right))
    if isinstance(left, int) and isinstance(right, int):
        # Whole, for an argument such as df=2*3, but only once it is known not to be 9**9**9.
        return operation(left, right) if abs(rounded) < 2**63 else rounded
    are_whole = all(np.asarray(each).dtype.kind in "iu" for each in (left, right))
    if operation in _EXACT and are_whole and (has_long_integers(left) or has_long_integers(right)):
        exact = operation(left, right)
        if operation is operator.mod or np.allclose(exact, rounded, rtol=1e-9, atol=2**16):  # no overflow
            return exact
    return rounded


def signed(name: str, value: Any) -> Any:
    is_plain = isinstance(value, int) or _kind(value) == "time"
    return getattr(operator, name)(value if is_plain else number(value))


def compare(name: str, left: Any, right: Any) -> Any:
    if {_kind(left), _kind(right)} == {"number", "text"}:
        raise TypeError("it compares numbers with text; quote levels, and do not quote numbers")
    if any(isinstance(each, list) for each in (left, right)):
        raise TypeError("it compares with several values at once; write x %in% c(...)")
    if all(isinstance(each, pd.Series) and each.dtype.kind == "f" for each in (left, right)):
        left, right = widen(left), widen(right)
    outcome = getattr(operator, name)(left, right)
    unknown = pd.isna(left) | pd.isna(right)
    if np.ndim(outcome) == 1 and np.any(unknown):
        gaps = np.broadcast_to(unknown, len(outcome)).copy()
        return pd.arrays.BooleanArray(pd.array(outcome, "boolean").to_numpy(bool, na_value=False), gaps)
    return outcome


def is_in(values: Any, choices: Any) -> Any:
    if isinstance(choices, pd.Series):
        return pd.Series(values).isin(choices)
    listed = [choices] if np.isscalar(choices) else choices
    matches = (truth(compare("eq", values, choice)) for choice in listed)
    return functools.reduce(operator.or_, matches, np.zeros(np.shape(values), bool))


def truth(value: Any) -> Any:
    """A condition. Any number but 0 is true, and NaN is unknown."""
    return value if getattr(value, "dtype", np.dtype(float)).kind == "b" else compare("ne", number(value), 0)


def connect(name: str, *conditions: Any) -> Any:
    return getattr(operator, name)(*map(truth, conditions))


def on_numbers(function: Callable[..., Any], arguments: int = 1) -> Callable[..., Any]:
    """A NumPy function, in double precision, and unable to take a further column for where to write."""

    def apply(*values: Any) -> Any:
        if len(values) != arguments:
            raise TypeError(f"it takes {arguments} argument{'s' * (arguments > 1)}, not {len(values)}")
        return function(*(value if _kind(value) == "time" else number(value) for value in values))

    return apply


def _kind(value: Any) -> str:
    if isinstance(value, pd.Timestamp | pd.Timedelta | np.datetime64 | np.timedelta64):
        return "time"
    dtype = getattr(value, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype):
        return _kind(dtype.categories)
    if dtype is None:
        return "text" if isinstance(value, str) else "number" if isinstance(value, int | float) else "other"
    if dtype.kind in "OU":
        return "text" if pd.api.types.infer_dtype(value) == "string" else "other"
    return "time" if dtype.kind in "mM" else "number"
