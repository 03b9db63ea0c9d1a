"""The functions that a formula may call, with R's names and meanings, and the cures for those it may not."""

import builtins
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxbeta._input.formulas import bases
from jaxbeta._input.formulas.arithmetic import connect, is_in, number, on_numbers, truth


class Categorical(NamedTuple):
    """What C(...) returns."""

    values: Any
    contrasts: Any = None
    levels: Any = None
    baseline: Any = None


def _log(x: Any, base: Any = None) -> Any:
    return np.log(number(x)) if base is None else np.log(number(x)) / np.log(number(base))


def _round(x: Any, digits: int = 0) -> Any:
    if isinstance(x, float) and not digits:
        return round(x)  # whole, for an argument such as df
    return np.round(number(x), int(np.clip(digits, -400, 400)))


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    condition = number(truth(test))
    is_text = [np.asarray(each).dtype.kind in "OU" and each is not None for each in (yes, no)]
    if any(is_text):  # or NumPy would write NaN as "nan"
        yes, no = np.asarray(yes, object), np.asarray(no, object)
    chosen = np.where(condition == 1, yes, no)
    return np.where(np.isnan(condition), np.nan, chosen) if np.isnan(condition).any() else chosen


def _as_numeric(x: Any) -> Any:
    if getattr(x, "dtype", np.dtype(float)).kind == "O":
        raise TypeError("R would number a factor's levels; write I(x == 'level'), or make a column of scores")
    return number(x)


def _factor(x: Any, levels: Any = None, labels: Any = None, ordered: bool = False) -> Categorical:
    if labels is not None:
        raise TypeError("leave out labels, or rename the levels in the data")
    if ordered:
        raise TypeError("for R's coding of an ordered factor, write C(x, contr.poly)")
    return Categorical(x, levels=levels)


def _relevel(x: Any, ref: Any) -> Categorical:
    if not isinstance(ref, str):
        raise TypeError("ref must name a level, in quotes")
    return (x if isinstance(x, Categorical) else Categorical(x))._replace(baseline=ref)


def _julian(x: Any) -> Any:
    """Days since 1970, or the days in a duration."""
    return (x if x.dtype.kind == "m" else x - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")


def _combine(*values: Any) -> list[Any]:
    return [each for value in values for each in (value if isinstance(value, list) else [value])]


def _special(name: str) -> Callable[..., Any]:
    def apply(x: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(number(x))

    return apply


def _summary(function: Callable[..., Any]) -> Callable[..., Any]:
    """A statistic of the training rows, which new rows reuse."""

    def remembered(*values: Any, na_rm: bool = False, _state: dict[str, Any], **options: Any) -> Any:
        if "value" not in _state:
            x, *others = values
            x = x if getattr(x, "dtype", np.dtype(float)).kind in "mM" else np.atleast_1d(number(x))
            if x.ndim > 1:
                raise TypeError("it sums up one column; to combine columns row by row, use +, pmin or pmax")
            _state["value"] = function(x[~pd.isna(x)] if na_rm else x, *others, **options)
        return _state["value"]

    return remembered


def _extreme(function: Callable[..., Any]) -> Callable[..., Any]:
    def of_all(x: Any, *others: Any) -> Any:
        if others and any(np.size(each) > 1 for each in (x, *others)):
            raise TypeError("it gives one number for all rows; for each row's own, write pmin or pmax")
        return function(np.append(x, others)) if others else function(x)

    return of_all


def _cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    *,
    _state: dict[str, Any],
) -> Any:
    x = np.asarray(number(x))
    if "edges" not in _state:
        if np.size(breaks) == 1:
            edges = np.linspace(x.min(), x.max(), bases.count("cut", np.ravel(breaks)[0], least=2) + 1)
            edges[[0, -1]] += np.array([-1, 1]) * np.ptp(x) / 1000
        else:
            edges = np.sort(number(breaks))
        _state["edges"] = edges
    edges = _state["edges"]
    codes = pd.cut(x, edges, right=right, labels=False)
    if include_lowest:
        codes = np.where(x == edges[0 if right else -1], 0 if right else len(edges) - 2, codes)
    if labels is False:
        return codes + 1
    names = _interval_names(edges, right, include_lowest) if labels is None else labels
    if len(names) != len(edges) - 1:
        raise ValueError(f"it needs {len(edges) - 1} labels, one for each interval")
    return pd.Categorical.from_codes(np.nan_to_num(codes, nan=-1).astype(int), names)


def _interval_names(edges: np.ndarray, right: bool, closed: bool) -> list[str]:
    for digits in range(3, 18):
        ends = [f"{edge:.{digits}g}".replace("inf", "Inf") for edge in edges]
        if len(set(ends)) == len(ends):
            break
    names = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in itertools.pairwise(ends)]
    if closed and right:
        names[0] = f"[{names[0][1:]}"
    elif closed:
        names[-1] = f"{names[-1][:-1]}]"
    return names


