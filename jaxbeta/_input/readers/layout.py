"""Where the table lies among the rows of a text file or a sheet: its header, and its columns of text."""

import functools
import itertools
import re
import unicodedata
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxbeta._errors import InputError
from jaxbeta._input.readers.file_limits import MAX_FILE_COLUMNS, refuse_too_large
from jaxbeta._input.table import counted

SAMPLE_ROWS = 200  # that the delimiter and the header are judged by
_BLOCK_ROWS = 500  # that are held as Python strings at a time
_GAPS = ("", "na", "n/a", "#n/a", "nan", "null", ".", "-", "?")
_NUMBER = re.compile(r"\s*[-+−]?(\d+([.,\s]\d{3})*([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?%?\s*")


class Row(NamedTuple):
    line: int
    cells: list[str]


def find_table(
    rows: Iterable[Row],
    header_row: int | None,
    under_header: int,
    footer: int,
    shortcut: Callable[[int, int], list[pa.ChunkedArray] | None] = lambda line, width: None,
) -> dict[str, pa.ChunkedArray]:
    """Each column's trimmed text by its name, without titles, empty rows and empty margins.

    `under_header` and `footer` are how many rows to skip there, not counting empty ones.
    `shortcut` may give the columns from a line on at once, if all those rows have that width.
    """
    filled = _filled(rows, header_row or 1, footer)
    sample = list(itertools.islice(filled, SAMPLE_ROWS))
    if header_row is not None and (not sample or sample[0].line != header_row):
        raise InputError(f"Line {header_row:,} is empty. Give the line of the column names to --header-row.")
    if not sample:
        raise InputError("It is empty. Export it again" + (", or check --skip-footer." if footer else "."))
    start = _find_header(sample) if header_row is None else 0
    filled = itertools.islice(itertools.chain(sample, filled), start + 1 + under_header, None)
    header, body = sample[start], list(itertools.islice(filled, SAMPLE_ROWS))
    names = [unicodedata.normalize("NFC", cell.strip()) for cell in header.cells]
    if names[0] == "#" and body and all(len(row.cells) == len(names) - 1 for row in body):
        del names[0]  # NumPy's savetxt writes the header as a comment
    elif _has_row_names(names, body):
        names.insert(0, "")
    elif header_row is None and body:
        _refuse_doubtful_header(header, body)
    refuse_duplicate_names(names)

    if body and not footer and (regular := shortcut(body[0].line, len(names))):
        texts = _without_empty_rows([pc.utf8_trim_whitespace(text) for text in regular])
    else:
        texts = _text_columns(_evened(itertools.chain(body, filled), names, header.line), len(names))
    return {
        label: text
        for name, label, text in zip(names, _labels(names), texts, strict=True)
        if name or pc.any(pc.not_equal(text, "")).as_py()
    }


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def refuse_duplicate_names(names: Sequence[str]) -> None:
    for name, count in Counter(filter(None, names)).items():
        if count > 1:
            places = " and ".join(str(j) for j, other in enumerate(names, start=1) if other == name)
            raise InputError(f"Columns {places} are each named {name!r}. Rename or remove all but one.")


def _filled(rows: Iterable[Row], first_line: int, footer: int) -> Iterator[Row]:
    held: deque[Row] = deque()
    for row in rows:
        if len(row.cells) > MAX_FILE_COLUMNS:
            refuse_too_large(1, len(row.cells))
        if row.line >= first_line and any(map(str.strip, row.cells)):
            held.append(row)
        if len(held) > footer:
            yield held.popleft()


def _labels(names: list[str]) -> Iterator[str]:
    """A column with no name gets the one that pandas gives it, also when an index was saved twice."""
    taken = set(names)
    for position, name in enumerate(names):
        spellings = (f"Unnamed: {position}" + (f".{again}" if again else "") for again in itertools.count())
        yield name or next(each for each in spellings if each not in taken)


