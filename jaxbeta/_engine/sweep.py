"""Newton steps for masked models by the sweep operator.

Sweeping a column of the information brings it into the model, and sweeping it again takes it out, each
by one rank-one update. So one factorisation serves a model and its neighbour. It is plain array code
because batched LAPACK calls can deadlock XLA's CPU thread pool.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

# A pivot is 1 − R² of a column on the earlier ones. Below these, too few digits are left to trust a step.
_SMALLEST_PIVOT = {"float32": 1e-4, "float64": 1e-14}


class Swept(NamedTuple):
    """With H the information scaled to a unit diagonal, `matrix` holds −H⁻¹ on the swept columns."""

    matrix: Array  # (K, K, lanes)
    scale: Array  # (K, lanes)
    mask: Array  # (K, lanes): the columns that are swept
    definite: Array  # (lanes,): the information on those columns is safely positive definite


def factor(information: Array, mask: Array) -> Swept:
    size = jnp.abs(jnp.diagonal(information).T)
    scale = jnp.where(size > 0, 1 / jnp.sqrt(size), 1)
    scaled = information * scale[:, None] * scale[None]
    return move_to(Swept(scaled, scale, jnp.zeros_like(mask), jnp.ones(mask.shape[1], bool)), mask)


def move_to(swept: Swept, mask: Array) -> Swept:
    """Sweep the columns in which `mask` differs from the present model."""
    dtype, index = swept.matrix.dtype, jnp.arange(len(mask))
    direction = mask.astype(dtype) - swept.mask.astype(dtype)
    wanted = (direction != 0).any(1)
    # The place of each wanted column in the order of work; columns that no lane changes are skipped.
    turn = jnp.where(wanted, (wanted[None] & (index[None] < index[:, None])).sum(1), -1)
    order = ((turn[None] == index[:, None]) * index).sum(1)

    def prepare(step: Array, matrix: Array) -> tuple[Array, Array, Array]:
        k = order[step]
        sign, column = direction[k], matrix[k]
        pivot = column[k]
        # Lowering the pivot's own entry by `sign` makes one outer product update row and column k too.
        column -= jnp.where(index[:, None] == k, sign, 0)
        safe = (sign <= 0) | (pivot > _SMALLEST_PIVOT[dtype.name])
        return column, column * jnp.where(sign == 0, 0, 1 / pivot), safe

    def sweep_one(step: Array, state: tuple) -> tuple:
        # Each turn prepares the next one's vectors. Were they made in the same turn, XLA would fuse them
        # into the update, which then is not vectorised.
        matrix, definite, (column, ratios, safe) = state
        matrix -= column[:, None] * ratios[None]
        return matrix, definite & safe, prepare(step + 1, matrix)

    state = (swept.matrix, swept.definite, prepare(jnp.array(0), swept.matrix))
    matrix, definite, _ = lax.fori_loop(0, wanted.sum(), sweep_one, state)
    on_diagonal = (index[:, None] == index)[:, :, None]
    return Swept(matrix - jnp.where(on_diagonal, 2 * direction, 0), swept.scale, mask, definite)


def newton_step(swept: Swept, params: Array, score: Array) -> tuple[Array, Array]:
    """The step to the top of the quadratic model, with masked columns sent to zero, and its decrement.

    The decrement is scoreᵀ H⁻¹ score: twice the gain in ℓ that the step promises.
    """
    known = jnp.where(swept.mask, score * swept.scale, -params / swept.scale).astype(swept.matrix.dtype)
    solved = -sum(row * value for row, value in zip(swept.matrix, known, strict=True)) * swept.scale
    step = jnp.where(swept.mask, solved, -params)
    return step, jnp.where(swept.mask, step * score, 0).sum(0)
