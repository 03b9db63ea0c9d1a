"""The weight of the models that a search did not keep, from a sample of all models."""

from functools import partial
from typing import NamedTuple

import numpy as np

from jaxbeta._criteria import Criterion, Penalised
from jaxbeta._engine.optimize.nesting import model_keys
from jaxbeta._engine.problem import Problem
from jaxbeta._run.job import Job
from jaxbeta._run.runner import Runner
from jaxbeta._search.model_prior import ModelPrior
from jaxbeta._search.sampling.sample import sample_models
from jaxbeta._search.sampling.target import Models, Target, relative_weights
from jaxbeta._search.space import Space

# It also runs unasked, to say how much weight is missing, so it gets only a part of an average's budget.
_EFFORT = 0.3


class Sampled(NamedTuple):
    """Shares of all models' weight."""

    kept: float
    by_column: np.ndarray  # (K,): of the models that have each
    error: float  # the largest Monte Carlo error of those; 0 if all models were fitted


def sample_weight(
    problem: Problem,
    space: Space,
    criterion: Criterion,
    masks: np.ndarray,
    coefficients: np.ndarray,
    loss: np.ndarray,
) -> Sampled:
    """`masks`, `coefficients` and `loss` are those of the kept models, from which the chains start."""
    if isinstance(criterion, Penalised):
        target = Target(problem, space, partial(_log_prior, criterion, problem.nobs), by_evidence=False)
    else:
        target = Target(problem, space, ModelPrior(space).of_sizes, by_evidence=True)
    kept = Models(
        masks, problem.from_user_scale(coefficients) * masks, np.zeros((len(masks), 0), int), -loss / 2
    )
    with Runner() as runner:
        job = Job(runner)
        sample = sample_models(target, kept, job, seed=0, effort=_EFFORT)
    if job.interrupted:
        raise KeyboardInterrupt
    # Among the kept models the weights are known, so the sample has to tell only what lies elsewhere.
    elsewhere = sample.weights * ~np.isin(model_keys(sample.models.masks), model_keys(masks))
    share = max(0.0, 1 - float(elsewhere.sum()))
    by_column = share * relative_weights(-loss / 2) @ masks + elsewhere @ sample.models.masks
    return Sampled(share, by_column, float(sample.errors.max()))


def _log_prior(criterion: Penalised, nobs: float, sizes: np.ndarray) -> np.ndarray:
    return criterion._penalty(sizes[..., 0], sizes[..., 1], nobs) / -2
