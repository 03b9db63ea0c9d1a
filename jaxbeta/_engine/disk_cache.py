"""Compiled CPU kernels on disk, so that a later process neither traces nor compiles them.

JAX's own cache is a process-wide setting, and saves the compilation only. An entry is machine code, so
the folder must be the user's alone, and the key covers the processor, JAX and the kernels' source.
"""

import contextlib
import hashlib
import importlib.metadata
import os
import platform
from functools import cache
from pathlib import Path

import jax
import jaxlib
import platformdirs

from jaxbeta._writing import replacing

_MOST_ENTRIES = 200
_TRACED = (
    "_engine/**/*.py",
    "_criteria.py",
    "_measures.py",
    "_search/reductions.py",
    "_search/tile.py",
    "_study/shortlist.py",
)
# Read on import, so that an upgrade under a running process cannot file old kernels as new ones.
_SOURCES = hashlib.sha256(
    b"".join(path.read_bytes() for each in _TRACED for path in sorted(Path(__file__).parents[1].glob(each)))
).digest()


@cache
def _environment() -> bytes:
    processor = platform.machine() + platform.node()
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        processor = "".join(line for line in lines if line.startswith(("model", "flags", "Features", "CPU")))
    versions = (jax.__version__, jaxlib.__version__, importlib.metadata.version("optax"))
    return (
        repr((processor, versions, platform.python_version(), os.environ.get("XLA_FLAGS"))).encode()
        + _SOURCES
    )


def _entry(key: str) -> Path | None:
    """Where the kernel belongs, or None if the cache is switched off or not private."""
    setting = os.environ.get("JAXBETA_CACHE", platformdirs.user_cache_dir("jaxbeta"))
    if setting in ("", "off"):
        return None
    folder = Path(setting) / "kernels"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return None
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o077):
        return None
    return folder / f"{hashlib.sha256(_environment() + key.encode()).hexdigest()}.kernel"


def read(key: str) -> bytes | None:
    entry = _entry(key)
    with contextlib.suppress(OSError):
        if entry is not None:
            content = entry.read_bytes()
            entry.touch()
            if hashlib.sha256(content[32:]).digest() == content[:32]:
                return content[32:]
    return None


def write(key: str, payload: bytes) -> None:
    """Store a kernel and drop the least recently used."""
    entry = _entry(key)
    if entry is None:
        return
    with replacing(entry, "kernel") as file:
        file.write(hashlib.sha256(payload).digest() + payload)
    with contextlib.suppress(OSError):  # another process may be tidying too
        for old in sorted(entry.parent.iterdir(), key=os.path.getmtime)[:-_MOST_ENTRIES]:
            old.unlink()
