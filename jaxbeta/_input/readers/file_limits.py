"""How large a file's table may be, and the refusals that every reader shares."""

from jaxbeta import _limits
from jaxbeta._errors import InputError

MAX_BYTES = 2**33
MAX_FILE_COLUMNS = 50_000
MAX_LINE = 2**22  # characters
# Real tables shrink some 3 to 20 times. Past both of these, a small file would take a machine's memory.
_MOST_EXPANSION, _BYTES_ALWAYS_UNPACKED = 50, 2**28


def most_unpacked(packed: int) -> int:
    return min(MAX_BYTES, max(_BYTES_ALWAYS_UNPACKED, _MOST_EXPANSION * packed))


def refuse_expansion(unpacked: int, packed: int) -> None:
    if unpacked > most_unpacked(packed):
        raise InputError(
            f"It expands past the limit of {most_unpacked(packed) // 2**20:,} MiB for a compressed file of "
            "its size. Use a sample, or store the table as a plain CSV file."
        )


def refuse_too_large(rows: int, columns: int) -> None:
    for count, most, what, cure in (
        (rows, _limits.MAX_ROWS, "rows", "Use a sample"),
        (columns, MAX_FILE_COLUMNS, "columns", "Keep those that you need"),
        (rows * columns, _limits.MAX_CELLS, "cells", "Keep the columns that you need, or use a sample"),
    ):
        if count > most:
            raise InputError(f"It has more than the limit of {most:,} {what}. {cure}.")


def damaged(kind: str, cause: object) -> InputError:
    return InputError(f"It is not a whole {kind} ({cause}). It may be cut off, so save or copy it again.")
