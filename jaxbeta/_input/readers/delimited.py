"""From the bytes of a CSV or TSV file to rows of text: the encoding and the delimiter."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxbeta._errors import InputError, warn
from jaxbeta._input.readers.file_limits import MAX_LINE, refuse_too_large
from jaxbeta._input.readers.layout import SAMPLE_ROWS, Row, is_number

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
_DELIMITERS = ("\t", ";", "|", ",")
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_END_OF_FILE = "\x1a"  # Ctrl-Z, from old Windows programs
_EXCEL_HINT = re.compile(rb'"?sep=([\t -~])"?(?=[\r\n])')
_LINE_END = re.compile(rb"\r\n?|\n")
_SAMPLE_CELLS = 50_000


class DelimitedText:
    def __init__(
        self, content: bytes, encoding: str | None, delimiter: str | None, header_row: int | None
    ) -> None:
        content = _as_utf8(content, encoding)
        if hint := _EXCEL_HINT.match(content):
            content, delimiter = content[hint.end() :], delimiter or hint[1].decode()
        self._content, self._first_line = content, header_row or 1
        self._lines = max(content.count(b"\n"), content.count(b"\r"))
        refuse_too_large(self._lines - SAMPLE_ROWS, 1)  # titles and the header are no rows
        if delimiter is None:
            delimiter = _find_delimiter(content, self._first_line)
        self.delimiter = _DELIMITER_NAMES.get(delimiter, delimiter)
        if len(self.delimiter) != 1 or self.delimiter in '"\r\n':
            raise InputError(f"--delimiter must be one character, 'tab' or 'space', not {delimiter!r}.")

    def rows(self) -> Iterator[Row]:
        return _rows(self._content, self.delimiter, self._first_line, strict=True)

    def regular_columns(self, line: int, width: int) -> list[pa.ChunkedArray] | None:
        """The cells from that line on, by Arrow's quicker reader. None if it might differ from `rows`."""
        refuse_too_large(max(0, self._lines - line - SAMPLE_ROWS), width)
        if self.delimiter not in _DELIMITERS:
            return None
        start = next(itertools.islice(_LINE_END.finditer(self._content), line - 2, None)).end()
        body = pa.py_buffer(self._content)[start:]
        if self._content.startswith(codecs.BOM_UTF8, start):  # which Arrow would drop
            return None
        if self._content.find(b'"', start) >= 0 and not _is_plainly_quoted(body, self.delimiter):
            return None
        names = [str(position) for position in range(width)]
        try:
            return pyarrow.csv.read_csv(
                pa.BufferReader(body),
                pyarrow.csv.ReadOptions(column_names=names, block_size=4 * MAX_LINE, use_threads=False),
                pyarrow.csv.ParseOptions(delimiter=self.delimiter),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            ).columns
        except pa.ArrowInvalid:  # an uneven row, which `rows` can mend or name
            return None


def _is_plainly_quoted(body: pa.Buffer, delimiter: str) -> bool:
    """Whether quotes only ever enclose a whole cell, on one line."""
    cell = rf'("([^"\r\n]|"")*"|[^"\r\n{delimiter}]*)'
    whole = pa.Array.from_buffers(pa.large_binary(), 1, [None, pa.py_buffer(np.array([0, len(body)])), body])
    return pc.match_substring_regex(whole, rf"^{cell}([\r\n{delimiter}]{cell})*$")[0].as_py()


def _as_utf8(content: bytes, encoding: str | None) -> bytes:
    chosen = encoding or _find_encoding(content)
    if chosen == "utf-8" and content.isascii() and b"\0" not in content:
        return content.removesuffix(_END_OF_FILE.encode())  # spares a large file two copies
    try:
        text = content.decode(chosen)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"Line {line:,} is not valid {chosen}. Save the file again as UTF-8, or give its --encoding."
        ) from error
    except (LookupError, ValueError) as error:
        raise InputError(f"--encoding {chosen!r} is unknown. Try utf-8, utf-16 or cp1252.") from error
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"Line {line:,} holds a NUL byte, so it is damaged, or in a format that jaxbeta does not read. "
            "Export it again as CSV, or give its --encoding."
        )
    if encoding is None and chosen == "cp1252" and (word := re.search(r"\w{0,20}[^\0-\x7f]\w{0,20}", text)):
        warn(
            f"The file is not UTF-8, so it was read as cp1252. If {word[0]!r} looks wrong, give --encoding.",
            stacklevel=4,
        )
    return text.lstrip("\ufeff").removesuffix(_END_OF_FILE).encode(errors="replace")


