"""From the bytes of a CSV or TSV file to rows of text: the encoding and the delimiter."""

import codecs
import csv
import io
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Iterator

from jaxbeta._errors import InputError, JaxbetaWarning
from jaxbeta._input.layout import SAMPLE_ROWS, Row, is_number

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
_DELIMITERS = ("\t", ";", "|", ",")
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_END_OF_FILE = "\x1a"  # Ctrl-Z, from old Windows programs
_EXCEL_HINT = re.compile(rb'"?sep=([^\r\n])"?(?=[\r\n])')


def split_text(
    content: bytes, encoding: str | None, delimiter: str | None, header_row: int | None
) -> tuple[Iterator[Row], str]:
    """The rows, and the delimiter that split them."""
    content = _as_utf8(content, encoding)
    if hint := _EXCEL_HINT.match(content):
        content, delimiter = content[hint.end() :], delimiter or hint[1].decode()
    first_line = header_row or 1
    if delimiter is None:
        delimiter = _find_delimiter(content, first_line)
    delimiter = _DELIMITER_NAMES.get(delimiter, delimiter)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"--delimiter must be one character, 'tab' or 'space', not {delimiter!r}.")
    return _rows(content, delimiter, first_line, strict=True), delimiter


def _as_utf8(content: bytes, encoding: str | None) -> bytes:
    chosen = encoding or _find_encoding(content)
    if chosen == "utf-8" and content.isascii() and b"\0" not in content:
        return content.removesuffix(_END_OF_FILE.encode())  # spares a large file two copies
    try:
        text = content.decode(chosen)
    except LookupError as error:
        raise InputError(f"--encoding {chosen!r} is unknown. Try utf-8, utf-16 or cp1252.") from error
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(chosen, "replace").count("\n") + 1
        raise InputError(
            f"Line {line:,} is not valid {chosen}. Save the file again as UTF-8, or give its --encoding."
        ) from error
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"Line {line:,} holds a NUL byte, so it is damaged, or is not CSV, TSV, Excel or Parquet. Export "
            "it again, or give its --encoding."
        )
    if encoding is None and chosen == "cp1252" and (word := re.search(r"\w{0,20}[^\0-\x7f]\w{0,20}", text)):
        warnings.warn(
            f"The file is not UTF-8, so it was read as cp1252. If {word[0]!r} looks wrong, give --encoding.",
            JaxbetaWarning,
            stacklevel=4,
        )
    return text.lstrip("\ufeff").removesuffix(_END_OF_FILE).encode()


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
    return " " if has_header and numbers else best if scores[best][2] else ","


def _score(content: bytes, delimiter: str, first_line: int) -> tuple[bool, float, int]:
    """Whether it gives even rows under a header, the share of numbers in them, and their count."""
    sample = itertools.islice(_rows(content, delimiter, first_line, strict=False), SAMPLE_ROWS)
    try:
        rows = [row.cells for row in sample if "".join(row.cells).strip()]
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
    lines = itertools.islice(io.TextIOWrapper(io.BytesIO(content), "utf-8", newline=""), first_line - 1, None)
    # Without its padding, a line that ends in a quoted cell is well formed.
    trimmed = (line.rstrip(" \r\n") + "\n" for line in lines)
    reader = csv.reader(trimmed, delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = first_line
    try:
        for cells in reader:
            yield Row(line, cells)
            line = first_line + reader.line_num
    except csv.Error as error:
        raise InputError(
            f"The row on line {line:,} has a quote that is not closed where its cell ends ({error}). Mend "
            "the quotes, check --delimiter, or copy the file again if it was cut off."
        ) from error
