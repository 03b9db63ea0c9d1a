"""The one way to fit a batch of models: screen, fit, and rescue what is left."""

from collections.abc import Callable
from enum import Enum
from typing import Any

import numpy as np

from jaxbeta._engine import settings
from jaxbeta._engine.families.rowwise import rowwise
from jaxbeta._engine.fits import Fits
from jaxbeta._engine.kernels import side_by_side
from jaxbeta._engine.optimize.dispatch import along_paths, by_lbfgs, newton, refine_in_batch
from jaxbeta._engine.optimize.starts import cold_starts, flat_starts, perturbed_starts, starts_from
from jaxbeta._engine.problem import Problem
from jaxbeta._engine.settings import RESTARTS, SAME_MAXIMUM, SOLVER
from jaxbeta._engine.status import Status


class Accuracy(Enum):
    EXACT = settings.EXACT
    APPROXIMATE = settings.APPROXIMATE  # ℓ is good to `APPROXIMATE_ERROR`

    @classmethod
    def for_search(cls, problem: Problem, models: int) -> "Accuracy":
        """That of the models which are not reported. Exact fits take about five steps each."""
        large = models > 256 and 5 * problem.evaluation_cost() > SOLVER.approximate_from / models
        return cls.APPROXIMATE if large else cls.EXACT


