"""Run numbered replications in chunks, with progress and a checkpoint."""

import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from jaxbeta import _limits
from jaxbeta._arguments import seconds_or_none, whole_number
from jaxbeta._errors import JaxbetaWarning
from jaxbeta._run.checkpoint import Checkpoint
from jaxbeta._run.job import Job, Progress
from jaxbeta._run.progress import wants_progress
from jaxbeta._run.runner import Runner
from jaxbeta._study.experiment import Picks


@dataclass(frozen=True)
class Replicating:
    chunk: int
    picks: Picks


@dataclass
class _Chunks:
    count: int
    runner: Runner
    pick: Callable[[Any, range], Picks]
    chunk_size: Callable[[Any, None], int]
    shared: Any
    state_type = Replicating
    _ahead: Iterator[Picks] | None = None

    def init(self) -> Replicating:
        chunk = next(self.runner.map(self.chunk_size, self.shared, [None]))
        return Replicating(chunk, self._next(chunk, 0))

    def accepts(self, state: Replicating) -> bool:
        return True

    def step(self, state: Replicating) -> Replicating:
        return Replicating(state.chunk, Picks.join([state.picks, self._next(state.chunk, len(state.picks))]))

    def terminate(self, state: Replicating) -> bool:
        return len(state.picks) >= self.count

    def progress(self, state: Replicating) -> Progress:
        done = min(len(state.picks), self.count)
        return Progress(done / self.count, f"{done:,} of {self.count:,}")

    def _next(self, chunk: int, done: int) -> Picks:
        if self._ahead is None:
            chunks = (range(first, first + chunk) for first in range(done, self.count, chunk))
            self._ahead = self.runner.map(self.pick, self.shared, chunks)
        return next(self._ahead)


class Replications:
    """How many replications to run, and how. None of it changes what a replication finds."""

    def __init__(self, count: Any, time_limit: Any, checkpoint: Any, executor: Any, progress: Any) -> None:
        self.count = whole_number("replications", count, 1, _limits.MAX_REPLICATIONS)
        self._deadline = time.monotonic() + seconds_or_none("time_limit", time_limit)
        self._checkpoint, self._executor, self._progress = checkpoint, executor, wants_progress(progress)

    def run(
        self,
        pick: Callable[[Any, range], Picks],
        chunk_size: Callable[[Any, None], int],
        shared: Any,
        identity: Mapping[str, Any],
    ) -> Picks:
        """Chunks are always whole, so a checkpoint can be carried on to more replications."""

        with Runner(self._executor, self._deadline) as runner:
            saved = None if self._checkpoint is None else Checkpoint(self._checkpoint, identity)
            chunks = _Chunks(self.count, runner, pick, chunk_size, shared)
            job = Job(runner, self._progress, saved, self._deadline)
            picks = job.drive("replications", chunks).picks[: self.count]
        if len(picks) < self.count:
            warnings.warn(stopped_early(len(picks), self.count), JaxbetaWarning, stacklevel=4)
        return picks


def stopped_early(done: int, wanted: int) -> str:
    return (
        f"Stopped early: the figures rest on {done:,} of {wanted:,} replications. Allow more time, or use a "
        "checkpoint to go on later."
    )
