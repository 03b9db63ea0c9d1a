"""formulaic's splines, polynomials and scalings, with their sizes checked first and their faults named."""

import functools
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from jaxbeta import _limits
from jaxbeta._input.formulas.arithmetic import number
from jaxbeta._input.size import refuse_too_large


def count(function: str, value: Any, least: int = 1) -> int:
    """A number of columns or intervals."""
    if isinstance(value, Real) and float(value) > _limits.MAX_COLUMNS:
        refuse_too_large(0, int(min(float(value), 1e18)), f"{function}(...)")
    if not isinstance(value, Real) or not float(value) >= least or value % 1:
        raise ValueError(f"its size must be one whole number, of at least {least}, and it takes one variable")
    return int(float(value))


def _formulaic(name: str) -> Callable[..., Any]:
    from formulaic.transforms import TRANSFORMS

    return TRANSFORMS[name]


def _one_column(x: Any) -> np.ndarray:
    values = np.asarray(number(x))
    if values.ndim != 1 or not np.isfinite(values).all():
        raise ValueError("it needs one column of numbers, none of them infinite or undefined")
    return values


def _scaling(name: str, x: Any, *arguments: Any, **options: Any) -> Any:
    return _formulaic(name)(number(x), *arguments, **options)


def _poly(x: Any, degree: Any = 1, raw: bool = False, *, _state: dict[str, Any]) -> Any:
    x, degree = _one_column(x), count("poly", degree)
    if not isinstance(raw, bool):
        raise TypeError("it takes one variable and a degree, as in poly(x, 2, raw=True)")
    refuse_too_large(len(x), degree)
    # formulaic would scale rounding errors up into a column.
    if not raw and not _state and degree >= (distinct := len(np.unique(x))):
        raise ValueError(f"the degree must be below the number of different values, which is {distinct}")
    return _formulaic("poly")(x, degree, raw, _state=_state)


def _b_spline(
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    intercept: bool = False,
    *,
    Boundary_knots: Any = None,
    **options: Any,
) -> Any:
    if isinstance(degree, Real) and float(degree) > _limits.MAX_SPLINE_DEGREE:
        raise ValueError(f"its degree is over the limit of {_limits.MAX_SPLINE_DEGREE}")
    if Boundary_knots is not None:
        options["lower_bound"], options["upper_bound"] = sorted(Boundary_knots)
    # Like R, continue a spline beyond the training range rather than refuse to predict there.
    options.setdefault("extrapolation", "extend")
    options.setdefault("include_intercept", intercept)
    return _spline("bs", x, df, knots, degree=count("bs", degree, least=0), **options)


def _cubic_spline(name: str, x: Any, df: Any = None, knots: Any = None, **options: Any) -> Any:
    # These bases sum to one, so without a constraint they would repeat the intercept.
    options.setdefault("constraints", "center")
    return _spline(name, x, df, knots, **options)


def _spline(name: str, x: Any, df: Any, knots: Any, *, _state: dict[str, Any], **options: Any) -> Any:
    x, is_training = _one_column(x), not _state
    df = None if df is None else count(name, df)
    knots = None if knots is None else np.sort(np.ravel(number(knots))).tolist()  # formulaic does not sort
    refuse_too_large(len(x), max(df or 0, len(knots or ())), f"{name}(...)")
    basis = _formulaic(name)(x, df=df, knots=knots, _state=_state, **options)
    if is_training and basis and not _is_independent(np.column_stack(list(basis.values())), options):
        values, counts = np.unique(x, return_counts=True)
        if knots is not None:
            raise ValueError(
                f"its knots leave too few different values between them. Give fewer, inside the range from "
                f"{values[0]:g} to {values[-1]:g}"
            )
        inner = np.unique(np.quantile(values, [1 / 3, 2 / 3]))
        raise ValueError(
            f"its knots fall on tied values: {counts.max():,} of {len(x):,} rows are at "
            f"{values[counts.argmax()]:g}, and there are {len(values):,} different values. Lower df, or "
            f"place the knots yourself, as in knots=[{', '.join(f'{knot:.6g}' for knot in inner)}]"
        )
    return basis


def _is_independent(basis: np.ndarray, options: dict[str, Any]) -> bool:
    if not np.isfinite(basis).all():
        return True  # refused later, with its rows
    has_intercept = options.get("include_intercept") or options.get("constraints", "center") is None
    columns = basis if has_intercept else np.column_stack([np.ones(len(basis)), basis])
    norms = np.linalg.norm(columns, axis=0)
    return bool(norms.all() and np.linalg.matrix_rank(columns / norms, tol=1e-12) == len(norms))


TRANSFORMS: dict[str, Callable[..., Any]] = {
    "bs": _b_spline,
    "poly": _poly,
    **{name: functools.partial(_cubic_spline, name) for name in ("cc", "cr", "cs")},
    **{name: functools.partial(_scaling, name) for name in ("center", "scale", "standardize")},
}
