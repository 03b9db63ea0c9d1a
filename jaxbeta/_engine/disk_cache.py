"""Compiled kernels on disk, so that a later process neither traces nor compiles them.

JAX's own cache is a process-wide setting, and saves the compilation only. An entry is machine code, so
the folder must be the user's alone, and the key covers the processor, JAX and the kernel's code.
"""

import contextlib
import dataclasses
import hashlib
import importlib.metadata
import os
import platform
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
import platformdirs

from jaxbeta._writing import replacing

_MOST_ENTRIES = 200
_ROOT = Path(__file__).parents[2]
# Read on import, so that an upgrade under a running process cannot file old kernels as new ones.
_SOURCES = {
    ".".join(path.relative_to(_ROOT).with_suffix("").parts): path.read_bytes()
    for path in (_ROOT / "jaxbeta").rglob("*.py")
}


def source_of(function: Callable, static: tuple) -> str | None:
    """A hash of the modules that define a kernel and its static arguments, and of all that those import.

    It is None if some of that code is not jaxbeta's.
    """
    modules = sorted({function.__module__, *_modules_of(static)} - {"builtins"})
    if any(module not in _SOURCES for module in modules):
        return None
    for module in modules:
        imported = re.findall(r"from (jaxbeta[\w.]*) import ([\w, ]*)", _SOURCES[module].decode())
        names = {name for at, own in imported for name in (at, *(f"{at}.{each}" for each in own.split(", ")))}
        modules += sorted(names & _SOURCES.keys() - {*modules})
    return hashlib.sha256(b"".join(_SOURCES[module] for module in modules)).hexdigest()


def _modules_of(value: Any) -> set[str]:
    if dataclasses.is_dataclass(value):
        return {type(value).__module__} | _modules_of(tuple(vars(value).values()))
    if isinstance(value, tuple):
        return {type(value).__module__}.union(*map(_modules_of, value))
    # A link's functions are its own module's.
    return set() if type(value).__module__.startswith("jax.") else {type(value).__module__}


@cache
def _environment() -> str:
    processor = platform.machine() + platform.node()
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        processor = "".join(line for line in lines if line.startswith(("model", "flags", "Features", "CPU")))
    versions = (jax.__version__, jaxlib.__version__, importlib.metadata.version("optax"))
    return repr((processor, versions, platform.python_version(), os.environ.get("XLA_FLAGS")))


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
    return folder / f"{hashlib.sha256((_environment() + key).encode()).hexdigest()}.kernel"


def read(key: str) -> bytes | None:
    entry, content = _entry(key), b""
    with contextlib.suppress(OSError):  # the folder may be read-only, as in a container's image
        if entry is not None:
            content = entry.read_bytes()
            entry.touch()
    return content[32:] if hashlib.sha256(content[32:]).digest() == content[:32] else None


def write(key: str, payload: bytes) -> None:
    """Store a kernel and drop the least recently used."""
    entry = _entry(key)
    if entry is None:
        return
    with replacing(entry, "kernel") as file:
        file.write(hashlib.sha256(payload).digest() + payload)
    with contextlib.suppress(OSError):  # another process may be tidying too
        ours = entry.parent.glob("[0-9a-f]" * 64 + ".kernel")
        for old in sorted(ours, key=os.path.getmtime)[:-_MOST_ENTRIES]:
            old.unlink()