_AS_IN_NUMPY = ("log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "abs", "sign", "floor", "trunc")
_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_SPECIAL = {"qlogis": "logit", "plogis": "expit", "qnorm": "ndtri", "pnorm": "ndtr", "lgamma": "gammaln"}

CONSTANTS = {"pi": np.pi, "Inf": np.inf, "NA": np.nan, "NaN": np.nan, "np": np}
STATELESS: dict[str, Callable[..., Any]] = {
    "I": lambda values: values,
    "offset": lambda values: values,
    "C": Categorical,
    "factor": _factor,
    "as.factor": _factor,
    "relevel": _relevel,
    "c": _combine,
    "log": _log,
    "exp10": on_numbers(lambda x: 10.0**x),
    "ceiling": on_numbers(np.ceil),
    "round": _round,
    "pmin": lambda *values: functools.reduce(np.minimum, map(number, values)),
    "pmax": lambda *values: functools.reduce(np.maximum, map(number, values)),
    "ifelse": _ifelse,
    "isin": is_in,
    "xor": lambda a, b: connect("xor", a, b),
    "as.numeric": _as_numeric,
    "as.integer": lambda x: np.trunc(_as_numeric(x)),
    "as.logical": truth,
    "as.Date": lambda x: x.dt.normalize() if isinstance(x, pd.Series) else pd.Timestamp(x),
    "julian": _julian,
    **{name: on_numbers(getattr(np, name)) for name in (*_AS_IN_NUMPY, *_TRIGONOMETRIC)},
    **{f"a{name}": on_numbers(getattr(np, f"arc{name}")) for name in _TRIGONOMETRIC},
    **{name: _special(own) for name, own in _SPECIAL.items()},
}
# These take `_state`, in which they keep what they learn from the training rows.
STATEFUL: dict[str, Callable[..., Any]] = {
    **bases.TRANSFORMS,
    "cut": _cut,
    "mean": _summary(lambda x: x.mean()),
    "median": _summary(lambda x: np.median(x)),
    "sum": _summary(lambda x: np.asarray(x).sum()),
    "sd": _summary(lambda x: np.asarray(x).std(ddof=1)),
    "var": _summary(lambda x: np.asarray(x).var(ddof=1)),
    "min": _summary(_extreme(np.min)),
    "max": _summary(_extreme(np.max)),
    "quantile": _summary(lambda x, probs=(0, 0.25, 0.5, 0.75, 1): np.quantile(x, probs).tolist()),
}
CONTRASTS = ("contr", "Treatment", "Sum", "Helmert", "Diff", "Poly")
BUILTINS = {name: getattr(builtins, name) for name in ("bool", "float", "int", "len", "list", "range", "str")}
FUNCTIONS = (*STATELESS, *STATEFUL, *CONTRASTS, *BUILTINS)

MISSING_CURE = (
    "Rows with a missing value are dropped before any term is computed, so fill or flag the gaps in a column "
    "of the data."
)
_CURES = {
    "s te ti t2 pb ps lo rcs pspline": "jaxbeta has no penalised smooth terms. Use a spline of fixed size: "
    "bs(x, df=5), or the natural cr(x, df=4).",
    "ns": "Write cr(x, df=3): a natural cubic spline too, with other coefficients than R's.",
    "cbind": "A beta regression models a proportion: for cbind(hits, misses), write I(hits/(hits + misses)). "
    "On the right side, add the columns as terms.",
    "random re Error": "jaxbeta has no random effects. Enter the groups as a factor, C(site).",
    "ln": "The natural logarithm is log(x).",
    "logit": "Write qlogis(x). The response needs no transform, since the link is on its mean.",
    "arcsin arccos arctan": "Write asin(x), acos(x) or atan(x).",
    "ordered as.ordered": "For R's coding of an ordered factor, write C(x, contr.poly).",
    "as.character": "For a factor, write C(x).",
    "interaction paste paste0": "For the combinations of two factors, write f:g.",
    "polym": "Write poly(a, 2) * poly(b, 2), or the products inside I(...).",
    "seq rep": "List the values: c(1, 2, 3).",
    "year month": "Write I(day.dt.year) or C(day.dt.month).",
    "is.na complete.cases": MISSING_CURE,
    "lag lead diff cumsum rank ave": "It depends on the other rows, so compute it as a column of the data.",
}
CURES = {name: cure for names, cure in _CURES.items() for name in names.split()}
