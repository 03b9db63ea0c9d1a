"""An experiment as numbered replications."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from jaxbeta import _limits
from jaxbeta._errors import InputError, warn
from jaxbeta._run.checkpoint import Checkpoint
from jaxbeta._run.identity import digest
from jaxbeta._search.outlook import duration, seconds_for
from jaxbeta._search.split import independent_parts
from jaxbeta._study.choosing import MOST_MODELS_IN_A_BATCH, choose_in
from jaxbeta._study.experiment import Experiment, Scored
from jaxbeta._study.replicate import Replicating, Work
from jaxbeta._study.scores import scored

_MOST_CELLS_IN_A_BATCH = 2**20
_LONG_CHUNK, _CELLS_IN_A_LONG_CHUNK = 256, 2**16
_WORTH_A_WARNING = 1800.0


@dataclass(frozen=True)
class Scoring(Replicating):
    outcomes: Scored


def _chunk_size(count: int, experiment: Experiment, _: None) -> int:
    if experiment.space.size > MOST_MODELS_IN_A_BATCH or experiment.layout is not None:
        return 1
    longest = max(experiment.space.size, len(experiment.problem.weights) // 8)
    # A long study of few models has long chunks, in which less of a batch waits behind a slow fit.
    wanted = _CELLS_IN_A_LONG_CHUNK // longest >= _LONG_CHUNK and count >= 4 * _LONG_CHUNK
    most = max(experiment.problem.batch, _LONG_CHUNK * wanted)
    return max(1, min(most, _MOST_CELLS_IN_A_BATCH // longest))


def work_of(experiment: Experiment, count: int, identity: Mapping[str, Any]) -> Work:
    problem, process = experiment.problem, experiment.process
    first = process.sample([0]) if process.has_user_code else None
    of = process.distribution if first is None else first.distribution
    assert of is not None
    own = {
        "true model": [
            digest([*of.shapes, *([] if of.ends is None else np.exp(of.ends[:2]))]),
            experiment.truth.tolist(),
        ],
        "covariates": digest([side.values for side in problem.sides]),
        "links": repr(problem.links),
        "seed": process.seed,
        "approaches and criteria": experiment.methods.entries,
        **({"guard": True} if experiment.guard else {}),
        **({} if problem.prior is None else {"prior": asdict(problem.prior)}),
        **({} if process.rng == "numpy" else {"rng": process.rng}),
        "experiment": replace(experiment, problem=None),  # type: ignore[arg-type]  # its columns are above
    }
    if first is not None:
        own["draws"] = fingerprint = int(process.fingerprints(first)[0])
        process.redraw(0, fingerprint)  # the function may ignore its rng
    chunk_size, resume = partial(_chunk_size, count), partial(_resume, experiment)
    return Work(choose_in, chunk_size, experiment, {**identity, **own}, Scoring, resume=resume)


def _resume(experiment: Experiment, checkpoint: Checkpoint, stage: str) -> None:
    """Check that the saved replications are still this study's, and score those of an earlier release."""
    if (old := checkpoint.restore(stage, Replicating)) is None:
        return
    state = checkpoint.restore(stage, Scoring) if checkpoint.has(f"{stage}/picks/scores") else None
    if state is None or len(state.outcomes.risk) != len(old.outcomes):
        parts = []
        for numbers in experiment.groups(range(len(old.outcomes)), old.chunk):
            sample = experiment.process.sample(numbers)
            parts.append(scored(experiment.on(sample), sample, old.outcomes[numbers], None))
        checkpoint.save(stage, Scoring(old.chunk, Scored.join(parts or [experiment.nothing])), now=True)
    elif experiment.process.has_user_code:
        for number, fingerprint in enumerate(state.outcomes.fingerprint):
            experiment.process.redraw(number, fingerprint)


def announce(experiments: Sequence[Experiment], count: int) -> None:
    """Say at once that they will take long, or refuse them."""
    each_needs = [count * _least_fits(each) for each in experiments]
    fits, seconds = sum(each_needs), sum(map(seconds_for, (each.problem for each in experiments), each_needs))
    outlook = f"The study needs at least {fits:,} fits, which take one CPU core about {duration(seconds)}"
    advice = "Use fewer replications or candidates, or leave 'joint' out of the approaches."
    if fits > _limits.MAX_EXHAUSTIVE_MODELS:
        raise InputError(f"{outlook}, and the limit is {_limits.MAX_EXHAUSTIVE_MODELS:,}. {advice}")
    if seconds > _WORTH_A_WARNING:
        warn(f"{outlook}. {advice}", stacklevel=3)


def _least_fits(experiment: Experiment) -> int:
    spaces = map(experiment.part, experiment.methods.approaches)
    return max(sum(part.size for _, part in independent_parts(experiment.problem, each)) for each in spaces)
