"""Logarithms and log-gamma as straight-line arithmetic, which XLA can vectorise and fuse.

JAX's own float64 log, lgamma, digamma and trigamma cost from five to fifty times as much on a CPU.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
_BITS_OF_ROOT_HALF, _BITS_OF_ONE, _BITS_OF_2_TO_52 = 0x3FE6A09E667F3BCD, 0x3FF << 52, 0x433 << 52
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510, 43867 / 798)


def stored(values: Any) -> Any:
    """The same values, which XLA then works out once, and not again for each of their uses.

    It repeats cheap arithmetic, but never a division. An optimisation barrier it would drop, and one
    that it is made to keep can give wrong results on a CPU.
    """
    return jax.tree.map(lambda each: each / jnp.where(jnp.isnan(each), each, 1), values)


def polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """Horner's rule, constant term first."""
    value = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        value = value * x + coefficient
    return value


def _split(x: Array) -> tuple[Array, Array]:
    """x = mantissa · 2^exponent, with the mantissa between √½ and √2."""
    bits = lax.bitcast_convert_type(x, jnp.uint64) + (_BITS_OF_ONE - _BITS_OF_ROOT_HALF)
    mantissa = lax.bitcast_convert_type((bits & (2**52 - 1)) + _BITS_OF_ROOT_HALF, jnp.float64)
    # The low bits of 2⁵² count in ones. AVX2 cannot convert an integer of 64 bits.
    return mantissa, lax.bitcast_convert_type(bits >> 52 | _BITS_OF_2_TO_52, jnp.float64) - (2.0**52 + 1023)


def _log_from_parts(x: Array, ratio: Array, exponent: Array) -> Array:
    """exponent · log 2 + 2 atanh(ratio), or NaN unless x is a positive finite number."""
    value = exponent * math.log(2) + ratio * polynomial(ratio * ratio, [2 / k for k in range(1, 21, 2)])
    return stored(jnp.where((x > 0) & (x < jnp.inf), value, jnp.nan))


@jax.custom_jvp
def log(x: Array) -> Array:
    if x.dtype != jnp.float64:
        return jnp.log(x)
    mantissa, exponent = _split(x)
    return _log_from_parts(x, (mantissa - 1) / (mantissa + 1), exponent)


@jax.custom_jvp
def log1p(x: Array) -> Array:
    if x.dtype != jnp.float64:
        return jnp.log1p(x)
    mantissa, exponent = _split(1 + x)
    small = exponent == 0
    ratio = jnp.where(small, x, mantissa - 1) / jnp.where(small, x + 2, mantissa + 1)
    return _log_from_parts(1 + x, ratio, exponent)


log.defjvps(lambda tangent, _, x: tangent / x)
log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))


class Stirling(NamedTuple):
    """The pieces of Γ(x) = Γ(x + shift) / product, with Stirling's series for the numerator.

    lgamma(x)   = (shifted − ½) log(shifted) − shifted + ½ log 2π + series − log(product)
    digamma(x)  = log(shifted) + digamma_rest
    trigamma(x) = 1 / shifted + trigamma_rest
    """

    shift: int
    shifted: Array
    reciprocal: Array
    product: Array
    series: Array
    digamma_rest: Array
    trigamma_rest: Array


def stirling(x: Array, terms: int = 6) -> Stirling:
    """One division and no branch for all three functions, to 5e-13 in float64 and 1e-4 in float32."""
    if x.dtype == jnp.float64:
        # x(x + 1)…(x + 5) is a cubic in x(x + 5).
        shift, pair, pair_slope = 6, x * (x + 5), 2 * x + 5
        product = pair * (pair + 4) * (pair + 6)
        cubic_slope = (3 * pair + 20) * pair + 24
        slope, curvature = cubic_slope * pair_slope, (6 * pair + 20) * pair_slope**2 + 2 * cubic_slope
    else:
        shift, terms = 2, 3
        product, slope, curvature = x * (x + 1), 2 * x + 1, jnp.full_like(x, 2)
    shifted = x + shift
    both = 1 / (product * shifted)
    t, over_product = both * product, both * shifted
    harmonic, t2 = slope * over_product, t * t
    orders = [(2 * k + 2, number) for k, number in enumerate(_BERNOULLI[:terms])]
    return Stirling(
        shift,
        shifted,
        t,
        product,
        series=t * polynomial(t2, [number / (k * (k - 1)) for k, number in orders]),
        digamma_rest=-0.5 * t - t2 * polynomial(t2, [number / k for k, number in orders]) - harmonic,
        trigamma_rest=t2 * (0.5 + t * polynomial(t2, _BERNOULLI[:terms]))
        + (harmonic * harmonic - curvature * over_product),
    )


@jax.jit
def stirling_error(x: Array, log_x: Array) -> tuple[Array, Array, Array]:
    """C = lgamma(x) − (x − ½) log x + x − ½ log 2π, and its first two derivatives in log x.

    All three stay of modest size for any x, even one that has underflowed, so nothing cancels later.
    """
    # Past 1e3 the series needs no shift, and below 1e-20 the limit is exact to double precision.
    least = 1e-20 if x.dtype == jnp.float64 else 1e-12
    inner = jnp.clip(x, least, 1e3)
    parts = stirling(inner, terms=len(_BERNOULLI))
    gap = log1p(parts.shift / inner)
    scaled_product = parts.product * parts.reciprocal**parts.shift
    value = (inner - 0.5) * gap - parts.shift + parts.series - log(scaled_product)
    t, large, tiny = 1 / jnp.maximum(x, 1e3), x > 1e3, x < least
    first = inner * (gap + parts.digamma_rest) + 0.5
    first = stored(jnp.where(large, -t * (1 / 12 - t * t / 120), first))
    second = first + inner * (inner * parts.trigamma_rest - parts.shift * parts.reciprocal) - 0.5
    return (
        jnp.where(large, t * (1 / 12 - t * t / 360), jnp.where(tiny, -0.5 * log_x - HALF_LOG_2PI, value)),
        first,
        stored(jnp.where(large, t * (1 / 12 - t * t / 40), second)),
    )
