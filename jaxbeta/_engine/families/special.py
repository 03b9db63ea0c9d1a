"""Logarithms and log-gamma as straight-line arithmetic, which XLA can vectorise and fuse.

JAX's own float64 log, lgamma, digamma and trigamma cost from five to fifty times as much on a CPU.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510, 43867 / 798)


class _Series(NamedTuple):
    """What it takes to fill the digits of a type."""

    log_terms: int
    shift: int  # of the argument of Γ
    stirling_terms: int


_SERIES = {"float32": _Series(4, 2, 3), "float64": _Series(10, 6, 9)}


def stored(values: Any) -> Any:
    """The same values, which XLA then works out once, and not again for each of their uses.

    It repeats cheap arithmetic, but never a division. An optimisation barrier it would drop, and one
    that it is made to keep can give wrong results on a CPU.
    """
    return jax.tree.map(lambda each: each / jnp.where(jnp.isnan(each), each, 1), values)


def polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """Horner's rule, constant term first."""
    value: Any = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value


def _frexp(x: Array) -> tuple[Array, Array]:
    """x = mantissa · 2^exponent, with the mantissa between √½ and √2."""
    info, unsigned = np.finfo(x.dtype), np.dtype(f"u{x.dtype.itemsize}")
    root_half, one, power = np.array([math.sqrt(0.5), 1, 2**info.nmant], x.dtype).view(unsigned)
    bits = lax.bitcast_convert_type(x, unsigned) + (one - root_half)
    mantissa = lax.bitcast_convert_type((bits & (2**info.nmant - 1)) + root_half, x.dtype)
    # The low bits of that power count in ones. AVX2 cannot convert an integer of 64 bits.
    exponent = lax.bitcast_convert_type(bits >> info.nmant | power, x.dtype)
    return mantissa, exponent - (2.0**info.nmant + info.maxexp - 1)


def log_near_one(excess: Array, factor: Array, log_rest: Array | float) -> Array:
    """log(1 + excess), which is also log(factor) + log_rest, by whichever form keeps more digits.

    It is NaN unless `factor` is a positive finite number.
    """
    (mantissa, exponent), near = _frexp(factor), (excess > -0.29) & (excess < 0.41)
    reduced = jnp.where(near, excess, mantissa - 1)
    ratio, terms = reduced / (reduced + 2), _SERIES[factor.dtype.name].log_terms
    value = ratio * polynomial(ratio * ratio, [2 / (2 * k + 1) for k in range(terms)])  # 2 atanh(ratio)
    value += jnp.where(near, 0, exponent * math.log(2) + log_rest)
    return stored(jnp.where((factor > 0) & (factor < jnp.inf), value, jnp.nan))


@jax.custom_jvp
def log(x: Array) -> Array:
    return log_near_one(jnp.ones_like(x), x, 0.0) if x.dtype == jnp.float64 else jnp.log(x)


@jax.custom_jvp
def log1p(x: Array) -> Array:
    return log_near_one(x, 1 + x, 0.0)


log.defjvps(lambda tangent, _, x: tangent / x)
log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))


class Stirling(NamedTuple):
    """Stirling's series for Γ(x + shift), carried down to x by the recurrence Γ(x + 1) = xΓ(x).

    All but `shifted` stay of modest size for any x, even one that has underflowed. With z = `shifted`:

    lgamma(x)      = (x + ½) log z − z + ½ log 2π + series − log(x · product)
    x digamma(x)   = x log z + digamma_rest
    x² trigamma(x) = x + trigamma_rest
    """

    shift: int
    shifted: Array
    reciprocal: Array
    product: Array
    series: Array
    digamma_rest: Array
    trigamma_rest: Array


def stirling(x: Array) -> Stirling:
    """No branch for all three functions, to 1e-13 in float64 and 1e-4 in float32."""
    _, shift, terms = _SERIES[x.dtype.name]
    t = 1 / (x + shift)
    # (x + 1)…(x + shift − 1) and its two derivatives, as polynomials in t.
    recurrence = np.poly(np.arange(1, shift))
    product, slope, curvature = (
        polynomial(t, [*np.polyder(recurrence, k).tolist(), *[0] * (k >= shift)]) for k in range(3)
    )
    inverse, share, t2 = 1 / product, x * t, t * t
    harmonic, numbers = slope * inverse, list(zip(range(2, 20, 2), _BERNOULLI[:terms], strict=False))
    squares = harmonic * harmonic - curvature * inverse
    return Stirling(
        shift,
        x + shift,
        t,
        product,
        series=t * polynomial(t2, [number / (k * (k - 1)) for k, number in numbers]),
        digamma_rest=-1
        - share * (harmonic + 0.5 + t * polynomial(t2, [number / k for k, number in numbers])),
        trigamma_rest=1 + share * (share * (squares + 0.5 + t * polynomial(t2, _BERNOULLI[:terms])) - shift),
    )
