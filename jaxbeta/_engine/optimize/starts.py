"""Starting values. None is random, and none depends on the order or scale of rows or columns."""

import numpy as np

from jaxbeta._engine.columns import Columns, batches, solve_masked
from jaxbeta._engine.problem import Problem

# How far a perturbed start raises log φ at its row. Anything from 6 to 12 finds the same maxima.
_PERTURBATION = 7.0


def _fit_columns(columns: Columns, moments: np.ndarray, masks: np.ndarray) -> np.ndarray:
    return solve_masked(columns.gram, moments[..., None], masks)[..., 0]


def _constants(problem: Problem, masks: np.ndarray, levels: np.ndarray, first: int = 0) -> list[np.ndarray]:
    """From the `first` predictor on, the coefficients that bring each nearest to its level in `levels`."""
    sides = [*zip(problem.sides, problem.offsets, problem.by_side(masks), levels.T, strict=True)][first:]
    return [
        _fit_columns(side, np.outer(level, side.moments(np.ones(len(offset)))) - side.moments(offset), own)
        for side, offset, own, level in sides
    ]


def flat_starts(problem: Problem, masks: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """The family's initial values in every row: far from the maximum, but safe."""
    return np.hstack(_constants(problem, masks, problem.initial[responses]))


def _target(problem: Problem) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """g(y) less the offset, the variance of g(y), and the precision that the moments of y imply.

    y is held away from 0 and 1, where a link can be wild.
    """

    def variance(values: np.ndarray) -> np.ndarray:
        return np.maximum(problem.average((values - problem.average(values)[:, None]) ** 2), 1e-300)

    y = problem.working_y
    mean = problem.average(y)
    linked = problem.links.mean.apply(np.clip(y, mean[:, None] / 50, 1 - (1 - mean[:, None]) / 50))
    return (
        linked - problem.offsets[0],
        variance(linked),
        np.clip(mean * (1 - mean) / variance(y) - 1, 1e-2, 1e18),
    )


def cold_starts(problem: Problem, masks: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """Least squares on the scale of the link, and a constant precision that matches its residuals."""
    if problem.family.concave or not len(masks):
        return flat_starts(problem, masks, responses)
    (target, total, precision), levels = _target(problem), problem.initial[responses]
    moments = problem.mean.moments(target)[responses]
    # Under a prior it is ridge regression, with all of the variance taken as noise so that it errs low.
    ridge = np.diag(problem.precisions[: problem.p] * total.mean() / problem.nobs)
    beta = solve_masked(problem.mean.gram + ridge, moments[..., None], masks[:, : problem.p])[..., 0]
    residual = problem.average(target**2)[responses] - (beta * moments).sum(1)
    unexplained = np.clip(residual / total[responses], 1e-9, 1)
    levels[:, 1] = problem.links.dispersion.apply((1 + precision[responses]) / unexplained - 1)
    return np.hstack([beta, *_constants(problem, masks, levels, 1)])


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
    if problem.family.concave:
        return np.zeros(len(steps))
    unit = np.ptp(problem.links.dispersion.apply(_target(problem)[2][0] * np.exp([0, 1])))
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


def perturbed_starts(problem: Problem, masks: np.ndarray, responses: np.ndarray, count: int) -> np.ndarray:
    """`count` starts for each model, aimed at the other maxima that a dispersion submodel makes possible.

    At such a maximum the precision is very high in one corner of the covariates, and the mean passes
    close to the rows there. So raise log φ towards a corner, and weight least squares to match.
    """
    n, p, (target, total, null_precision), starts = problem.n_rows, problem.p, _target(problem), []
    for part in batches(len(masks), n * count * problem.width):
        raised = _PERTURBATION * _directions(problem.dispersion, problem.by_side(masks[part])[1], count)
        relative = np.exp(raised.reshape(-1, n).clip(-20, 20))
        own, tiled = masks[part].repeat(count, axis=0), responses[part].repeat(count)
        used = np.flatnonzero(own[:, :p].any(0))
        X, beta = problem.mean.values[:, used], np.zeros((len(own), p))
        weighted = X.T * (relative * problem.mean.weights)[:, None, :]
        beta[:, used] = solve_masked(weighted @ X, weighted @ target[tiled, :, None], own[:, used])[..., 0]
        residual = problem.average(relative * (target[tiled] - beta[:, used] @ X.T) ** 2)
        level = (null_precision * total)[tiled] / np.maximum(residual, 1e-300)
        nu = (
            problem.links.dispersion.apply(np.clip(relative * level[:, None], 1e-3, 1e12))
            - problem.offsets[1]
        )
        gamma = _fit_columns(problem.dispersion, problem.dispersion.moments(nu), problem.by_side(own)[1])
        starts.append(np.hstack([beta, gamma, *_constants(problem, own, problem.initial[tiled], 2)]))
    return np.concatenate(starts)
