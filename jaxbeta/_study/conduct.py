"""Carry out an experiment."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxbeta import _limits
from jaxbeta._errors import InputError, warn
from jaxbeta._run.identity import digest
from jaxbeta._search.outlook import duration, seconds_for
from jaxbeta._search.split import independent_parts
from jaxbeta._study.choosing import MOST_MODELS_IN_A_BATCH, choose_in
from jaxbeta._study.experiment import Experiment, Outcomes
from jaxbeta._study.replicate import Replications

_MOST_CELLS_IN_A_BATCH = 2**20
_LONG_CHUNK, _CELLS_IN_A_LONG_CHUNK = 256, 2**16
_WORTH_A_WARNING = 1800.0


def _chunk_size(count: int, experiment: Experiment, _: None) -> int:
    if experiment.space.size > MOST_MODELS_IN_A_BATCH or experiment.design is not None:
        return 1
    longest = max(experiment.space.size, len(experiment.problem.weights) // 8)
    # A long study of few models has long chunks, in which less of a batch waits behind a slow fit.
    wanted = _CELLS_IN_A_LONG_CHUNK // longest >= _LONG_CHUNK and count >= 4 * _LONG_CHUNK
    most = max(experiment.problem.batch, _LONG_CHUNK * wanted)
    return max(1, min(most, _MOST_CELLS_IN_A_BATCH // longest))


def conduct(experiment: Experiment, replications: Replications, identity: Mapping[str, Any]) -> Outcomes:
    _announce(experiment, replications.count)
    problem, methods, of = experiment.problem, experiment.methods, experiment.distribution
    ends = [] if of.ends is None else np.exp(of.ends[:2])
    own = {
        "true model": [digest([*of.shapes, *ends]), experiment.truth.tolist()],
        "covariates": digest([side.values for side in problem.sides]),
        "links": repr(problem.links),
        "seed": experiment.seed,
        "approaches and criteria": methods.entries,
        **({"guard": True} if experiment.guard else {}),
        **({} if experiment.rng == "numpy" else {"rng": experiment.rng}),
        "experiment": replace(experiment, problem=None),  # type: ignore[arg-type]  # its columns are above
    }
    chunk_size = partial(_chunk_size, replications.count)
    return replications.run(choose_in, chunk_size, experiment, {**identity, **own})


def _announce(experiment: Experiment, count: int) -> None:
    spaces = map(experiment.part, experiment.methods.approaches)
    sizes = (sum(part.size for _, part in independent_parts(experiment.problem, each)) for each in spaces)
    fits = count * max(sizes)
    seconds = seconds_for(experiment.problem, fits)
    outlook = f"The study needs at least {fits:,} fits, which take one CPU core about {duration(seconds)}"
    advice = "Use fewer replications or candidates, or leave 'joint' out of the approaches."
    if fits > _limits.MAX_EXHAUSTIVE_MODELS:
        raise InputError(f"{outlook}, and the limit is {_limits.MAX_EXHAUSTIVE_MODELS:,}. {advice}")
    if seconds > _WORTH_A_WARNING:
        warn(f"{outlook}. {advice}", stacklevel=4)
