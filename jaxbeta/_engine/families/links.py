"""The link functions. Their derivatives come from autodiff, but for the logit's."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc, log_ndtr

from jaxbeta._engine.families.special import log, log1p
from jaxbeta._errors import InputError, unknown_name

Pair = Callable[[Array], tuple[Array, Array]]


class Parameter(NamedTuple):
    """μ, 1 − μ or φ in some rows."""

    value: Array
    slope: Array  # in its predictor, divided by the value
    curvature: Array  # likewise
    # The value is also factor · exp(exponent), which keeps its logarithm where it underflows.
    factor: Any
    exponent: Any


def _differentiated(quick: Callable, logarithms: Callable, x: Array) -> list[Parameter]:
    """Float64 works in logarithms, which hold however far into a tail. Float32 gives NaN there."""
    exact, ones = x.dtype == jnp.float64, jnp.ones_like(x)
    function = logarithms if exact else quick
    (values, first), (_, second) = jax.jvp(lambda at: jax.jvp(function, (at,), (ones,)), (x,), (ones,))
    return [
        Parameter(jnp.exp(f), f1, f2 + f1 * f1, 1, f) if exact else Parameter(f, f1 / f, f2 / f, f, 0)
        for f, f1, f2 in zip(*map(jax.tree.leaves, (values, first, second)), strict=True)
    ]


@dataclass(frozen=True)
class Link:
    """A link g for a quantity p in (0, 1). Both p and 1 − p come straight from η, to keep their digits."""

    name: str
    apply: Callable[[np.ndarray], np.ndarray]  # p → η
    invert: Callable[[np.ndarray], np.ndarray]  # η → p, on the host
    pair: Pair  # η → p, 1 − p: quick
    log_pair: Pair  # η → log p, log(1 − p): exact however far into a tail

    def parameters(self, eta: Array) -> list[Parameter]:
        if self.name != "logit":
            return _differentiated(self.pair, self.log_pair, eta)
        # The usual link is written out, which spares a logarithm and two exponentials.
        odds = jnp.exp(-jnp.abs(eta))
        body = 1 / (1 + odds)
        p, q = jnp.where(eta < 0, odds, 1) * body, jnp.where(eta < 0, 1, odds) * body
        return [
            Parameter(p, q, q * (q - p), body, jnp.minimum(eta, 0)),
            Parameter(q, -p, p * (p - q), body, jnp.minimum(-eta, 0)),
        ]


@dataclass(frozen=True)
class DispersionLink:
    """A link h for the dispersion σ, where the precision is φ = (1 − σ²)/σ²."""

    name: str
    apply: Callable[[np.ndarray], np.ndarray]  # φ → ν
    precision: Callable[[Array], Array]  # ν → φ: quick
    log_precision: Callable[[Array], Array]  # ν → log φ: exact

    def parameter(self, nu: Array) -> Parameter:
        if self.name != "logit":
            return _differentiated(self.precision, self.log_precision, nu)[0]
        odds = jnp.exp(-nu)
        share = odds / (odds + 2)
        return Parameter(odds * (odds + 2), -1 - share, 1 + 3 * share, odds + 2, -nu)


@dataclass(frozen=True)
class Links:
    mean: Link
    dispersion: DispersionLink

    def __repr__(self) -> str:
        return f"Links({self.mean.name}, {self.dispersion.name})"

    def __reduce__(self) -> tuple[Callable[[str, str], "Links"], tuple[str, str]]:
        return find_links, (self.mean.name, self.dispersion.name)


def _mirrored(lower_half: Pair) -> Pair:
    """Extend a pair for η ≤ 0 to a link that is symmetric about 0."""

    def pair(eta: Array) -> tuple[Array, Array]:
        below = eta < 0
        tail, body = lower_half(jnp.where(below, eta, -eta))
        return jnp.where(below, tail, body), jnp.where(below, body, tail)

    return pair


def _symmetric_link(
    name: str,
    apply: Callable[[np.ndarray], np.ndarray],
    invert: Callable[[np.ndarray], np.ndarray],
    tail: Callable[[Array], Array],
    log_tail: Callable[[Array], Array],
) -> Link:
    return Link(
        name,
        apply,
        invert,
        _mirrored(lambda eta: (tail(eta), 1 - tail(eta))),
        _mirrored(lambda eta: (log_tail(eta), log1p(-tail(eta)))),
    )


def _logistic_pair(eta: Array) -> tuple[Array, Array]:
    odds = jnp.exp(-eta)
    p = 1 / (1 + odds)
    return p, odds * p


def _logistic_log_pair(eta: Array) -> tuple[Array, Array]:
    log_body = -log1p(jnp.exp(eta))
    return eta + log_body, log_body


def _normal_quantile(p: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri

    return ndtri(p)


def _normal_cdf(eta: np.ndarray) -> np.ndarray:
    from scipy.special import ndtr

    return ndtr(eta)


def _exp(x: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(x, 700))  # short of overflow


def _cauchy_tail(eta: Array) -> Array:
    return jnp.arctan2(1.0, -eta) / math.pi


def _cloglog_pair(eta: Array) -> tuple[Array, Array]:
    hazard = jnp.exp(eta)
    # Autodiff takes expm1's slope as its value plus 1, which has no digits left near −1.
    return jnp.where(hazard < 1, -jnp.expm1(-hazard), 1 - jnp.exp(-hazard)), jnp.exp(-hazard)


def _cloglog_log_pair(eta: Array) -> tuple[Array, Array]:
    hazard, far = jnp.exp(eta), eta < -20
    near_value = log(_cloglog_pair(jnp.where(far, 0.0, eta))[0])
    return jnp.where(far, eta - hazard / 2, near_value), -hazard


_LOGIT = Link(
    "logit",
    lambda p: np.log(p) - np.log1p(-p),
    lambda eta: 1 / (1 + _exp(-eta)),
    _logistic_pair,
    _mirrored(_logistic_log_pair),
)
_PROBIT = _symmetric_link(
    "probit",
    _normal_quantile,
    _normal_cdf,
    lambda eta: 0.5 * erfc(-eta * math.sqrt(0.5)),
    lambda eta: log_ndtr(eta, series_order=8),
)
_CAUCHIT = _symmetric_link(
    "cauchit",
    lambda p: -1 / np.tan(np.pi * p),
    lambda eta: np.arctan2(1, -eta) / np.pi,
    _cauchy_tail,
    lambda eta: log(_cauchy_tail(eta)),
)
_CLOGLOG = Link(
    "cloglog",
    lambda p: np.log(-np.log1p(-p)),
    lambda eta: -np.expm1(-_exp(eta)),
    _cloglog_pair,
    _cloglog_log_pair,
)
_LOGLOG = Link(
    "loglog",
    lambda p: -np.log(-np.log(p)),
    lambda eta: np.exp(-_exp(-eta)),
    lambda eta: _cloglog_pair(-eta)[::-1],
    lambda eta: _cloglog_log_pair(-eta)[::-1],
)
MEAN_LINKS = {link.name: link for link in (_LOGIT, _PROBIT, _LOGLOG, _CLOGLOG, _CAUCHIT)}


def _on_sigma(link: Link) -> DispersionLink:
    def precision(nu: Array) -> Array:
        # (1 − σ)/σ, which under the logit link needs no division.
        odds = jnp.exp(-nu) if link is _LOGIT else jnp.divide(*link.pair(nu)[::-1])
        return odds * (odds + 2)

    def log_precision(nu: Array) -> Array:
        log_sigma, log_rest = link.log_pair(nu)
        return log_rest + log1p(jnp.exp(log_sigma)) - 2 * log_sigma

    return DispersionLink(link.name, lambda phi: link.apply((1 + phi) ** -0.5), precision, log_precision)


DISPERSION_LINKS = {name: _on_sigma(link) for name, link in MEAN_LINKS.items()} | {
    "log_precision": DispersionLink("log_precision", np.log, jnp.exp, lambda nu: nu)
}


def find_links(link: str, dispersion_link: str) -> Links:
    mean_name, dispersion_name = ("cauchit" if name == "cauchy" else name for name in (link, dispersion_link))
    if not isinstance(mean_name, str) or mean_name not in MEAN_LINKS:
        raise unknown_name("link", link, MEAN_LINKS)
    if isinstance(dispersion_name, str) and dispersion_name.casefold() == "log":
        raise InputError(
            "The dispersion link 'log' could mean log φ or log σ. For log φ, as in betareg and statsmodels, "
            "write 'log_precision'. σ lies in (0, 1), so its links are "
            f"{', '.join(map(repr, MEAN_LINKS))}."
        )
    if not isinstance(dispersion_name, str) or dispersion_name not in DISPERSION_LINKS:
        raise unknown_name("dispersion link", dispersion_link, DISPERSION_LINKS)
    return Links(MEAN_LINKS[mean_name], DISPERSION_LINKS[dispersion_name])
