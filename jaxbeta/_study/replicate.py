"""Run numbered replications in chunks, with progress, a checkpoint and one time limit for every stage."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxbeta import _limits
from jaxbeta._arguments import seconds_or_none, whole_number
from jaxbeta._errors import warn
from jaxbeta._run.archive import Arrays
from jaxbeta._run.checkpoint import Checkpoint
from jaxbeta._run.job import Job, Progress
from jaxbeta._run.progress import compile_notices, wants_progress
from jaxbeta._run.runner import Runner
from jaxbeta._search.coverage import Ending
from jaxbeta._selection.folds import doubts_of_folds
from jaxbeta._selection.options import Candidates
from jaxbeta._selection.request import Request
from jaxbeta._study.experiment import Outcomes

STAGE = "replications"


@dataclass
class _CutOffJob(Job):
    """A deadline changes the course of a search. A cut-off only ends it, so what finishes is repeatable."""

    cutoff: float = math.inf  # on the clock of `time.time`, which the machines of a cluster share

    @property
    def must_stop(self) -> bool:
        return self.interrupted or time.time() >= self.cutoff


class Task(NamedTuple):
    """Some replications. If the cut-off stops one of their searches, the answer is an empty `Outcomes`."""

    numbers: range
    cutoff: float = math.inf

    def job(self) -> Job:
        return _CutOffJob(Runner.inline(), cutoff=self.cutoff)


@dataclass(frozen=True)
class Replicating:
    chunk: int
    outcomes: Outcomes


@dataclass
class _Chunks:
    count: int
    cutoff: float
    runner: Runner
    choose_in: Callable[[Any, Task], Outcomes]
    chunk_size: Callable[[Any, None], int]
    shared: Any
    state_type: type[Replicating]
    _ahead: Iterator[Outcomes] | None = None
    _cut_off: bool = False

    def init(self) -> Replicating:
        chunk = next(self.runner.map(self.chunk_size, self.shared, [None]))
        return self.state_type(chunk, self._next(chunk, 0))

    def accepts(self, state: Replicating) -> bool:
        return True

    def step(self, state: Replicating) -> Replicating:
        outcomes = state.outcomes
        return replace(state, outcomes=outcomes.join([outcomes, self._next(state.chunk, len(outcomes))]))

    def terminate(self, state: Replicating) -> bool:
        return self._cut_off or len(state.outcomes) >= self.count

    def progress(self, state: Replicating) -> Progress:
        done = min(len(state.outcomes), self.count)
        return Progress(done / self.count, f"{done:,} of {self.count:,}")

    def _next(self, chunk: int, done: int) -> Outcomes:
        if self._ahead is None:
            tasks = (Task(range(at, at + chunk), self.cutoff) for at in range(done, self.count, chunk))
            self._ahead = self.runner.map(self.choose_in, self.shared, tasks)
        outcomes = next(self._ahead)
        self._cut_off = not len(outcomes)
        return outcomes


class Replications:
    """How many replications to run, and how. None of it changes what a replication finds."""

    def __init__(self, count: Any, time_limit: Any, checkpoint: Any, executor: Any, progress: Any) -> None:
        self.count = whole_number("replications", count, 1, _limits.MAX_REPLICATIONS)
        self._deadline = time.monotonic() + seconds_or_none("time_limit", time_limit)
        self._checkpoint, self._executor, self._progress = checkpoint, executor, wants_progress(progress)

    def first_choice(self, candidates: Candidates, request: Request) -> tuple[np.ndarray, list[str]]:
        """The mask that `request` chooses on the data themselves, in half the time; and any doubt of it."""
        problem, space = candidates.problem, candidates.space
        with Runner(self._executor, self._deadline) as runner, compile_notices(self._progress):
            request.announce(problem, space, Job(runner, deadline=self._deadline))
            job = _CutOffJob(runner, self._progress, cutoff=self._cutoff(0.5))
            steps = list(request.answer(problem, space, job).values())
            doubts = [] if job.must_stop else doubts_of_folds(candidates.design, steps)
        if job.interrupted and time.monotonic() < self._deadline:
            raise KeyboardInterrupt
        endings = {step.coverage.ending for step in steps} - {Ending.FINISHED}
        why = "at half of the time limit" if Ending.STOPPED in endings else "as it predicted no end"
        if endings:
            doubts.append(
                f"The search of the data themselves stopped early, {why}. Its choice is only the best found."
            )
        for doubt in doubts:
            warn(doubt, stacklevel=3)
        return steps[-1].winner.masks[0], doubts

    def run(
        self,
        choose_in: Callable[[Any, Task], Outcomes],
        chunk_size: Callable[[Any, None], int],
        shared: Any,
        identity: Mapping[str, Any],
        state_type: type[Replicating] = Replicating,
        upgrade: Callable[[Arrays], Arrays] = dict,
        stacklevel: int = 4,
    ) -> Any:
        """The outcomes. Chunks are always whole, so a checkpoint can be carried on to more replications."""
        with Runner(self._executor, self._deadline) as runner, compile_notices(self._progress):
            saved = None if self._checkpoint is None else Checkpoint(self._checkpoint, identity, upgrade)
            chunks = _Chunks(self.count, self._cutoff(1), runner, choose_in, chunk_size, shared, state_type)
            job = Job(runner, self._progress, saved, self._deadline)
            outcomes = job.drive(STAGE, chunks).outcomes[: self.count]
        if len(outcomes) < self.count:
            warn(stopped_early(len(outcomes), self.count), stacklevel=stacklevel)
        return outcomes

    def _cutoff(self, share: float) -> float:
        return time.time() + share * (self._deadline - time.monotonic())


def stopped_early(done: int, wanted: int) -> str:
    if not done:
        return "Stopped early: not one replication was finished, so there are no figures. Allow more time."
    return (
        f"Stopped early: the figures rest on {done:,} of {wanted:,} replications. Allow more time, or use a "
        "checkpoint to go on later."
    )
