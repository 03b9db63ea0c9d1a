"""The weight of the models that a search did not keep, by capture and recapture.

A Gibbs sampler over the terms visits each model about in proportion to its weight. It needs no fits: each
chain starts at a kept model, and reads ℓ from the quadratic approximation about that one. The models that
half of the chains visit most are then fitted, so that their weights are exact. How often the other chains
meet those tells how much weight lies elsewhere, and in which terms.
"""

from typing import NamedTuple

import numpy as np

from jaxbeta._criteria import Penalised
from jaxbeta._engine.optimize.nesting import model_keys
from jaxbeta._engine.optimize.quadratics import Quadratics
from jaxbeta._engine.problem import Problem
from jaxbeta._search.evaluator import Evaluator
from jaxbeta._search.space import Space

_FEWEST_CHAINS, _MOST_CHAINS, _CELLS = 24, 256, 2**20
_FIRST_FITS, _MOST_FITS, _ENOUGH_COST = 16, 1000, 2.0  # the cost is in core-seconds, as `Fits` counts it
_WORTH_FITTING = 0.01  # of the weight
_SWEEPS, _BURN_IN = 12, 4
# Mostly the observed information. A little of the expected keeps it definite towards terms not in the model.
_OBSERVED = 0.9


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
    rng, evaluator = np.random.default_rng(0), Evaluator(problem, np.zeros(1), (criterion,), 1)
    # 1. Run the chains.
    count = int(np.clip(_CELLS // problem.width**2, _FEWEST_CHAINS, _MOST_CHAINS))
    drawn = rng.choice(len(masks), count, p=relative_weights(loss))
    origins, origin_of_chain = np.unique(drawn, return_inverse=True)
    params = np.linalg.solve(problem.to_user_scale(np.eye(problem.width)).T, coefficients[origins].T).T
    quadratics = evaluator.quadratics(space, masks[origins], params * masks[origins], _OBSERVED)
    visits = _gibbs(problem, space, criterion, quadratics[origin_of_chain], rng)
    captured, recaptured = (visits[:, half::2].reshape(-1, problem.width) for half in (0, 1))
    # 2. Fit the commonest of the new models.
    keys, first, counts = np.unique(model_keys(captured), return_index=True, return_counts=True)
    order = np.argsort(-counts, kind="stable")
    new = captured[first[order[~np.isin(keys[order], model_keys(masks))][:_MOST_FITS]]]
    if np.isin(model_keys(recaptured), model_keys(new)).mean() < _WORTH_FITTING:
        new = new[:0]
    done, cost = 0, 0.0
    while len(batch := new[done : done + max(_FIRST_FITS, done // 2)]) and cost < _ENOUGH_COST:
        nearest = (batch[:, None] ^ quadratics.masks).sum(2).argmin(1)
        fits = evaluator.fit(batch, quadratics.change(nearest, batch ^ quadratics.masks[nearest])[1])
        masks, loss = np.vstack([masks, batch]), np.append(loss, np.fmin(evaluator.loss(fits), np.inf))
        done, cost = done + len(batch), cost + fits.cost.sum()
    # 3. The other chains say what is left.
    weights, elsewhere = relative_weights(loss), ~np.isin(model_keys(recaptured), model_keys(masks))
    fitted = 1 - float(elsewhere.mean())
    by_column = fitted * weights @ masks + recaptured[elsewhere].sum(0) / len(recaptured)
    return Sampled(fitted * float(weights[: len(coefficients)].sum()), fitted, by_column)


def relative_weights(loss: np.ndarray) -> np.ndarray:
    relative = np.exp((loss.min() - loss) / 2)
    return relative / relative.sum()


def _gibbs(
    problem: Problem, space: Space, criterion: Penalised, chains: Quadratics, rng: np.random.Generator
) -> np.ndarray:
    """(steps, chains, K): where each chain stands after each step."""

    def penalty(terms: np.ndarray) -> np.ndarray:
        sizes = space.sizes(terms)
        allowed = space.contains(terms) & (sizes[:, :2].sum(1) < problem.nobs)
        if space.is_hierarchical:
            allowed &= ~(terms @ space.needs & ~terms).any(1)
        return np.where(allowed, criterion._penalty(sizes[:, 0], sizes[:, 1], problem.nobs), np.nan)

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
            moving = moving[~_is_rank_deficient(problem, chains.masks[moving] ^ columns[moving])]
            chains[moving] = chains[moving].moved(columns[moving])
            if sweep >= _BURN_IN:
                visits.append(chains.masks.copy())
    return np.array(visits)


def _is_rank_deficient(problem: Problem, masks: np.ndarray) -> np.ndarray:
    parts = zip(problem.sides, np.split(masks, np.cumsum(problem.widths)[:-1], axis=1), strict=True)
    return np.logical_or.reduce([side.rank_deficient(own) for side, own in parts])
