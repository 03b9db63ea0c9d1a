"""From columns of text to numbers, booleans, dates or text, with their missing values."""

import contextlib
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxbeta._errors import InputError, warn
from jaxbeta._input.columns import has_long_integers
from jaxbeta._input.table import from_arrow, name_rows

_MISSING = ("", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "\\N")
# These can be a factor's levels, so they are missing only among numbers. Case does not matter.
_MISSING_NUMBER = ("na", "n/a", "n.a.", "nan", "null", "none", ".", "-", "--", "–", "—", "?", "#div/0!")
_SPACERS = " \u00a0\u202f'’"  # between groups of three digits


def _number_pattern(decimal: str, grouping: str) -> str:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{grouping}{_SPACERS}]\d{{3}})+)"
    return rf"^[-+−]?(({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?( ?%)?|(?i:inf|infinity))$"


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def read_columns(
    texts: Mapping[str, pa.ChunkedArray], decimal: str | None, missing: Sequence[str], delimiter: str | None
) -> pd.DataFrame:
    """A column with anything but numbers stays text, which the design refuses if it is mostly numbers."""
    values = {name: _without(text, [*_MISSING, *missing]) for name, text in texts.items()}
    numerals = {name: _without(text, _MISSING_NUMBER, any_case=True) for name, text in values.items()}
    marks = {
        name: [mark for mark, pattern in _NUMBER.items() if _all_match(text, pattern)]
        for name, text in numerals.items()
    }
    decimal = decimal or _find_decimal(numerals, marks, delimiter)
    columns = {}
    for name, text in values.items():
        # A column that has only "-" or "none" may be a factor.
        if decimal in marks[name] and numerals[name].null_count < len(text):
            columns[name] = mask_missing(_numbers(numerals[name], decimal), missing)
        elif "NA" not in missing and _has_code_na(texts[name], text):
            warn(
                f"Column {name!r} holds two-letter codes, so NA was read as one. If it means missing, give "
                "--na NA.",
                stacklevel=3,
            )
            columns[name] = pc.if_else(pc.equal(texts[name], "NA"), "NA", text).to_pandas()
        else:
            columns[name] = _other(text)
    return pd.DataFrame(columns, copy=False)


def mask_missing(column: pd.Series, missing: Sequence[str]) -> pd.Series:
    """The column with gaps for these words or codes. The code -999 stands for -999.0 too."""
    if not missing:
        return column
    codes = pd.Series(missing)
    if column.dtype.kind in "fiu":
        codes = pd.to_numeric(codes, errors="coerce").dropna()
    if column.dtype.kind == "f":
        codes = codes.astype(column.dtype)  # in single precision, the code -99.9 was rounded as well
    elif has_long_integers(column.dropna()):
        column = column.convert_dtypes()  # which can hold a gap without becoming floats
    return column.mask(column.isin(codes))


def as_times(counts: pd.Series, unit: float, origin: str | None) -> pd.Series:
    """Counts of `unit` seconds as dates from an origin, or as durations if there is none."""
    start = np.datetime64(origin or "1970", "us")
    first, last = ((np.datetime64(day) - start) / np.timedelta64(1, "s") for day in ("0001", "10000"))
    seconds = counts.to_numpy(float) * unit
    if (wild := (seconds < first) | (seconds >= last)).any():
        warn(
            f"Column {counts.name!r} has a time outside the years 1 to 9999 in "
            f"{name_rows(counts.index + 1, wild)}, which was read as missing. Correct it if you need it."
        )
    elapsed = (np.where(wild, np.nan, counts) * (unit * 1e6)).round().astype("timedelta64[us]")
    return pd.Series(elapsed if origin is None else start + elapsed, name=counts.name)


def _without(text: pa.ChunkedArray, words: Sequence[str], any_case: bool = False) -> pa.ChunkedArray:
    found = pc.is_in(pc.ascii_lower(text) if any_case else text, pa.array(words))
    return pc.if_else(found, None, text) if pc.any(found).as_py() else text


