"""A result laid out for reading: the same blocks as plain text or as HTML."""

import html
import itertools
import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import pandas as pd

from jaxbeta._spelling import printable

PVALUE = "p-value"  # a format, beside those of `format`
_TEXT_WIDTH, _TABLE_WIDTH, _NARROWEST = 100, 120, 16


@dataclass(frozen=True)
class Facts:
    """Named values, one to a line."""

    values: Mapping[str, Any]
    caption: str = ""

    def text(self) -> str:
        rows = [[one_line(name), one_line(value)] for name, value in self.values.items()]
        return _text_table(self.caption, rows, [False, False])

    def html(self) -> str:
        pairs = ((one_line(name), one_line(value)) for name, value in self.values.items())
        rows = [_html_cell("th", name) + _html_cell("td", value) for name, value in pairs]
        return _html_table(self.caption, rows)


@dataclass(frozen=True, eq=False)
class Table:
    """A DataFrame. `formats` gives a column's format, such as ".3f", and `index` shows the row labels."""

    frame: pd.DataFrame
    caption: str = ""
    formats: Mapping[str, str] = field(default_factory=dict)
    index: bool = True
    right: tuple[str, ...] = ()  # columns of text that are aligned as numbers are

    def text(self) -> str:
        return _text_table(self.caption, *self._cells())

    def html(self) -> str:
        rows, numeric = self._cells()
        # A cell knows its column's name, so that a narrow page can stack the cells of a row.
        lines = ["".join(_html_cell("th", *cell) for cell in zip(rows[0], numeric, strict=True))]
        for row in rows[1:]:
            lines.append("".join(_html_cell("td", *cell) for cell in zip(row, numeric, rows[0], strict=True)))
        return _html_table(self.caption, lines)

    def _cells(self) -> tuple[list[list[str]], list[bool]]:
        """The header and the rows, and which columns hold numbers."""
        columns = [
            [one_line(name), *(one_line(value, self.formats.get(name)) for value in values)]
            for name, values in self.frame.items()
        ]
        numeric = [dtype.kind in "fiu" or name in self.right for name, dtype in self.frame.dtypes.items()]
        if self.index:
            columns.insert(0, [one_line(self.frame.index.name or ""), *map(one_line, self.frame.index)])
            numeric.insert(0, False)
        return [list(row) for row in zip(*columns, strict=True)], numeric


@dataclass(frozen=True)
class Note:
    """A sentence or a short paragraph."""

    words: str

    def text(self) -> str:
        words = printable(one_line(self.words))
        return textwrap.fill(words, _TEXT_WIDTH, break_long_words=False, break_on_hyphens=False)

    def html(self) -> str:
        return f"<p>{html.escape(one_line(self.words))}</p>"


Block = Facts | Table | Note


@dataclass(frozen=True, repr=False)
class Summary:
    """A titled run of blocks, which prints as text and shows as HTML in a notebook."""

    title: str
    blocks: Sequence[Block]

    def __str__(self) -> str:
        title = printable(one_line(self.title))
        return "\n\n".join([f"{title}\n{'=' * len(title)}", *(block.text() for block in self.blocks)])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        parts = [f"<h3>{html.escape(one_line(self.title))}</h3>", *(block.html() for block in self.blocks)]
        # The classes keep a notebook's MathJax from typesetting a name with dollar signs in it.
        return "\n".join(['<div class="jaxbeta-summary tex2jax_ignore mathjax_ignore">', *parts, "</div>"])


def one_line(value: Any, spec: str | None = None) -> str:
    """A value as one line of text. A tuple is a submodel's terms."""
    if isinstance(value, tuple):
        return " + ".join(map(one_line, value)) or "1"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return format(value, spec or ",")
    if spec == PVALUE and isinstance(value, Real):
        return "<1e-300" if float(value) < 1e-300 else one_line(value, "#.3g")
    if isinstance(value, Real):
        return "NaN" if math.isnan(value) else format(value, spec or ".6g")
    # A name may hold a line break or a terminal's control codes.
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in str(value))


def _text_table(caption: str, rows: list[list[str]], numeric: list[bool]) -> str:
    rows = [[*map(printable, row)] for row in rows]
    widths = _fitted([max(map(len, column)) for column in zip(*rows, strict=True)], numeric)
    aligners, lines = [str.rjust if right else str.ljust for right in numeric], []
    for row in rows:
        for cells in itertools.zip_longest(*map(_wrapped, row, widths), fillvalue=""):
            padded = (align(cell, width) for align, cell, width in zip(aligners, cells, widths, strict=True))
            lines.append("  ".join(padded).rstrip())
    return "\n".join([printable(one_line(caption)), *lines] if caption else lines)


def _fitted(widths: list[int], numeric: list[bool]) -> list[int]:
    """Narrow the widest columns of text until the table fits, or they can be no narrower."""
    for most in range(_TABLE_WIDTH, _NARROWEST - 1, -1):
        fitted = [width if right else min(width, most) for width, right in zip(widths, numeric, strict=True)]
        if sum(fitted) + 2 * (len(fitted) - 1) <= _TABLE_WIDTH:
            return fitted
    return widths


def _wrapped(cell: str, width: int) -> list[str]:
    return [cell] if len(cell) <= width else textwrap.wrap(cell, width, break_on_hyphens=False)


def _html_cell(tag: str, text: str, numeric: bool = False, column: str = "") -> str:
    label = f' data-column="{html.escape(column)}"' if column else ""
    return f'<{tag}{label} style="text-align: {"right" if numeric else "left"}">{html.escape(text)}</{tag}>'


def _html_table(caption: str, rows: list[str]) -> str:
    heading = (
        f'<caption style="text-align: left">{html.escape(one_line(caption))}</caption>' if caption else ""
    )
    return "\n".join([f"<table>{heading}", *(f"<tr>{row}</tr>" for row in rows), "</table>"])