def _screen(problem: Problem, masks: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """Each model's status as far as it is known without fitting: "not converged" means "go ahead"."""
    status, sides = np.full(len(masks), Status.NOT_CONVERGED, np.int8), problem.by_side(masks)
    if problem.prior is not None:  # it holds every slope
        return status
    if not problem.family.concave:
        status[problem.screen.unbounded(sides[0], sides[1], responses)] = Status.UNBOUNDED
    for side, own in zip(problem.sides, sides, strict=True):
        status[side.rank_deficient(own)] = Status.RANK_DEFICIENT
    if problem.width >= (interior := problem.dispersion.weights.sum()):
        of_beta = masks[:, : sum(problem.widths[:2])].sum(1)
        status[(masks.sum(1) >= problem.nobs) | (of_beta >= interior)] = Status.TOO_LARGE
    return status


def has_no_maximum(problem: Problem, masks: np.ndarray) -> np.ndarray:
    """True for the models that would be screened out unfitted. So would any that contains one."""
    return _screen(problem, masks, np.zeros(len(masks), int)) != Status.NOT_CONVERGED


def _screened(problem: Problem, masks: np.ndarray, responses: np.ndarray) -> tuple[Fits, np.ndarray]:
    """Unfitted models, and the places of those that may have a maximum."""
    fits = Fits.pending(masks, responses)
    fits.status = _screen(problem, masks, responses)
    return fits, np.flatnonzero(fits.status == Status.NOT_CONVERGED)


def solve(
    problem: Problem,
    masks: np.ndarray,
    responses: np.ndarray | None = None,
    starts: np.ndarray | None = None,
    accuracy: Accuracy = Accuracy.EXACT,
    matrices: np.ndarray | None = None,
) -> Fits:
    """Fit each mask once: from `starts` near the maxima, or from a cold start where those are NaN.

    `matrices` is filled as by `newton`.
    """
    fits, viable = _screened(problem, masks, np.zeros(len(masks), int) if responses is None else responses)
    known = np.full(masks.shape, np.nan)[viable] if starts is None else starts[viable]
    masks, responses, blend = masks[viable], fits.responses[viable], float(not np.isnan(known).all())
    starts = starts_from(problem, masks, responses, known)
    own = None if matrices is None else matrices[: len(viable)]
    fits[viable] = newton(problem, masks, responses, starts, accuracy.value, blend, matrices=own)
    if matrices is not None and len(viable) < len(fits):
        matrices[viable] = own
    return fits


def fit_models(problem: Problem, masks: np.ndarray, *arguments: Any) -> Fits:
    """`solve`, and then `rescue`: each mask is fitted to a maximum, or its status says why not."""
    fits = solve(problem, masks, *arguments)
    rescue(problem, fits, np.arange(len(fits)))
    return fits


def fit_neighbours(
    problem: Problem, masks: np.ndarray, responses: np.ndarray, refine_above: float | None
) -> Fits:
    """`fit_models`, for masks of which each differs little from the one before: see `run_paths`."""
    fits, viable = _screened(problem, masks, responses)
    if len(viable) == len(masks):
        fits = along_paths(problem, masks, responses, refine_above)
    elif len(viable):
        fits[viable] = along_paths(problem, masks[viable], responses[viable], refine_above)
    finish(problem, fits, viable, Accuracy.APPROXIMATE if refine_above is None else Accuracy.EXACT)
    return fits


def finish(problem: Problem, fits: Fits, index: np.ndarray, accuracy: Accuracy = Accuracy.EXACT) -> None:
    """Solve those of these models at which a path failed, from where it stopped unless that is far off.

    One that diverges is left to `Multistart`, since it may be too low to matter even there.
    """
    left = fits[index := index[~fits.converged[index]]]
    null = fits.value[fits.converged].min(initial=np.inf)
    starts = starts_from(
        problem, left.masks, left.responses, np.where((left.value > null)[:, None], left.params, np.nan)
    )
    fits.carry_on(index, newton(problem, left.masks, left.responses, starts, accuracy.value))
    rescue(problem, fits, index[fits.status[index] != Status.UNBOUNDED])


def refine_many(problem: Problem, fits: Fits, index: np.ndarray) -> None:
    """Bring these fits to within `SAME_MAXIMUM`."""
    index = index[fits.converged[index] & (fits.error[index] > SAME_MAXIMUM)]
    fits.carry_on(index, refine_in_batch(problem, fits[index]))
    finish(problem, fits, index)


def refine(problem: Problem, fits: Fits, index: np.ndarray) -> None:
    """Bring these fits to full precision."""
    own = fits[index := index[fits.converged[index] & (fits.error[index] > 0)]]
    fits.carry_on(index, newton(problem, own.masks, own.responses, own.params, blend=1))
    rescue(problem, fits, index)


def rescue(problem: Problem, fits: Fits, index: np.ndarray) -> None:
    """Fresh starts for those of these models that have not converged, and then L-BFGS."""
    restart(problem, fits, index[~fits.converged[index]], RESTARTS.starts, Accuracy.EXACT)
    if len(left := index[fits.attempted[index] & (fits.status[index] == Status.NOT_CONVERGED)]):
        masks, responses = fits.masks[left], fits.responses[left]
        fits.absorb(left, by_lbfgs(problem, masks, responses, flat_starts(problem, masks, responses)))


def try_starts(
    problem: Problem, fits: Fits, index: np.ndarray, starts: np.ndarray, accuracy: Accuracy
) -> np.ndarray:
    """Fit once more for each entry of `index`, keeping what is better. Returns the models that rose.

    Of approximate attempts, only those that may be heading for a higher maximum are refined.
    """
    known = fits[index]
    attempts = newton(problem, known.masks, known.responses, starts, accuracy.value)
    approximate = attempts.converged & (attempts.error > 0)
    # The columns are standardised, so this is a twentieth of a standard deviation.
    same = approximate & known.converged & (np.abs(attempts.params - known.params).max(1, initial=0) < 0.05)
    lower = known.converged & (attempts.value < known.value - attempts.error - known.error)
    attempts.value[same] = known.value[same]
    own = attempts[left := np.flatnonzero(approximate & ~same & ~lower)]
    attempts.carry_on(left, newton(problem, own.masks, own.responses, own.params, blend=1))
    return fits.absorb(index, attempts)


def restart(problem: Problem, fits: Fits, index: np.ndarray, count: int, accuracy: Accuracy) -> np.ndarray:
    """Look for a higher maximum of these models, from `count` perturbed starts and the two plain ones."""
    index = index[fits.attempted[index] & (fits.n_starts[index] < count)]
    if not len(index):
        return index
    fits.n_starts[index] = count
    masks, responses = fits.masks[index], fits.responses[index]
    models, starts = [index, index], [make(problem, masks, responses) for make in (cold_starts, flat_starts)]
    if (varying := problem.varying_dispersion(masks)).any():
        models.append(index[varying].repeat(count))
        starts.append(perturbed_starts(problem, masks[varying], responses[varying], count))
    # A model's starts stay together, so that a batch has few columns to gather.
    order = np.argsort(np.concatenate(models), kind="stable")
    return try_starts(problem, fits, np.concatenate(models)[order], np.concatenate(starts)[order], accuracy)


def compile_ahead(problem: Problem, accuracy: Accuracy) -> None:
    """Have the kernels that a search will need compiled side by side, by fitting the null model with each."""
    null, first = problem.null_mask[None], np.zeros(1, int)
    calls: list[Callable[[], Any]] = [lambda: solve(problem, null)]
    if not problem.family.concave:
        calls.append(lambda: rowwise(problem.family, problem.initial[0]))
    if accuracy is Accuracy.APPROXIMATE and problem.low_dtype == "float32":
        calls.append(lambda: along_paths(problem, null, first, None))
    side_by_side(*calls)
