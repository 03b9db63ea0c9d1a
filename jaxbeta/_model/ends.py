"""What the chances of 0 and 1 add to each row's beta density."""

from collections.abc import Sequence

import numpy as np

from jaxbeta._engine.boundary_families import LEAST_INFORMATION, Chances, Cutpoints
from jaxbeta._engine.families.ends import ENDS
from jaxbeta._engine.families.links import Links
from jaxbeta._engine.family import predictor_pairs
from jaxbeta._engine.rowwise import Rowwise, log_chances, rowwise

Predictors = Sequence[np.ndarray]


def class_log_chances(chances: Chances | None, predictors: Predictors) -> np.ndarray:
    """(3, ...): of 0, of 1 and of the interior. An end that does not occur has no chance."""
    found = np.zeros((3, *np.shape(predictors[0]))) + 0 * predictors[0]  # NaN where a row lacks a value
    found[:2] -= np.inf
    if chances is not None:
        found[[*map(ENDS.index, chances.ends), 2]] = log_chances(chances, predictors).value
    return found


def of_own_class(chances: Chances, y: np.ndarray, by_class: np.ndarray) -> np.ndarray:
    """From values for each end and the interior, on the first axis, to those of the class that y is in."""
    return np.select([y == ENDS.index(end) for end in chances.ends], list(by_class[:-1]), by_class[-1])


def row_terms(links: Links, chances: Chances | None, predictors: Predictors, y: np.ndarray) -> Rowwise:
    """As `rowwise`, with the density and its derivatives in all of a model's predictors."""
    if chances is None:
        return rowwise(links, predictors[0], predictors[1], y)
    predictors, inside = np.broadcast_arrays(*predictors), (y > 0) & (y < 1)
    beta = rowwise(links, predictors[0], predictors[1], np.where(inside, y, 0.5))
    logs, reads, pairs = log_chances(chances, predictors), chances.reads(), predictor_pairs(len(predictors))
    of_beta = [pairs.index(pair) for pair in predictor_pairs(2)]
    of_chances = [pairs.index((reads[a], reads[b])) for a, b in predictor_pairs(len(reads))]
    shares = np.exp(logs.value)

    score = np.zeros((len(predictors), *beta.llf.shape))
    score[:2] = np.where(inside, beta.score, 0)
    score[list(reads)] += of_own_class(chances, y, logs.score)
    expected, observed = np.zeros((2, len(pairs), *beta.llf.shape))
    observed[of_beta] = np.where(inside, beta.observed, 0)
    observed[of_chances] += of_own_class(chances, y, logs.observed)
    # The inflated model is two fits, and the beta's takes its rows as given.
    is_ordered = isinstance(chances, Cutpoints)
    expected[of_beta] = shares[-1] * beta.expected if is_ordered else np.where(inside, beta.expected, 0)
    expected[of_chances] += (shares[:, None] * logs.observed).sum(0)
    for information in (expected, observed):
        information[[pairs.index((place, place)) for place in reads]] += LEAST_INFORMATION
    llf = np.where(inside, beta.llf, 0) + of_own_class(chances, y, logs.value)
    return beta._replace(llf=llf, score=score, expected=expected, observed=observed)
