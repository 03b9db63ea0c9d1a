"""The one door to JAX: compile a kernel once per shape and device, run it in float64, return NumPy."""

import contextlib
import threading
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxbeta._engine import disk_cache
from jaxbeta._engine.devices import Device, current_device

_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # Each core runs chunks of its own, so splitting one kernel over cores only adds waiting.
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
_HARMLESS_SETTINGS = ("cache", "default_device", "platform", "log")

Result = TypeVar("Result", bound=tuple)
_compiled: dict[Hashable, Any] = {}
_compiling: dict[Hashable, threading.Lock] = {}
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


def to_device(arrays: Any) -> Any:
    with engine_settings():
        return jax.device_put(arrays, current_device())


def run_kernel(
    kernel: Callable[..., Result], result: type[Result], static: tuple, *arguments: Any, fetch: bool = True
) -> Result:
    """`kernel(*static, *arguments)`, which returns a `result`: a named tuple of arrays.

    Without `fetch` they stay on the device, and the host does not wait for them.
    """
    answer = _run(kernel, result, static, arguments)
    return fetched(answer) if fetch else answer


def fetched(arrays: Any) -> Any:
    with jax.transfer_guard("allow"):
        return jax.tree.map(np.asarray, arrays)


def _run(kernel: Callable[..., Result], result: type[Result], static: tuple, arguments: tuple) -> Result:
    device = current_device()
    with engine_settings():
        leaves, tree = jax.tree.flatten(arguments)
        key = (kernel, static, tree, tuple((leaf.shape, leaf.dtype) for leaf in leaves), device)
        with _compiling.setdefault(key, threading.Lock()):
            if key not in _compiled:
                # This ties the kernel to the device, to which it then sends its arguments itself.
                arguments = jax.device_put(arguments, device)
                name = repr((kernel.__module__, kernel.__name__, *key[1:-1], device.id, _jax_settings()))
                if device.platform == "cpu" and (stored := _run_stored(name, result, arguments, device)):
                    _compiled[key], answer = stored
                    return answer
                with while_compiling[-1]():
                    _compiled[key] = _build(partial(kernel, *static), arguments, device, name)
        return _compiled[key](*arguments)


def _jax_settings() -> list[tuple[str, Any]]:
    """Any of them might change the code, so that a kernel of one process would not suit the next."""
    return sorted(
        (name, value)
        for name, value in jax.config.values.items()
        if isinstance(value, int | float | str) and not any(word in name for word in _HARMLESS_SETTINGS)
    )


def _run_stored(name: str, result: Any, arguments: tuple, device: Device) -> tuple[Any, Any] | None:
    """The kernel from the disk cache and its answer. Some faults show only when a kernel runs."""
    with contextlib.suppress(Exception):  # whatever went wrong, compiling mends it
        if payload := disk_cache.read(name):
            trees = jax.tree.structure((arguments, {})), jax.tree.structure(result(*result._fields))
            loaded = serialize_executable.deserialize_and_load(
                payload, *trees, backend=device.client, execution_devices=[device]
            )
            return loaded, jax.block_until_ready(loaded(*arguments))
    return None


def _build(function: Callable, arguments: tuple, device: Device, name: str) -> Any:
    lowered = jax.jit(function).lower(*arguments)
    if device.platform != "cpu":
        return lowered.compile()
    try:
        compiled = lowered.compile(_CPU_OPTIONS)
    except jax.errors.JaxRuntimeError:  # XLA renames its options now and then, and they only buy speed
        compiled = lowered.compile()
    # A kernel that came out of JAX's own cache would be serialised without its machine code.
    if not jax.config.values.get("jax_compilation_cache_dir"):
        with contextlib.suppress(Exception):  # not every kernel can be serialised, and disks fill up
            disk_cache.write(name, serialize_executable.serialize(compiled)[0])
    return compiled
