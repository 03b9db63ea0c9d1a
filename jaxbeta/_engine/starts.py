"""Starting values. None is random, and none depends on the order or scale of rows or columns."""

import numpy as np

from jaxbeta._engine.columns import Columns, batches, solve_masked
from jaxbeta._engine.problem import Problem

# How far a tilted start raises log φ at its row. Anything from 6 to 12 finds the same maxima.
_TILT = 7.0


def _fit_columns(columns: Columns, moments: np.ndarray, masks: np.ndarray) -> np.ndarray:
    return solve_masked(columns.gram, moments[..., None], masks)[..., 0]


def _null_precision(problem: Problem) -> np.ndarray:
    mean, variance = problem.moments_of_y
    return np.clip(mean * (1 - mean) / np.maximum(variance, 1e-300) - 1, 1e-2, 1e18)


def _constant_precision(problem: Problem, precision: np.ndarray, masks: np.ndarray) -> np.ndarray:
    columns = problem.dispersion
    moments = np.outer(
        problem.links.dispersion.apply(precision), columns.moments(np.ones(len(columns.weights)))
    )
    moments -= columns.moments(problem.dispersion_offset)
    return _fit_columns(columns, moments, problem.by_side(masks)[1])


def _with_ends(problem: Problem, *parts: np.ndarray) -> np.ndarray:
    return np.hstack([*parts, np.tile(problem.start_of_ends, (len(parts[0]), 1))])


def flat_starts(problem: Problem, masks: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """The response's own mean and precision in every row: far from the top, but safe."""
    if not problem.has_beta:
        return _with_ends(problem, np.zeros((len(masks), 0)))
    level = problem.links.mean.apply(problem.moments_of_y[0])
    moments = problem.mean.moments(level[:, None] - problem.mean_offset)[responses]
    beta = _fit_columns(problem.mean, moments, masks[:, : problem.p])
    return _with_ends(problem, beta, _constant_precision(problem, _null_precision(problem)[responses], masks))


def _target(problem: Problem) -> np.ndarray:
    """g(y) less the offset, with y held away from 0 and 1, where a link can be wild."""
    mean = problem.moments_of_y[0][:, None]
    return problem.links.mean.apply(np.clip(problem.y, mean / 50, 1 - (1 - mean) / 50)) - problem.mean_offset


def _variance(problem: Problem, values: np.ndarray) -> np.ndarray:
    return problem.average((values - problem.average(values)[:, None]) ** 2)


def cold_starts(problem: Problem, masks: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """Least squares on the scale of the link, and a constant precision that matches its residuals."""
    if not len(masks):
        return np.zeros(masks.shape)
    if not problem.has_beta:
        return flat_starts(problem, masks, responses)
    target = _target(problem)
    moments = problem.mean.moments(target)[responses]
    beta = _fit_columns(problem.mean, moments, masks[:, : problem.p])
    residual = problem.average(target**2)[responses] - (beta * moments).sum(1)
    total = _variance(problem, target + problem.mean_offset)[responses]
    unexplained = np.clip(residual / np.maximum(total, 1e-300), 1e-9, 1)
    precision = (1 + _null_precision(problem)[responses]) / unexplained - 1
    return _with_ends(problem, beta, _constant_precision(problem, precision, masks))


def starts_from(problem: Problem, masks: np.ndarray, responses: np.ndarray, params: np.ndarray) -> np.ndarray:
    """The nearest that each model can come to the predictors of `params`. Where those are NaN, a cold start.

    Merely zeroing a coefficient would throw the predictors far off when columns are correlated.
    """
    known = np.nan_to_num(params)
    starts = known * masks
    for columns, start, whole, own in zip(
        problem.sides, *map(problem.by_side, (starts, known, masks)), strict=True
    ):
        if len(losing := np.flatnonzero((start != whole).any(1))):
            moments = np.einsum("mi,ij->mj", whole[losing], columns.gram)
            start[losing] = _fit_columns(columns, moments, own[losing])
    if (cold := np.isnan(params).any(1)).any():
        starts[cold] = cold_starts(problem, masks[cold], responses[cold])
    return starts


def precision_shifts(problem: Problem, steps: np.ndarray) -> np.ndarray:
    """Roughly, the most by which each of these changes in the coefficients moves some row's log φ."""
    if not problem.has_beta:
        return np.zeros(len(steps))
    unit = np.ptp(problem.links.dispersion.apply(_null_precision(problem)[0] * np.exp([0, 1])))
    return np.abs(problem.by_side(steps)[1] @ problem.dispersion.outlying_rows.T).max(1) / unit


def _directions(columns: Columns, masks: np.ndarray, count: int) -> np.ndarray:
    """(models, count, n): combinations of each model's columns that point at its outlying rows.

    Each is a column of the hat matrix, scaled to 1 at its own row. The first belongs to the row of
    highest leverage, and each later one to the most outlying row that is unlike those before.
    """
    centred = columns.values - columns.moments(np.ones(len(columns.weights)))
    dual = solve_masked(columns.gram, centred.T[None], masks)
    leverage = np.maximum(np.einsum("ij,mji->mi", centred, dual), 1e-300)
    novelty, models, found = np.ones_like(leverage), np.arange(len(masks)), []
    for _ in range(count):
        row = (np.sqrt(leverage) * novelty).argmax(1)
        hat, own = dual[models, :, row] @ centred.T, leverage[models, row, None]
        novelty = np.minimum(novelty, 1 - hat / np.sqrt(own) / np.sqrt(leverage))
        found.append(hat / own)
    return np.stack(found, axis=1)


def tilted_starts(problem: Problem, masks: np.ndarray, responses: np.ndarray, count: int) -> np.ndarray:
    """(models, count, K) starts, aimed at the other maxima that a dispersion submodel makes possible.

    At such a maximum the precision is very high in one corner of the covariates, and the mean passes
    close to the rows there. So tilt log φ towards a corner, and weight least squares to match.
    """
    n, p = len(problem.weights), problem.p
    target, null_precision = _target(problem), _null_precision(problem)
    starts = []
    for part in batches(len(masks), n * count * problem.width):
        tilt = _directions(problem.dispersion, problem.by_side(masks[part])[1], count)
        tilt = (_TILT * tilt).reshape(-1, n).clip(-20, 20)
        tiled_masks, tiled = masks[part].repeat(count, axis=0), responses[part].repeat(count)
        relative = np.exp(tilt)
        used = np.flatnonzero(tiled_masks[:, :p].any(0))
        X, beta = problem.mean.values[:, used], np.zeros((len(tilt), p))
        weighted = X.T * (relative * problem.mean.weights)[:, None, :]
        moments = weighted @ target[tiled, :, None]
        beta[:, used] = solve_masked(weighted @ X, moments, tiled_masks[:, used])[..., 0]
        residual = problem.average(relative * (target[tiled] - beta[:, used] @ X.T) ** 2)
        level = null_precision * _variance(problem, target + problem.mean_offset)
        precision = np.clip(relative * (level[tiled] / np.maximum(residual, 1e-300))[:, None], 1e-3, 1e12)
        nu = problem.links.dispersion.apply(precision) - problem.dispersion_offset
        gamma = _fit_columns(
            problem.dispersion, problem.dispersion.moments(nu), problem.by_side(tiled_masks)[1]
        )
        starts.append(_with_ends(problem, beta, gamma))
    return np.concatenate(starts).reshape(len(masks), count, -1)
