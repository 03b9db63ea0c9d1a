"""From a file of any format that jaxbeta reads to a frame, whose rows are numbered from 1."""

import importlib.util
import itertools
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jaxbeta._errors import InputError
from jaxbeta._input.readers.cells import mask_missing, read_columns
from jaxbeta._input.readers.delimited import DelimitedText
from jaxbeta._input.readers.file_limits import MAX_BYTES, refuse_too_large
from jaxbeta._input.readers.isolate import isolated
from jaxbeta._input.readers.labelled import read_labelled
from jaxbeta._input.readers.layout import Row, find_table
from jaxbeta._input.readers.parquet import read_parquet
from jaxbeta._input.readers.r_data import read_r
from jaxbeta._input.readers.totals import check_totals
from jaxbeta._input.readers.unpack import unpack
from jaxbeta._input.readers.workbook import sheet_rows


class _Format(NamedTuple):
    name: str
    mark: bytes  # a pattern for the first bytes
    flags: tuple[str, ...] = ()  # those that have a meaning for it
    library: str | None = None  # from the formats extra


class Flags(NamedTuple):
    """The command's flags for a file. Each overrides what would be worked out."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_row: int | None = None  # a line or a row of the sheet, from 1
    skip_under_header: int | None = None  # this and the next count rows that are not empty
    skip_footer: int | None = None
    sheet: str | int | None = None  # the name or position of a sheet, a file in a zip or an R data frame


_LAYOUT = ("decimal", "header_row", "skip_under_header", "skip_footer")
_PARQUET = _Format("Parquet file", rb"PAR1[^\0]{0,4096}\0")
_WORKBOOK = _Format("Excel workbook", rb"PK\x03\x04|\xd0\xcf\x11\xe0", (*_LAYOUT, "sheet"))
_STATA = _Format("Stata file", rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", ("encoding",), "pyreadstat")
_SPSS = _Format("SPSS file", rb"\$FL[23]@\(#\)", ("encoding",), "pyreadstat")
_PORTABLE = _Format("SPSS portable file", rb"(?s).{456,466}SPSSPORT", (), "pyreadstat")
_R = _Format(
    "R file",
    rb"RD[XAB][23]\r?\n|[XB]\n(\0\0\0[\2\3]|[\2\3]\0\0\0)|A\r?\n[23]\r?\n\d{6}\r?\n",
    ("encoding", "sheet"),
    "rdata",
)
_TEXT = _Format("text file", rb"", (*_LAYOUT, "delimiter", "encoding"))
_FORMATS = (_PARQUET, _WORKBOOK, _STATA, _SPSS, _PORTABLE, _R, _TEXT)
_OTHERS = {
    "a SAS file": rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}",
    "a Feather or Arrow file": rb"ARROW1\0|FEA1[^\0]{0,64}\0",
    "a Python pickle": rb"\x80[\2-\5]",
    "a NumPy or HDF5 file": rb"\x93NUMPY|\x89HDF",
    "a MATLAB file": rb"MATLAB \d\.\d MAT-file",
    "an SQLite database": rb"SQLite format 3\0",
    "a PDF file": rb"%PDF-",
    "an HTML or XML file": rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|\?xml|table)[\s>]",
    "a JSON file": rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"[^"\n]*"\s*:',
    "a tar archive": rb"(?s).{257}ustar(\x0000|  \0)",
    "a 7z, RAR or Zstandard archive": rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd",
}


def read_table(path: str | os.PathLike[str], *, na_values: Iterable[str] = (), **given: Any) -> pd.DataFrame:
    """Read a file by its content, whatever its name. `given` are any of the `Flags`.

    `attrs["weight"]` names the column that a Stata or SPSS file declares as its weight.
    """
    flags = Flags(**given)
    if flags.decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be '.' or ',', not {flags.decimal!r}.")
    if flags.header_row is not None and flags.header_row < 1:
        raise InputError(f"--header-row counts from 1, so it cannot be {flags.header_row}.")
    missing = [na_values] if isinstance(na_values, str) else [str(value).strip() for value in na_values]
    try:
        frame = _read(Path(path), flags, missing)
        refuse_too_large(*frame.shape)
        if len(frame) == 0:
            raise InputError("It has a header but no rows. Export it again, or check the rows that you skip.")
    except InputError as error:
        raise InputError(f"Cannot read {os.fspath(path)}. {error}") from error
    except MemoryError as error:
        raise InputError(
            f"Cannot read {os.fspath(path)}. It does not fit in memory. Keep the columns that you need, or "
            "use a sample."
        ) from error
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    return frame


def _read(path: Path, flags: Flags, missing: list[str]) -> pd.DataFrame:
    content = _read_bytes(path)
    size = len(content)
    content, sheet = unpack(content, flags.sheet)
    form = _find_format(content, flags._replace(sheet=sheet))
    layout = (flags.header_row, flags.skip_under_header or 0, flags.skip_footer or 0)
    if form is _TEXT:
        text = DelimitedText(content, flags.encoding, flags.delimiter, flags.header_row)
        columns = find_table(text.rows(), *layout, text.regular_columns)
        return check_totals(read_columns(columns, flags.decimal, missing, text.delimiter), flags.skip_footer)
    if form is _WORKBOOK:
        rows = isolated(form.name, size, sheet_rows, content, sheet, flags.decimal or ".")
        columns = find_table(itertools.starmap(Row, rows), *layout)
        return check_totals(read_columns(columns, flags.decimal, missing, None), flags.skip_footer)
    if form is _PARQUET:
        frame = read_parquet(content, size)
    elif form is _R:
        frame = isolated(form.name, size, read_r, content, sheet, flags.encoding, missing)
    else:
        frame = isolated(form.name, size, read_labelled, content, form.name, flags.encoding, missing)
    for name in frame.columns if missing else ():
        frame[name] = mask_missing(frame[name], missing)
    return frame


def _read_bytes(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise InputError("It is a directory. Name a file in it.")
        if path.is_char_device():
            raise InputError("It is a device, whose input may never end. Name a file or a pipe.")
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"It is larger than the limit of {MAX_BYTES // 2**30} GiB. Use a sample.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{error.strerror}. Check the path.") from error


def _find_format(content: bytes, flags: Flags) -> _Format:
    head = content[:8192]
    form = next(each for each in _FORMATS if re.match(each.mark, head))
    for name, mark in _OTHERS.items():
        if form is _TEXT and re.match(mark, head):
            raise InputError(f"It is {name}, which jaxbeta does not read. Save the table as CSV or Parquet.")
    for flag, value in flags._asdict().items():
        if value is not None and flag not in form.flags:
            raise InputError(f"In this {form.name}, --{flag.replace('_', '-')} has no meaning. Leave it out.")
    if form.library and importlib.util.find_spec(form.library) is None:
        raise InputError(
            f"This {form.name} needs the package {form.library}. Install it, or jaxbeta's formats extra. Or "
            "save the table as CSV."
        )
    return form