def _without_empty_rows(texts: list[pa.ChunkedArray]) -> list[pa.ChunkedArray]:
    filled = functools.reduce(pc.or_, (pc.not_equal(text, "") for text in texts))
    return texts if pc.all(filled).as_py() else [text.filter(filled) for text in texts]


def _find_header(sample: list[Row]) -> int:
    """The first row that is not a title. A title is much shorter than the data, or shorter than a header."""
    counts = [sum(bool(cell.strip()) for cell in row.cells) for row in sample]
    usual = sorted(counts)[3 * len(counts) // 4]
    for position, (row, following) in enumerate(itertools.pairwise(sample)):
        # R and pandas leave the first cell of the header empty, above their row names.
        named = counts[position] + (not row.cells[0].strip() and bool(following.cells[0].strip()))
        is_above_words = counts[position + 1] > named and not any(map(is_number, following.cells))
        if 2 * named > usual and not is_above_words:
            return position
    return len(sample) - 1


def _has_row_names(names: list[str], body: list[Row]) -> bool:
    """Whether each row begins with a label that the header has no cell for, as R's write.table has it."""
    return (
        len({row.cells[0] for row in body}) == len(body) > 2
        and all(len(row.cells) == len(names) + 1 for row in body)
        and any(row.cells[-1].strip() for row in body)
    )


def _refuse_doubtful_header(header: Row, body: list[Row]) -> None:
    def cells_above_numbers(row: Row, below: list[Row]) -> list[str]:
        columns = zip(row.cells, *(each.cells for each in below), strict=False)
        tops = (top for top, *rest in columns if 2 * sum(map(is_number, rest)) > len(rest))
        return [top for top in tops if top.strip().casefold() not in _GAPS]

    if (tops := cells_above_numbers(header, body)) and 2 * sum(map(is_number, tops)) > len(tops):
        whole = all(top.strip().isdecimal() for top in tops if is_number(top))
        if all(map(is_number, tops)) or not whole:  # years may well name columns
            raise InputError(
                f"Line {header.line:,} holds numbers such as {next(filter(is_number, tops))!r} where the "
                "column names should be. Add a header, or give its line with --header-row."
            )
    seconds = cells_above_numbers(body[0], body[1:])
    if len(set(seconds)) > 1 and not any(map(is_number, seconds)):
        raise InputError(
            f"Lines {header.line:,} and {body[0].line:,} both look like headers. Give the line of the column "
            "names with --header-row, or skip lines of units or labels under it with --skip-under-header."
        )


def _evened(rows: Iterable[Row], names: list[str], header_line: int) -> Iterator[list[str]]:
    """Rows as wide as the header. Only empty cells beyond the last name may be added or removed."""
    width, needed = len(names), max(j for j, name in enumerate(names, start=1) if name)
    for line, cells in rows:
        if len(cells) == width:
            yield cells
        elif len(cells) >= needed and not any(map(str.strip, cells[width:])):
            yield (cells + [""] * width)[:width]
        else:
            cut_off = "Complete or remove that line; if it is the last, the file may be cut off"
            cure = cut_off if len(cells) < width else "Quote the cells that hold the delimiter"
            raise InputError(
                f"Line {line:,}, which begins {cells[0][:30]!r}, has {counted(len(cells), 'cell')}, but the "
                f"header on line {header_line:,} has {width:,}. {cure}. Or check --delimiter and "
                "--header-row, or skip notes under the table with --skip-footer."
            )


def _text_columns(rows: Iterator[list[str]], width: int) -> list[pa.ChunkedArray]:
    chunks: list[list[pa.Array]] = [[] for _ in range(width)]
    count = 0
    while block := list(itertools.islice(rows, _BLOCK_ROWS)):
        refuse_too_large(count := count + len(block), width)
        cells = pc.utf8_trim_whitespace(pa.array(block, pa.list_(pa.string())).flatten())
        for position, column in enumerate(chunks):
            column.append(cells.take(np.arange(position, len(cells), width)))
    return [pa.chunked_array(column, pa.string()) for column in chunks]
