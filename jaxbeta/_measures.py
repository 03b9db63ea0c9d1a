"""From a batch of fits to the few numbers per model that the criteria need."""

import numpy as np

from jaxbeta._criteria import Measures
from jaxbeta._engine.family import Beta
from jaxbeta._engine.fits import Fits
from jaxbeta._engine.problem import Problem
from jaxbeta._engine.solver import fit_models


def null_llf(problem: Problem) -> np.ndarray:
    """For each response, ℓ of the model with the intercepts only."""
    responses = np.arange(len(problem.y))
    fits = fit_models(problem, np.tile(problem.null_mask, (len(responses), 1)), responses)
    return np.where(fits.converged, fits.llf, np.nan)


def measure(problem: Problem, fits: Fits, llnull: np.ndarray) -> Measures:
    """`llnull` has one entry for each response. A fit that did not converge measures NaN."""
    usable = np.where(fits.converged, 1.0, np.nan)
    u_link = u_mean = usable * np.nan  # where y reaches 0 or 1, they have no meaning
    if isinstance(problem.family, Beta):
        u_link = _unexplained_on_link_scale(problem, fits) * usable
        u_mean = fits.misfit[:, 0] / (problem.nobs * problem.moments_of_y[1])[fits.responses] * usable
    return Measures(
        llf=fits.llf * usable,
        r=np.einsum("mi->m", fits.masks[:, : problem.p], dtype=int),
        s=np.einsum("mi->m", fits.masks[:, problem.p :], dtype=int),
        u_link=u_link,
        u_mean=u_mean,
        u_dispersion=fits.misfit[:, 1] * usable,
        llnull=llnull[fits.responses],
        nobs=problem.nobs,
    )


def _unexplained_on_link_scale(problem: Problem, fits: Fits) -> np.ndarray:
    """1 − corr(g(y), η)², from the columns' mean products and not from the rows."""
    columns = problem.mean
    target = problem.linked_y - problem.average(problem.linked_y)[:, None]
    offset = problem.mean_offset - problem.average(problem.mean_offset)
    # With the models on the last axis einsum is quick. BLAS would start threads beside those that run chunks.
    slopes = fits.params[:, : problem.p].T.copy()
    slopes[:, ~fits.converged] = slopes[columns.intercept] = 0
    covariance = np.einsum("im,im->m", slopes, columns.moments(target).T.take(fits.responses, axis=1))
    covariance += problem.average(target * offset)[fits.responses]
    variance = np.einsum("im,im->m", slopes, np.einsum("ij,jm->im", columns.gram, slopes))
    variance += 2 * np.einsum("i,im->m", columns.moments(offset), slopes) + problem.average(offset**2)
    total = problem.average(target**2)[fits.responses]
    varies = variance > 1e-24 * total
    return 1 - np.where(varies, covariance**2 / np.where(varies, variance * total, 1), 0)
