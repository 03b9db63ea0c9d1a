"""One model's sums over the rows: ℓ, score, information and misfit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbeta._engine.density import Response, RowTerms
from jaxbeta._engine.devices import WIDEST_FOR_PRODUCTS
from jaxbeta._engine.families.special import stored
from jaxbeta._engine.family import Family, Predictors, predictor_pairs

_MOST_STORED_PRODUCTS = 2**22


class Rows(NamedTuple):
    """The covariates, in blocks of rows that fit a core's cache."""

    columns: tuple[Array, ...]  # X and Z, each (blocks, columns, rows)
    offsets: tuple[Array, ...]  # each (blocks, rows)
    products: tuple[Array, ...] | None = None  # as `with_products` gives them

    @property
    def widths(self) -> tuple[int, ...]:
        return tuple(each.shape[-2] for each in self.columns)


class Sample(NamedTuple):
    """What may differ between the lanes of a batch. Each array is (blocks, rows), and padding weighs 0.

    Several responses lie on a first axis, and share the weights.
    """

    response: Response
    weights: Any
    held_out: Any = None  # the weights with which rows that are left out of the fit are scored

    @property
    def axes(self) -> Any:
        """For `vmap`."""
        arrays = (self.response.y, self.weights, self.held_out)
        axes: list[Any] = [None if each is None or each.ndim == 2 else 0 for each in arrays]
        return Sample(*axes)

    def of_responses(self, numbers: Any) -> "Sample":
        if self.response.y.ndim == 2:
            return self
        return self._replace(response=jax.tree.map(lambda each: take(each, numbers), self.response))


def take(array: Array, index: Array) -> Array:
    """Lanes that have run out of work read the last entry."""
    return jnp.take(array, index, axis=0, mode="clip")


def each_lane(function: Callable, sample: Sample, *arguments: Any) -> Any:
    """`function` of each lane's own part of `sample` and of the `arguments`."""
    return jax.vmap(function, (sample.axes, *[0] * len(arguments)))(sample, *arguments)


class Evaluation(NamedTuple):
    llf: Array
    score: Array  # (K,), where K is the number of columns of all submodels
    information: Array | None  # (K²,), in rows
    log_sharpness: Array | None  # the largest over the rows


def cast(data: Any, dtype: str) -> Any:
    return jax.tree.map(lambda array: array.astype(dtype), data)


def predictors(block: Rows, params: Array) -> Predictors:
    parts = jnp.split(params, np.cumsum(block.widths)[:-1])
    return tuple(
        part @ columns + offset
        for part, columns, offset in zip(parts, block.columns, block.offsets, strict=True)
    )


def _column_pairs(widths: tuple[int, ...]) -> tuple[list[Any], np.ndarray]:
    """The distinct pairs of columns in each block of the information, and each entry's place among them."""
    firsts, pairs, count = np.cumsum((0, *widths)), [], 0
    place = np.empty((sum(widths), sum(widths)), np.int32)
    for a, b in predictor_pairs(len(widths)):
        left, right = (
            np.triu_indices(widths[a]) if a == b else np.indices((widths[a], widths[b])).reshape(2, -1)
        )
        i, j = left + firsts[a], right + firsts[b]
        place[i, j] = place[j, i] = count + np.arange(len(i))
        pairs.append((left, right))
        count += len(i)
    return pairs, place.ravel()


def _products(rows: Rows) -> tuple[Array, ...]:
    blocks = zip(predictor_pairs(len(rows.columns)), _column_pairs(rows.widths)[0], strict=True)
    return tuple(rows.columns[a][..., i, :] * rows.columns[b][..., j, :] for (a, b), (i, j) in blocks)


def with_products(rows: Rows, lanes: int) -> Rows:
    """Prepare for `lanes` models at once, whose information is one matrix product with the columns' products.

    Those are stored if they are few. An empty tuple has them made anew for each block, and None
    has each model form its own XᵀWX, which is cheaper when there are few models and many columns.
    """
    width, (blocks, length) = sum(rows.widths), rows.offsets[0].shape
    if lanes == 1 or width > WIDEST_FOR_PRODUCTS:
        return rows
    few = blocks * length * width**2 // 2 <= _MOST_STORED_PRODUCTS
    return rows._replace(products=_products(rows) if few else ())


def _information(block: Rows, curvature: list[Array]) -> Array:
    """Σ curvature · columnᵢ · columnⱼ, for the distinct pairs of columns."""
    if block.products is not None:
        return _weighted_sums(block.products or _products(block), curvature)
    parts = zip(predictor_pairs(len(block.columns)), _column_pairs(block.widths)[0], curvature, strict=True)
    return jnp.concatenate(
        [((block.columns[a] * weights) @ block.columns[b].T)[own] for (a, b), own, weights in parts]
    )


