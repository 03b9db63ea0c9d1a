"""Each measurement gets a new process, so that none inherits another's memory or kernels."""

import multiprocessing
import os
import re
import statistics
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

RUNS = 3
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
FIRST_RUN = {"JAXBETA_CACHE": "off"}


def _run(function: Callable[..., dict], arguments: tuple, cores: int | None) -> dict:
    warnings.simplefilter("ignore")
    if cores:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    result = function(*arguments)
    # Not getrusage, whose peak a process inherits from its parent.
    peak = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    return result | {"gib": int(peak) / 2**20}


def isolated(
    function: Callable[..., dict], *arguments: Any, cores: int | None = None, env: dict | None = None
) -> dict:
    """The result of `function`, and the peak memory as `gib`."""
    with (
        mock.patch.dict(os.environ, env or {}),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
    ):
        return pool.submit(_run, function, arguments, cores).result()


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return function(), time.perf_counter() - began


def medians(runs: list[dict]) -> dict:
    return {key: statistics.median(run[key] for run in runs) for key in runs[0]}
