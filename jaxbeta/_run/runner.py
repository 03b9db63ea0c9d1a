"""The one way to run chunks: an ordered map over local threads or the user's executor."""

import itertools
import math
import threading
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jaxbeta
from jaxbeta._engine.devices import chosen_device, cpu_cores, leave_accelerators, usable_devices
from jaxbeta._engine.kernels import abandon_when, check_abandoned
from jaxbeta._errors import InputError, JaxbetaWarning
from jaxbeta._run.workers import Chunk, DataWanted, KeyedChunk, Parcel, check_version

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Result = TypeVar("Result")

# Results are taken in order, so a slow chunk holds up the window. This much slack keeps workers busy.
_TASKS_PER_WORKER = 3
_SECONDS_BETWEEN_LOOKS = 0.1
_SECONDS_TO_ANSWER = 5.0  # for an executor that cannot be asked how many workers it has
_SECONDS_BEFORE_WARNING = 30.0


class NoWorkers(InputError):
    """The deadline came while the executor had no worker. The chunks that came back before it stand."""


class _Inline(Executor):
    _max_workers = 1


class Runner:
    """Use it as a context manager. An executor of the user's is never shut down.

    `deadline`, on the clock of `time.monotonic`, ends only the wait for a worker. Local threads abandon
    the chunks that are no longer waited for.
    """

    def __init__(self, executor: Any = None, deadline: float = math.inf) -> None:
        _check(executor)
        self._deadline, self._owned = deadline, executor is None
        self._dask = executor if hasattr(executor, "get_executor") else None
        if self._dask is not None:
            self._check_versions()
            executor = self._dask.get_executor(pure=False)
        self._executor: Any = executor or ThreadPoolExecutor(_local_threads(), "jaxbeta")
        if not isinstance(executor, _Inline):
            leave_accelerators(not isinstance(self._executor, ThreadPoolExecutor))
        # A cluster's workers have devices of their own, to which this machine's numbers mean nothing.
        device = None if type(executor).__module__.startswith("distributed.") else chosen_device()
        self._device = device and (device.platform, device.id)
        self._sent: tuple[Any, Any] = (None, None)
        self._greeting: Future | None = None
        self._closed = False

    @classmethod
    def inline(cls) -> "Runner":
        """For a job that is itself one chunk of a larger job, and so has only its own thread."""
        return cls(_Inline())

    def __enter__(self) -> "Runner":
        return self

    def __exit__(self, *_: object) -> None:
        self._sent, self._closed = (None, None), True
        if self._greeting is not None:
            self._greeting.cancel()
        if self._owned:
            self._executor.shutdown(wait=False, cancel_futures=True)

    @property
    def workers(self) -> int:
        if self._dask is not None:
            return max(1, sum(self._dask.nthreads().values()))
        return getattr(self._executor, "_max_workers", None) or 4 * cpu_cores()

    def map(
        self, function: Callable[[Shared, Task], Result], shared: Shared, tasks: Iterable[Task]
    ) -> Iterator[Result]:
        """`function(shared, task)` for each task, in order. A worker is sent `shared` once."""
        if isinstance(self._executor, _Inline):
            yield from (function(shared, task) for task in tasks)
            return
        chunks = (Chunk(function, task, self._device) for task in tasks)
        window, ended = deque[tuple[Chunk, Future]](), threading.Event()

        def on_thread(chunk: Chunk) -> Any:
            with abandon_when(lambda: ended.is_set() or self._closed):
                return chunk(shared)

        def submit(chunk: Chunk) -> Future:
            local = isinstance(self._executor, ThreadPoolExecutor)
            return self._executor.submit(on_thread, chunk) if local else self._submit(chunk, shared)

        try:
            while True:
                room = max(0, _TASKS_PER_WORKER * self.workers - len(window))
                window.extend((each, submit(each)) for each in itertools.islice(chunks, room))
                if not window:
                    return
                result = self._result(window[0][1])
                if isinstance(result, DataWanted):
                    result = self._supply(shared, window)
                window.popleft()
                yield result
        finally:
            ended.set()
            for _, future in window:
                future.cancel()

    def _submit(self, chunk: Chunk, shared: Any) -> Future:
        if self._sent[0] is not shared:
            self._sent = (shared, self._handle(shared))
        if self._dask is not None:
            return self._executor.submit(chunk, self._sent[1])
        if self._greeting is None and not isinstance(self._executor, ProcessPoolExecutor):
            self._greeting = self._executor.submit(str, uuid.uuid4())
        return self._executor.submit(KeyedChunk(chunk, self._sent[1]))

    def _handle(self, shared: Any) -> Any:
        if self._dask is None:
            return uuid.uuid4().hex
        # The result of a task, and not scattered data, so that Dask can make it again if a worker dies.
        return self._dask.submit(Parcel(shared), pure=False)

    def _supply(self, shared: Any, window: deque) -> Any:
        """Run the first chunk again with the data attached, and the others that were turned back without."""
        result = self._result(self._executor.submit(KeyedChunk(window[0][0], self._sent[1], shared)))
        for place, (chunk, future) in list(enumerate(window))[1:]:
            if future.done() and isinstance(future.result(), DataWanted):
                window[place] = (chunk, self._submit(chunk, shared))
        return result

    def _result(self, future: Future) -> Any:
        self._wait(future)
        if self._dask is not None and future.exception() is not None:
            self._check_versions()  # one that joined later may not even be able to unpickle a chunk
        return future.result()

    def _wait(self, future: Future) -> None:
        began, warned = time.monotonic(), False
        deadline = self._deadline if self._dask else max(self._deadline, began + _SECONDS_TO_ANSWER)
        while not future.done() and not wait([future], _SECONDS_BETWEEN_LOOKS).done:
            check_abandoned()
            if self._dask.nthreads() if self._dask else self._greeting is None or self._greeting.done():
                continue
            if time.monotonic() >= deadline:
                raise NoWorkers(
                    "The time limit ran out while the cluster had no worker. Start workers, wait for them "
                    "first with client.wait_for_workers(1), or allow more time."
                )
            if not warned and time.monotonic() - began > _SECONDS_BEFORE_WARNING:
                warned = True
                warnings.warn(
                    "The cluster has no worker, so the job is waiting.", JaxbetaWarning, stacklevel=2
                )

    def _check_versions(self) -> None:
        assert self._dask is not None
        for address, found in self._dask.get_versions(packages=["jaxbeta"])["workers"].items():
            check_version(jaxbeta.__version__, found["packages"]["jaxbeta"], f"The worker {address}")


def _local_threads() -> int:
    devices = [chosen] if (chosen := chosen_device()) else usable_devices()
    # A second thread for each accelerator does the host's share of one chunk while another computes.
    return max(cpu_cores(), len(devices)) if devices[0].platform == "cpu" else 2 * len(devices)


def _check(executor: Any) -> None:
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise InputError(
            f"executor must be a concurrent.futures.Executor or a Dask client, not {executor!r}. Leave it "
            "out to use every local core."
        )
    context = getattr(executor, "_mp_context", None) if isinstance(executor, ProcessPoolExecutor) else None
    if context is not None and context.get_start_method() == "fork":
        raise InputError(
            "This ProcessPoolExecutor forks, and a forked JAX can deadlock. Create it with "
            "mp_context=multiprocessing.get_context('spawn')."
        )
