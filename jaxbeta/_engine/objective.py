"""What the solver maximises for one model.

Derivatives are taken for each row, in its linear predictors. The gradient and the curvature of a whole batch
are then a few matrix products with the columns.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbeta._engine.families.base import Family, RowTerms, predictor_pairs
from jaxbeta._engine.families.special import stored
from jaxbeta._engine.kernels import batch_last
from jaxbeta._engine.shapes import NARROW, SHARED_BLOCK


class Data(NamedTuple):
    """A problem on a device. Arrays are (blocks, ..., rows of a block), and padding weighs 0."""

    n_blocks: Any  # that are in use
    nobs: Any
    columns: tuple[Any, ...]  # of each linear predictor
    offsets: tuple[Any, ...]
    weights: Any
    response: Any  # as the family prepares it. Several responses have their blocks one after another
    folds: tuple[Any, Any] | None  # each row's fold, and the weight that it loses when that is left out
    precisions: Any = None  # (K,): of the prior on each coefficient, if there is one


class Model(NamedTuple):
    mask: Any  # (K,), over the columns of all linear predictors
    response: Any  # which one it explains; None if there is only one
    fold: Any  # which one it leaves out; −1 for none
    tightening: Any = None  # for each linear predictor, the factor by which it multiplies the `precisions`


class Evaluation(NamedTuple):
    value: Array  # which is maximised
    llf: Array  # which is reported, and goes into the criteria
    gradient: Array  # (K,), for all columns whatever the mask
    curvature: Array | None  # (K²,): minus the Hessian or a stand-in for it, in rows
    concentration: Array  # the largest of any row, as in `RowTerms`


class Laplace(NamedTuple):
    """What a prior makes of the value at a maximum."""

    penalty: Array  # ℓ less the value
    occam: Array  # the log evidence less the value


class Objective(Protocol):
    """An implementation is a frozen dataclass, since it is part of the key of a compiled kernel."""

    @property
    def monotone(self) -> bool:
        """Whether the value is ℓ, and no model has a lower maximum than one inside it. Bounds need that."""

    @property
    def cost(self) -> float:
        """Of an evaluation, as a multiple of a plain one."""

    def evaluate(self, data: Data, model: Model, params: Array, blend: Array | None) -> Evaluation:
        """The curvature is the observed at a `blend` of 1, positive definite at 0, and left out at None."""

    def residual_sums(self, data: Data, model: Model, params: Array) -> Array:
        """Σ(y − μ)², and the share U_σ of the variation in σ* that σ leaves unexplained; or two NaN."""

    def laplace(self, data: Data, model: Model, params: Array) -> Laplace | None:
        """None without a prior."""


@dataclass(frozen=True)
class RowSum:
    """ℓ of independent rows."""

    family: Family
    monotone, cost = True, 1.0

    def evaluate(self, data: Data, model: Model, params: Array, blend: Array | None) -> Evaluation:
        return batch_last(partial(_evaluate, self.family.derivatives))(data, model, blend, params)

    def expected(self, data: Data, model: Model, params: Array) -> Evaluation:
        """With the expected information as the curvature."""
        evaluate = partial(_evaluate, partial(_expected_terms, self.family))
        return batch_last(evaluate)(data, model, jnp.zeros((), params.dtype), params)

    def residual_sums(self, data: Data, model: Model, params: Array) -> Array:
        return batch_last(partial(_residual_sums, self.family))(data, model, params)

    def laplace(self, data: Data, model: Model, params: Array) -> None:
        return None


class _Block(NamedTuple):
    """Some rows, under one model. With a batch on the last axis, so are all but the columns."""

    columns: list[Array]
    predictors: list[Array]
    response: Any
    weights: Array

    def weighted(self, values: Array) -> Array:
        # A row that is left out may overflow.
        return jnp.where(self.weights > 0, self.weights * values, 0)


def _block(data: Data, model: Model, params: Array, number: Array) -> _Block:
    def shared(blocks: Array) -> Array:
        return lax.dynamic_index_in_dim(blocks, number, keepdims=False, allow_negative_indices=False)

    def by_row(blocks: Array) -> Array:
        return shared(blocks).reshape(-1, *[1] * (params.ndim - 1))

    def of_response(blocks: Array) -> Array:
        return blocks.at[model.response * data.n_blocks + number].get(mode="promise_in_bounds").T

    columns, weights = list(map(shared, data.columns)), by_row(data.weights)
    parts = jnp.split(params, np.cumsum([len(each) for each in columns])[:-1])
    predictors = [
        (part @ own if params.ndim == 1 else stored(own.T) @ part) + by_row(offset)
        for part, own, offset in zip(parts, columns, data.offsets, strict=True)
    ]
    if data.folds is not None:
        weights -= jnp.where(by_row(data.folds[0]) == model.fold, by_row(data.folds[1]), 0)
    response = jax.tree.map(by_row if model.response is None else of_response, data.response)
    return _Block(columns, predictors, response, weights)


def _over_blocks(function: Callable[[_Block], tuple], data: Data, model: Model, params: Array) -> tuple:
    """`function` gives a pair for one block. Add up the first members, and take the largest second.

    Sums over a block's rows are left to the end, since XLA adds whole arrays far more quickly.
    """

    def at(number: Array) -> tuple:
        return function(_block(data, model, params, number))

    def accumulate(number: Array, totals: tuple) -> tuple:
        sums, peak = at(number)
        return jax.tree.map(jnp.add, totals[0], sums), jax.tree.map(jnp.maximum, totals[1], peak)

    if len(data.weights) == 1:
        return at(0 * data.n_blocks)
    at = jax.jit(at)  # so that it is traced once
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(at, data.n_blocks))
    return lax.fori_loop(0 * data.n_blocks, data.n_blocks, accumulate, zeros)


def _column_pairs(widths: list[int]) -> tuple[list[Any], np.ndarray]:
    """The distinct pairs of columns in each block of the curvature, and each entry's place among them."""
    firsts, pairs, count = np.cumsum((0, *widths)), [], 0
    place = np.empty((sum(widths), sum(widths)), np.int32)
    for a, b in predictor_pairs(len(widths)):
        square = np.indices((widths[a], widths[b])).reshape(2, -1)
        left, right = np.triu_indices(widths[a]) if a == b and max(widths) <= NARROW else square
        i, j = left + firsts[a], right + firsts[b]
        place[i, j] = place[j, i] = count + np.arange(len(i))
        pairs.append((left, right))
        count += len(i)
    return pairs, place.ravel()


