"""Checks on the options of a fitted model's methods."""

from numbers import Real
from typing import Any

import numpy as np

from jaxbeta._errors import InputError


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
