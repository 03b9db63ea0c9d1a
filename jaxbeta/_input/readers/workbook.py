"""The cells of a spreadsheet as text. It imports little, so that its child process starts quickly."""

import datetime
import io
import re
from typing import Any

import python_calamine as calamine

from jaxbeta._errors import InputError, warn
from jaxbeta._input.readers.file_limits import refuse_too_large
from jaxbeta._input.readers.parts import named_part, only_part
from jaxbeta._input.readers.sheet_xml import inspect_sheet

_ODS_DURATION = re.compile(r"PT(\d{1,6})H(\d\d)M(\d\d(\.\d+)?)S")  # calamine converts only those under a day


def sheet_rows(content: bytes, sheet: str | int | None, decimal: str) -> list[tuple[int, list[str]]]:
    """The rows that are not empty, each with its number. A cell merged downwards is in each of its rows."""
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
    except calamine.PasswordError as error:
        raise InputError("The workbook has a password. Save a copy without one.") from error
    if sheet is None:
        visible = calamine.SheetVisibleEnum.Visible
        names = [each.name for each in book.sheets_metadata if each.visible == visible]
        filled = {page.name: page for page in map(book.get_sheet_by_name, names) if page.height}
        # A sheet of notes has one row or one column.
        tables = [name for name, page in filled.items() if min(page.height, page.width) > 1]
        page = filled[only_part(tables or list(filled), "sheet")]
    else:
        page = book.get_sheet_by_name(named_part(sheet, book.sheet_names, "sheet"))
    refuse_too_large(*(last + 1 for last in page.end or (0, 0)))
    rows = page.to_python(skip_empty_area=False)
    uncalculated, merged = inspect_sheet(content, page.name)
    for i, j in uncalculated:
        if i < len(rows) and j < len(rows[i]):
            rows[i][j] = ""
    if uncalculated:
        warn(
            f"Formulas with no saved result were read as missing: {len(uncalculated):,} of them, from line "
            f"{uncalculated[0][0] + 1:,}, column {uncalculated[0][1] + 1}. To calculate them, open the "
            "workbook in a spreadsheet program and save it again."
        )
    for (top, j), (bottom, _) in page.merged_cell_ranges or merged:
        for row in rows[top + 1 : bottom + 1]:
            if j < len(row) and row.count("") < len(row):  # an empty row stays empty
                row[j] = rows[top][j]
    numbered = ((line, row) for line, row in enumerate(rows, start=1) if row.count("") < len(row))
    return [(line, [_cell_text(cell, decimal) for cell in row]) for line, row in numbered]


def _cell_text(cell: Any, decimal: str) -> str:
    """A cell as pandas would write it in a CSV, so that one set of rules types both. repr keeps every bit."""
    if isinstance(cell, str) and (parts := _ODS_DURATION.fullmatch(cell)):
        cell = datetime.timedelta(hours=int(parts[1]), minutes=int(parts[2]), seconds=float(parts[3]))
    if isinstance(cell, datetime.timedelta):
        return f"{cell.days} days +{cell % datetime.timedelta(days=1)}"
    return repr(cell).removesuffix(".0").replace(".", decimal) if isinstance(cell, float) else str(cell)
