"""Average over all models."""

import time
from numbers import Real
from typing import Any

import numpy as np

from jaxbeta._arguments import seconds_or_none, whole_number
from jaxbeta._averaging.describe import doubts
from jaxbeta._averaging.posterior import summarise_sample
from jaxbeta._averaging.result import BayesianAverage
from jaxbeta._engine.prior import SCALES, Prior
from jaxbeta._engine.problem import Problem
from jaxbeta._errors import InputError, warn
from jaxbeta._run.job import Job
from jaxbeta._run.progress import compile_notices, notice_if_slow, wants_progress
from jaxbeta._run.runner import Runner
from jaxbeta._search.model_prior import ModelPrior
from jaxbeta._search.sampling.enumeration import fit_at
from jaxbeta._search.sampling.sample import sample_models
from jaxbeta._search.sampling.target import Target
from jaxbeta._selection.options import Candidates, Options

# "auto" averages over the powers of 2 between these scales, in the mean, the dispersion and the boundary.
_AUTO = ((1 / 32, 2), (1 / 16, 1 / 2), (1 / 8, 2))
# The mean's also span these multiples of the spread of g(y), which is what its slopes have to share out.
_OF_THE_SPREAD = (1 / 16, 1)
_MOST_EFFORT = 100  # the chains' visits are held in memory
_NOTICE = "jaxbeta is averaging over the models, which can take a minute. A time_limit stops it sooner."


def average(
    formula: str,
    data: Any,
    *,
    prior: Prior | str = "auto",
    seed: int = 0,
    effort: float = 1.0,
    keep: Any = (),
    keep_dispersion: Any = (),
    keep_boundary: Any = (),
    max_terms: int | tuple[int | None, ...] | None = None,
    hierarchy: bool = True,
    exclude: Any = None,
    requires: Any = None,
    max_correlation: float | None = None,
    link: str = "logit",
    dispersion_link: str = "logit",
    weights: Any = None,
    weights_kind: str | None = None,
    boundary: str = "error",
    time_limit: float | None = None,
    executor: Any = None,
    progress: bool | str = "auto",
) -> BayesianAverage:
    """Average over all models of the candidates in `y ~ mean terms | dispersion terms`, by their evidence.

    Where the models are few, all are fitted. Where they are many, Markov chains sample them.

    prior: a `jaxbeta.Prior`, or "auto", which averages over its scales too.
    seed: of the chains, and of the draws of coefficients. The number of workers changes no digit.
    effort: multiplies the work. Four times as much halves the Monte Carlo error.
    time_limit: seconds after which to return the average so far, with a warning. So does Ctrl-C.

    The other arguments are as in `select`.
    """
    options = Options.among(locals() | {"prior": _fixed(prior)})
    deadline = time.monotonic() + seconds_or_none("time_limit", time_limit)
    seed = whole_number("seed", seed, 0)
    if isinstance(effort, bool) or not isinstance(effort, Real) or not 0 < float(effort) <= _MOST_EFFORT:
        raise InputError(
            f"effort must be a number above 0 and up to {_MOST_EFFORT:,}, such as 4, not {effort!r}."
        )
    shown, candidates = wants_progress(progress), options.candidates(formula, data)
    target = _target(candidates)
    notice = _NOTICE if progress == "auto" and not shown else ""
    with Runner(executor, deadline) as runner, compile_notices(shown), notice_if_slow(notice):
        # Under the narrowest prior, if under any, the smallest model has a mode.
        task = target.space.masks(target.space.kept[None]), (0,) * len(target.grid)
        if (smallest := next(runner.map(fit_at, target, [task]))).log_weights[0] == -np.inf:
            raise InputError(
                "Even the smallest model has no posterior mode, since its mean can pass through every row. "
                "Keep fewer terms, or give the mean a narrower prior."
            )
        job = Job(runner, shown, deadline=deadline)
        sample = sample_models(target, smallest, job, seed, float(effort), scattered=True)
        posterior = summarise_sample(target, sample, np.random.default_rng([seed, 3]))
    for doubt in doubts(posterior):
        warn(doubt)
    return BayesianAverage(candidates.design, candidates.links, posterior, target.space.rules)


def _fixed(prior: Any) -> Prior | None:
    if not isinstance(prior, Prior) and not (isinstance(prior, str) and prior == "auto"):
        raise InputError(f'prior must be "auto", or a jaxbeta.Prior such as Prior(1, 0.25), not {prior!r}.')
    return prior if isinstance(prior, Prior) else None


def _auto_scales(problem: Problem) -> list[np.ndarray]:
    linked = problem.linked_y[0] - problem.offsets[0]
    spread = np.sqrt(problem.average((linked - problem.average(linked)) ** 2))
    of_mean = [*_AUTO[0], *np.multiply(_OF_THE_SPREAD, spread).clip(2 * SCALES[0], SCALES[1] / 2)]
    powers = (np.log2(each) for each in (of_mean, *_AUTO[1:]))
    return [2.0 ** np.arange(np.floor(each.min()), np.ceil(each.max()) + 1) for each in powers]


def _target(candidates: Candidates) -> Target:
    prior, space = candidates.design.prior, candidates.space
    scales = _auto_scales(candidates.problem) if prior is None else prior._scales(len(_AUTO))[:, None]
    # A submodel with no terms has no slopes, so one scale will do.
    grid = [own if space.largest[space.side == side].any() else own[:1] for side, own in enumerate(scales)]
    problem = candidates.problem.with_prior(prior or Prior())
    return Target(problem, space, ModelPrior(space).of_sizes, True, tuple(grid[: len(space.most)]))
