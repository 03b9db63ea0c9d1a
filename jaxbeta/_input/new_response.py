"""The response of new rows, as the model's own was read."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from jaxbeta._errors import InputError
from jaxbeta._input.columns import get_column
from jaxbeta._input.design import Design
from jaxbeta._input.formulas.evaluation import refuse_unsafe
from jaxbeta._input.formulas.expressions import Expression
from jaxbeta._input.formulas.factors import learn_factor, numeric_column
from jaxbeta._input.response import read_proportions, squeeze
from jaxbeta._input.table import as_frame, names_in_index, take_rows


def new_response(design: Design, new: Any) -> np.ndarray:
    """NaN in a row that lacks it. If the fitted response was squeezed, so is this one, with the same n."""
    frame, response = as_frame(new), design.response_expression
    if not design.trusted:
        refuse_unsafe(response)
    if absent := [
        name for name in response.variables if name not in {*frame.columns, *names_in_index(frame)}
    ]:
        raise InputError(
            f"A density needs the response, and the new data lack {', '.join(map(repr, absent))}. Add it, or "
            "use predict."
        )
    columns = {name: get_column(frame, name, True) for name in response.variables}
    complete, y = np.all([each.notna() for each in columns.values()], 0), np.full(len(frame), np.nan)
    if complete.any():
        rows = take_rows(columns, frame.index, complete)
        _refuse_summaries(response, rows)
        y[complete] = read_proportions(response, rows, False)[0]
    return squeeze(y, design.weights.sum()) if design.squeezed else y


def _refuse_summaries(response: Expression, rows: pd.DataFrame) -> None:
    """Such as max(y), whose value in the fitted rows is not kept. It shows when other rows are added."""

    def values(frame: pd.DataFrame) -> np.ndarray:
        return numeric_column(response, learn_factor(response, frame, {}), "response")[: len(rows)]

    same = True
    for factor in () if response.is_column else (0.5, 2.0):
        with suppress(InputError, TypeError):  # the expression need not be defined at those
            same &= np.allclose(values(pd.concat([rows, rows * factor], ignore_index=True)), values(rows))
    if not same:
        raise InputError(
            f"The response {response.text} depends on the other rows, so it would mean something else in new "
            "data. Compute it as a column, and fit again."
        )
