"""The response: in [0, 1], not constant, and either modelled at 0 and 1 or squeezed off them."""

import re

import numpy as np
import pandas as pd

from jaxbeta._errors import InputError, warn
from jaxbeta._input.columns import refuse_numbers_as_text
from jaxbeta._input.formulas.expressions import Expression
from jaxbeta._input.formulas.factors import learn_factor, numeric_column
from jaxbeta._input.table import counted, name_rows

FAMILIES = ("inflated", "ordered")  # that give 0 and 1 a chance of their own
BOUNDARIES = ("error", "squeeze", *FAMILIES)
_BIASING_SHARE = 0.05  # of the observations on the boundary
_LEAST_SLOPE = 0.9  # of the squeezed logits on the original ones, which is about what becomes of an effect
_ROUNDING = 1e-12  # how far past 0 or 1 a sum or a ratio of shares may land
_FEW = 0.1  # of the rows: up to this share, values out of range are slips and not another scale


def read_response(
    response: Expression, rows: pd.DataFrame, written_in_percent: bool
) -> tuple[np.ndarray, str]:
    """The response's values, all in [0, 1] and not all the same, and a remark on any rounded into it."""
    y, remark = read_proportions(response, rows, written_in_percent)
    if y.min() == y.max():
        raise InputError(
            f"The response {response.label!r} is constant at {y[0]:g}. A regression needs values that vary."
        )
    return y, remark


def read_proportions(
    response: Expression, rows: pd.DataFrame, written_in_percent: bool
) -> tuple[np.ndarray, str]:
    """The same, of rows that need not vary."""
    label = response.label
    if response.is_column and rows[label].dtype.kind not in "fiu":
        refuse_numbers_as_text(rows[label], label)
        first = rows[label].tolist()[0]
        raise InputError(
            f"The response {label!r} must hold numbers between 0 and 1, not values like {first!r}."
        )
    y = numeric_column(response, learn_factor(response, rows, {}), "response")
    span = f"runs from {y.min():.15g} to {y.max():.15g}"
    if written_in_percent:
        where = name_rows(rows.index, np.ones(len(y), dtype=bool))
        raise InputError(
            f"The response {label!r} is in percent in {where}, and {span}. To get proportions, write the "
            f"formula as I({response.text}/100) ~ …"
        )
    is_single = any(rows[name].dtype == np.float32 for name in response.variables)
    excess = np.maximum(-y, y - 1)
    if (outside := excess > (4 * np.finfo(np.float32).eps if is_single else _ROUNDING)).any():
        raise InputError(
            f"The response {label!r} must lie between 0 and 1, but it {span}, with "
            f"{counted(outside.sum(), 'value')} outside, in {name_rows(rows.index, outside)}. "
            + _range_cure(y, y[outside], response.text)
        )
    rounded = np.count_nonzero(excess > 0)
    remark = f", counting {rounded:,} outside by a rounding error of up to {excess.max():.1e}"
    return y.clip(0, 1), remark if rounded else ""


def _range_cure(y: np.ndarray, outside: np.ndarray, text: str) -> str:
    if re.match(r"(np\.)?(log\w*|qlogis|qnorm|asin|arcsin|scale)\(", text):
        return "Give the proportion itself, with no transform: the link applies to its mean."
    percent = f"write the formula as I({text}/100) ~ …"
    code = outside[0]
    if (outside == code).all() and len(outside) < len(y) and re.fullmatch(r"-1|-9|-?99+", f"{code:g}"):
        return f"If {code:g} marks a missing value, make it NaN (--na {code:g} for a file)."
    if len(outside) <= _FEW * len(y):
        could_be_percent = outside.min() >= 10 and outside.max() < 200
        other = f" or, if the whole column is in percent, {percent}" if could_be_percent else "."
        return f"Correct or remove those rows{other}"
    if y.min() < 0:
        return f"If its scale has known ends, write I(({text} - low)/(high - low)) ~ … with those numbers."
    total = f"a count, an amount or a score, divide it by its total or its maximum: I({text}/total) ~ …"
    if 2 < y.max() < 200 and (y > 100).mean() <= _FEW:
        correct = "correct the values over 100 and " if y.max() > 100 else ""
        return f"If it is in percent, {correct}{percent} If it is {total}"
    return f"If it is {total} A ratio with no upper bound needs another model, such as a gamma regression."


