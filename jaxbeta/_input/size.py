"""The refusal of a design that is too large, from whichever step first knows it."""

from jaxbeta import _limits
from jaxbeta._errors import InputError


def refuse_too_large(rows: int, columns: int, subject: str = "The two submodels together") -> None:
    if columns > _limits.MAX_COLUMNS:
        raise InputError(
            f"{subject} would have at least {columns:,} columns, and the limit is {_limits.MAX_COLUMNS:,}. "
            "Use fewer terms, smaller splines, or factors with fewer levels."
        )
    if rows * columns > _limits.MAX_CELLS:
        raise InputError(
            f"{rows:,} rows × {columns:,} columns is over the limit of {_limits.MAX_CELLS:,} cells. Use "
            "fewer terms, or a sample of the rows."
        )