def _blended(terms: RowTerms, blend: Array) -> list[Array]:
    """At 0 it is Fisher's information, raised in the rows where the observed curvature is greater.

    Plain Fisher scoring overshoots on a model that lacks an important term, and most models of a search do.
    """
    pairs = predictor_pairs(len(terms.score))
    return [
        expected + (jnp.maximum(more, blend * more) if a == b else blend * more)
        for (a, b), expected, more in zip(pairs, terms.expected, terms.excess, strict=True)
    ]


def _expected_terms(family: Family, predictors: list[Array], response: Any) -> RowTerms:
    expected = family.expected_information(predictors, response)
    terms = family.derivatives(predictors, response)
    return terms._replace(expected=expected, excess=tuple(map(jnp.zeros_like, expected)))


def _evaluate(
    derivatives: Callable[..., RowTerms], data: Data, model: Model, blend: Array | None, params: Array
) -> Evaluation:
    widths = [each.shape[1] for each in data.columns]
    pairs, places = _column_pairs(widths)
    # Products of columns repay themselves when a batch shares them, and only narrow models come in such.
    shared = max(widths) <= NARROW and data.weights.shape[1] <= SHARED_BLOCK

    def cross_products(left: Array, right: Array, pair: Any, weights: Array) -> Array:
        if shared:
            return (left[pair[0]] * right[pair[1]]) @ weights
        square = (left * weights) @ right.T
        return square.ravel() if square.size == len(pair[0]) else square[pair]

    def sums(block: _Block) -> tuple:
        terms, columns = derivatives(block.predictors, block.response), block.columns
        gradient = [
            own @ stored(block.weighted(each)) for own, each in zip(columns, terms.score, strict=True)
        ]
        parts = (
            ()
            if blend is None
            else zip(predictor_pairs(len(widths)), pairs, _blended(terms, blend), strict=True)
        )
        entries = [
            cross_products(columns[a], columns[b], own, stored(block.weighted(w))) for (a, b), own, w in parts
        ]
        peak = jnp.zeros_like(terms.llf) if terms.concentration is None else terms.concentration
        return (block.weighted(terms.llf), gradient, entries), jnp.where(block.weights > 0, peak, 0)

    (llf, gradient, entries), peak = _over_blocks(sums, data, model, params)
    curvature = jnp.concatenate(entries)[places] if entries else None
    return Evaluation(llf.sum(0), llf.sum(0), jnp.concatenate(gradient), curvature, peak.max(0))


def _residual_sums(family: Family, data: Data, model: Model, params: Array) -> Array:
    def sums(block: _Block) -> tuple:
        missing = (block.predictors[0] * jnp.nan,) * 3
        error, spread, sigma = family.residuals(block.predictors, block.response) or missing
        squares = (error**2, (spread - sigma) ** 2, spread, spread**2)
        return [block.weights * each for each in squares], None

    by_row, _ = _over_blocks(sums, data, model, params)
    mean_error, dispersion_error, total, squares = (each.sum(0) for each in by_row)
    return jnp.stack([mean_error, dispersion_error / (squares - total**2 / data.nobs)])
