"""Run numbered replications in chunks, with progress and a checkpoint."""

import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from jaxbeta import _limits
from jaxbeta._arguments import seconds_or_none, whole_number
from jaxbeta._errors import JaxbetaWarning
from jaxbeta._run.checkpoint import Checkpoint
from jaxbeta._run.job import Headway, Job, Steps
from jaxbeta._run.progress import wants_progress
from jaxbeta._run.runner import Runner
from jaxbeta._study.experiment import Picks


@dataclass(frozen=True)
class Replicating:
    chunk: int
    picks: Picks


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

        def steps(state: Replicating | None) -> Steps[Replicating]:
            chunk = state.chunk if state else next(runner.map(chunk_size, shared, [None]))
            done = len(state.picks) if state else 0
            if state and done >= self.count:
                yield state, Headway(1, "")
            chunks = (range(first, first + chunk) for first in range(done, self.count, chunk))
            for picks in runner.map(pick, shared, chunks):
                state = Replicating(chunk, state.picks + picks if state else picks)
                done = min(len(state.picks), self.count)
                yield state, Headway(done / self.count, f"{done:,} of {self.count:,}")

        with Runner(self._executor) as runner:
            saved = None if self._checkpoint is None else Checkpoint(self._checkpoint, identity)
            job = Job(runner, self._progress, saved, self._deadline)
            picks = job.drive("replications", Replicating, steps).picks[: self.count]
        if len(picks) < self.count:
            warnings.warn(stopped_early(len(picks), self.count), JaxbetaWarning, stacklevel=4)
        return picks


def stopped_early(done: int, wanted: int) -> str:
    return (
        f"Stopped early: the figures rest on {done:,} of {wanted:,} replications. Allow more time, or use a "
        "checkpoint to go on later."
    )
