"""Drive a long job from state to state, until it ends, time runs out or the user interrupts."""

import contextlib
import math
import time
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

from jaxbeta._engine.kernels import Abandoned, abandon_when
from jaxbeta._run.checkpoint import Checkpoint
from jaxbeta._run.progress import Bar
from jaxbeta._run.runner import NoWorkers, Runner

State = TypeVar("State")


class Progress(NamedTuple):
    share: float
    detail: str


class Iteration(Protocol[State]):
    """A search or a study. Its state is a dataclass of arrays and numbers, and is also its checkpoint.

    States are never changed in place, so an interrupt at any moment leaves a whole one.
    """

    state_type: type[State]

    def init(self) -> State: ...

    def accepts(self, state: State) -> bool:
        """Whether a saved state is one of this iteration's."""

    def step(self, state: State) -> State: ...

    def terminate(self, state: State) -> bool: ...

    def progress(self, state: State) -> Progress: ...


@dataclass
class Job:
    runner: Runner
    progress: bool = False
    checkpoint: Checkpoint | None = None
    deadline: float = math.inf  # on the clock of `time.monotonic`
    interrupted: bool = False

    @property
    def must_stop(self) -> bool:
        return self.interrupted or time.monotonic() >= self.deadline

    def saved(self, stage: str, iteration: Iteration[State]) -> State | None:
        state = self.checkpoint.restore(stage, iteration.state_type) if self.checkpoint else None
        return state if state is not None and iteration.accepts(state) else None

    def drive(self, stage: str, iteration: Iteration[State]) -> State:
        """The last state that `iteration` reaches. A saved one is taken on by a step at least.

        Any later step is abandoned when time runs out.
        """
        state = self.saved(stage, iteration)
        try:
            with contextlib.closing(Bar(stage.replace("/", ", "), self.progress)) as bar:
                if state is None:
                    state = iteration.init()
                elif not iteration.terminate(state):
                    state = iteration.step(state)
                while True:
                    if self.progress:
                        bar.report(*iteration.progress(state))
                    if self.checkpoint is not None:
                        self.checkpoint.save(stage, state, now=False)
                    if iteration.terminate(state) or self.must_stop:
                        break
                    with abandon_when(lambda: self.must_stop):
                        state = iteration.step(state)
        except Abandoned:
            if state is None or not self.must_stop:  # the job of which this one is a chunk has ended
                raise
        except (KeyboardInterrupt, NoWorkers):
            if state is None:
                raise
            self.interrupted = True
        finally:
            if state is not None and self.checkpoint is not None:
                self.checkpoint.save(stage, state, now=True)
        return state
