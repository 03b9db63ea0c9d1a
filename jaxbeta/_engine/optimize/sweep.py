"""Newton steps for masked models by the sweep operator (Beaton, 1964; Goodnight, 1979).

Sweeping a column of the information brings it into the model, and sweeping it again takes it out, each
by one rank-one update. So one factorisation serves a model and its neighbours. It is plain array code
because batched LAPACK calls can deadlock XLA's CPU thread pool.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbeta._engine.devices import CPU_BATCH
from jaxbeta._engine.families.special import stored
from jaxbeta._engine.kernels import batch_last

# A pivot is 1 − R² of a column on the earlier ones. Below these, too few digits are left to trust a step.
_SMALLEST_PIVOT = {"float32": 1e-4, "float64": 1e-14}
_SWEEPS_IN_A_PASS = 8


class Swept(NamedTuple):
    """With H the information scaled to a unit diagonal, `matrix` holds 2I − H⁻¹ on the swept columns.

    The 2I is what a sweep by one outer product leaves behind. Taking it off would cost more than the sweep.
    """

    matrix: Array  # (K, K)
    scale: Array  # (K,)
    mask: Array  # (K,): the columns that are swept
    definite: Array  # the information on those columns is safely positive definite


def _column_numbers(like: Array) -> Array:
    return lax.broadcasted_iota(jnp.int32, like.shape, 0)


def _at(array: Array, place: Array) -> Array:
    return lax.dynamic_index_in_dim(array, place, keepdims=False, allow_negative_indices=False)


def _rank_one(column: Array, pivot: Array, at: Array, sign: Array) -> tuple[Array, Array, Array]:
    """The two vectors whose product sweeps a column in (`sign` 1) or out (−1), and whether that is safe."""
    # Lowering the pivot's own entry by `sign` makes one outer product update its row and column too.
    column -= jnp.where(at, sign, 0)
    safe = (sign <= 0) | (pivot > _SMALLEST_PIVOT[column.dtype.name])
    # Both come from a division, which XLA computes once. Cheaper arithmetic it would repeat for each entry.
    column /= jnp.where((sign == 0) | (column == 0), jnp.inf, jnp.sqrt(jnp.abs(pivot)))
    return column, column * jnp.sign(pivot), safe


@batch_last
def factor(entries: Array, mask: Array) -> Swept:
    """Sweep the columns of `mask`. `entries` (K², in rows) is the information.

    A pivot that is too small turns the whole matrix to NaN.
    """
    return _factor(entries, mask, None)[0]


@batch_last
def log_determinant(entries: Array, mask: Array) -> Array:
    """Of the information on the columns of `mask`: the product of the pivots. NaN where `factor` fails."""
    swept, of_pivots = _factor(entries, mask, jnp.zeros_like(entries[0]))
    return of_pivots - 2 * jnp.where(mask, jnp.log(swept.scale), 0).sum(0)


def _factor(entries: Array, mask: Array, log_pivots: Any) -> tuple[Swept, Any]:
    """It adds the logs of the pivots to `log_pivots`, unless that is None."""
    width, on_gpu = len(mask), mask.ndim > 1 and mask.shape[1] > CPU_BATCH
    diagonal = jnp.abs(entries[:: width + 1])
    scale = jnp.where(diagonal > 0, lax.rsqrt(diagonal), 1)
    passes = -(-width // _SWEEPS_IN_A_PASS)
    size = -(-width // passes)

    def one_pass(number: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        matrix, logs = carry
        vectors, pivots = _sweep_vectors(matrix, mask, [number * size + turn for turn in range(size)], on_gpu)
        logs = None if logs is None else logs + sum(map(jnp.log, pivots))
        return matrix - sum(each[:, None] * each[None] for each in vectors), logs

    scaled = entries.reshape(width, *mask.shape) * scale[:, None] * scale[None]
    matrix, log_pivots = lax.fori_loop(0, passes, one_pass, (scaled, log_pivots), unroll=on_gpu)
    return Swept(matrix, scale, mask, ~jnp.isnan(matrix[0, 0])), log_pivots


def _sweep_vectors(matrix: Array, mask: Array, places: list[Array], on_gpu: bool) -> tuple[list, list]:
    """Sweeping each of these columns in turn takes off the outer product of a vector with itself.

    Each vector needs the earlier ones' entries at `places`. A GPU would take a launch to read them, so there
    they are worked out apart, as the Cholesky factor of those rows and columns.
    """
    vectors, pivots, factors, index = [], [], [], _column_numbers(mask)  # type: ignore[var-annotated]
    for turn, k in enumerate(places):
        given, wanted = _at(matrix, k), _at(mask, k) & (k < len(mask))
        column = given - sum(row[turn] * each for row, each in zip(factors, vectors, strict=True))
        entries = [
            _at(given, place) - sum(row[turn] * row[later] for row in factors)
            if on_gpu
            else _at(column, place)
            for later, place in enumerate(places)
        ]
        pivot = entries[turn]
        root = stored(jnp.where(pivot > _SMALLEST_PIVOT[pivot.dtype.name], lax.rsqrt(pivot), jnp.nan))
        vectors.append(stored(jnp.where(wanted, (column - (index == k)) * root, 0)))
        pivots.append(jnp.where(wanted, pivot, 1))
        apart = [jnp.where(wanted, each * root, 0) for each in entries] if on_gpu else []
        factors.append(apart or [_at(vectors[-1], place) for place in places])
    return vectors, pivots


def unscaled(swept: Swept) -> Array:
    """The swept information itself, unscaled: minus the covariance on the swept columns."""
    units = jnp.where(swept.mask, swept.scale, 1 / swept.scale)
    return (swept.matrix - jnp.diag(2.0 * swept.mask)) * units[:, None] * units


def _times(swept: Swept, vector: Array) -> Array:
    surplus = jnp.where(swept.mask, 2 * vector, 0)
    if vector.ndim == 1:
        return vector @ swept.matrix - surplus
    return stored(sum(row * value for row, value in zip(swept.matrix, vector, strict=True)) - surplus)


@batch_last
def sweep_towards(swept: Swept, mask: Array) -> Swept:
    """Sweep the first column in which `mask` differs from the present model, if there is one."""
    index, dtype = _column_numbers(mask), swept.matrix.dtype
    at = index == jnp.where(mask != swept.mask, index, len(mask)).min(0)
    signs = jnp.where(at, mask.astype(dtype) - swept.mask.astype(dtype), 0)
    column = _times(swept, at.astype(dtype))
    column, ratios, safe = _rank_one(column, jnp.where(at, column, 0).sum(0), at, signs.sum(0))
    matrix = swept.matrix - column[:, None] * ratios[None]
    return Swept(matrix, swept.scale, swept.mask ^ at, swept.definite & safe)


@batch_last
def newton_step(swept: Swept, params: Array, score: Array) -> tuple[Array, Array]:
    """The step to the maximum of the quadratic model, with masked columns sent to zero, and its decrement.

    The decrement is scoreᵀ H⁻¹ score: twice the gain in ℓ that the quadratic model predicts.
    """
    known = jnp.where(swept.mask, score * swept.scale, -params / swept.scale).astype(swept.matrix.dtype)
    step = jnp.where(swept.mask, -_times(swept, known) * swept.scale, -params)
    return step, jnp.where(swept.mask, step * score, 0).sum(0)
