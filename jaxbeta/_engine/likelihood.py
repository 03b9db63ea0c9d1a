"""Sums over the rows for a batch of parameter vectors: ℓ, score, information and misfit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbeta._engine.density import Response, RowTerms
from jaxbeta._engine.links import Links

TermsFunction = Callable[[Links, Array, Array, Response], RowTerms]


class Rows(NamedTuple):
    """The covariates, in blocks of rows that fit a core's cache. Padding rows have weight zero."""

    X: Array  # (blocks, rows, p)
    Z: Array  # (blocks, rows, q)
    mean_offset: Array  # (blocks, rows, 1)
    dispersion_offset: Array
    weights: Array


class Evaluation(NamedTuple):
    llf: Array  # (lanes,)
    score: Array  # (K, lanes), where K = p + q
    information: Array | None  # (K, K, lanes)
    log_sharpness: Array | None  # (lanes,): the largest over the rows


def _product(left: Array, right: Array) -> Array:
    # GPUs would otherwise multiply float32 at a third of its precision.
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def predictors(block: Rows, params: Array) -> tuple[Array, Array]:
    p = block.X.shape[-1]
    return (
        _product(block.X, params[:p]) + block.mean_offset,
        _product(block.Z, params[p:]) + block.dispersion_offset,
    )


def _over_blocks(
    function: Callable[[Rows, Response], tuple[Any, Any]], rows: Rows, response: Response
) -> tuple[Any, Any]:
    """`function` gives a pair for one block. Add up the first members, and take the largest second."""

    def at(index: Array | int) -> tuple[Any, Any]:
        return function(*jax.tree.map(lambda blocks: blocks[index], (rows, response)))

    def accumulate(index: Array, totals: tuple[Any, Any]) -> tuple[Any, Any]:
        sums, peak = at(index)
        return jax.tree.map(jnp.add, totals[0], sums), jax.tree.map(jnp.maximum, totals[1], peak)

    if len(rows.X) == 1:
        return at(0)
    zeros = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), jax.eval_shape(at, 0))
    return lax.fori_loop(0, len(rows.X), accumulate, zeros)


def _column_pairs(p: int, q: int) -> tuple[tuple[tuple[np.ndarray, ...], ...], np.ndarray]:
    """The distinct column pairs of the ηη, ην and νν blocks, and each matrix entry's place among them."""
    pairs = (np.triu_indices(p), tuple(np.indices((p, q)).reshape(2, -1)), np.triu_indices(q))
    first = np.concatenate([pairs[0][0], pairs[1][0], pairs[2][0] + p])
    second = np.concatenate([pairs[0][1], pairs[1][1] + p, pairs[2][1] + p])
    place = np.empty((p + q, p + q), np.int32)
    place[first, second] = place[second, first] = np.arange(len(first))
    return pairs, place


def _weighted_products(left: Array, right: Array, pairs: tuple[np.ndarray, ...], weights: Array) -> Array:
    """Σ weight · leftᵢ · rightⱼ for each pair (i, j) and lane. The lanes share the column products."""
    if weights.shape[-1] == 1:
        return _product(left * weights.T, right.T)[pairs][:, None]
    return _product(left[pairs[0]] * right[pairs[1]], weights)


def _blend(terms: RowTerms, observed: Array) -> tuple[Array, Array, Array]:
    """The observed information (at 1), or a safe one that is positive definite (at 0), or a mixture.

    The safe one is Fisher's, raised in the rows where the observed curvature is greater. Plain Fisher
    scoring overshoots on a model that lacks an important term, and most models of a search do.
    """
    (eta, cross, nu), (more_eta, more_cross, more_nu) = terms.expected, terms.surplus
    return (
        eta + jnp.maximum(more_eta, observed * more_eta),
        cross + observed * more_cross,
        nu + jnp.maximum(more_nu, observed * more_nu),
    )


def _materialised(terms: RowTerms, always: Array) -> RowTerms:
    """With a single lane, XLA would fuse the terms into the products and work them out again for each column.

    It does not fuse across a conditional, whereas it drops an optimisation barrier.
    """
    return lax.cond(always, lambda: terms, lambda: jax.tree.map(jnp.zeros_like, terms))


def evaluate(
    terms_function: TermsFunction,
    links: Links,
    rows: Rows,
    response: Response,
    params: Array,
    observed: Array | None = None,
) -> Evaluation:
    """Evaluate at `params` (K, lanes), for all K columns whatever the masks.

    `observed` (lanes,) picks each lane's information, as in `_blend`. Without it none is computed.
    """
    pairs, place = _column_pairs(rows.X.shape[-1], rows.Z.shape[-1])

    def block_sums(block: Rows, block_response: Response) -> tuple[Any, Any]:
        terms = terms_function(links, *predictors(block, params), block_response)
        if params.shape[-1] == 1:
            terms = _materialised(terms, block.weights[0, 0] >= 0)
        X, Z = block.X.T, block.Z.T
        weighted_X, weighted_Z = X * block.weights.T, Z * block.weights.T
        score = jnp.concatenate([_product(weighted_X, terms.score[0]), _product(weighted_Z, terms.score[1])])
        entries = None
        if observed is not None:
            curvature = _blend(terms, observed)
            sides = zip((weighted_X, weighted_X, weighted_Z), (X, Z, Z), pairs, curvature, strict=True)
            entries = jnp.concatenate([_weighted_products(*side) for side in sides])
        peak = None if terms.log_sharpness is None else terms.log_sharpness.max(0)
        return (_product(block.weights.T, terms.llf)[0], score, entries), peak

    (llf, score, entries), peak = _over_blocks(block_sums, rows, response)
    return Evaluation(llf, score, None if entries is None else entries[place], peak)


def misfit(links: Links, rows: Rows, response: Response, params: Array) -> Array:
    """(2, lanes): Σ(y − μ)², and the share U_σ of the variation in σ* that σ leaves unexplained."""

    def block_sums(block: Rows, block_response: Response) -> tuple[Any, None]:
        eta, nu = predictors(block, params)
        mu, rest = links.mean.pair(eta)
        error = block_response.y - mu
        spread = jnp.abs(error) / jnp.sqrt(mu * rest)
        sigma = 1 / jnp.sqrt(1 + links.dispersion.precision(nu))
        summands = (error**2, (spread - sigma) ** 2, spread, spread**2)
        return [_product(block.weights.T, summand)[0] for summand in summands], None

    (mean_error, dispersion_error, total, squares), _ = _over_blocks(block_sums, rows, response)
    return jnp.stack([mean_error, dispersion_error / (squares - total**2 / rows.weights.sum())])
