"""The one door to JAX: compile a kernel once for each shape and device, and run it with float64 on."""

import contextlib
import pickle
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from functools import partial, wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable

from jaxbeta._engine import disk_cache
from jaxbeta._engine.devices import Device, current_device

_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # Each core runs chunks of its own, so splitting one kernel over cores only adds waiting.
    "xla_cpu_multi_thread_eigen": False,
    # This schedule reuses buffers, which keeps the operations on one thread too.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
_HARMLESS_SETTINGS = ("cache", "default_device", "platform", "log")
# A loaded kernel holds hundreds of memory mappings, and Linux allows a process 65,530.
_MOST_IN_MEMORY = 48
_SHORT_AXIS = 32  # XLA vectorises an axis only if it is longer than this

Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable)
_compiled: OrderedDict[Hashable, "_Kernel"] = OrderedDict()  # the least recently used first
_lock = threading.Lock()
_conditions: ContextVar[tuple[Callable[[], bool], ...]] = ContextVar("conditions", default=())
# The last of these is entered around each compilation, for a higher layer to say why nothing moves.
while_compiling: list[Callable[[], contextlib.AbstractContextManager]] = [contextlib.nullcontext]


@contextlib.contextmanager
def engine_settings() -> Iterator[None]:
    """Float64 and standard semantics for this thread only, whatever the user has set."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
        jax.default_matmul_precision("highest"),
        jax.transfer_guard("allow"),
        jax.threefry_partitionable(True),
    ):
        yield


class Abandoned(BaseException):
    """The work under way is no longer wanted."""


@contextlib.contextmanager
def abandon_when(condition: Callable[[], bool]) -> Iterator[None]:
    """Meanwhile, this thread's next call of a kernel raises `Abandoned` once the condition holds."""
    token = _conditions.set((*_conditions.get(), condition))
    try:
        yield
    finally:
        _conditions.reset(token)


def check_abandoned() -> None:
    if any(condition() for condition in _conditions.get()):
        raise Abandoned


def to_device(arrays: Any) -> Any:
    with engine_settings():
        return jax.device_put(arrays, current_device())


def fetch(arrays: Result) -> Result:
    """Wait for the device, and bring its arrays to NumPy."""
    with jax.transfer_guard("allow"):
        return jax.tree.map(np.asarray, arrays)


def run_kernel(function: Callable[..., Result], static: tuple, *arguments: Any) -> Result:
    """`function(*static, *arguments)`, compiled. The result stays on the device until it is fetched."""
    check_abandoned()
    leaves, tree = jax.tree.flatten(arguments)
    key = (function, static, tree, tuple((leaf.shape, leaf.dtype) for leaf in leaves), current_device())
    with _lock:
        kernel = _compiled[key] = _compiled.pop(key) if key in _compiled else _Kernel(*key)
        if len(_compiled) > _MOST_IN_MEMORY:
            _compiled.popitem(last=False)
    with engine_settings():
        return kernel(arguments)


def side_by_side(*calls: Callable[[], Any]) -> None:
    """Make these calls at once on this thread's device, so that their kernels compile together."""

    def on_device(device: Device, call: Callable[[], Any]) -> None:
        with jax.default_device(device):
            call()

    with ThreadPoolExecutor(len(calls)) as pool:
        list(pool.map(partial(on_device, current_device()), calls))


class _Kernel:
    """It is loaded or compiled by the first thread that calls it."""

    def __init__(self, function: Callable, static: tuple, tree: Any, shapes: tuple, device: Device) -> None:
        self.function, self.static, self._device = function, static, device
        self._name = repr((function.__module__, function.__name__, static, tree, shapes, _jax_settings()))
        self._lock, self.executable = threading.Lock(), None

    def __call__(self, arguments: tuple) -> Any:
        with self._lock:
            if self.executable is None:
                # This ties the kernel to the device, to which it then sends its arguments itself.
                return self._first_call(jax.device_put(arguments, self._device))
        return self.executable(*arguments)

    def _first_call(self, arguments: tuple) -> Any:
        def lower() -> Any:
            return jax.jit(partial(self.function, *self.static)).lower(*arguments)

        # Our own code is known by its source, which spares the tracing. A user's is known by its trace.
        source = disk_cache.source_of(self.function, self.static)
        lowered = None if source else lower()
        device = self._device
        key = repr((self._name, device.device_kind, device.id, device.client.platform_version))
        key += source or lowered.as_text()  # type: ignore[union-attr]
        with contextlib.suppress(Exception):  # whatever went wrong, compiling mends it
            if stored := disk_cache.read(key):
                code, given, returned = pickle.loads(stored)
                loaded = serialize_executable.deserialize_and_load(
                    code, given, returned, backend=device.client, execution_devices=[device]
                )
                answer = jax.block_until_ready(loaded(*arguments))  # some faults show only when it runs
                self.executable = loaded
                return answer
        with while_compiling[-1]():
            self.executable = compiled = _compile(lowered or lower(), device)
        # A kernel that came out of JAX's own cache would be serialised without its machine code.
        if not jax.config.values.get("jax_compilation_cache_dir"):
            with contextlib.suppress(Exception):  # not every kernel can be serialised, and disks fill up
                disk_cache.write(key, pickle.dumps(serialize_executable.serialize(compiled)))
        return compiled(*arguments)


def _compile(lowered: Any, device: Device) -> Any:
    if device.platform == "cpu":
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # XLA renames options, which only buy speed
            return lowered.compile(_CPU_OPTIONS)
    return lowered.compile()


def _jax_settings() -> list[tuple[str, Any]]:
    """Any of them might change the code, so that a kernel of one process would not suit the next."""
    with engine_settings():
        return sorted(
            (name, value)
            for name, value in jax.config.values.items()
            if isinstance(value, int | float | str) and not any(word in name for word in _HARMLESS_SETTINGS)
        )


def batch_axis(batch: int) -> int:
    """Where a batch of this size is to lie, so that XLA has a long last axis to vectorise."""
    return -1 if batch > _SHORT_AXIS else 0


def batch_last(function: Function) -> Function:
    """Under `vmap`, hand `function` a large batch at once, on the last axis of each batched argument.

    `vmap` puts the batch first, which leaves a CPU short rows of small matrices to vectorise over.
    """
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def rule(batch: int, batched: list, *arguments: Any) -> tuple[Any, Any]:
        if batch_axis(batch) == 0:
            result = jax.vmap(function, jax.tree.map(lambda has: 0 if has else None, batched))(*arguments)
        else:
            moved = jax.tree.map(lambda x, has: jnp.moveaxis(x, 0, -1) if has else x, [*arguments], batched)
            result = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), function(*moved))
        return result, jax.tree.map(lambda _: True, result)

    return wraps(function)(lambda *arguments: wrapped(*arguments))  # type: ignore[return-value]
