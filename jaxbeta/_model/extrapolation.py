"""New rows that lie far from the fitted ones: the warning, and the guard's cap on their precision."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxbeta._engine.families.rowwise import rowwise
from jaxbeta._errors import warn
from jaxbeta._input.columns import get_column
from jaxbeta._input.design import Design, Encoded
from jaxbeta._input.table import as_frame, listed, name_rows
from jaxbeta._model.inference.covariance import EXPECTED
from jaxbeta._model.point import Point, predictors
from jaxbeta._model.prediction import predictor_errors
from jaxbeta._summary import one_line

KINDS_OF_PRECISION = ("dispersion", "precision", "variance", "quantile")
_LOWEST_CAP = 2.0  # the precision of the uniform distribution
_FAR = 0.5  # past an end of a column's fitted range, as a share of that range


def encode_for_prediction(design: Design, new: Any, strict: bool = False) -> Encoded:
    """`new` as the model's columns, with a warning if one of them lies far outside its fitted range.

    If `strict`, it also warns of a variable that is only just outside.
    """
    rows = design.encode(new)
    far, terms = np.zeros(len(rows.index), bool), []
    for submodel, (matrix, _) in zip(design.submodels.values(), rows.parts, strict=False):
        low, high = submodel.matrix.min(0), submodel.matrix.max(0)
        outside = np.maximum(low - matrix, matrix - high) > _FAR * (high - low)
        far |= outside.any(1)
        terms += submodel.terms_with(outside.any(0))
    findings = "; ".join(_outside_range(design.data, as_frame(new))) if terms or strict else ""
    if terms:
        warn(
            f"The values of {listed(dict.fromkeys(terms))} lie far outside the range of the training data in "
            f"{name_rows(rows.index, far)}. Predictions there may be far off, and their intervals much too "
            "narrow. Check those values and their units, or fit to data that cover them."
            + (f" By variable: {findings}." if findings else ""),
            stacklevel=4,
        )
    elif findings:
        warn(
            f"Some values lie outside the range of the training data: {findings}. Those predictions "
            "extrapolate, and may be far off."
        )
    return rows


def _outside_range(fitted: pd.DataFrame, new: pd.DataFrame) -> Iterator[str]:
    """In words, each number, date or duration that leaves its fitted range."""
    for name, known in fitted.items():
        column = get_column(new, name, known.dtype.kind in "fiu")
        if any({known.dtype.kind, column.dtype.kind} <= set(kinds) for kinds in ("fiu", "M", "m")):
            low, high = known.min(), known.max()
            if (outside := ((column < low) | (column > high)).to_numpy(bool, na_value=False)).any():
                span = f"{one_line(low)} to {one_line(high)}"
                yield f"{name!r} is outside {span} in {name_rows(new.index, outside)}"


def cap_precision(point: Point, rows: Encoded) -> Encoded:
    """`rows`, with offsets that keep the variance of each one's beta at or above that of its estimated μ.

    By the Cramér–Rao bound, a fitted row with a weight of 1 or more has that already.
    """
    linear = predictors(rows, point.coefficients)
    nu, own = linear[1], rowwise(point.family, linear)
    with np.errstate(all="ignore"):  # a row that lacks a value is NaN, and is not capped
        variance = (own.mu_slope * predictor_errors(point, rows, 0, EXPECTED)) ** 2
        cap = np.maximum(np.exp(own.log_mu + own.log_rest) / variance - 1, _LOWEST_CAP)
        capped = own.log_phi > np.log(cap) + 1e-6
    if not capped.any():
        return rows
    warn(
        f"In {name_rows(rows.index, capped)} the model would predict more precisely than it knows the mean, "
        "so the guard has lowered the precision to match. Look for extreme covariates.",
        stacklevel=4,
    )
    shift = np.zeros(len(nu))
    shift[capped] = point.links.dispersion.apply(cap[capped]) - nu[capped]
    return rows._replace(dispersion_offset=rows.dispersion_offset + shift)
