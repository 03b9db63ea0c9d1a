"""Models that differ by one term: which they are, and how they lead each other to higher maxima."""

from functools import cache
from typing import Any

import numpy as np

from jaxbeta._engine.devices import CPU_BATCH
from jaxbeta._engine.fits import Fits
from jaxbeta._engine.optimize.solve import Accuracy, try_starts
from jaxbeta._engine.optimize.starts import starts_from
from jaxbeta._engine.problem import Problem
from jaxbeta._engine.settings import SAME_MAXIMUM

GOLDEN_RATIO = 0x9E3779B97F4A7C15  # as a 64-bit fraction


@cache
def _switch_keys(count: int) -> np.ndarray:
    """Steele, Lea and Flood's SplitMix64, written out because checkpoints store sums of these."""
    keys = np.arange(1, count + 1, dtype=np.uint64) * np.uint64(GOLDEN_RATIO)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        keys = (keys ^ (keys >> np.uint64(shift))) * np.uint64(multiplier)
    return keys ^ (keys >> np.uint64(31))


def model_keys(masks: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each mask. It is a sum over the columns, so a neighbour's is one subtraction away."""
    return masks @ _switch_keys(masks.shape[-1])


def nested_pairs(terms: np.ndarray) -> np.ndarray:
    """(2, pairs): the smaller and the larger of all pairs of models that differ by a single term."""
    terms = terms[:, terms.any(0) & ~terms.all(0)]
    keys = model_keys(terms)
    order = np.argsort(keys)
    sorted_keys, pairs = keys[order], [np.empty((2, 0), int)]
    for has, key in zip(terms[order].T, _switch_keys(terms.shape[1]), strict=True):
        holders = np.flatnonzero(has)
        wanted = sorted_keys[holders] - key
        place = np.searchsorted(sorted_keys, wanted).clip(max=len(keys) - 1)
        pairs.append(order[np.stack([place, holders])[:, sorted_keys[place] == wanted]])
    return np.concatenate(pairs, axis=1)


def repeated_pairs(pairs: np.ndarray, models: int, count: int) -> np.ndarray:
    """The `pairs` of so many `models`, when those come `count` times in a row."""
    return (pairs[:, None] + models * np.arange(count)[:, None]).reshape(2, -1)


def lies_below(value: Any, error: Any, nested: Any) -> Any:
    """Whether fits are surely under `nested`, the least value of a model inside each. In NumPy or in JAX."""
    return value + error < nested - SAME_MAXIMUM


def share_maxima(
    problem: Problem,
    fits: Fits,
    pairs: np.ndarray,
    risen: np.ndarray,
    accuracy: Accuracy,
    budget: float = np.inf,
    threshold: np.ndarray | None = None,
) -> None:
    """Refit each model that lies below one nested in it, starting from that one.

    A higher maximum seldom belongs to one model alone, so each discovery, and each in `risen`, is offered to
    the neighbours as a start, until nothing rises or `budget` is spent. With a `threshold` for each size
    of model, those furthest above it go first, and those below it not at all.
    """
    (smaller, larger), limit = pairs, fits.cost.sum() + budget
    value = np.where(fits.converged, fits.value, np.nan)
    below = problem.objective.monotone & lies_below(
        value[larger], fits.error[larger], (value - fits.error)[smaller]
    )
    highest_first = np.flatnonzero(below)[np.argsort(-value[smaller[below]], kind="stable")]
    targets, first = np.unique(larger[highest_first], return_index=True)
    sources = smaller[highest_first[first]]
    while (len(risen) or len(targets)) and fits.cost.sum() < limit:
        waiting = risen[:0]
        if threshold is not None:
            excess = fits.llf[risen] - threshold[problem.sizes(fits.masks[risen])]
            risen = risen[np.argsort(-excess, kind="stable")[: np.count_nonzero(excess > 0)]]
            risen, waiting = risen[:CPU_BATCH], risen[CPU_BATCH:]
        news = np.zeros(len(fits), bool)
        news[risen] = True
        sources = np.concatenate([sources, smaller[news[smaller]], larger[news[larger]]])
        targets = np.concatenate([targets, larger[news[smaller]], smaller[news[larger]]])
        sources, targets = sources[fits.attempted[targets]], targets[fits.attempted[targets]]
        starts = starts_from(problem, fits.masks[targets], fits.responses[targets], fits.params[sources])
        risen = np.union1d(try_starts(problem, fits, targets, starts, accuracy), waiting)
        sources = targets = targets[:0]
