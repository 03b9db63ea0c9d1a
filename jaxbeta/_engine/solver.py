"""The one way to fit a batch of models: screen, fit, and rescue what is left."""

import numpy as np

from jaxbeta._engine.fast_pass import fast_pass
from jaxbeta._engine.fits import Fits
from jaxbeta._engine.passes import climb_pass, lbfgs_pass
from jaxbeta._engine.problem import Problem
from jaxbeta._engine.starts import cold_starts, flat_starts, starts_from, tilted_starts
from jaxbeta._engine.status import Status

_RESCUE_STARTS = 4
_SAME_ESTIMATE = 0.05  # of a standardised column, between a rough climb's end and a known maximum


def _screen(problem: Problem, masks: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """Each model's status as far as it is known without fitting: "not converged" means "go ahead"."""
    status = np.full(len(masks), Status.NOT_CONVERGED, np.int8)
    of_beta = masks[:, : sum(problem.widths[:2]) * problem.has_beta]
    if problem.has_beta:
        mean, dispersion = problem.by_side(masks)[:2]
        status[problem.screen.unbounded(mean, dispersion, responses)] = Status.UNBOUNDED
    for side, own in zip(problem.sides, problem.by_side(masks), strict=True):
        status[side.rank_deficient(own)] = Status.RANK_DEFICIENT
    if problem.width >= problem.most_columns:
        status[(masks.sum(1) >= problem.nobs) | (of_beta.sum(1) >= problem.most_columns)] = Status.TOO_LARGE
    return status


def has_no_maximum(problem: Problem, masks: np.ndarray, responses: np.ndarray | None = None) -> np.ndarray:
    """True for the models that would be turned away unfitted. So would any that contains one."""
    responses = np.zeros(len(masks), int) if responses is None else responses
    return _screen(problem, masks, responses) != Status.NOT_CONVERGED


def fit_models(
    problem: Problem,
    masks: np.ndarray,
    responses: np.ndarray | None = None,
    *,
    starts: np.ndarray | None = None,
    walk: bool = False,
    floor: np.ndarray | None = None,
    rough: bool = False,
    rescued: bool = True,
) -> Fits:
    """Fit each mask to a maximum, or say why not.

    starts: near the maxima, or NaN where none is known.
    walk: put the fast pass first. The masks must then be neighbours.
    floor: for each size, the ℓ below which the fast pass need not certify a fit.
    rough: settle for an ℓ that is good to `ROUGH_ERROR`.
    rescued: give a model that does not converge every other chance.
    """
    responses = np.zeros(len(masks), int) if responses is None else responses
    # 1. Turn away what cannot have a maximum.
    screened = _screen(problem, masks, responses)
    viable, fits = screened == Status.NOT_CONVERGED, Fits.pending(masks, responses)
    close = starts is not None and not np.isnan(starts).all()
    # 2. The fast pass. It idles on the last viable mask where one was turned away.
    if walk and viable.any():
        stand_in = np.maximum.accumulate(np.where(viable, np.arange(len(masks)), viable.argmax()))
        fits = fast_pass(problem, masks.take(stand_in, 0), responses, floor, rough)
        fits.masks = masks
    else:
        fits.params[:] = np.nan if starts is None else starts
    fits[~viable] = Fits.pending(masks[~viable], responses[~viable])
    fits.status[~viable] = screened[~viable]
    # 3. Climbs, for the rest.
    finish(problem, fits, np.flatnonzero(viable), close, rough, rescued)
    return fits


def finish(
    problem: Problem,
    fits: Fits,
    index: np.ndarray,
    close: bool = False,
    rough: bool = False,
    rescued: bool = True,
) -> None:
    """Climb these models, unless they have converged: from their `params`, or cold where those are NaN."""
    left = index[~fits.converged[index]]
    if len(left):
        fits.params[left] = starts_from(problem, fits.masks[left], fits.responses[left], fits.params[left])
    for dtype in dict.fromkeys((problem.rough_dtype if rough else "float64", "float64")):
        if len(left := left[~fits.converged[left]]):
            own = fits[left]
            ends = climb_pass(
                problem, own.masks, own.responses, own.params, close=close, rough=rough, dtype=dtype
            )
            fits.overwrite(left, ends)
            fits.work[left] += ends.work
    if rescued:
        rescue(problem, fits, index)


def rescue(problem: Problem, fits: Fits, index: np.ndarray) -> None:
    """Fresh starts for those of these models that have not converged, and then L-BFGS."""
    restart(problem, fits, index[~fits.converged[index]], _RESCUE_STARTS)
    if len(left := index[fits.climbed[index] & (fits.status[index] == Status.NOT_CONVERGED)]):
        starts = flat_starts(problem, fits.masks[left], fits.responses[left])
        fits.absorb(left, lbfgs_pass(problem, fits[left], starts))


def climb_from(
    problem: Problem, fits: Fits, index: np.ndarray, starts: np.ndarray, *, rough: bool = False
) -> np.ndarray:
    """Climb once more for each entry of `index`, keeping what is better. Returns the models that rose.

    With `rough`, only the climbs that may be heading for a higher maximum are finished with care.
    """
    attempts = climb_pass(problem, fits.masks[index], fits.responses[index], starts, rough=rough)
    if rough:
        apart = attempts.error + fits.error[index]
        same = np.abs(attempts.params - fits.params[index]).max(1, initial=0) < _SAME_ESTIMATE
        settled = (
            attempts.converged & fits.converged[index] & (same | (attempts.llf < fits.llf[index] - apart))
        )
        attempts.llf[settled & same] = fits.llf[index[settled & same]]
        left = np.flatnonzero(~settled & (attempts.converged | (problem.rough_dtype == "float32")))
        ends = climb_pass(problem, attempts.masks[left], attempts.responses[left], attempts.params[left])
        attempts.overwrite(left, ends)
        attempts.work[left] += ends.work
    return fits.absorb(index, attempts)


def restart(
    problem: Problem, fits: Fits, index: np.ndarray, tilts: int, *, rough: bool = False
) -> np.ndarray:
    """Look for a higher maximum of these models, from `tilts` tilted starts and the two plain ones."""
    index = index[fits.climbed[index] & (fits.tilts[index] < tilts)]
    if not len(index):
        return index
    fits.tilts[index] = tilts
    masks, responses = fits.masks[index], fits.responses[index]
    models, starts = [index, index], [make(problem, masks, responses) for make in (cold_starts, flat_starts)]
    if (varying := problem.dispersion_columns(masks) > 1).any():
        models.append(index[varying].repeat(tilts))
        starts.append(
            tilted_starts(problem, masks[varying], responses[varying], tilts).reshape(-1, problem.width)
        )
    # A model's starts stay together, so that a batch has few columns to gather.
    order = np.argsort(np.concatenate(models), kind="stable")
    return climb_from(
        problem, fits, np.concatenate(models)[order], np.concatenate(starts)[order], rough=rough
    )


def polish(problem: Problem, fits: Fits, index: np.ndarray) -> None:
    """Bring these fits to full precision."""
    index = index[fits.converged[index] & (fits.error[index] > 0)]
    again = climb_pass(problem, fits.masks[index], fits.responses[index], fits.params[index], close=True)
    fits.overwrite(index, again)
    fits.work[index] += again.work
    rescue(problem, fits, index)
