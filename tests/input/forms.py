"""One table, saved in each of the ways that people save tables."""

import bz2
import csv
import gzip
import io
import lzma
import tempfile
import zipfile
from pathlib import Path

import openpyxl
import pandas as pd

from jaxbeta._input.files import read_table

TITLE = [["Reading study, second wave"], []]


def as_file(frame, path, form):
    """Save `frame` in one of FORMS at `path`, with that form's suffix, and return the file's path."""
    path = Path(path).with_suffix(_SAVERS[form][0])
    path.write_bytes(content_of(frame, form))
    return path


def content_of(frame, form):
    return _SAVERS[form][1](frame)


def read(content, **flags):
    """The table in a file with this content, and a name that says nothing of its format."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "data").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(Path(folder, "data"), **flags)


def workbook(**sheets):
    """The bytes of an Excel file with these rows on each sheet."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for i, row in enumerate(rows, start=1):
            for j, value in enumerate(row, start=1):
                cell = sheet.cell(i, j, value)
                if isinstance(value, float):
                    # openpyxl would round to 16 digits, where Excel keeps 17.
                    cell.value, cell.data_type = repr(value), "n"
                elif isinstance(value, str):
                    cell.data_type = "s"
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def saved(write):
    """The bytes that `write` leaves at a path."""
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, "file"))
        return path.read_bytes()


def weighted_by(slot, sav):
    """The SPSS file after WEIGHT BY the variable in that slot of 8 bytes, which pyreadstat cannot write."""
    return sav[:76] + slot.to_bytes(4, "little") + sav[80:]


def _rows(frame):
    return [list(frame.columns), *frame.astype(object).where(frame.notna(), None).to_numpy().tolist()]


def _text(rows, delimiter=",", decimal=".", missing=("",), end="\n", **dialect):
    def spell(value, line):
        if value is None:
            return missing[line % len(missing)]
        return repr(value).replace(".", decimal) if isinstance(value, float) else value

    writer = csv.writer(buffer := io.StringIO(), delimiter=delimiter, lineterminator=end, **dialect)
    writer.writerows([spell(value, line) for value in row] for line, row in enumerate(rows))
    return buffer.getvalue()


def _csv(encoding="utf-8", arrange=list, **style):
    return lambda frame: _text(arrange(_rows(frame)), **style).encode(encoding)


def _with_gaps(rows):
    return [[], *rows[:3], [], [""] * len(rows[0]), *rows[3:], [""] * len(rows[0]), []]


def _with_padded_title(rows):
    return [row + [""] * (len(rows[0]) - len(row)) for row in TITLE + rows]


def _with_categories(frame):
    """Levels in an order of the writer's own, as polars and DuckDB store them."""
    texts = [name for name in frame if pd.api.types.infer_dtype(frame[name]) == "string"]
    backwards = {name: pd.CategoricalDtype(sorted(frame[name].dropna().unique())[::-1]) for name in texts}
    return frame.astype(backwards)


_SAVERS = {
    "csv": (".csv", _csv()),
    "bom": (".csv", _csv("utf-8-sig", end="\r\n")),
    "utf-16": (".txt", _csv("utf-16", delimiter="\t", end="\r\n")),
    "utf-16 without a mark": (".csv", _csv("utf-16-be")),
    "cp1252": (".csv", _csv("cp1252", end="\r\n")),
    "semicolons and decimal commas": (".csv", _csv(delimiter=";", decimal=",")),
    "quoted decimal commas": (".csv", _csv(decimal=",")),
    "tabs": (".tsv", _csv(delimiter="\t")),
    "all quoted": (".csv", _csv(quoting=csv.QUOTE_ALL)),
    "carriage returns": (".csv", _csv(end="\r")),
    "excel hint": (".csv", lambda frame: b"sep=;\r\n" + _csv(delimiter=";")(frame)),
    "title": (".csv", lambda frame: b"Reading study, second wave\n\n" + _csv()(frame)),
    "padded title": (".csv", _csv(arrange=_with_padded_title, delimiter=";", decimal=",")),
    "empty rows": (".csv", _csv(arrange=_with_gaps)),
    "trailing delimiters": (".csv", _csv(arrange=lambda rows: [[*row, ""] for row in rows])),
    "spellings of NA": (".csv", _csv(missing=("NA", "N/A", "", "NaN", "#N/A", "null", "n/a"))),
    "gzip": (".gz", lambda frame: gzip.compress(_csv()(frame))),
    "bzip2": (".bz2", lambda frame: bz2.compress(_csv()(frame))),
    "xz": (".xz", lambda frame: lzma.compress(_csv()(frame))),
    "zip from a mac, with a readme": (
        ".zip",
        lambda frame: zipped(
            {"study/": "", "study/t.csv": _csv()(frame), "__MACOSX/study/._t.csv": "\0\5", "README": "Hello"}
        ),
    ),
    "excel": (".xlsx", lambda frame: workbook(data=_rows(frame), unused=[])),
    "excel with a title and a margin": (
        ".xlsx",
        lambda frame: workbook(data=[[None, *row] for row in TITLE + _with_gaps(_rows(frame))]),
    ),
    "parquet": (".parquet", lambda frame: frame.to_parquet(index=False)),
    "parquet with categories": (".parquet", lambda frame: _with_categories(frame).to_parquet(index=False)),
}
FORMS = tuple(_SAVERS)
