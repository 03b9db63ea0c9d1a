"""A frame as a CSV file in which a spreadsheet finds no formula to run."""

import csv
import os
import re
from typing import Any, TextIO

import pandas as pd

from jaxbeta._writing import write_text

_FORMULA = re.compile(r"[\t\r\n]|\s*[-=+@－＝＋＠]")


def write_csv(frame: pd.DataFrame, target: str | os.PathLike[str] | TextIO) -> None:
    """Write the columns, without the index, as UTF-8. Text that begins like a formula gets a leading '."""
    safe = frame.set_axis(range(frame.shape[1]), axis="columns")
    for position, column in safe.items():
        if column.dtype.kind not in "fiubmM":
            safe[position] = pd.Series(map(_as_text, column), column.index, dtype=object)
    header = [_as_text(str(name)) for name in frame.columns]
    # Quotes around all text keep a carriage return or a semicolon from starting a new cell.
    text = safe.to_csv(header=header, index=False, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    if isinstance(target, str | os.PathLike):
        write_text(target, "table", text)
    else:
        target.write(text)


def _as_text(cell: Any) -> Any:
    if pd.api.types.is_number(cell) or pd.isna(cell) is True:
        return cell
    return f"'{cell}" if _FORMULA.match(str(cell)) else str(cell)