def squeeze(y: np.ndarray, n: float) -> np.ndarray:
    return np.minimum((y * (n - 1) + 0.5) / n, np.nextafter(1, 0))


def leave_boundary(
    y: np.ndarray, weights: np.ndarray, index: pd.Index, label: str, boundary: str, remark: str
) -> tuple[np.ndarray, str | None]:
    """y strictly inside (0, 1), and a note if it had to be squeezed for that."""
    on_boundary = (y == 0) | (y == 1)
    if not on_boundary.any():
        return y, None
    found = f"exactly 0 or 1 in {counted(on_boundary.sum(), 'row')}"
    n = weights.sum()
    squeezed = squeeze(y, n)
    harm = _flattening(y[~on_boundary], squeezed[~on_boundary], weights[~on_boundary], n)
    if boundary == "error":
        raise InputError(
            f"The response {label!r} is {found} ({name_rows(index, on_boundary)}){remark}, where the beta "
            'density is not defined. Pass boundary="inflated" (--boundary inflated) if 0 and 1 have causes '
            'of their own, or boundary="ordered" if they are the far ends of what drives the other values. '
            'If they are only rounded, remove those rows, or pass boundary="squeeze" (--boundary squeeze) to '
            f"use (y(n − 1) + ½)/n.{harm}"
        )
    if (share := weights[on_boundary].sum() / n) > _BIASING_SHARE:
        warn(
            f"{share:.0%} of the response {label!r} is on the boundary, exactly 0 or 1. Squeezing so many "
            'values can bias the fit; boundary="inflated" or "ordered" may suit these data better.',
            stacklevel=4,
        )
    if harm:
        warn(f"The response {label!r} was squeezed.{harm}", stacklevel=4)
    note = (
        f"The response was {found}{remark}, so all of it was squeezed to (y(n − 1) + ½)/n, with n = {n:.12g}."
    )
    return squeezed, note + harm


def refuse_bare_interior(y: np.ndarray, weights: np.ndarray, label: str) -> None:
    """A model for 0 and 1 still needs values between them, for its beta density."""
    inside = (y > 0) & (y < 1)
    if not inside.any():
        raise InputError(
            f"The response {label!r} is 0 or 1 in every row, so there is no beta density to fit. Use a "
            "logistic regression."
        )
    if weights[inside].sum() <= 2 or np.ptp(y[inside]) == 0:
        raise InputError(
            f"Between 0 and 1, the response {label!r} has {counted(len(np.unique(y[inside])), 'value')} in "
            f"{counted(inside.sum(), 'row')}, and a beta density needs 3 observations that vary. Use a "
            "logistic or an ordinal regression."
        )


def _flattening(y: np.ndarray, squeezed: np.ndarray, weights: np.ndarray, n: float) -> str:
    """What to say if the squeeze is large beside the values' own distances from 0 and 1."""
    if len(y) == 0 or y.min() == y.max():
        return ""
    logits = [np.log(each) - np.log1p(-each) for each in (y, squeezed)]
    covariance = np.cov(logits, aweights=weights, bias=True)
    if not (slope := covariance[0, 1] / covariance[0, 0]) < _LEAST_SLOPE:
        return ""
    return (
        f" The squeeze moves values by up to {0.5 / n:.2g}, which is much for those near 0 or 1: differences "
        f"on the logit scale, and so the effects, shrink to about {slope:.0%} of their size. It may be "
        "better to replace only the zeros and ones, as by half the detection limit, or to remove those rows."
    )
