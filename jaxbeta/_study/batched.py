"""Replications of a small study: each takes a lane, and walks once through all the models."""

import numpy as np

from jaxbeta._engine.fits import Fits
from jaxbeta._engine.maxima import defend, is_crowded
from jaxbeta._engine.problem import Problem
from jaxbeta._engine.solver import fit_models
from jaxbeta._measures import measure, null_llf
from jaxbeta._search.exhaustive import Grid
from jaxbeta._search.tally import TIE, ranked
from jaxbeta._study.experiment import Experiment, Picks


def pick_in_batch(experiment: Experiment, y: np.ndarray) -> Picks:
    space, contest, count = experiment.space, experiment.contest, len(y)
    masks, pairs = Grid(space, experiment.truth * 1.0, space.free, space.size).tile(0, lanes=1)
    problem = experiment.problem.with_response(y)
    fits = _fit_all(problem, masks, pairs)

    # In the order that breaks ties, so that the first of the best is the winner.
    order = ranked(np.zeros(len(masks)), masks)
    terms, measures = space.terms(masks)[order], measure(problem, fits, null_llf(problem))
    losses = {
        criterion.name: np.nan_to_num(criterion._loss(measures).reshape(count, -1)[:, order], nan=np.inf)
        for criterion in contest.criteria
    }

    def best(name: str, allowed: np.ndarray) -> np.ndarray:
        loss = np.where(allowed, losses[name], np.inf)
        least = loss.min(1, keepdims=True)
        return np.where(np.isfinite(least[:, 0]), (loss <= least + TIE).argmax(1), -1)

    def within(approach: str) -> np.ndarray:
        part = experiment.part(approach)
        return (terms == part.kept)[:, ~part.free].all(1)

    mean_of = np.unique(terms & (space.side == 0), axis=0, return_inverse=True)[1].ravel()
    winners = []
    for approach in contest.approaches:
        allowed = within(approach)
        if approach != "two_step":
            winners += [best(criterion.name, allowed) for criterion in contest.criteria]
            continue
        for scheme in contest.schemes:
            first = best(scheme.mean.name, allowed)[:, None]
            winners.append(best(scheme.dispersion.name, (mean_of == mean_of[first]) & (first >= 0)))
    places = np.stack(winners, axis=1)
    failed = (~fits.converged).reshape(count, -1).sum(1)
    return Picks(terms[places], places >= 0, np.full(count, len(masks)), failed)


def _fit_all(problem: Problem, masks: np.ndarray, pairs: np.ndarray) -> Fits:
    """Every mask for every response. Higher maxima show first in the models with most dispersion terms."""
    count, models = len(problem.y), len(masks)
    responses, firsts = np.arange(count).repeat(models), models * np.arange(count)
    fits = fit_models(problem, np.tile(masks, (count, 1)), responses, walk=True)
    pairs = (pairs[:, None] + firsts[:, None]).reshape(2, -1)
    doubtful = np.full(count, is_crowded(problem, masks).any())
    if not doubtful.all():
        defend(problem, fits, pairs, firsts + masks.sum(1).argmax())
        doubtful = (fits.rugged | fits.escaped).reshape(count, -1).any(1)
    s = masks[:, problem.p :].sum(1)
    defend(problem, fits, pairs, np.flatnonzero(doubtful[:, None] & (s == s.max())))
    return fits
