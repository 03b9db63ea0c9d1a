"""Checks on the options of a fitted model's methods."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from jaxbeta._errors import InputError, unknown_name


def check_choice(what: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise unknown_name(what, value, choices)


def check_probability(name: str, value: Any, example: str) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1, such as {example}, not {value!r}.")


def check_alpha(alpha: Any) -> None:
    check_probability("alpha", alpha, "0.05 for a 95% interval")


def check_count(name: str, value: Any) -> None:
    if not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"{name} must be a whole number of 1 or more, not {value!r}.")


def generator_from(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number of 0 or more, or a Generator, not {seed!r}.") from None
