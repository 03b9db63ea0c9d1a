"""From a CSV, TSV, Excel or Parquet file to a frame, whose rows are numbered from 1."""

import gzip
import io
import os
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from jaxbeta._errors import InputError, unknown_name
from jaxbeta._input.cells import mask_numbers, read_columns
from jaxbeta._input.delimited import split_text
from jaxbeta._input.layout import Row, find_table, refuse_duplicate_names, refuse_too_many_rows
from jaxbeta._input.table import listed

_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_table(
    path: str | os.PathLike[str],
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header_row: int | None = None,
    sheet: str | int | None = None,
    na_values: Iterable[str] = (),
) -> pd.DataFrame:
    """Read a file by its content, whatever its name. Each argument overrides what would be worked out.

    `header_row` counts lines or spreadsheet rows from 1, and `sheet` is a name or a position from 1.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be '.' or ',', not {decimal!r}.")
    if header_row is not None and header_row < 1:
        raise InputError(f"--header-row counts from 1, so it cannot be {header_row}.")
    missing = [na_values] if isinstance(na_values, str) else [str(value).strip() for value in na_values]
    try:
        content = _read_bytes(Path(path))
        if content.startswith(b"PAR1") and b"\0" in content[:4096]:
            _refuse_flags(
                "Parquet",
                delimiter=delimiter,
                decimal=decimal,
                encoding=encoding,
                header_row=header_row,
                sheet=sheet,
            )
            frame = _read_parquet(content, missing)
        else:
            rows: Iterable[Row]
            if content.startswith(_WORKBOOK_MARKS):
                _refuse_flags("a workbook", delimiter=delimiter, encoding=encoding)
                rows = _sheet_rows(content, sheet, decimal or ".")
            else:
                _refuse_flags("a text file", sheet=sheet)
                rows, delimiter = split_text(content, encoding, delimiter, header_row)
            frame = read_columns(find_table(rows, header_row), decimal, missing, delimiter)
        if len(frame) == 0:
            raise InputError("It has a header but no rows. Export it again, or check --header-row.")
    except InputError as error:
        raise InputError(f"Cannot read {os.fspath(path)}. {error}") from error
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    return frame


def _read_bytes(path: Path) -> bytes:
    if path.is_dir():
        raise InputError("It is a directory. Name a file in it.")
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{error.strerror}. Check the path.") from error
    if not content.startswith(b"\x1f\x8b"):
        return content
    try:
        return gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        raise _damaged("gzip file", error) from error


def _refuse_flags(kind: str, **flags: object) -> None:
    for name, value in flags.items():
        if value is not None:
            raise InputError(f"It is {kind}, where --{name.replace('_', '-')} has no meaning. Leave it out.")


def _damaged(kind: str, error: Exception) -> InputError:
    return InputError(f"It is not a whole {kind} ({error}). It may be cut off, so save or copy it again.")


def _read_parquet(content: bytes, missing: list[str]) -> pd.DataFrame:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(content))
        refuse_too_many_rows(file.metadata.num_rows)
        refuse_duplicate_names(file.schema_arrow.names)
        frame = file.read().to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise _damaged("Parquet file", error) from error
    if named := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(named)
    for name in frame.columns:
        column = frame[name]
        if isinstance(column.dtype, pd.CategoricalDtype) and not column.dtype.ordered:
            # Writers list these levels as they met them, which would give another baseline than a CSV's.
            levels = column.cat.categories
            is_text = levels.inferred_type == "string"
            column = (
                column.astype(levels.dtype) if is_text else column.cat.set_categories(levels.sort_values())
            )
        frame[name] = mask_numbers(column.mask(column.isin(missing)), missing) if missing else column
    return frame


def _sheet_rows(content: bytes, sheet: str | int | None, decimal: str) -> Iterable[Row]:
    import python_calamine as calamine

    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        if sheet is None:
            shown = [
                each.name
                for each in book.sheets_metadata
                if each.visible == calamine.SheetVisibleEnum.Visible
            ]
            filled = [page for page in map(book.get_sheet_by_name, shown) if page.height]
            # A sheet of notes has one row or one column.
            filled = [page for page in filled if min(page.height, page.width) > 1] or filled
        else:
            filled = [book.get_sheet_by_name(_sheet_name(sheet, book.sheet_names))]
    except calamine.PasswordError as error:
        raise InputError("The workbook has a password. Save a copy without one.") from error
    except (calamine.CalamineError, OSError) as error:
        raise _damaged("Excel workbook", error) from error
    if len(filled) > 1:
        names = listed(repr(page.name) for page in filled)
        raise InputError(f"It has data on the sheets {names}. Choose one with --sheet.")
    cells = filled[0].to_python(skip_empty_area=False) if filled else []
    return (Row(line, [_cell_text(cell, decimal) for cell in row]) for line, row in enumerate(cells, start=1))


def _sheet_name(sheet: str | int, names: list[str]) -> str:
    if isinstance(sheet, str) and sheet in names:
        return sheet
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
        return names[int(sheet) - 1]
    raise unknown_name("sheet", str(sheet), names)


def _cell_text(cell: Any, decimal: str) -> str:
    """A cell as a CSV would hold it, so that one set of rules types both. repr keeps every bit."""
    return repr(cell).removesuffix(".0").replace(".", decimal) if isinstance(cell, float) else str(cell)
