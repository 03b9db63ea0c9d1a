"""The one way to fit a batch of models: screen, fit, and rescue what is left."""

import numpy as np

from jaxbeta._engine.fits import Fits
from jaxbeta._engine.passes import careful_pass, fast_pass, lbfgs_pass
from jaxbeta._engine.problem import Problem
from jaxbeta._engine.starts import cold_starts, flat_starts, starts_from, tilted_starts
from jaxbeta._engine.status import Status

_RESCUE_STARTS = 4


def _screen(problem: Problem, masks: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """Each model's status as far as it is known without fitting: "not converged" means "go ahead"."""
    p, status = problem.p, np.full(len(masks), Status.NOT_CONVERGED, np.int8)
    status[problem.ridges.unbounded(masks, responses, problem.linked_y - problem.mean_offset)] = (
        Status.UNBOUNDED
    )
    deficient = problem.mean.rank_deficient(masks[:, :p]) | problem.dispersion.rank_deficient(masks[:, p:])
    status[deficient] = Status.RANK_DEFICIENT
    if problem.width >= problem.nobs:
        status[masks.sum(1) >= problem.nobs] = Status.TOO_LARGE
    return status


def has_no_maximum(problem: Problem, masks: np.ndarray) -> np.ndarray:
    """True for the models that would be turned away unfitted. So would any that contains one."""
    return _screen(problem, masks, np.zeros(len(masks), int)) != Status.NOT_CONVERGED


def fit_models(
    problem: Problem,
    masks: np.ndarray,
    responses: np.ndarray | None = None,
    *,
    starts: np.ndarray | None = None,
    walk: bool = False,
) -> Fits:
    """Fit each mask to a maximum, or say why not. `walk` puts the fast pass first.

    `starts` are maxima of similar models, or NaN where there is none.
    """
    responses = np.zeros(len(masks), int) if responses is None else responses
    # 1. Turn away what cannot have a maximum.
    screened = _screen(problem, masks, responses)
    viable = screened == Status.NOT_CONVERGED
    close = starts is not None and not np.isnan(starts).any()
    if starts is not None:
        starts = starts_from(problem, masks, responses, starts)
    # 2. The fast pass. It idles on the last viable mask where one was turned away.
    if walk and viable.any():
        stand_in = np.maximum.accumulate(np.where(viable, np.arange(len(masks)), viable.argmax()))
        fits = fast_pass(
            problem, masks.take(stand_in, 0), responses, None if starts is None else starts[stand_in]
        )
        fits.masks, starts = masks, fits.params
    else:
        fits = Fits.pending(masks, responses)
    fits.status[~viable], fits.params[~viable] = screened[~viable], 0
    fits.llf[~viable], fits.misfit[~viable] = np.nan, np.nan
    # 3. The careful pass, for the rest.
    if len(left := np.flatnonzero(viable & ~fits.converged)):
        first = cold_starts(problem, masks[left], responses[left]) if starts is None else starts[left]
        fits[left] = careful_pass(problem, masks[left], responses[left], first, close=close and not walk)
    # 4. Fresh starts, and then L-BFGS.
    if len(left := np.flatnonzero(viable & ~fits.converged)):
        restart(problem, fits, left, _RESCUE_STARTS)
    if len(left := np.flatnonzero(viable & (fits.status == Status.NOT_CONVERGED))):
        fits.absorb(left, lbfgs_pass(problem, fits[left], flat_starts(problem, masks[left], responses[left])))
    return fits


def climb_from(problem: Problem, fits: Fits, index: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Climb once more for each entry of `index`, keeping what is better. Returns the models that rose."""
    return fits.absorb(index, careful_pass(problem, fits.masks[index], fits.responses[index], starts))


def restart(problem: Problem, fits: Fits, index: np.ndarray, tilts: int) -> np.ndarray:
    """Look for a higher maximum of these models, from `tilts` tilted starts and the two plain ones."""
    index = index[fits.climbed[index]]
    if not len(index):
        return index
    masks, responses = fits.masks[index], fits.responses[index]
    models, starts = [index, index], [make(problem, masks, responses) for make in (cold_starts, flat_starts)]
    if (varying := masks[:, problem.p :].sum(1) > 1).any():
        models.append(index[varying].repeat(tilts))
        starts.append(
            tilted_starts(problem, masks[varying], responses[varying], tilts).reshape(-1, problem.width)
        )
    return climb_from(problem, fits, np.concatenate(models), np.concatenate(starts))


def polish(problem: Problem, fits: Fits) -> None:
    """Bring converged fits from the fast pass's tolerance to full precision."""
    again = careful_pass(problem, fits.masks, fits.responses, fits.params, close=True)
    again.escaped, again.rugged = fits.escaped, fits.rugged
    fits[again.converged] = again[again.converged]
