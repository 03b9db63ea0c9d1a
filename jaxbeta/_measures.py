"""From a batch of fits to the few numbers per model that the criteria need."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxbeta._criteria import _R2_FC, R2_D, R2_HS, SHARES, Criterion, Measures, Sizes
from jaxbeta._engine.fits import Fits
from jaxbeta._engine.optimize.solve import fit_models
from jaxbeta._engine.problem import Moments, Problem
from jaxbeta._errors import InputError


def survives_boundaries(criterion: Criterion) -> bool:
    """Whether it keeps its meaning when the response reaches 0 or 1."""
    return not criterion._reads & SHARES


def refuse_at_boundaries(criterion: Criterion) -> None:
    if survives_boundaries(criterion):
        return
    reason = (
        "it needs the link of y, which is infinite at 0 and 1"
        if isinstance(criterion, _R2_FC)
        else "it takes μ and σ for the mean and the dispersion of y, which they are only between 0 and 1"
        if isinstance(criterion, R2_HS | R2_D)
        else f"it reads {' and '.join(sorted(criterion._reads & SHARES))}, and those shares need 0 < y < 1"
    )
    raise InputError(
        f"{criterion.name} has no meaning for an inflated or an ordered model: {reason}. Use AIC, SIC, HQ, "
        "their corrected forms, R2_LR or R2_LRw1–5, or a scheme other than PS2 and PS6."
    )


def sizes_of(problem: Problem) -> Sizes:
    return Sizes(problem.nobs, problem.p, problem.width - problem.p, int((~problem.null_mask).sum()))


def null_llf(problem: Problem) -> np.ndarray:
    """For each response, ℓ of the model with the intercepts only."""
    if problem.parts:  # a search by parts then needs no kernel for the whole
        return np.sum([null_llf(part) for part in problem.parts], axis=0)
    responses = np.arange(len(problem.y))
    fits = fit_models(problem, np.tile(problem.null_mask, (len(responses), 1)), responses)
    return np.where(fits.converged, fits.llf, np.nan)


def unexplained(moments: Moments, beta: Any, residual_sums: Any, responses: Any) -> tuple[Any, Any, Any]:
    """U_FC, U_μ and U_σ, in NumPy or in JAX. The first is 1 − corr(g(y), η)², which needs no rows."""
    # With the models on the last axis einsum is quick. BLAS would start threads beside those that run chunks.
    xp, beta = beta.__array_namespace__(), beta.T.copy()
    covariance = (beta * moments.columns_target[:, responses]).sum(0) + moments.offset_target[responses]
    by_column = xp.einsum("ij,jm->im", moments.columns, beta) + 2 * moments.columns_offset[:, None]
    variance, total = (beta * by_column).sum(0) + moments.offset, moments.target[responses]
    varies = ~(variance <= 1e-24 * total)
    u_link = 1 - xp.where(varies, covariance**2 / xp.where(varies, variance * total, 1), 0)
    return u_link, residual_sums[:, 0] / moments.squares_of_y[responses], residual_sums[:, 1]


def measure(problem: Problem, fits: Fits, llnull: np.ndarray, criteria: Sequence[Criterion] = ()) -> Measures:
    """`llnull` has one entry for each response. A fit that did not converge measures NaN.

    Given the `criteria` that it is for, it leaves out what those do not need.
    """
    usable, moments = np.where(fits.converged, 1.0, np.nan), problem.moments
    shares = (usable * np.nan,) * 3
    if moments is not None and not (criteria and all(map(survives_boundaries, criteria))):
        beta = fits.params[:, : problem.p] * usable[:, None]
        shares = unexplained(moments, beta, fits.residual_sums * usable[:, None], fits.responses)
    r, s = (np.einsum("mi->m", side, dtype=int) for side in np.split(fits.masks, [problem.p], axis=1))
    measures = Measures(fits.llf * usable, r, s, *shares, llnull[fits.responses], problem.nobs)
    return measures if problem.prior is None else measures._replace(log_evidence=fits.log_evidence)
