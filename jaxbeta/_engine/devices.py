"""How large a batch suits a device."""

import os
from typing import Any

import jax

Device = Any  # jax.Device is not usable as a static type

ROWS_PER_BLOCK = 256
WALK_STEPS = 256
# On a CPU, more lanes than this spill a block's arrays out of a core's cache.
_CPU_LANES = 64
_MOST_LANES = 8192


def cpu_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def chosen_device() -> Device | None:
    """What `jax.default_device` names for this thread."""
    return jax.default_device.value


def current_device() -> Device:
    chosen = chosen_device()
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def lanes_for(device: Device, width: int) -> int:
    """How many models with `width` columns to advance together: a power of two."""
    # A few information matrices, a few dozen arrays over a block of rows, and the results of a walk.
    lane_bytes = 8 * (4 * width**2 + 40 * ROWS_PER_BLOCK + 2 * WALK_STEPS * width)
    if device.platform == "cpu":
        most, memory = _CPU_LANES, 2**26
    else:
        most, memory = _MOST_LANES, (device.memory_stats() or {}).get("bytes_limit", 2**32) // 8
    return min(most, 2 ** max(1, (memory // lane_bytes).bit_length() - 1))
