"""The weight of the models that a search did not keep, by capture and recapture.

A Gibbs sampler over the terms visits each model about in proportion to its weight. It needs no fits: each
chain starts at a kept model, and reads ℓ from the quadratic approximation about that one. The models that
half of the chains visit most are then fitted, so that their weights are exact. How often the other chains
meet those tells how much weight lies elsewhere, and in which terms.
"""

from typing import NamedTuple

import numpy as np

from jaxbeta._criteria import Penalised
from jaxbeta._engine.expansion import Quadratics
from jaxbeta._engine.nesting import model_keys
from jaxbeta._engine.problem import Problem
from jaxbeta._search.evaluator import Evaluator
from jaxbeta._search.space import Space

_FEWEST_CHAINS, _MOST_CHAINS, _CELLS = 24, 256, 2**20
_FEWEST_FITS, _MOST_FITS, _PRODUCTS = 50, 1000, 10**9
_SWEEPS, _BURN_IN = 12, 4
_OBSERVED = 0.0  # the expected information is positive definite also towards the terms that a model lacks


class Sampled(NamedTuple):
    """Shares of all models' weight."""

    kept: float
    fitted: float  # of the models whose weights are exact
    by_column: np.ndarray  # (K,): of the models that have each


def sample_weight(
    problem: Problem,
    space: Space,
    criterion: Penalised,
    masks: np.ndarray,
    coefficients: np.ndarray,
    loss: np.ndarray,
) -> Sampled:
    """`masks`, `coefficients` and `loss` are those of the kept models."""
    rng, evaluator = np.random.default_rng(0), Evaluator(problem, np.zeros(1), (criterion,), 1, False)
    # 1. Run the chains.
    count = int(np.clip(_CELLS // problem.width**2, _FEWEST_CHAINS, _MOST_CHAINS))
    drawn = rng.choice(len(masks), count, p=relative_weights(loss))
    origins, origin_of_chain = np.unique(drawn, return_inverse=True)
    params = np.linalg.solve(problem.to_user_scale(np.eye(problem.width)).T, coefficients[origins].T).T
    chains = evaluator.approximate(masks[origins], params * masks[origins], _OBSERVED)[origin_of_chain]
    visits = _gibbs(evaluator, space, criterion, chains, rng)
    captured, recaptured = (visits[:, half::2].reshape(-1, problem.width) for half in (0, 1))
    # 2. Fit the commonest of the new models.
    keys, first, counts = np.unique(model_keys(captured), return_index=True, return_counts=True)
    order = np.argsort(-counts, kind="stable")
    most = np.clip(_PRODUCTS // (len(problem.weights) * problem.width**2), _FEWEST_FITS, _MOST_FITS)
    if len(new := captured[first[order[~np.isin(keys[order], model_keys(masks))][:most]]]):
        new_loss = np.nan_to_num(evaluator.loss(evaluator.fit(new)), nan=np.inf)
        masks, loss = np.vstack([masks, new]), np.append(loss, new_loss)
    # 3. The other chains say what is left.
    weights, elsewhere = relative_weights(loss), ~np.isin(model_keys(recaptured), model_keys(masks))
    fitted = 1 - float(elsewhere.mean())
    by_column = fitted * weights @ masks + recaptured[elsewhere].sum(0) / len(recaptured)
    return Sampled(fitted * float(weights[: len(coefficients)].sum()), fitted, by_column)


def relative_weights(loss: np.ndarray) -> np.ndarray:
    relative = np.exp((loss.min() - loss) / 2)
    return relative / relative.sum()


def _gibbs(
    evaluator: Evaluator, space: Space, criterion: Penalised, chains: Quadratics, rng: np.random.Generator
) -> np.ndarray:
    """(steps, chains, K): where each chain stands after each step."""

    def penalty(terms: np.ndarray) -> np.ndarray:
        sizes = space.sizes(terms)
        allowed = space.contains(terms)
        if space.is_hierarchical:
            allowed &= ~(terms @ space.needs & ~terms).any(1)
        return np.where(allowed, criterion._penalty(sizes[:, 0], sizes[:, 1], evaluator.problem.nobs), np.nan)

    count, visits = len(chains), []
    for sweep in range(_SWEEPS):
        for term in rng.permutation(np.flatnonzero(space.free)):
            terms = space.terms(chains.masks)
            switched = np.tile(np.arange(terms.shape[1]) == term, (count, 1))
            # Every third chain switches a second term too, or none would pass a limit or a twin of its term.
            partners = rng.choice(np.flatnonzero(space.free), count)
            switched[np.arange(count), partners] |= rng.random(count) < 1 / 3
            columns = space.masks(switched) & (space.term_of_column >= 0)
            rise = penalty(terms ^ switched) - penalty(terms) - chains.gains(np.arange(count), columns)
            moving = np.flatnonzero(rng.logistic(size=count) > rise / 2)
            moving = moving[~evaluator.has_no_maximum(chains.masks[moving] ^ columns[moving])]
            chains[moving] = chains[moving].moved(columns[moving])
            if sweep >= _BURN_IN:
                visits.append(chains.masks.copy())
    return np.array(visits)
