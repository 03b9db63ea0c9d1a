"""Fits without some of the rows: by one Newton step for each row (Pregibon, 1981), or by exact refits."""

from typing import NamedTuple

import numpy as np

from jaxbeta._engine.families.base import predictor_pairs
from jaxbeta._engine.families.rowwise import rowwise
from jaxbeta._engine.fits import Fits
from jaxbeta._engine.optimize.dispatch import newton
from jaxbeta._engine.optimize.launch import Folding
from jaxbeta._engine.optimize.quadratics import eliminate
from jaxbeta._engine.problem import Problem


class OneStep(NamedTuple):
    """Each is (models, n)."""

    fitted: np.ndarray  # the row's log density
    left_out: np.ndarray  # the same under the fit without it
    leverage: np.ndarray


def one_step(problem: Problem, fits: Fits, left_out: np.ndarray) -> OneStep:
    """`left_out` is the weight that each row loses, for all models or for each.

    With H the covariance of a row's linear predictors, W its observed information and s its score, leaving
    the row out moves those predictors by −(I − HW)⁻¹Hs.
    """
    predictors = problem.predictors(fits.params)
    y = problem.y[fits.responses if len(problem.y) > 1 else 0]
    sides = range(len(problem.sides))
    rows, pairs = rowwise(problem.family, predictors, y), predictor_pairs(len(sides))
    square = np.array([[pairs.index((min(a, b), max(a, b))) for a in sides] for b in sides])
    used = problem.by_side(fits.masks.max(0))
    X = [side.values[:, own] for side, own in zip(problem.sides, used, strict=True)]
    mask = fits.masks[:, fits.masks.any(0)]
    edges = np.cumsum([0, *(each.shape[1] for each in X)])
    with np.errstate(all="ignore"):  # what is not finite counts as a loss without limit
        W = rows.observed * problem.weights
        information = np.block([[(X[a].T * W[square[a, b], :, None]) @ X[b] for b in sides] for a in sides])
        covariance = _inverse(information + np.diag(problem.precisions[fits.masks.any(0)]), mask)
        blocks = (covariance[:, edges[a] : edges[a + 1], edges[b] : edges[b + 1]] for a, b in pairs)
        H = [np.einsum("mnj,nj->mn", X[a] @ each, X[b]) for (a, b), each in zip(pairs, blocks, strict=True)]
        H = (np.array(H) * left_out)[square]
        HW, pull = np.einsum("ij...,jk...->ik...", H, rows.observed[square]), (H * rows.score).sum(1)
        system = np.concatenate([np.eye(len(H))[..., None, None] - HW, pull[:, None]], axis=1)
        shifts, determinant = eliminate(system)
        densities = rowwise(problem.family, predictors - shifts, y).llf
        leverage = np.maximum(np.abs(np.trace(HW)), (H * rows.expected[square]).sum((0, 1)))
    # With a determinant nearer to 0, rounding would hide how far the step goes, which is very far.
    return OneStep(
        rows.llf, np.where(np.abs(determinant) > 1e-6, np.fmax(densities, -np.inf), -np.inf), leverage
    )


def _inverse(information: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """On each mask's columns, scaled to a unit diagonal first. NaN for a matrix that is singular."""
    both, identity = masks[:, None] & masks[..., None], np.eye(masks.shape[1])
    root = np.sqrt(np.abs(information.diagonal(0, 1, 2)))
    scale = root[:, None] * root[..., None]
    scaled = np.where(both, information / scale, identity)
    usable = np.isfinite(np.linalg.slogdet(scaled)[1])[:, None, None]
    return np.where(
        usable, np.where(both, np.linalg.inv(np.where(usable, scaled, identity)) / scale, 0), np.nan
    )


def refit_without(problem: Problem, fits: Fits, folding: Folding) -> tuple[Fits, np.ndarray]:
    """Refit each model without its fold. Also gives the log density of that fold; NaN if the refit failed."""
    order = np.argsort(folding.numbers, kind="stable")
    firsts, lasts = (
        np.searchsorted(folding.numbers[order], folding.folds, side) for side in ("left", "right")
    )
    model = np.arange(len(fits)).repeat(lasts - firsts)
    rows = order[np.arange(len(model)) + (lasts - (lasts - firsts).cumsum())[model]]

    def solved(starts: np.ndarray) -> tuple[Fits, np.ndarray]:
        refits = newton(problem, fits.masks, fits.responses, starts, blend=1, folding=folding)
        parts = zip(problem.by_side(refits.params), problem.sides, problem.offsets, strict=True)
        predictors = [
            np.einsum("ij,ij->i", own[model], side.values[rows]) + at[rows] for own, side, at in parts
        ]
        # A density that cannot be evaluated has underflowed.
        densities = np.fmax(
            rowwise(problem.family, predictors, problem.y[fits.responses[model], rows]).llf, -np.inf
        )
        return refits, np.bincount(
            model, np.where(problem.weights[rows] > 0, densities, 0) * problem.weights[rows], len(fits)
        )

    refits, held_out = solved(fits.params)
    if len(problem.sides) > 2:
        # A refit that is separated may rule a held-out row out. Each further step then lowers its density.
        again, lower = solved(refits.params)
        held_out[lower < held_out - 1e-3] = -np.inf
        refits.cost += again.cost
    return refits, np.where(refits.converged, held_out, np.nan)
