"""Which device works, and how large a batch suits it."""

import threading
import warnings
from functools import cache
from typing import Any

import jax
import numpy as np

from jaxbeta._errors import InputError, JaxbetaWarning

Device = Any  # jax.Device is not usable as a static type

ROWS_PER_BLOCK = 256
WALK_STEPS = 256
# On a CPU, more lanes than this spill a block's arrays out of a core's cache.
CPU_LANES = 64
_MOST_LANES = 8192
# Past so many columns, the lanes share no products of columns, and each model forms its own XᵀWX.
WIDEST_FOR_PRODUCTS = 64
# With this many rows, idle lanes would cost more than compiling a kernel that has only one.
_ROWS_FOR_ONE_LANE = 20_000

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
    """Those of JAX's default backend, or the CPU's if they lack float64."""
    return [device for device in jax.local_devices() if _has_float64(device)] or _cpu_devices()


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


def lanes_for(device: Device, width: int) -> int:
    """How many models with `width` columns to advance together: a power of two."""
    # A few information matrices, a few dozen arrays over a block of rows, and the results of a walk.
    lane_bytes = 8 * (4 * width**2 + 40 * ROWS_PER_BLOCK + 2 * WALK_STEPS * width)
    if device.platform == "cpu":
        most, memory = CPU_LANES, 2**26
    else:
        most, memory = _MOST_LANES, (device.memory_stats() or {}).get("bytes_limit", 2**32) // 8
    return min(most, 2 ** max(1, (memory // lane_bytes).bit_length() - 1))


def climbing_lanes(most: int, jobs: int, rows: int, width: int, many_responses: bool, single: bool) -> int:
    """Lanes for a list of `jobs`, on a device that can fill `most`. Each count is a kernel of its own.

    Few lanes leave few idle behind a long climb. Many pay where few rows cannot hide overheads, and
    not at all where each model is wide enough to keep a core busy.
    """
    if width > WIDEST_FOR_PRODUCTS:
        least = 2
    elif many_responses:
        least = CPU_LANES if single or jobs >= 16 * CPU_LANES else CPU_LANES // 8
    elif rows <= 32:
        least = CPU_LANES if single else CPU_LANES // 2
    else:
        least = CPU_LANES // (4 if single else 8)
    filled = 4 ** ((max(jobs // 2, 1).bit_length() - 1) // 2) if most > CPU_LANES else 1
    lanes = min(most, max(least, filled))
    return 1 if rows > _ROWS_FOR_ONE_LANE and jobs < lanes else lanes


def walking_lanes(most: int, models: int) -> int:
    """Lanes for a walk, each with enough steps to make up for its start."""
    return min(most, max(CPU_LANES, 1 << ((models - 1) // 32).bit_length()))
