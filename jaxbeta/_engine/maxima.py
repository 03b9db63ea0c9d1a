"""The defence against local maxima in a family of related models."""

import numpy as np

from jaxbeta._engine.fits import SAME_MAXIMUM, Fits
from jaxbeta._engine.problem import Problem
from jaxbeta._engine.solver import climb_from, restart

TILTS = 4


def _nested_pairs(terms: np.ndarray, responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pairs (smaller, larger) of models for one response that differ by a single term."""
    # A model's key is the sum of its terms' random keys, so a neighbour's key is one subtraction away.
    term_keys = np.random.default_rng(0).integers(2**63, size=terms.shape[1] + 1, dtype=np.uint64)
    varying = np.flatnonzero(terms.any(0) & ~terms.all(0))
    keys = terms[:, varying] @ term_keys[varying] + responses.astype(np.uint64) * term_keys[-1]
    order = np.argsort(keys)
    sorted_keys, sorted_terms = keys[order], terms[order]
    smaller, larger = [order[:0]], [order[:0]]
    for term in varying:
        holders = np.flatnonzero(sorted_terms[:, term])
        wanted = sorted_keys[holders] - term_keys[term]
        place = np.searchsorted(sorted_keys, wanted).clip(max=len(keys) - 1)
        present = sorted_keys[place] == wanted
        smaller.append(order[place[present]])
        larger.append(order[holders[present]])
    return np.concatenate(smaller), np.concatenate(larger)


def defend(problem: Problem, fits: Fits, terms: np.ndarray, scouts: np.ndarray) -> None:
    """Raise `fits` to higher maxima where there are any to be found. `terms` says what each contains.

    The `scouts` are restarted from several points. A model that lies below one nested in it is restarted
    from that one. A higher maximum seldom belongs to one model alone, so each discovery is offered to the
    neighbours as a start, until nothing rises.
    """
    risen = restart(problem, fits, scouts, TILTS)
    smaller, larger = _nested_pairs(terms, fits.responses)
    height = np.where(fits.converged, fits.llf, np.nan)
    below = height[larger] < height[smaller] - SAME_MAXIMUM
    sources, targets = smaller[below], larger[below]
    while len(risen) or len(targets):
        news = np.zeros(len(fits), bool)
        news[risen] = True
        sources = np.concatenate([sources, smaller[news[smaller]], larger[news[larger]]])
        targets = np.concatenate([targets, larger[news[smaller]], smaller[news[larger]]])
        viable = fits.climbed[targets]
        risen = climb_from(problem, fits, targets[viable], fits.params[sources[viable]])
        sources = targets = targets[:0]
