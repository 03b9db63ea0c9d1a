"""The one way to run chunks: an ordered map over local threads or the user's executor."""

import itertools
import threading
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from jaxbeta._engine.devices import Device, chosen_device, cpu_cores
from jaxbeta._errors import InputError

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Result = TypeVar("Result")

# Results are taken in order, so a slow chunk holds up the window. This much slack keeps workers busy.
_TASKS_PER_WORKER = 3
_DATA_SETS_PER_WORKER = 4

_thread = threading.local()
_turns = itertools.count()
_received: dict[str, Any] = {}


def _on_a_device(function: Callable, shared: Any, task: Any, device: Device | None = None) -> Any:
    """Each thread keeps to one device, and the threads of a process take its devices in turn."""
    if not hasattr(_thread, "turn"):
        _thread.turn = next(_turns)
    devices = jax.local_devices()
    with jax.default_device(device or devices[_thread.turn % len(devices)]):
        return function(shared, task)


class _DataWanted:
    """A worker's answer when it has not been sent the shared data yet."""


def _with_received(function: Callable, key: str, shared: Any, task: Any) -> Any:
    if shared is not None:
        _received.setdefault(key, shared)
        for old in list(_received)[:-_DATA_SETS_PER_WORKER]:
            _received.pop(old, None)
    shared = _received.get(key, shared)
    return _DataWanted() if shared is None else _on_a_device(function, shared, task)


class _Inline(Executor):
    _max_workers = 1


class Runner:
    """Use it as a context manager. An executor of the user's is never shut down."""

    def __init__(self, executor: Any = None) -> None:
        if hasattr(executor, "get_executor"):  # a Dask client
            executor = executor.get_executor()
        _check(executor)
        self._owned = executor is None
        self._device = chosen_device() if self._owned else None
        self._executor: Any = executor or ThreadPoolExecutor(_local_threads(), "jaxbeta")
        self._dask = getattr(executor, "_client", None) if hasattr(executor, "_kwargs") else None
        self._sent: tuple[Any, Any] = (None, None)

    @classmethod
    def inline(cls) -> "Runner":
        """For a job that is itself one chunk of a larger job, and so has only its own thread."""
        return cls(_Inline())

    def __enter__(self) -> "Runner":
        return self

    def __exit__(self, *_: object) -> None:
        self._sent = (None, None)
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
        tasks, window = iter(tasks), deque[tuple[Task, Future]]()
        try:
            while True:
                room = max(0, _TASKS_PER_WORKER * self.workers - len(window))
                window.extend(
                    (task, self._submit(function, shared, task)) for task in itertools.islice(tasks, room)
                )
                if not window:
                    return
                result = window[0][1].result()
                if isinstance(result, _DataWanted):
                    result = self._supply(function, shared, window)
                window.popleft()
                yield result
        finally:
            for _, future in window:
                future.cancel()

    def _submit(self, function: Callable, shared: Any, task: Any) -> Future:
        if isinstance(self._executor, ThreadPoolExecutor):
            return self._executor.submit(_on_a_device, function, shared, task, self._device)
        if self._sent[0] is not shared:
            self._sent = (shared, self._handle(shared))
        if self._dask is not None:
            # Dask would search a plain argument for keys of its own, and hash it for a name.
            return self._executor.submit(_DaskTask(function, task), self._sent[1], pure=False)
        return self._executor.submit(_with_received, function, self._sent[1], None, task)

    def _handle(self, shared: Any) -> Any:
        if self._dask is None:
            return uuid.uuid4().hex
        # The result of a task, and not scattered data, so that Dask can make it again if a worker dies.
        return self._dask.submit(_Parcel(shared), pure=False)

    def _supply(self, function: Callable, shared: Any, window: deque) -> Any:
        """Run the first task again with the data attached, and the others that were turned back without."""
        result = self._executor.submit(_with_received, function, self._sent[1], shared, window[0][0]).result()
        for place, (task, future) in list(enumerate(window))[1:]:
            if future.done() and isinstance(future.result(), _DataWanted):
                window[place] = (task, self._submit(function, shared, task))
        return result


class _Parcel:
    def __init__(self, content: Any) -> None:
        self.content = content

    def __call__(self) -> Any:
        return self.content


class _DaskTask:
    def __init__(self, function: Callable, task: Any) -> None:
        self.function, self.task = function, task

    def __call__(self, shared: Any) -> Any:
        return _on_a_device(self.function, shared, self.task)


def _local_threads() -> int:
    devices = jax.local_devices()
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
