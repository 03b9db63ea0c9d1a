"""Run another library's parser in a child process, under limits on memory and time.

These parsers allocate whatever a file declares, and the native ones answer failure by ending the process.
A workbook of a few kilobytes, with one cell far from the rest, asks for gigabytes.
"""

import contextlib
import os
import pickle
import signal
import subprocess
import sys
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

from jaxbeta._errors import InputError, JaxbetaWarning, warn
from jaxbeta._input.readers.file_limits import damaged

Result = TypeVar("Result")

_BASE_MEMORY, _MEMORY_PER_BYTE = 2**31, 200
_BASE_SECONDS, _SECONDS_PER_BYTE = 30, 20 / 2**20
_OUT_OF_MEMORY = ("MemoryError", "memory allocation", "Cell limit")  # of Python, Rust and calamine
# Thread pools and arenas reserve memory that would count against the limit.
_FRUGAL = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "ARROW_DEFAULT_MEMORY_POOL": "system"}


def isolated(kind: str, file_size: int, parse: Callable[..., Result], *arguments: Any) -> Result:
    """`parse(*arguments)`, with its warnings. However it fails, the error is an InputError."""
    memory = _BASE_MEMORY + _MEMORY_PER_BYTE * file_size
    seconds = _BASE_SECONDS + int(_SECONDS_PER_BYTE * file_size)
    done = subprocess.run(
        [sys.executable, "-P", "-m", __name__, str(memory), str(seconds)],
        input=pickle.dumps((parse, arguments)),
        capture_output=True,
        env=os.environ | _FRUGAL | {"PYTHONPATH": os.pathsep.join(sys.path), "RUST_BACKTRACE": "0"},
    )
    if done.returncode == 0:
        outcome, doubts = pickle.loads(done.stdout)
        for doubt in doubts:
            warn(doubt)
        if isinstance(outcome, InputError):
            raise outcome
        return outcome
    said = done.stderr.decode(errors="replace").strip()
    stopped = -done.returncode in (getattr(signal, name, None) for name in ("SIGKILL", "SIGXCPU"))
    if stopped or any(sign in said for sign in _OUT_OF_MEMORY):
        raise InputError(
            f"Reading this {kind} passes the limit of {memory / 2**30:.0f} GiB of memory or {seconds:,} "
            "seconds. It may be damaged, or have a stray cell far from its table. Save the table alone, as "
            "CSV or Parquet."
        )
    raise damaged(kind, said.rpartition("\n")[2][:200] or "its reader crashed")


def _serve(memory: int, seconds: int) -> None:
    with contextlib.suppress(ImportError):  # Windows has no such limits
        import resource

        limits = {resource.RLIMIT_DATA: memory, resource.RLIMIT_CPU: seconds, resource.RLIMIT_CORE: 0}
        for limit, most in limits.items():
            with contextlib.suppress(ValueError, OSError):  # a lower one is in force
                resource.setrlimit(limit, (most, most))
    with open(os.dup(1), "wb") as answer, warnings.catch_warnings(record=True) as caught:
        os.dup2(2, 1)  # so that nothing which a library prints gets into the answer
        warnings.simplefilter("always", JaxbetaWarning)
        parse, arguments = pickle.load(sys.stdin.buffer)
        try:
            outcome = parse(*arguments)
        except InputError as error:
            outcome = error
        doubts = [str(each.message) for each in caught if each.category is JaxbetaWarning]
        pickle.dump((outcome, doubts), answer)


if __name__ == "__main__":
    _serve(*map(int, sys.argv[1:]))
