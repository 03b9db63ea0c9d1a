"""Which device works, and how large a batch suits it."""

import threading
import warnings
from functools import cache
from typing import Any

import jax
import numpy as np

from jaxbeta._errors import InputError, JaxbetaWarning

Device = Any  # jax.Device is not usable as a static type

# The most models in a batch. On a CPU, more would spill a block's arrays out of a core's cache.
CPU_BATCH, _GPU_BATCH = 64, 8192

_accelerators_left = threading.Event()


def cpu_cores() -> int:
    """How many this process may use, given its affinity and its container's CPU quota."""
    import joblib  # a single fit need not wait for it

    return joblib.cpu_count()


def leave_accelerators(leave: bool) -> None:
    """Keep this process's own small fits on the CPU, because other processes are to have the GPUs.

    JAX takes most of a GPU's memory at its first use, and never gives it back. The setting outlasts a job,
    since so does the work on its result.
    """
    if leave:
        _accelerators_left.set()
    else:
        _accelerators_left.clear()


def usable_devices() -> list[Device]:
    """Those of JAX's default backend, or the CPU's if that lacks float64.

    Only the first is tried, since a device gives up most of its memory to the first array that it gets.
    """
    devices = jax.local_devices()
    return devices if _has_float64(devices[0]) else _cpu_devices()


def chosen_device() -> Device | None:
    """What `jax.default_device` names for this thread, or the CPU if that lacks float64."""
    chosen = jax.default_device.value
    if isinstance(chosen, str):
        chosen = jax.local_devices(backend=chosen)[0]
    return chosen if chosen is None or _has_float64(chosen) else _cpu_devices()[0]


def current_device() -> Device:
    return chosen_device() or (_cpu_devices() if _accelerators_left.is_set() else usable_devices())[0]


def _cpu_devices() -> list[Device]:
    try:
        return jax.local_devices(backend="cpu")
    except RuntimeError as error:
        raise InputError(
            "This work needs the CPU, which JAX_PLATFORMS leaves out. Add cpu to it, as in 'cuda,cpu'."
        ) from error


@cache
def _has_float64(device: Device) -> bool:
    if device.platform == "cpu":
        return True
    # The range and the last bit, since a TPU imitates float64 with a pair of float32.
    probe = np.array([1e300, 1 + 2.0**-52])
    try:
        with jax.enable_x64(True), jax.transfer_guard("allow"):
            there = jax.device_put(probe, device)
            if np.array_equal(there + there, 2 * probe):
                return True
    except Exception as error:  # each plug-in refuses in its own way
        if "RESOURCE_EXHAUSTED" in str(error):
            raise
    warnings.warn(
        f"The device {device} cannot compute in float64, so jaxbeta uses the CPU. To skip it from the "
        "start, set JAX_PLATFORMS=cpu.",
        JaxbetaWarning,
        stacklevel=2,
    )
    return False


def largest_batch(device: Device, width: int) -> int:
    """How many models with `width` columns to advance together: a power of two."""
    if device.platform == "cpu":
        return CPU_BATCH
    # A few curvature matrices, a few dozen arrays over a block of rows, and a queue of starts and results.
    each = 8 * (4 * width**2 + 40 * 256 + 512 * width)
    memory = (device.memory_stats() or {}).get("bytes_limit", 2**32) // 8
    return int(np.clip(2 ** ((memory // each).bit_length() - 1), CPU_BATCH, _GPU_BATCH))
