"""Value labels of Stata and SPSS. A labelled column is a factor or numbers, according to its use."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxbeta._errors import warn
from jaxbeta._input.table import listed

_NEEDS_LEVELS = re.compile(r"""['"]|\b(C|factor|relevel)\(""")


class Codebook(dict[str, dict[Any, str]]):
    """Each column's labels by their codes. A frame from a file has it as `attrs["jaxbeta.codebook"]`."""

    def __deepcopy__(self, _: object) -> "Codebook":
        return self  # pandas would copy all of it each time that a column is taken


def labels_of(frame: pd.DataFrame, name: str) -> Mapping[Any, str]:
    return frame.attrs.get("jaxbeta.codebook", {}).get(name, {})


def needs_levels(expression: str) -> bool:
    """Whether the expression makes a factor or names a level, where any other computes with numbers."""
    return _NEEDS_LEVELS.search(expression) is not None


def as_factor(codes: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    """The labels as levels, in the order of their codes."""
    return codes.astype("category").cat.rename_categories(labels)


def recode(column: pd.Series, labels: Mapping[Any, str], as_numbers: bool | None) -> pd.Series:
    """The column as its codes or as a factor. With None, it stays what it is."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        if not as_numbers:
            return column
        column = column.map({label: code for code, label in labels.items()}, "ignore").astype(float)
    elif as_numbers is False:
        return as_factor(column, labels)
    if found := [f"{code:.15g} = {labels[code]!r}" for code in sorted(labels.keys() & column.unique())]:
        warn(
            f"Column {column.name!r} was read as numbers, though it has labels ({listed(found)}). If a code "
            "means missing, give it to --na. If the codes are categories, put the column in C()."
        )
    return column


def respell(column: pd.Series, labels: Mapping[Any, str], fitted: pd.Series) -> pd.Series:
    """A column of labels, in whichever spelling gives only levels that the `fitted` column has.

    The first release read labelled text as its codes, and wrote "label (code)" only if labels in use clashed.
    """
    earlier = {}
    for code, label in labels.items():
        label = unicodedata.normalize("NFC", label)
        earlier[label] = code if isinstance(code, str) else label.removesuffix(f" ({code:.15g})")
    spellings = column, column.astype(object).map(lambda label: earlier.get(label, label))
    return next((each for each in spellings if each.dropna().isin(fitted.unique()).all()), column)
