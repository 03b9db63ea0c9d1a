"""The user's data as a pandas frame, its columns in a few plain types, and its rows in messages."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxbeta._errors import InputError, unknown_name

_PERCENT = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*%")
# Wider than what float() takes: it only has to tell what a person meant as a number.
_LOOKS_NUMERIC = re.compile(r"[-+−(]?[$€£]?\s*[-+−]?[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?\s*[%$€£)]?")
_FEW_LEVELS = 10


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas frame with text labels, which shares the memory of `data` where it can."""
    if isinstance(data, Mapping):
        try:
            data = pd.DataFrame(data, index=[0] if all(map(np.isscalar, data.values())) else None)
        except (TypeError, ValueError) as error:
            raise InputError(f"The data must be columns of equal length: {error}.") from error
    elif type(data).__module__.startswith("polars") and hasattr(data, "lazy"):
        table = data.lazy().collect()
        # The order of a polars Categorical's levels is an accident, unlike an Enum's.
        unordered = [name for name, dtype in table.schema.items() if str(dtype).startswith("Categorical")]
        data = table.cast(dict.fromkeys(unordered, str)).to_pandas()
    if not isinstance(data, pd.DataFrame):
        raise InputError(
            f"The data must be a pandas or polars DataFrame or a dict of columns, not {type(data).__name__}."
        )
    if all(isinstance(name, str) for name in data.columns):
        return data
    return data.rename(columns=str)


def get_column(frame: pd.DataFrame, name: str) -> pd.Series:
    """One column, as NumPy numbers, booleans or times, as a Categorical, or as text."""
    if name not in frame.columns:
        raise unknown_name("column", name, frame.columns)
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise InputError(f"{column.shape[1]} columns are named {name!r}. Rename or remove all but one.")
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) or (isinstance(dtype, np.dtype) and dtype.kind in "fiubmM"):
        return column
    if isinstance(dtype, pd.DatetimeTZDtype):
        return column.dt.tz_localize(None)
    kind = pd.api.types.infer_dtype(column)
    if kind in ("integer", "floating", "mixed-integer-float", "decimal", "empty"):
        return pd.Series(column.to_numpy(np.float64, na_value=np.nan), column.index, name=name)
    if kind in ("date", "datetime", "datetime64"):
        return pd.to_datetime(column, utc=True).dt.tz_localize(None)
    try:
        distinct = column.dropna().unique()
    except (TypeError, NotImplementedError) as error:
        raise InputError(f"Column {name!r} holds lists or the like. Give one value in each cell.") from error
    if kind == "complex":
        raise InputError(f"Column {name!r} holds complex numbers. Give real ones.")
    if blanks := [value for value in distinct if isinstance(value, str) and not value.strip()]:
        column = column.mask(column.isin(blanks))
    if is_percent_text(column):
        return column.astype(object).map(lambda text: float(text.strip()[:-1]), "ignore").astype(np.float64)
    return column


def is_percent_text(column: pd.Series) -> bool:
    """Whether every value is written like "12.5%"."""
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return False
    written = (str(value).strip() for value in column.dropna().unique())
    matches = (_PERCENT.fullmatch(text) for text in written if text)
    return next(matches, None) is not None and all(matches)


def take_rows(columns: Mapping[str, pd.Series], index: pd.Index, kept: np.ndarray) -> pd.DataFrame:
    """A frame of the kept rows, which copies nothing when all are kept."""
    if kept.all():
        return pd.DataFrame(dict(columns), index=index, copy=False)
    return pd.DataFrame(
        {name: column.array[kept] for name, column in columns.items()}, index[kept], copy=False
    )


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


def name_rows(index: pd.Index, chosen: np.ndarray) -> str:
    """The rows by the labels of the user's index, as in 'rows 3, 8, 9'."""
    labels = index[chosen]
    return f"{'row' if len(labels) == 1 else 'rows'} {listed(map(str, labels[:5]), len(labels))}"


def listed(items: Iterable[str], total: int | None = None) -> str:
    """The first five items, and how many more there are."""
    texts = list(items)
    rest = (len(texts) if total is None else total) - 5
    return ", ".join(texts[:5]) + (f" and {rest:,} more" if rest > 0 else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
