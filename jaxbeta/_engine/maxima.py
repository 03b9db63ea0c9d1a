"""The defence against local maxima in a family of related models."""

import numpy as np

from jaxbeta._engine.fits import SAME_MAXIMUM, Fits
from jaxbeta._engine.problem import Problem
from jaxbeta._engine.solver import climb_from, fit_models, restart
from jaxbeta._engine.starts import starts_from

TILTS, _THOROUGH_TILTS = 4, 30
# With few rows local maxima are taken for granted. With very many, a single start is all that a model gets.
FEW_ROWS, _ROWS_FOR_ONE_START = 60, 20_000


def is_crowded(problem: Problem, masks: np.ndarray) -> np.ndarray:
    """Whether models have so few rows for each column that the dispersion can single some out."""
    return (len(problem.weights) < 3.5 * masks.sum(-1)) & (masks[..., problem.p :].sum(-1) > 2)


def nested_pairs(terms: np.ndarray) -> np.ndarray:
    """(2, pairs): the smaller and the larger of all pairs of models that differ by a single term."""
    # A model's key is the sum of its terms' random keys, so a neighbour's key is one subtraction away.
    term_keys = np.random.default_rng(0).integers(2**63, size=(terms.shape[1],), dtype=np.uint64)
    varying = np.flatnonzero(terms.any(0) & ~terms.all(0))
    keys = terms[:, varying] @ term_keys[varying]
    order = np.argsort(keys)
    sorted_keys, sorted_terms = keys[order], terms[order]
    pairs = [np.empty((2, 0), int)]
    for term in varying:
        holders = np.flatnonzero(sorted_terms[:, term])
        wanted = sorted_keys[holders] - term_keys[term]
        place = np.searchsorted(sorted_keys, wanted).clip(max=len(keys) - 1)
        pairs.append(order[np.stack([place, holders])[:, sorted_keys[place] == wanted]])
    return np.concatenate(pairs, axis=1)


def defend(
    problem: Problem, fits: Fits, pairs: np.ndarray, scouts: np.ndarray, risen: np.ndarray | None = None
) -> bool:
    """Raise `fits` to higher maxima where there are any to be found, and say whether there were.

    The `scouts` are restarted from several points. A model that lies below one nested in it is restarted
    from that one. A higher maximum seldom belongs to one model alone, so each discovery, and each in
    `risen`, is offered to the neighbours as a start, until nothing rises.
    """
    found = restart(problem, fits, scouts, TILTS)
    risen = found if risen is None else np.concatenate([risen, found])
    smaller, larger = pairs
    height = np.where(fits.converged, fits.llf, np.nan)
    below = height[larger] < height[smaller] - SAME_MAXIMUM
    highest_first = np.flatnonzero(below)[np.argsort(-height[smaller[below]], kind="stable")]
    targets, first = np.unique(larger[highest_first], return_index=True)
    sources = smaller[highest_first[first]]
    any_rose = len(risen) + len(targets) > 0
    while len(risen) or len(targets):
        news = np.zeros(len(fits), bool)
        news[risen] = True
        sources = np.concatenate([sources, smaller[news[smaller]], larger[news[larger]]])
        targets = np.concatenate([targets, larger[news[smaller]], smaller[news[larger]]])
        sources, targets = sources[fits.climbed[targets]], targets[fits.climbed[targets]]
        starts = starts_from(problem, fits.masks[targets], fits.responses[targets], fits.params[sources])
        risen = climb_from(problem, fits, targets, starts)
        sources = targets = targets[:0]
    return any_rose


def restart_thoroughly(problem: Problem, fits: Fits, index: np.ndarray) -> np.ndarray:
    """Many starts, which depend on each model alone and not on the columns around it. Returns what rose."""
    if len(problem.weights) > _ROWS_FOR_ONE_START:
        return index[:0]
    risen = [restart(problem, fits, index, _THOROUGH_TILTS)]
    # Some maxima are reached only from those of the models with one column fewer.
    doubtful = (fits.rugged | fits.escaped)[index] | (len(problem.weights) <= FEW_ROWS)
    for model in index[doubtful & fits.climbed[index]]:
        mask = fits.masks[model]
        masks = mask & ~np.eye(len(mask), dtype=bool)[mask & ~problem.null_mask]
        smaller = fit_models(problem, masks, np.full(len(masks), fits.responses[model]))
        restart(problem, smaller, np.arange(len(masks)), TILTS)
        starts = smaller.params[smaller.converged]
        risen.append(climb_from(problem, fits, np.full(len(starts), model), starts))
    return np.concatenate(risen)


def fit_thoroughly(problem: Problem, mask: np.ndarray, start: np.ndarray | None = None) -> Fits:
    fits = fit_models(problem, mask[None], starts=None if start is None else start[None])
    restart_thoroughly(problem, fits, np.zeros(1, int))
    return fits
