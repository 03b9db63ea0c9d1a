"""A column of any type, in one of a few plain ones that keep its meaning."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxbeta._errors import InputError, unknown_name
from jaxbeta._input.labels import labels_of, recode, respell
from jaxbeta._input.table import from_arrow, listed, name_rows

_PERCENT = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*%")
# Wider than what float() takes: it only has to tell what a person meant as a number.
_LOOKS_NUMERIC = re.compile(r"[-+−(]?[$€£]?\s*[-+−]?[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?\s*[%$€£)]?")
_LOOKS_LIKE_DATE = re.compile(r"\d{4}[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d")
_FEW_LEVELS = 10


def get_column(frame: pd.DataFrame, name: str, as_numbers: bool | None = None) -> pd.Series:
    """A column or a level of the index, as NumPy numbers, booleans or times, as a Categorical, or as text.

    Booleans and long integers with gaps are nullable, until `take_rows` has dropped the gaps.
    `as_numbers` says whether a column with value labels is wanted as its codes or as a factor.
    """
    if name in frame.columns:
        column = frame[name]
    elif list(frame.index.names).count(name) == 1:
        column = pd.Series(frame.index.get_level_values(name).array, frame.index, name=name)
    else:
        raise unknown_name("column", name, frame.columns)
    if isinstance(column, pd.DataFrame):
        raise InputError(f"{column.shape[1]} columns are named {name!r}. Rename or remove all but one.")
    if (labels := labels_of(frame, name)) and not any(isinstance(code, str) for code in labels):
        column = recode(column, labels, as_numbers)
    try:
        return _plain(column, name)
    except InputError:
        raise
    except (TypeError, ValueError, ArithmeticError, pa.ArrowException) as error:
        raise InputError(
            f"Cannot use column {name!r}, of type {column.dtype} ({error}). Convert it to numbers or text."
        ) from error


def get_column_like(frame: pd.DataFrame, name: str, fitted: pd.Series) -> pd.Series:
    """A column of new rows, with any value labels read as they were in the `fitted` column."""
    column, labels = get_column(frame, name, fitted.dtype.kind in "fiu"), labels_of(frame, name)
    return respell(column, labels, fitted) if labels and column.dtype.kind == "O" else column


def has_long_integers(values: Any) -> bool:
    """Whether these are integers, and some have more digits than a float64 holds."""
    array = np.asarray(values)
    return array.dtype.kind in "iu" and array.size > 0 and max(int(array.max()), -int(array.min())) > 2**53


def _plain(column: pd.Series, name: str) -> pd.Series:
    if isinstance(column.dtype, pd.ArrowDtype):
        column = from_arrow(pa.array(column.array)).set_axis(column.index).rename(name)
    elif isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return _in_one_unicode_form(column, dtype.categories)
    if isinstance(dtype, pd.DatetimeTZDtype):
        return column.dt.tz_localize(None)
    if isinstance(dtype, np.dtype) and dtype.kind in "fiubmM":
        return column if dtype.isnative else column.astype(dtype.newbyteorder())  # as from FITS or netCDF
    if dtype.kind == "f":
        return pd.Series(column.to_numpy(dtype.numpy_dtype, na_value=np.nan), column.index, name=name)

    present = column.dropna()
    match pd.api.types.infer_dtype(present) if len(present) else "empty":
        case "boolean":
            return column.astype(object).where(column.notna(), None).astype("boolean")
        case "integer" | "floating" | "mixed-integer-float" | "decimal" | "empty":
            return _numbers(column, present, name)
        case "date" | "datetime" | "datetime64":
            # The time on the local clock, as for a column that has one time zone.
            local = [pd.Timestamp(time).tz_localize(None) for time in column.where(column.notna(), None)]
            return pd.Series(local, column.index, "datetime64[us]", name)
        case "timedelta" | "timedelta64":
            return pd.to_timedelta(column)
        case "time":
            return pd.to_timedelta(column.map(lambda time: time.strftime("%H:%M:%S.%f"), "ignore"))
        case "complex":
            raise InputError(f"Column {name!r} holds complex numbers. Give real ones.")
    return _text(column, name)


def _numbers(column: pd.Series, present: pd.Series, name: str) -> pd.Series:
    gaps, floats = column.isna().to_numpy(), np.full(len(column), np.nan)
    floats[~gaps] = present.to_numpy(np.float64)
    if not (np.abs(floats) >= 2**53).any() or np.isinf(floats).any() or any(int(v) != v for v in present):
        return pd.Series(floats, column.index, name=name)
    whole = [int(value) for value in present]
    for kind in (np.int64, np.uint64):
        if np.iinfo(kind).min <= min(whole) and max(whole) <= np.iinfo(kind).max:
            values = np.zeros(len(column), kind)
            values[~gaps] = whole
            return pd.Series(pd.arrays.IntegerArray(values, gaps), column.index, name=name)
    if len(set(whole)) > len(np.unique(floats[~gaps])):
        raise InputError(
            f"Column {name!r} holds whole numbers with too many digits to tell apart. Convert codes to text, "
            "and amounts to floats."
        )
    return pd.Series(floats, column.index, name=name)


def _text(column: pd.Series, name: str) -> pd.Series:
    try:
        distinct = column.dropna().unique()
    except (TypeError, NotImplementedError) as error:
        raise InputError(f"Column {name!r} holds lists or the like. Give one value in each cell.") from error
    if blanks := [value for value in distinct if isinstance(value, str) and not value.strip()]:
        column = column.mask(column.isin(blanks))
    if is_percent_text(column):
        return column.astype(object).map(lambda text: float(text.strip()[:-1]), "ignore").astype(np.float64)
    return _in_one_unicode_form(column, distinct)


def _in_one_unicode_form(column: pd.Series, distinct: Any) -> pd.Series:
    """An é is the same letter whether it is stored whole or, as macOS often has it, as e and an accent."""
    if all(unicodedata.is_normalized("NFC", value) for value in distinct if isinstance(value, str)):
        return column
    composed = {v: unicodedata.normalize("NFC", v) if isinstance(v, str) else v for v in distinct}
    text = column.astype(object).map(composed)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return text.astype(pd.CategoricalDtype(list(dict.fromkeys(composed.values())), column.dtype.ordered))
    return text


def is_percent_text(column: pd.Series) -> bool:
    """Whether every value is written like "12.5%"."""
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return False
    written = (str(value).strip() for value in column.dropna().unique())
    matches = (_PERCENT.fullmatch(text) for text in written if text)
    return next(matches, None) is not None and all(matches)


def is_date_text(column: pd.Series) -> bool:
    """Whether this is dates written as text, and too many different ones to be meant as groups."""
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return False
    distinct = column.unique()
    are_many = len(distinct) > max(_FEW_LEVELS, len(column) / 2)
    return are_many and all(_LOOKS_LIKE_DATE.match(str(value)) for value in distinct)


def refuse_numbers_as_text(column: pd.Series, label: str, factor_cure: str = "") -> None:
    """Refuse text that was probably meant as numbers, so that it does not become a factor unnoticed."""
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return
    column = column.dropna()
    codes, distinct = pd.factorize(column)
    texts = [str(value).strip() for value in distinct]
    numeric = np.array([_LOOKS_NUMERIC.fullmatch(text) is not None for text in texts], dtype=bool)
    stray = ~numeric[codes]
    if stray.any() and (stray.sum() <= len(column) / 2 or numeric.sum() > max(_FEW_LEVELS, (~numeric).sum())):
        words = listed(repr(texts[code]) for code in np.flatnonzero(~numeric))
        raise InputError(
            f"Column {label!r} holds numbers, but also {words} in {name_rows(column.index, stray)}. Correct "
            f"that, or mark it as missing (NaN in a frame, --na for a file).{factor_cure}"
        )
    # Whole numerals that are few or that repeat are how people label groups.
    labels_groups = all(map(str.isdigit, texts)) and len(texts) <= max(_FEW_LEVELS, len(column) / 2)
    if not stray.any() and not labels_groups:
        odd = next((code for code, text in enumerate(texts) if re.search(r"[^-+.\deE]", text)), 0)
        raise InputError(
            f"Column {label!r} holds numbers written as text, such as {texts[odd]!r} in "
            f"{name_rows(column.index, codes == odd)}. Make them plain numbers.{factor_cure}"
        )