def _find_encoding(content: bytes) -> str:
    for encoding, marks in _MARKS.items():
        if content.startswith(marks):
            return encoding
    head = content[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    if content.isascii():
        return "utf-8"
    # Accented text in a code page is almost never valid UTF-8, so any that is valid marks the file as UTF-8.
    return "cp1252" if content.decode("utf-8", "ignore").isascii() else "utf-8"


def _find_delimiter(content: bytes, first_line: int) -> str:
    """The one that splits most rows alike. Decimal commas split rows too, but not the header."""
    scores = {delimiter: _score(content, delimiter, first_line) for delimiter in _DELIMITERS}
    best, runner_up = sorted(scores, key=scores.__getitem__, reverse=True)[:2]
    if scores[best][0] and scores[best] == scores[runner_up]:
        raise InputError(f"Both {best!r} and {runner_up!r} split its rows evenly. Choose with --delimiter.")
    if scores[best][0]:
        return best
    has_header, numbers, _ = _score(content, " ", first_line)
    # With no header, spaces are the delimiter if they leave the most numbers. The layout then asks for one.
    if numbers and (has_header or numbers > scores[best][1]):
        return " "
    return best if scores[best][2] else ","


def _score(content: bytes, delimiter: str, first_line: int) -> tuple[bool, float, int]:
    """Whether it gives even rows under a header, the share of numbers in them, and their count."""
    rows, room = [], _SAMPLE_CELLS
    try:
        for _, cells in itertools.islice(_rows(content, delimiter, first_line, strict=False), SAMPLE_ROWS):
            if "".join(cells).strip():
                rows.append(cells[:_SAMPLE_CELLS])
            if (room := room - len(cells)) < 0 and len(rows) > 5:
                break
    except InputError:
        return False, 0, 0
    widths = Counter(len(cells) for cells in rows if len(cells) > 1)
    if not widths:
        return False, 0, 0
    width = max(widths, key=lambda each: (widths[each], each))
    if 2 * widths[width] < len(rows) and len(rows[-1]) != width:
        return False, 0, 0
    top = next(cells for cells in rows if len(cells) >= max(width - 1, 2))
    body = [cell for cells in rows if len(cells) == width for cell in cells]
    has_header = any(re.search(r"[^\W\d_]", cell) for cell in top) and not is_number(top[0])
    return has_header, sum(map(is_number, body)) / len(body), widths[width]


def _rows(content: bytes, delimiter: str, first_line: int, *, strict: bool) -> Iterator[Row]:
    lines = (line for number, line in enumerate(_lines(content), start=1) if number >= first_line)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = first_line
    try:
        for cells in reader:
            yield Row(line, cells)
            line = first_line + reader.line_num
    except csv.Error as error:
        if "field limit" in str(error):
            raise InputError(
                f"The row on line {line:,} has a cell past the limit of {csv.field_size_limit():,} "
                "characters, or a quote that is never closed. Mend it, or check --delimiter."
            ) from error
        raise InputError(
            f"The row on line {line:,} has a quote that is not closed where its cell ends ({error}). Mend "
            "the quotes, check --delimiter, or copy the file again if it was cut off."
        ) from error


def _lines(content: bytes) -> Iterator[str]:
    text = io.TextIOWrapper(io.BytesIO(content), "utf-8", newline="")
    for line in iter(partial(text.readline, MAX_LINE + 1), ""):
        if len(line) > MAX_LINE:
            raise InputError(f"It has a line past the limit of {MAX_LINE:,} characters. Is it a table?")
        # Without its padding, a line that ends in a quoted cell is well formed.
        yield line.rstrip(" \r\n") + "\n"
