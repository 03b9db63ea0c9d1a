"""Drive a long job from state to state, until it ends, time runs out or the user interrupts."""

import contextlib
import math
import time
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from jaxbeta._run.checkpoint import Checkpoint
from jaxbeta._run.progress import Bar
from jaxbeta._run.runner import Runner

State = TypeVar("State")


class Headway(NamedTuple):
    share: float
    detail: str
    resumable: bool = True


Steps = Generator[tuple[State, Headway], None, None]


@dataclass
class Job:
    runner: Runner
    progress: bool = False
    checkpoint: Checkpoint | None = None
    deadline: float = math.inf  # on the clock of `time.monotonic`
    interrupted: bool = False

    def drive(self, stage: str, kind: type[State], steps: Callable[[State | None], Steps[State]]) -> State:
        """The last state that `steps` reaches. It is given the saved state, if any, and must yield once.

        States are never changed in place, so an interrupt at any moment leaves a whole one.
        """
        saved = self.checkpoint.restore(stage, kind) if self.checkpoint else None
        latest: tuple[State, Headway] | None = None
        try:
            with (
                contextlib.closing(Bar(stage, self.progress)) as bar,
                contextlib.closing(steps(saved)) as run,
            ):
                for latest in run:
                    bar.report(latest[1].share, latest[1].detail)
                    self._save(stage, *latest, now=False)
                    if self.interrupted or time.monotonic() >= self.deadline:
                        break
        except KeyboardInterrupt:
            if latest is None:
                raise
            self.interrupted = True
        finally:
            if latest is not None:
                self._save(stage, *latest, now=True)
        assert latest is not None
        return latest[0]

    def _save(self, stage: str, state: object, headway: Headway, *, now: bool) -> None:
        if self.checkpoint is not None and headway.resumable:
            self.checkpoint.save(stage, state, now=now)
