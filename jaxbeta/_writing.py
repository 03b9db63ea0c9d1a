"""The one way to write a file: it is replaced whole or not at all, keeps its mode, and links are followed."""

import contextlib
import errno
import os
import shutil
import stat
import uuid
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from jaxbeta._errors import InputError

_CURES = {
    errno.ENOENT: "Name a file in a folder that exists",
    errno.ENOTDIR: "Name a file in a folder that exists",
    errno.EISDIR: "Name a file in it",
    errno.EACCES: "Name a file that you may write, in a folder that you may write to",
    errno.ENOSPC: "Make room, or name a file on another disk",
}


@contextlib.contextmanager
def replacing(path: Any, kind: str) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` when the block ends. `kind` is what messages call it."""
    with _explained(path, kind):
        if _is_stream(path):
            with open(path, "ab") as file:
                yield file
            return
        target = Path(os.path.realpath(path))
        with _draft(target) as file:
            yield file
            _finish(file)
            try:
                os.replace(file.name, target)
            except OSError as error:
                if error.errno != errno.EBUSY:
                    raise
                shutil.copyfile(file.name, target)  # a file mounted into a container cannot be renamed over


def write_text(path: Any, kind: str, text: str) -> None:
    with replacing(path, kind) as file:
        file.write(text.encode())


def check_writable(path: Any, kind: str) -> None:
    """Refuse now what `replacing` would refuse after the work. Nothing is changed."""
    with _explained(path, kind):
        if not _is_stream(path):
            with _draft(Path(os.path.realpath(path))) as file:
                file.write(b"\0")
                _finish(file)


def deliver(outputs: Iterable[Callable[[], object]]) -> None:
    """Try every output, and only then raise for those that failed."""
    failures = []
    for output in outputs:
        try:
            output()
        except Exception as error:
            failures.append(error)
    for failure in failures:
        if not isinstance(failure, InputError):
            raise failure
    if failures:
        raise InputError("\n".join(map(str, failures))) from failures[0]


@contextlib.contextmanager
def _explained(path: Any, kind: str) -> Iterator[None]:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The {kind} needs the path of a file, not {path!r}.")
    try:
        yield
    except OSError as error:
        link = f", a link to {os.path.realpath(path)!r}" if os.path.islink(path) else ""
        cure = _CURES.get(error.errno or 0, "Name another file")
        raise InputError(
            f"Cannot write the {kind} {os.fspath(path)!r}{link}: {error.strerror or error}. {cure}."
        ) from error


def _is_stream(path: Any) -> bool:
    """Whether it is a pipe, a device or our own standard output, none of which may be replaced."""
    try:
        status = os.stat(path)
    except FileNotFoundError:
        return False
    for descriptor in (1, 2):
        with contextlib.suppress(OSError):
            if os.path.samestat(status, os.fstat(descriptor)):
                return True
    return not (stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode))


@contextlib.contextmanager
def _draft(target: Path) -> Iterator[BinaryIO]:
    """A new file beside the target, with its mode and owner. Unless it is renamed, it is removed."""
    old = target.stat() if target.exists() else None
    if old and (target.is_dir() or not os.access(target, os.W_OK)):
        code = errno.EISDIR if target.is_dir() else errno.EACCES
        raise OSError(code, os.strerror(code))
    name = os.fspath(target.parent / f".jaxbeta-{uuid.uuid4().hex[:12]}.part")
    try:
        with open(name, "xb", opener=partial(os.open, mode=0o600 if old else 0o666)) as file:
            if old:
                _inherit(name, old)
            yield file
    finally:
        with contextlib.suppress(OSError):
            os.unlink(name)


def _inherit(name: str, old: os.stat_result) -> None:
    # Only root may give a file away, and some file systems have neither owners nor modes.
    if hasattr(os, "chown"):
        for owner in ((-1, old.st_gid), (old.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(name, *owner)
    with contextlib.suppress(OSError):
        os.chmod(name, stat.S_IMODE(old.st_mode))


def _finish(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())
    file.close()  # Windows renames no open file
