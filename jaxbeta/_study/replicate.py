"""Run numbered replications in chunks, with progress, a checkpoint and one time limit for every stage."""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxbeta import _limits
from jaxbeta._arguments import seconds_or_none, whole_number
from jaxbeta._errors import warn
from jaxbeta._run.archive import Arrays
from jaxbeta._run.checkpoint import Checkpoint
from jaxbeta._run.job import Job, Progress
from jaxbeta._run.progress import Bar, compile_notices, wants_progress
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


class Work(NamedTuple):
    """What is replicated."""

    choose_in: Callable[[Any, Task], Outcomes]
    chunk_size: Callable[[Any, None], int]
    shared: Any  # the first argument of those two
    identity: Mapping[str, Any]
    state_type: type[Replicating]
    upgrade: Callable[[Arrays], Arrays] = dict  # as a `Checkpoint` takes it
    resume: Callable[[Checkpoint, str], None] = lambda *_: None  # looks at a saved stage before it goes on
    checkpoint: Any = None  # among several works, a path for this one alone


class _Chunks:
    """It tells `report` how many replications are done, each time that more are."""

    def __init__(
        self,
        work: Work,
        count: int,
        cutoff: float,
        runner: Runner,
        report: Callable[[int], None] = lambda _: None,
    ) -> None:
        self.work, self.count, self.cutoff, self.runner, self.report = work, count, cutoff, runner, report
        self.state_type, self.has_worked = work.state_type, False
        self._ahead: Iterator[Outcomes] | None = None
        self._cut_off = False

    def init(self) -> Replicating:
        chunk = next(self.runner.map(self.work.chunk_size, self.work.shared, [None]))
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
            self._ahead = self.runner.map(self.work.choose_in, self.work.shared, tasks)
        outcomes = next(self._ahead)
        self._cut_off, self.has_worked = not len(outcomes), True
        self.report(min(done + len(outcomes), self.count))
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

    def run(self, work: Work) -> Any:
        """The outcomes. Chunks are always whole, so a checkpoint can be carried on to more replications."""
        with Runner(self._executor, self._deadline) as runner, compile_notices(self._progress):
            job = Job(runner, self._progress, _opened(self._checkpoint, work), self._deadline)
            outcomes = self._drive(job, STAGE, _Chunks(work, self.count, self._cutoff(1), runner))
        if len(outcomes) < self.count:
            warn(stopped_early(len(outcomes), self.count), stacklevel=3)
        return outcomes

    def run_all(self, works: Sequence[tuple[str, Work]]) -> Iterator[Any]:
        """The outcomes of each named work that there is time to begin, with one checkpoint and one bar."""
        identity: dict[str, Any] = {"task": "grid", "cells": [name for name, _ in works]}
        for name, work in works:
            identity |= {f"{setting} ({name})": value for setting, value in work.identity.items()}
        with (
            Runner(self._executor, self._deadline) as runner,
            compile_notices(self._progress),
            closing(Bar("grid", self._progress)) as bar,
        ):

            def report(number: int, done: int) -> None:
                bar.report(
                    (number + done / self.count) / len(works),
                    f"{works[number][0]}: {done:,} of {self.count:,}",
                )

            shared = None if self._checkpoint is None else Checkpoint(self._checkpoint, identity)
            for number, (_, work) in enumerate(works):
                own = _opened(work.checkpoint, work)
                job = Job(runner, False, own or shared, self._deadline)
                chunks = _Chunks(work, self.count, self._cutoff(1), runner, partial(report, number))
                try:
                    outcomes = self._drive(job, STAGE if own else f"cells/{number}", chunks)
                except KeyboardInterrupt:
                    if not number:
                        raise
                    return
                yield outcomes
                # As with one work, every run gets further than the last, however short its time.
                if job.must_stop and (chunks.has_worked or job.interrupted):
                    return

    def _drive(self, job: Job, stage: str, chunks: _Chunks) -> Outcomes:
        if job.checkpoint is not None:
            chunks.work.resume(job.checkpoint, stage)
        return job.drive(stage, chunks).outcomes[: self.count]

    def _cutoff(self, share: float) -> float:
        return time.time() + share * (self._deadline - time.monotonic())


def _opened(path: Any, work: Work) -> Checkpoint | None:
    return None if path is None else Checkpoint(path, work.identity, work.upgrade)


def stopped_early(done: int, wanted: int) -> str:
    if not done:
        return "Stopped early: not one replication was finished, so there are no figures. Allow more time."
    return (
        f"Stopped early: the figures rest on {done:,} of {wanted:,} replications. Allow more time, or use a "
        "checkpoint to go on later."
    )
