"""Each measurement gets a new process, so that none inherits another's memory or kernels."""

import importlib
import io
import multiprocessing
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
import zipfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any
from unittest import mock

BASELINE = "fb76c32"
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
FIRST_RUN = {"JAXBETA_CACHE": "off"}


def runs() -> range:
    """The repetitions of a timing."""
    return range(int(os.environ.get("BENCH_RUNS", 3)))


@cache
def _checkout(commit: str) -> tempfile.TemporaryDirectory:
    folder, command = tempfile.TemporaryDirectory(), ["git", "archive", "--format=zip", commit, "jaxbeta"]
    archive = subprocess.run(command, cwd=Path(__file__).parents[1], check=True, capture_output=True).stdout
    zipfile.ZipFile(io.BytesIO(archive)).extractall(folder.name)
    return folder


def _import_first_from(folder: str | None) -> None:
    if folder is not None:
        sys.path.insert(0, folder)
        assert importlib.import_module("jaxbeta").__file__.startswith(folder)


def _run(function: Callable[..., dict], arguments: tuple, cores: int | None) -> dict:
    warnings.simplefilter("ignore")
    if cores:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    result = function(*arguments)
    # Not getrusage, whose peak a process inherits from its parent.
    peak = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    return result | {"gib": int(peak) / 2**20}


def process(commit: str | None = None) -> ProcessPoolExecutor:
    """One new process. With a `commit`, it imports that jaxbeta."""
    folder = commit and _checkout(commit).name
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _import_first_from, (folder,))


def isolated(
    function: Callable[..., dict],
    *arguments: Any,
    cores: int | None = None,
    env: dict | None = None,
    commit: str | None = None,
) -> dict:
    """The result of `function`, and the peak memory as `gib`. With a `commit`, it runs on that jaxbeta."""
    with mock.patch.dict(os.environ, env or {}), process(commit) as pool:
        return pool.submit(_run, function, arguments, cores).result()


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return function(), time.perf_counter() - began


def medians(results: list[dict]) -> dict:
    return {key: statistics.median(each[key] for each in results) for key in results[0]}
