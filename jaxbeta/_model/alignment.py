"""A value for each fitted row, such as its cluster or its group, from what the user passed."""

from typing import Any

import numpy as np
import pandas as pd

from jaxbeta._errors import InputError
from jaxbeta._input.design import Design
from jaxbeta._input.table import name_rows


def align(design: Design, values: Any, argument: str) -> pd.Series:
    """`values` is one of the model's variables by name, a Series by its labels, or an array in order."""
    index = design.index
    if isinstance(values, str):
        if values not in design.data:
            raise InputError(
                f"A fit keeps only the columns that its terms use, and {values!r} is not one. Pass the "
                f"column itself: {argument}=data[{values!r}]."
            )
        return design.data[values]
    if np.ndim(values) != 1:
        raise InputError(f"{argument} must be one column, with a value for each row, such as data['school'].")
    if not isinstance(values, pd.Series):
        if len(values) != len(index):
            raise InputError(
                f"{argument} has {len(values):,} values, but the fit uses {len(index):,} rows. Pass a pandas "
                "Series with the data's index, so that any dropped rows can be left out of it."
            )
        values = pd.Series(values, index)
    elif not values.index.equals(index):
        if not values.index.is_unique or not index.isin(values.index).all():
            raise InputError(
                f"The labels of {argument} do not match the fitted rows one to one. Take it from the data "
                "that were fitted, after data.reset_index(drop=True) if their labels repeat."
            )
        values = values.reindex(index)
    if (missing := values.isna().to_numpy()).any():
        raise InputError(
            f"{argument} is missing in {name_rows(index, missing)}. Fill it in, or fit without those rows."
        )
    return values
