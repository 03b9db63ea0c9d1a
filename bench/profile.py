"""Where a fit's time goes, and what the hand-batched sweep saves over a plain `vmap`."""

from collections import Counter
from functools import partial
from typing import Any

import jaxbeta as jb
from bench import cases
from bench.device import calls_of
from bench.isolate import ONE_THREAD, isolated, timed
from bench.page import table
from jaxbeta._run.runner import _Inline

_PATHS, _LISTS, _REDUCER = (
    "fits along paths",
    "other fits: probes, restarts and the best models",
    "criteria, top lists and sums, on the device",
)


def _measure() -> dict:
    seconds: Counter = Counter()

    def watch(kernel: Any, arguments: tuple, _: Any, took: float) -> None:
        if kernel.function.__name__ != "solve_queue":
            seconds[_REDUCER] += took
        else:
            seconds[_PATHS if arguments[1].bounds[1] > 1 else _LISTS] += took

    select = partial(jb.select, "y ~ .", cases.load(200), "joint", search="exhaustive", executor=_Inline())
    select(time_limit=0)
    with calls_of(watch):
        selection, total = timed(select)
    parts = {**seconds, "the host": total - seconds.total(), "**all**": total}
    return {part: 1e6 * took / selection.n_models for part, took in parts.items()}


def section() -> str:
    found = isolated(_measure, cores=1, env=ONE_THREAD)
    parts = (_PATHS, _LISTS, _REDUCER, "the host", "**all**")
    return table(["part", "µs a model"], [[part, f"{found[part]:.1f}"] for part in parts])