@jax.custom_batching.custom_vmap
def _weighted_sums(products: tuple[Array, ...], curvature: list[Array]) -> Array:
    return jnp.concatenate(list(map(jnp.matmul, products, curvature)))


@_weighted_sums.def_vmap
def _for_all_lanes(lanes: int, _: list, products: tuple[Array, ...], curvature: list[Array]) -> tuple:
    # XLA copies the right factor of each product, so that is to be the smaller one.
    if max(map(len, products)) <= lanes:
        return jax.vmap(_weighted_sums.fun, (None, 0))(products, curvature), True
    return _weighted_sums.fun(products, [each.T for each in curvature]).T, True


def over_blocks(
    function: Callable[[Rows, Sample], tuple[Any, Any]], rows: Rows, sample: Sample
) -> tuple[Any, Any]:
    """`function` gives a pair for one block. Add up the first members, and take the largest second."""

    def at(index: Array | int) -> tuple[Any, Any]:
        return function(*jax.tree.map(lambda blocks: blocks[index], (rows, sample)))

    def accumulate(index: Array, totals: tuple[Any, Any]) -> tuple[Any, Any]:
        sums, peak = at(index)
        return jax.tree.map(jnp.add, totals[0], sums), jax.tree.map(jnp.maximum, totals[1], peak)

    if len(sample.weights) == 1:
        return at(0)
    zeros = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), jax.eval_shape(at, 0))
    return lax.fori_loop(0, len(sample.weights), accumulate, zeros)


def _blend(terms: RowTerms, observed: Array) -> list[Array]:
    """The observed information (at 1), or a safe one that is positive definite (at 0), or a mixture.

    The safe one is Fisher's, raised in the rows where the observed curvature is greater. Plain Fisher
    scoring overshoots on a model that lacks an important term, and most models of a search do.
    """
    pairs = predictor_pairs(len(terms.score))
    return [
        expected + (jnp.maximum(more, observed * more) if a == b else observed * more)
        for (a, b), expected, more in zip(pairs, terms.expected, terms.surplus, strict=True)
    ]


def evaluate(
    family: Family, quick: bool, rows: Rows, sample: Sample, params: Array, observed: Array | None = None
) -> Evaluation:
    """Evaluate at `params` (K,), for all K columns whatever the mask.

    `observed` picks the information, as in `_blend`. Without it none is computed.
    """

    def block_sums(block: Rows, part: Sample) -> tuple[Any, Any]:
        terms, weights = family.terms(predictors(block, params), part.response, quick), part.weights
        if part.held_out is not None:  # a row that is out may overflow
            terms = jax.tree.map(lambda each: jnp.where(weights > 0, each, 0), terms)
        score = [
            columns @ stored(weights * each) for columns, each in zip(block.columns, terms.score, strict=True)
        ]
        entries = None
        if observed is not None:
            entries = _information(block, [stored(weights * each) for each in _blend(terms, observed)])
        peak = None if terms.log_sharpness is None else stored(terms.log_sharpness).max()
        return (stored(terms.llf) @ weights, jnp.concatenate(score), entries), peak

    (llf, score, entries), peak = over_blocks(block_sums, rows, sample)
    information = None if entries is None else entries[_column_pairs(rows.widths)[1]]
    return Evaluation(llf, score, information, peak)


def misfit(family: Family, rows: Rows, sample: Sample, params: Array) -> Array:
    """Σ(y − μ)², and the share U_σ of the variation in σ* that σ leaves unexplained."""

    def block_sums(block: Rows, part: Sample) -> tuple[Any, None]:
        nothing = (part.weights * jnp.nan,) * 3
        error, spread, sigma = family.misfit_terms(predictors(block, params), part.response) or nothing
        return [each @ part.weights for each in (error**2, (spread - sigma) ** 2, spread, spread**2)], None

    (mean_error, dispersion_error, total, squares), _ = over_blocks(block_sums, rows, sample)
    return jnp.stack([mean_error, dispersion_error / (squares - total**2 / sample.weights.sum())])


def held_out_llf(family: Family, rows: Rows, sample: Sample, params: Array) -> Array:
    def block_sum(block: Rows, part: Sample) -> tuple[Array, None]:
        density = family.log_density(predictors(block, params), part.response)
        return jnp.where(part.held_out > 0, density * part.held_out, 0).sum(), None

    return over_blocks(block_sum, rows, sample)[0]
