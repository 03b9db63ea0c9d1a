"""The weights of the rows, and whether they count observations."""

from typing import Any

import numpy as np
import pandas as pd

from jaxbeta._errors import InputError, warn
from jaxbeta._input.columns import get_column, refuse_numbers_as_text
from jaxbeta._input.table import as_frame, counted, name_rows

WEIGHTS_KINDS = ("frequency", "relative")
# A continuous response seldom repeats a whole row more often than this on average.
_MOST_REPEATS = 10


def read_weights(weights: Any, frame: pd.DataFrame, labelled: bool) -> np.ndarray:
    """One number for each row, which is 0 or NaN where the row is to be dropped."""
    if weights is None:
        return np.ones(len(frame))
    if isinstance(weights, str):
        column, subject = get_column(frame, weights, True), f"The weights in column {weights!r}"
    else:
        by_label = labelled and isinstance(weights, pd.Series) and weights.index.is_unique
        if by_label and frame.index.isin(weights.index).all():
            weights = weights.reindex(frame.index)
        is_foreign = hasattr(weights, "to_arrow") and getattr(weights, "shape", ())[1:] == ()
        weights = as_frame({"weights": weights})["weights"] if is_foreign else weights
        values = np.asarray(weights, dtype=None if hasattr(weights, "dtype") else object)
        if values.shape != (len(frame),):
            raise InputError(
                f"The weights have shape {values.shape}, but the data have {counted(len(frame), 'row')}. "
                "Give one weight for each row, or the name of a column."
            )
        column, subject = get_column(pd.DataFrame({"weights": values}, frame.index), "weights"), "The weights"
    if column.dtype.kind not in "fiub":
        refuse_numbers_as_text(column, str(column.name))
        raise InputError(f"{subject} must be numbers, not {column.dtype} values.")
    values = column.to_numpy(np.float64, na_value=np.nan)
    for problem, found in (("negative", values < 0), ("infinite", np.isinf(values))):
        if found.any():
            raise InputError(
                f"{subject} are {problem} in {name_rows(frame.index, found)}. Give how many observations "
                "each row stands for, or 0 to drop it."
            )
    return values


def scale_weights(weights: np.ndarray, kind: str | None) -> tuple[np.ndarray, str | None]:
    """The kept rows' weights as counts of observations, and a note if that changed them."""
    if kind != "relative" or (weights == 1).all():
        return weights, None
    shares = weights / weights.max()  # their sum cannot overflow
    return shares / shares.mean(), "The weights are relative: they were scaled to mean 1, so n counts rows."


def warn_unless_counts(weights: np.ndarray, y: np.ndarray) -> None:
    """Areas or numbers of trials taken for counts inflate n, and then every term looks significant."""
    mean = weights.mean()
    if abs(mean - 1) < 0.01:
        return  # both kinds give the same fit
    if not np.allclose(weights, weights.round(), rtol=1e-9, atol=0):
        sign = "they are not whole numbers"
    elif np.allclose(successes := y * weights, successes.round(), rtol=1e-6, atol=0):
        sign = "they are the denominators of the response"
    elif mean > _MOST_REPEATS:
        sign = f"they average {mean:,.0f}"
    else:
        return
    warn(
        f"The weights do not look like counts of repeated rows, since {sign}. Taken as such they turn "
        f"{counted(len(weights), 'row')} into n = {weights.sum():,.6g}, on which the standard errors and "
        "the criteria rest. Put numbers of trials in the dispersion, as in y ~ x | log(trials); for areas, "
        'populations or survey weights pass weights_kind="relative" (--weights-kind relative); and only if '
        'each row stands for so many identical ones, weights_kind="frequency".',
        stacklevel=4,
    )
