"""The usual departures from a beta regression on independent covariates, for `draw=` and `covariates=`."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from jaxbeta._arguments import whole_number
from jaxbeta._engine.families.distribution import INSIDE
from jaxbeta._errors import InputError, unknown_name


def _check(name: str, value: Any, holds: Callable[[float], bool], wanted: str) -> None:
    if not isinstance(value, Real) or not holds(float(value)):
        raise InputError(f"{name} must be a number {wanted}, not {value!r}.")


@dataclass(frozen=True)
class Outliers:
    """Beta responses, each with a chance `share` of moving up or down by `shift` on the logit scale."""

    share: float = 0.05
    shift: float = 3.0

    def __post_init__(self) -> None:
        _check("share", self.share, lambda share: 0 <= share <= 1, "from 0 to 1")
        _check("shift", self.shift, lambda shift: 0 < shift < np.inf, "above 0")

    def __str__(self) -> str:
        return f"outliers({self.share:g}, {self.shift:g})"

    def __call__(self, rng: np.random.Generator, mu: np.ndarray, phi: np.ndarray) -> np.ndarray:
        from scipy.special import expit, logit

        y = rng.beta(mu * phi, (1 - mu) * phi)
        moved, sign = rng.random(len(y)) < self.share, rng.choice([-1, 1], len(y))
        return np.where(moved, expit(logit(y.clip(*INSIDE)) + sign * self.shift), y)


@dataclass(frozen=True)
class HeavyTails:
    """logit y has Student's t distribution, with the mean and the variance that it has under the beta."""

    df: float = 3.0

    def __post_init__(self) -> None:
        _check("df", self.df, lambda df: 2 < df < np.inf, "above 2, where t has a variance")

    def __str__(self) -> str:
        return f"heavy_tails({self.df:g})"

    def __call__(self, rng: np.random.Generator, mu: np.ndarray, phi: np.ndarray) -> np.ndarray:
        from scipy.special import digamma, expit, polygamma

        a, b = mu * phi, (1 - mu) * phi
        scale = np.sqrt((polygamma(1, a) + polygamma(1, b)) * (1 - 2 / self.df))
        return expit(digamma(a) - digamma(b) + scale * rng.standard_t(self.df, len(mu)))


@dataclass(frozen=True)
class Correlated:
    """An intercept and U(0, 1) covariates, of which every two have the correlation `rho`.

    columns: how many covariates. `simulate` fills it in.
    """

    rho: float = 0.5
    columns: int | None = None

    def __post_init__(self) -> None:
        _check("rho", self.rho, lambda rho: 0 <= rho < 1, "of at least 0 and below 1")
        if self.columns is not None:
            whole_number("columns", self.columns, 0)

    def __str__(self) -> str:
        return f"correlated({self.rho:g})"

    def __call__(self, rng: np.random.Generator, n: int) -> np.ndarray:
        from scipy.special import ndtr

        # The correlation of normals whose distribution functions have the correlation rho.
        shared = 2 * np.sin(np.pi * self.rho / 6)
        normal = rng.normal(size=(n, 1 + whole_number("columns", self.columns, 0)))
        uniform = ndtr(np.sqrt(shared) * normal[:, :1] + np.sqrt(1 - shared) * normal[:, 1:])
        return np.column_stack([np.ones(n), uniform])


# As text, for the command line. The first of each kind is the default.
_NAMED: dict[str, dict[str, Callable[..., Any]]] = {
    "draw": {"beta": lambda: None, "outliers": Outliers, "heavy_tails": HeavyTails},
    "covariates": {"fixed": lambda: None, "correlated": Correlated},
}


def find_departure(argument: str, wanted: Any) -> Any:
    """From text such as "outliers(0.1)". Anything else is left as it is."""
    if not isinstance(wanted, str):
        return wanted
    call = re.fullmatch(r"\s*(\w+)\s*(?:\((.*)\))?\s*", wanted)
    if not call or call[1] not in _NAMED[argument]:
        raise unknown_name(argument, call[1] if call else wanted, _NAMED[argument])
    try:
        return _NAMED[argument][call[1]](*map(float, call[2].split(",") if call[2] else ()))
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(
            f"{wanted!r} has the wrong arguments. Write, for example, outliers(0.05, 3), heavy_tails(3) or "
            "correlated(0.5)."
        ) from None