def _all_match(text: pa.ChunkedArray, pattern: str) -> bool:
    # The first rows settle most columns.
    parts = (text[:100], text[100:])
    return all(pc.all(pc.match_substring_regex(part, pattern), min_count=0).as_py() for part in parts)


def _first_match(text: pa.ChunkedArray, pattern: str) -> str | None:
    for chunk in text.chunks:
        if found := chunk.filter(pc.match_substring_regex(chunk, pattern))[:1].to_pylist():
            return found[0]
    return None


def _find_decimal(
    numerals: Mapping[str, pa.ChunkedArray], marks: Mapping[str, list[str]], delimiter: str | None
) -> str:
    """One mark for the file, from the columns that can be read in only one way."""
    witnesses = {possible[0]: name for name, possible in marks.items() if len(possible) == 1}
    if len(witnesses) == 1:
        return next(iter(witnesses))
    if witnesses:
        raise InputError(
            f"Column {witnesses['.']!r} has decimal points, but {witnesses[',']!r} has decimal commas. Use "
            "one mark throughout, or choose with --decimal, which leaves the other columns as text."
        )
    # Semicolons suggest a country where 1.234 is over a thousand.
    doubtful = "[.,]" if delimiter == ";" else ","
    for name, possible in marks.items():
        if possible and (example := _first_match(numerals[name], doubtful)):
            raise InputError(
                f"In column {name!r}, {example!r} may have a decimal mark or a thousands separator. Give the "
                "decimal mark, '.' or ',', with --decimal."
            )
    return "."


def _numbers(text: pa.ChunkedArray, decimal: str) -> pd.Series:
    if decimal == ",":
        text = pc.replace_substring(pc.replace_substring(text, ".", ""), ",", ".")
    if _all_match(text, r"^\d+$") and _first_match(text, r"^0\d|^\d{19}"):
        return text.to_pandas()  # codes, such as 007, that would change as numbers
    for kind in (pa.int64(), pa.float64()):
        with contextlib.suppress(pa.ArrowInvalid):
            return _with_every_digit(text.cast(kind))
    text = pc.replace_substring(pc.replace_substring_regex(text, rf"^\+|[,{_SPACERS}]", ""), "−", "-")
    # Percentages keep their sign, so that the design can tell that a response is not a proportion.
    return text.to_pandas() if _first_match(text, "%") else _numbers(text, ".")


def _with_every_digit(numbers: pa.ChunkedArray) -> pd.Series:
    """A gap would turn integers into floats, which cannot tell long codes apart."""
    is_long = pa.types.is_integer(numbers.type) and has_long_integers(numbers.drop_null())
    return from_arrow(numbers) if is_long else numbers.to_pandas()


def _has_code_na(raw: pa.ChunkedArray, values: pa.ChunkedArray) -> bool:
    """Whether NA stands among codes like EU and US, where it is North America or Namibia."""
    are_codes = values.null_count < len(values) and _all_match(values, "^[A-Z]{2}$")
    return are_codes and bool(_first_match(raw, "^NA$"))


def _other(text: pa.ChunkedArray) -> pd.Series:
    if text.null_count == len(text):
        return pd.Series(np.full(len(text), np.nan))
    if _all_match(text, "^(?i:true|false)$"):
        return pc.equal(pc.ascii_lower(text), "true").to_pandas()
    if _all_match(text, r"^\d{4}-\d\d-\d\d"):
        with contextlib.suppress(pa.ArrowInvalid):
            return text.cast(pa.timestamp("us")).to_pandas()
    if _all_match(text, r"^(-?\d{1,5} days \+?)?\d\d?:\d\d:\d\d(\.\d+)?$") and _first_match(text, "days"):
        return pd.to_timedelta(text.to_pandas())
    return text.to_pandas()
