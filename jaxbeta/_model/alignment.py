"""A value for each fitted row, such as its cluster or its group, from what the user passed."""

from typing import Any

import numpy as np
import pandas as pd

from jaxbeta._errors import InputError
from jaxbeta._input.columns import get_column
from jaxbeta._input.design import Design
from jaxbeta._input.table import name_rows


def align(design: Design, values: Any, argument: str) -> pd.Series:
    """`values` is a column's name, or has a value for each row of the table or for each fitted row.

    A Series goes by its labels if the table has labels too. All else goes by position.
    """
    index, kept = design.index, design.origin.kept
    if isinstance(values, str):
        values = _named_column(design, values, argument)
    if np.ndim(values) != 1:
        raise InputError(f"{argument} must be one column, with a value for each row, such as data['school'].")
    column = pd.Series(values)
    in_order = column[kept] if len(column) == len(kept) else column
    if isinstance(values, pd.Series) and design.origin.labelled and not in_order.index.equals(index):
        if not column.index.is_unique or not index.isin(column.index).all():
            raise InputError(
                f"The labels of {argument} do not match the fitted rows one to one. Take it from the data "
                "that were fitted, or give the name of a column."
            )
        in_order = column.reindex(index)
    if len(in_order) != len(index):
        raise InputError(
            f"{argument} has {len(column):,} values, but the data have {len(kept):,} rows. Give one for each "
            "row, or the name of a column, which stays right when the data are split or filtered."
        )
    if (missing := in_order.isna().to_numpy()).any():
        raise InputError(
            f"{argument} is missing in {name_rows(index, missing)}. Fill it in, or fit without those rows."
        )
    return in_order.set_axis(index)


def group_numbers(design: Design, groups: Any) -> np.ndarray:
    """Each fitted row's group, counted from 0."""
    numbers, names = pd.factorize(align(design, groups, "groups"))
    if len(names) < 2:
        raise InputError("groups puts every row in one cluster. It takes two groups at least, and better 30.")
    return numbers


def _named_column(design: Design, name: str, argument: str) -> pd.Series:
    if name in design.data:
        return design.data[name]
    if design.origin.table is None:
        raise InputError(
            f"A saved result keeps only the columns that its terms use, and {name!r} is not one. Pass the "
            f"column itself: {argument}=data[{name!r}]."
        )
    return get_column(design.origin.table, name)
