"""The reducer: from a batch's losses to its best models and the summed weights of the rest.

It is written once, for NumPy on the host and for JAX on a device.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax


def best_models(losses: Any, sizes: Any, n_sizes: int, top: Any, error: Any) -> Any:
    """Which models are among the `top` under some criterion, or the best of their size.

    `losses` is (criteria, models), and infinite for an inadmissible model. Each ℓ may still be off by
    `error`, so the models close behind stay too.
    """
    xp, margin = losses.__array_namespace__(), 1e-3 + 4 * error
    last = _kth_smallest(losses, top) + margin
    if xp is np:  # the host keeps what it is given, and a great many may be all but tied
        last = np.minimum(last, _kth_smallest(losses, top + 256))
    of_size = _least_of_each(losses.T, sizes, n_sizes)[sizes].T + margin / 50
    return ((losses <= xp.maximum(last, of_size)) & (losses < np.inf)).any(0)


def log_weights(losses: Any, masks: Any) -> Any:
    """(criteria, K): log Σ exp(−loss/2) over the models that have each column."""
    xp = losses.__array_namespace__()
    exponents = xp.fmax(-losses / 2, -1e300)
    peak = exponents.max(1, keepdims=True, initial=-1e300)
    if xp is np:  # models further below the peak add less than the last digit of the total
        felt = (exponents > peak - 45).any(0)
        exponents, masks = exponents[:, felt], masks[felt]
    shares = xp.where(exponents > -1e300, xp.exp(xp.maximum(exponents - peak, -700)), 0)
    with np.errstate(divide="ignore"):
        return xp.log(xp.einsum("cm,km->ck", shares, masks.T.astype(float))) + peak


def _kth_smallest(losses: Any, k: Any) -> Any:
    """(criteria, 1). On a device it may be a little too high."""
    if isinstance(losses, np.ndarray):
        return np.partition(losses, k - 1)[:, k - 1, None] if k <= losses.shape[1] else np.inf
    # Bisection on the leading bits of the distance from the best needs no sort, and takes k as data.
    best = losses.min(1, keepdims=True)
    bits = lax.bitcast_convert_type(jnp.fmin(losses - best, jnp.inf).astype(jnp.float32), jnp.int32) >> 19

    def halve(step: Any, limit: Any) -> Any:
        lower = limit - (2048 >> step)
        enough = (bits < lower).astype(jnp.float32) @ jnp.isfinite(bits[0]).astype(jnp.float32) >= k
        return jnp.where(enough[:, None], lower, limit)

    limit = lax.fori_loop(jnp.int32(0), jnp.int32(12), halve, jnp.full(best.shape, 4096, jnp.int32))
    return best + lax.bitcast_convert_type(jnp.minimum(limit, 4080) << 19, jnp.float32)


def _least_of_each(values: Any, groups: Any, count: int) -> Any:
    least = values.__array_namespace__().full((count, values.shape[1]), np.inf)
    if not isinstance(values, np.ndarray):
        return least.at[groups].min(values)
    for own, column in zip(least.T, values.T, strict=True):
        np.minimum.at(own, groups, column)
    return least
