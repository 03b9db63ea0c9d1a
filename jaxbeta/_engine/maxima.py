"""The defence against local maxima in a family of related models."""

import numpy as np

from jaxbeta._engine.fits import SAME_MAXIMUM, Fits
from jaxbeta._engine.problem import Problem
from jaxbeta._engine.solver import climb_from, restart
from jaxbeta._engine.starts import starts_from

TILTS = 4


def nested_pairs(terms: np.ndarray) -> np.ndarray:
    """(2, pairs): the smaller and the larger of all pairs of models that differ by a single term."""
    # A model's key is the sum of its terms' random keys, so a neighbour's key is one subtraction away.
    term_keys = np.random.default_rng(0).integers(2**63, size=terms.shape[1], dtype=np.uint64)
    varying = np.flatnonzero(terms.any(0) & ~terms.all(0))
    keys: np.ndarray = terms[:, varying] @ term_keys[varying]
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
