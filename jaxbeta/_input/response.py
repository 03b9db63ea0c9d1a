"""The response: inside (0, 1), not constant, and squeezed off the boundary on request."""

import warnings

import numpy as np
import pandas as pd

from jaxbeta._errors import InputError, JaxbetaWarning
from jaxbeta._input.expressions import Expression
from jaxbeta._input.factors import learn_factor, numeric_column
from jaxbeta._input.table import counted, name_rows, refuse_numbers_as_text

BOUNDARIES = ("error", "squeeze")
_BIASING_SHARE = 0.05  # of the observations on the boundary


def read_response(response: Expression, rows: pd.DataFrame, written_in_percent: bool) -> np.ndarray:
    """The response's values, all in [0, 1] and not all the same."""
    label = response.label
    if response.is_column and rows[label].dtype.kind not in "fiu":
        refuse_numbers_as_text(rows[label], label)
        first = rows[label].tolist()[0]
        raise InputError(
            f"The response {label!r} must hold numbers between 0 and 1, not values like {first!r}."
        )
    y = numeric_column(response, learn_factor(response, rows, {}), "response")
    span = f"runs from {y.min():.15g} to {y.max():.15g}"
    cure = f"write the formula as I({response.text}/100) ~ …"
    if written_in_percent:
        where = name_rows(rows.index, np.ones(len(y), dtype=bool))
        raise InputError(
            f"The response {label!r} is in percent in {where}, and {span}. To get proportions, {cure}"
        )
    if (outside := (y < 0) | (y > 1)).any():
        raise InputError(
            f"The response {label!r} must lie between 0 and 1, but it {span}, with "
            f"{counted(outside.sum(), 'value')} outside, in {name_rows(rows.index, outside)}. Correct or "
            f"remove those rows or, if it is in percent, {cure}"
        )
    if y.min() == y.max():
        raise InputError(
            f"The response {label!r} is constant at {y[0]:g}. A regression needs values that vary."
        )
    return y


def leave_boundary(
    y: np.ndarray, weights: np.ndarray, index: pd.Index, label: str, boundary: str
) -> tuple[np.ndarray, str | None]:
    """y strictly inside (0, 1), and a note if it had to be squeezed for that."""
    on_boundary = (y == 0) | (y == 1)
    if not on_boundary.any():
        return y, None
    found = f"exactly 0 or 1 in {counted(on_boundary.sum(), 'row')}"
    if boundary == "error":
        raise InputError(
            f"The response {label!r} is {found} ({name_rows(index, on_boundary)}), where the beta density is "
            'not defined. Remove those rows, or pass boundary="squeeze" (--boundary squeeze) to use '
            "(y(n − 1) + ½)/n."
        )
    n = weights.sum()
    if (share := weights[on_boundary].sum() / n) > _BIASING_SHARE:
        warnings.warn(
            f"{share:.0%} of the response {label!r} is on the boundary, exactly 0 or 1. Squeezing so many "
            "values can bias the fit; a zero- or one-inflated model may suit these data better.",
            JaxbetaWarning,
            stacklevel=4,
        )
    note = f"The response was {found}, so all of it was squeezed to (y(n − 1) + ½)/n, with n = {n:.12g}."
    return np.minimum((y * (n - 1) + 0.5) / n, np.nextafter(1, 0)), note
