"""Rows that sum up other rows, and so are no observations."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxbeta._errors import InputError, warn
from jaxbeta._input.table import name_rows

_TOTAL = r"(grand |sub[- ]?)?tota(le?s?|al|ux)|sum(m[ae])?|(ins)?gesamt|(gesamt)?ergebnis|overall"
_AVERAGE = r"mean|average|mittelwert|moyenne"
_FOOT = 5  # rows
_FEWEST_ADDENDS = 10  # with fewer, a count may be their sum by chance


def check_totals(frame: pd.DataFrame, footer: int | None) -> pd.DataFrame:
    """Refuse rows that look like totals. If the user has said where the table ends, only warn of them."""
    if len(frame) > 2 and (found := _find_totals(frame)):
        doubt = f"There seems to be a total in {name_rows(frame.index + 1, found[0])}, since {found[1]}."
        if footer is None:
            raise InputError(
                f"{doubt} Remove totals, or skip the last N rows with --skip-footer N. If all rows are "
                "observations, give --skip-footer 0."
            )
        warn(f"{doubt} It was kept as an observation.")
    return frame


def _find_totals(frame: pd.DataFrame) -> tuple[np.ndarray, str] | None:
    """Which rows, and why. "Total" may also be a factor's level, so the word alone is not enough."""
    for name in (name for name in frame if pd.api.types.infer_dtype(frame[name]) == "string"):
        text = pa.array(frame[name], from_pandas=True)
        marked = _matches(text, rf"\b({_TOTAL})\b")  # as in "North total"
        if marked.any() and _summed_column(frame, marked) is not None:
            return marked, f"{name!r} is {frame[name][marked].iloc[0]!r} beside a sum"
        labels = frame[name].where(_matches(text, rf"^({_TOTAL}|{_AVERAGE})[:.]?$"))
        marked = (labels.notna() & ~labels.duplicated(keep=False)).to_numpy()
        if marked[0] or marked[-_FOOT:].any():
            return marked, f"{name!r} is {labels[marked].iloc[0]!r}"
    last = np.arange(len(frame)) == len(frame) - 1
    summed = _summed_column(frame, last)
    return None if summed is None else (last, f"{summed!r} is the sum of the rows above")


def _matches(text: pa.Array, pattern: str) -> np.ndarray:
    return np.asarray(pc.match_substring_regex(text, pattern, ignore_case=True).fill_null(False))


def _summed_column(frame: pd.DataFrame, marked: np.ndarray) -> str | None:
    """A column of amounts in which at least half of the marked rows hold the sum since the one before."""
    ends = np.flatnonzero(marked)
    for name, column in frame.select_dtypes("number").items():
        values = np.nan_to_num(column.to_numpy(float, na_value=0)[: ends[-1] + 1], posinf=0)
        if values.min() >= 0 and np.count_nonzero(values) - len(ends) >= _FEWEST_ADDENDS:
            sums = np.add.reduceat(values, np.r_[0, ends[:-1] + 1]) - values[ends]
            if np.mean(np.isclose(values[ends], sums, rtol=1e-4, atol=0) & (sums > 0)) >= 0.5:
                return name
    return None
