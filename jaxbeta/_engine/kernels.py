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

Result = TypeVar("Result", bound=tuple)
_compiled: dict[Hashable, Any] = {}
_compiling: dict[Hashable, threading.Lock] = {}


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
    ):
        yield


def to_device(arrays: Any) -> Any:
    with engine_settings():
        return jax.device_put(arrays, current_device())


def run_kernel(kernel: Callable[..., Result], result: type[Result], static: tuple, *arguments: Any) -> Result:
    """`kernel(*static, *arguments)`, which returns a `result`: a named tuple of arrays."""
    device = current_device()
    with engine_settings():
        arguments = jax.device_put(arguments, device)
        shapes = tuple((leaf.shape, leaf.dtype.name) for leaf in jax.tree.leaves(arguments))
        key = (kernel, static, shapes, device)
        with _compiling.setdefault(key, threading.Lock()):
            if key not in _compiled:
                name = repr((kernel.__name__, static, shapes, device.id))
                _compiled[key] = _build(partial(kernel, *static), result, arguments, device, name)
        return jax.tree.map(np.asarray, _compiled[key](*arguments))


def _build(function: Callable, result: Any, arguments: tuple, device: Device, name: str) -> Any:
    if device.platform != "cpu":
        return jax.jit(function).lower(*arguments).compile()
    if payload := disk_cache.read(name):
        trees = jax.tree.structure((arguments, {})), jax.tree.structure(result(*result._fields))
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return serialize_executable.deserialize_and_load(payload, *trees, execution_devices=[device])
    lowered = jax.jit(function).lower(*arguments)
    try:
        compiled = lowered.compile(_CPU_OPTIONS)
    except jax.errors.JaxRuntimeError:  # XLA renames its options now and then, and they only buy speed
        compiled = lowered.compile()
    disk_cache.write(name, serialize_executable.serialize(compiled)[0])
    return compiled
