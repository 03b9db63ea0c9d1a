"""All that is kept of a weighted sample of models, and all that is stored of it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jaxbeta._engine.columns import batches, distinct_rows
from jaxbeta._engine.families.base import predictor_pairs
from jaxbeta._engine.families.rowwise import rowwise
from jaxbeta._model.mixture import Normal, draw_coefficients
from jaxbeta._search.sampling.target import Models, Sample, Target

_MODELS_KEPT = 100


@dataclass(frozen=True, eq=False)
class Summarised:
    """Coefficients are on the user's scale, over the columns of all candidates."""

    mean: np.ndarray  # (K,)
    draws: np.ndarray  # (draws, K)
    inclusion: np.ndarray  # (K,)
    errors: np.ndarray  # (K,): the Monte Carlo error of `inclusion`
    masks: np.ndarray  # (models, K): the most probable, in order
    probabilities: np.ndarray  # of those
    scales: np.ndarray  # (places in the grid, 3): a submodel's number, a scale, and its probability
    n_models: str  # as text, since it can have hundreds of digits
    counted: bool  # or else `n_models` is an upper bound
    n_fitted: int
    n_failed: int
    n_chains: int  # 0 if the models were enumerated
    finished: bool


def summarise_sample(target: Target, sample: Sample, rng: np.random.Generator) -> Summarised:
    problem, space, models, weights = target.problem, target.space, sample.models, sample.weights
    masks, inverse = distinct_rows(models.masks)
    probabilities = np.bincount(inverse, weights)
    best = np.argsort(-probabilities, kind="stable")[:_MODELS_KEPT]
    scales = [
        (side, *pair)
        for side, own in enumerate(target.grid)
        for pair in zip(own, np.bincount(models.levels[:, side], weights, len(own)), strict=True)
        if space.largest[space.side == side].any()
    ]
    # The visits to one model at the same scales share a normal distribution.
    places = np.ravel_multi_index((inverse, *models.levels.T), (len(masks), *target.grid_shape))
    _, firsts, inverse = np.unique(places, return_index=True, return_inverse=True)

    draws = draw_coefficients(
        np.bincount(inverse, weights), lambda some: _normals(target, models[firsts[some]]), rng
    )

    return Summarised(
        mean=problem.to_user_scale(weights @ (models.params * models.masks)),
        draws=problem.to_user_scale(draws),
        inclusion=sample.inclusion,
        errors=sample.errors,
        masks=masks[best],
        probabilities=probabilities[best],
        scales=np.reshape(scales, (-1, 3)),
        n_models=str(space.size),
        counted=space.is_counted,
        n_fitted=sample.n_fitted,
        n_failed=sample.n_failed,
        n_chains=sample.n_chains,
        finished=sample.finished,
    )


def _normals(target: Target, models: Models) -> Iterator[Normal]:
    """About each model's mode, with the covariance (K + T)⁻¹ on its own columns."""
    problem = target.problem
    places = problem.by_side(np.arange(problem.width))
    for part in batches(len(models), max(problem.n_rows, problem.width) * problem.width):
        some = models[part]
        expected = rowwise(problem.family, problem.predictors(some.params), problem.y[0]).expected
        information = np.empty((len(some), problem.width, problem.width))
        for (a, b), by_row in zip(predictor_pairs(len(places)), expected * problem.weights, strict=True):
            block = (problem.sides[a].values.T * by_row[:, None]) @ problem.sides[b].values
            information[:, places[a][:, None], places[b]] = information[:, places[b], places[a][:, None]] = (
                block
            )
        information += target.precisions(some.levels)[:, None] * np.eye(problem.width)
        for mask, mode, own in zip(some.masks, some.params, information, strict=True):
            root = np.zeros((len(mask), mask.sum()))
            root[mask] = np.linalg.inv(np.linalg.cholesky(own[mask][:, mask])).T
            yield Normal(mode * mask, root)
