"""The last word on the leaders: full precision, and more starts the nearer a model is to winning."""

from dataclasses import replace

import numpy as np

from jaxbeta._engine.fits import Fits
from jaxbeta._engine.maxima import defend, is_crowded, nested_pairs, restart_thoroughly
from jaxbeta._engine.solver import polish
from jaxbeta._search.space import Space
from jaxbeta._search.tally import Judge, Tally, ranked

_FRONT = 5
# With more rows, and no sign of a local maximum, only the deciding criterion's winner is restarted.
_ROWS_FOR_ALL_CRITERIA = 1000


def settle(judge: Judge, space: Space, tally: Tally, *, rough: bool, rugged: bool) -> Tally:
    problem = judge.problem
    leaders: Fits = tally.leaders[np.arange(len(tally.leaders))]
    if rough:
        polish(problem, leaders)
    rows, pairs = len(problem.weights), nested_pairs(space.terms(leaders.masks))
    restarted, thorough = np.zeros((2, len(leaders)), bool)
    crowded = rugged and is_crowded(problem, space.masks(space.kept | space.free))
    while True:
        measures = judge.measure(leaders)
        criteria = judge.criteria if rugged or rows <= _ROWS_FOR_ALL_CRITERIA else judge.criteria[:1]
        depth = 1 if rows > _ROWS_FOR_ALL_CRITERIA and not rugged else max(_FRONT, judge.top * rugged)
        orders = [ranked(criterion._loss(measures), leaders.masks) for criterion in criteria]
        front = np.concatenate([order[:depth] for order in orders])
        winners = np.concatenate([order[: _FRONT if crowded else 1] for order in orders])
        front, winners = np.unique(front[~restarted[front]]), np.unique(winners[~thorough[winners]])
        if not len(front) and not len(winners):
            break
        restarted[front] = thorough[winners] = True
        risen = restart_thoroughly(problem, leaders, winners)
        rugged |= defend(problem, leaders, pairs, front[~thorough[front]], risen)
    return replace(tally, leaders=leaders)
