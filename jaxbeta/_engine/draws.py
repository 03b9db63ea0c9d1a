"""Beta responses, drawn on the device."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxbeta._engine.kernels import run_kernel
from jaxbeta._engine.passes import padded

_MOST_IN_A_PAGE = 2**20


class _Drawn(NamedTuple):
    y: Array


def _draw(seed: Array, numbers: Array, a: Array, b: Array) -> _Drawn:
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")
    return _Drawn(jax.vmap(lambda number: jax.random.beta(jax.random.fold_in(key, number), a, b))(numbers))


def draw_on_device(seed: int, numbers: Sequence[int], a: np.ndarray, b: np.ndarray, lanes: int) -> np.ndarray:
    """(numbers, n). Each number has its own key, and all calls one shape, so company changes no digit."""
    key, size = np.random.SeedSequence(seed).generate_state(2), max(1, min(lanes, _MOST_IN_A_PAGE // len(a)))
    pages = []
    for first in range(0, len(numbers), size):
        own = np.array(numbers[first : first + size], np.uint32)
        pages.append(run_kernel(_draw, _Drawn, (), key, padded(own, size), a, b).y[: len(own)])
    return np.concatenate(pages)
