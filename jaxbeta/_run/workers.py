"""What runs on a worker: a chunk finds its device and its data, and checks the worker's version."""

import itertools
import multiprocessing
import threading
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax

import jaxbeta
from jaxbeta._engine.devices import Device, chosen_device, usable_devices
from jaxbeta._errors import InputError

_DATA_SETS_PER_WORKER = 4

_thread = threading.local()
_turns = itertools.count()
_received: dict[str, Any] = {}


class DataWanted:
    """A worker's answer when it has not been sent the shared data yet."""


# Work travels inside these objects, because Dask would search plain arguments for keys of its own.
@dataclass(eq=False)
class Parcel:
    content: Any

    def __call__(self) -> Any:
        return self.content


@dataclass(eq=False)
class Chunk:
    function: Callable
    task: Any
    device: tuple[str, int] | None  # its platform and id, since a device cannot be pickled
    version: str = field(default_factory=lambda: jaxbeta.__version__)

    def __call__(self, shared: Any) -> Any:
        check_version(self.version, jaxbeta.__version__, "A worker")
        with jax.default_device(_find_device(self.device)):
            return self.function(shared, self.task)


@dataclass(eq=False)
class KeyedChunk:
    """A chunk for a process that keeps the shared data under `key`, once it has been sent them."""

    chunk: Chunk
    key: str
    shared: Any = None
    # Dask's executor would answer a call that it has seen with the earlier result.
    call: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __call__(self) -> Any:
        if self.shared is not None:
            _received.setdefault(self.key, self.shared)
            for old in list(_received)[:-_DATA_SETS_PER_WORKER]:
                _received.pop(old, None)
        shared = _received.get(self.key, self.shared)
        return DataWanted() if shared is None else self.chunk(shared)


def check_version(ours: str, theirs: str | None, worker: str) -> None:
    if theirs != ours:
        has = f"version {theirs}" if theirs else "no version"
        raise InputError(
            f"{worker} has {has} of jaxbeta, and this process has version {ours}. Install the same version "
            "on every worker, and restart them."
        )


def _find_device(wanted: tuple[str, int] | None) -> Device:
    """Each thread keeps to one device. If none was chosen, the threads of a process take them in turn."""
    if wanted is not None:
        devices = jax.local_devices(backend=wanted[0])
        return next((device for device in devices if device.id == wanted[1]), devices[0])
    if not hasattr(_thread, "turn"):
        # The processes of a pool are numbered, so each begins at another device.
        _thread.turn = next(_turns) + sum(multiprocessing.current_process()._identity)
    devices = usable_devices()
    return chosen_device() or devices[_thread.turn % len(devices)]
