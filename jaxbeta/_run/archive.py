"""The container of every stored file: a zip of one JSON document and plain NumPy arrays.

docs/file-formats.md describes it. Nothing in it is code, and nothing is unpickled.
"""

import dataclasses
import json
import os
import typing
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from jaxbeta._errors import InputError

Arrays = dict[str, np.ndarray]
Record = TypeVar("Record")

VERSIONS = {"result": 1, "checkpoint": 1}
_DOCUMENT = "meta.json"
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, LookupError, ValueError, TypeError, RuntimeError)


def write_archive(path: Path, kind: str, meta: Mapping[str, Any], arrays: Arrays) -> None:
    """Replace `path` in one step, so that a crash leaves the old file or the new, never half of one."""
    document = {"format": f"jaxbeta {kind}", "version": VERSIONS[kind], **meta}
    draft = path.parent / f".{path.name}.{uuid.uuid4().hex[:8]}.part"
    try:
        with open(draft, "xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(_DOCUMENT, json.dumps(document, indent=1, allow_nan=False))
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    except OSError as error:
        raise InputError(
            f"Cannot write the {kind} {str(path)!r}: {error.strerror}. Name a file in a folder that exists "
            "and has room."
        ) from error
    finally:
        if draft.exists():
            draft.unlink()


def read_archive(path: Path, kind: str) -> tuple[dict[str, Any], Arrays]:
    try:
        with zipfile.ZipFile(path) as archive:
            meta = json.loads(archive.read(_DOCUMENT))
            _check_format(path, kind, meta)
            arrays = {}
            for name in archive.namelist():
                if name.endswith(".npy"):
                    with archive.open(name) as member:
                        arrays[name[:-4]] = np.lib.format.read_array(member, allow_pickle=False)
                        member.read()  # to the end, where zipfile compares the checksum
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(
            f"Cannot read the {kind} {str(path)!r}: {error.strerror}. Check the path."
        ) from error
    except (*_DAMAGE, OSError, MemoryError) as error:
        raise damaged(path, kind, error) from error
    return meta, arrays


def damaged(path: Path, kind: str, cause: Exception) -> InputError:
    return InputError(
        f"{str(path)!r} is truncated or damaged, or is not a jaxbeta {kind} ({cause}). It has been left as "
        "it is. Restore it from a copy, or use another path."
    )


def _check_format(path: Path, kind: str, meta: dict[str, Any]) -> None:
    if meta["format"] != f"jaxbeta {kind}":
        raise InputError(f"{str(path)!r} is a {meta['format']}, but a {kind} is needed here. Check the path.")
    if meta["version"] > VERSIONS[kind]:
        raise InputError(
            f"{str(path)!r} has format version {meta['version']}, and this jaxbeta reads up to "
            f"{VERSIONS[kind]}. Upgrade jaxbeta to open it."
        )


def nested(folder: str, arrays: Mapping[str, Any]) -> Arrays:
    return {f"{folder}/{name}": array for name, array in arrays.items()}


def within(folder: str, arrays: Arrays) -> Arrays:
    prefix = f"{folder}/"
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


def to_arrays(record: Any, prefix: str) -> Arrays:
    """The fields of a dataclass, nested ones too, as arrays named by their paths."""
    if not dataclasses.is_dataclass(record):
        return {prefix: np.asarray(record)}
    return {
        name: array
        for field in dataclasses.fields(record)
        for name, array in to_arrays(getattr(record, field.name), f"{prefix}/{field.name}").items()
    }


def from_arrays(kind: type[Record], arrays: Arrays, prefix: str) -> Record:
    if not dataclasses.is_dataclass(kind):
        return arrays[prefix] if kind is np.ndarray else kind(arrays[prefix].item())  # type: ignore
    hints = typing.get_type_hints(kind)
    return kind(**{name: from_arrays(hint, arrays, f"{prefix}/{name}") for name, hint in hints.items()})
