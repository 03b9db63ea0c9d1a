"""Checks of the plain arguments that several public functions share."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from jaxbeta._errors import InputError, unknown_name


def one_of(kind: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise unknown_name(kind, value, choices)
    return value


def whole_number(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or value < least or (most is not None and value > most):
        limits = f"of at least {least}" if most is None else f"from {least} to {most:,}"
        raise InputError(f"{name} must be a whole number {limits}, not {value!r}.")
    return int(value)


def seconds_or_none(name: str, value: Any) -> float:
    if value is None:
        return np.inf
    if not isinstance(value, Real) or isinstance(value, bool) or not float(value) >= 0:
        raise InputError(f"{name} must be a number of seconds, or None for no limit, not {value!r}.")
    return float(value)


def finite_array(name: str, value: Any, dimensions: Sequence[int]) -> np.ndarray:
    try:
        array = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers ({error}).") from error
    if array.ndim not in dimensions or not array.size:
        wanted = " or ".join(map(str, dimensions))
        raise InputError(
            f"{name} must be a non-empty array with {wanted} dimensions, not of shape {array.shape}."
        )
    if not np.isfinite(array).all():
        first = np.argwhere(~np.isfinite(array))[0].tolist()
        raise InputError(
            f"{name} has missing or infinite values, the first at {first}. Drop or replace them."
        )
    return array


def check_probability(name: str, value: Any, example: str) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1, such as {example}, not {value!r}.")


def check_alpha(alpha: Any) -> None:
    check_probability("alpha", alpha, "0.05 for a 95% interval")


def generator_from(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number of 0 or more, or a Generator, not {seed!r}.") from None
