"""The container of every stored file: a zip of one JSON document and plain NumPy arrays.

docs/file-formats.md describes it. Nothing in it is code, and nothing is unpickled.
"""

import dataclasses
import json
import typing
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from jaxbeta._errors import InputError
from jaxbeta._run.schemas import SCHEMAS
from jaxbeta._writing import replacing

Arrays = dict[str, np.ndarray]
Record = TypeVar("Record")

VERSIONS = {"result": 3, "checkpoint": 3}
_DOCUMENT = "meta.json"
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, LookupError, ValueError, TypeError, RuntimeError)
# We do not compress, but a user may have. Past both of these, a file is built to exhaust memory.
_MOST_EXPANSION, _BYTES_ALWAYS_READ = 20, 2**26


def write_archive(path: Path, kind: str, meta: Mapping[str, Any], arrays: Arrays) -> None:
    # A result without a prior needs nothing of version 3, so earlier releases can open it as one of 2.
    version = 2 if kind == "result" and "prior" not in meta else VERSIONS[kind]
    document = {"format": f"jaxbeta {kind}", "version": version, **meta}
    with replacing(path, kind) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_DOCUMENT, json.dumps(document, indent=1, allow_nan=False))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read_archive(path: Path, kind: str) -> tuple[dict[str, Any], Arrays]:
    try:
        with zipfile.ZipFile(path) as archive:
            _check_expansion(path, kind, archive.infolist())
            with archive.open(_DOCUMENT) as member:
                meta = json.loads(member.read(archive.getinfo(_DOCUMENT).file_size))
            _check_format(path, kind, meta)
            arrays = {}
            for entry in archive.infolist():
                if entry.filename.endswith(".npy"):
                    with archive.open(entry) as member:
                        arrays[entry.filename[:-4]] = np.lib.format.read_array(member, allow_pickle=False)
                        member.read(entry.file_size)  # to the end, where zipfile compares the checksum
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


def _check_expansion(path: Path, kind: str, entries: list[zipfile.ZipInfo]) -> None:
    """zipfile holds a deflated member to its declared size as it reads, but not one packed another way."""
    if any(entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for entry in entries):
        raise ValueError("it is compressed by another method than deflate")
    size = sum(entry.file_size for entry in entries)
    if size > max(_BYTES_ALWAYS_READ, _MOST_EXPANSION * path.stat().st_size):
        raise InputError(
            f"{str(path)!r} expands to {size:,} bytes, past the limit of {_MOST_EXPANSION} times its size. "
            f"jaxbeta does not compress a {kind}. If you trust this one, zip it again without compression."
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
    """The fields of a dataclass, nested ones too, as arrays named by their paths in the schemas."""
    if not dataclasses.is_dataclass(record):
        return {prefix: np.asarray(record)}
    return {
        name: array
        for field, stored in SCHEMAS[type(record).__name__].items()
        for name, array in to_arrays(getattr(record, field), f"{prefix}/{stored}").items()
    }


def from_arrays(kind: type[Record], arrays: Arrays, prefix: str) -> Record:
    if typing.get_origin(kind) is tuple:
        return tuple(arrays[prefix].tolist())  # type: ignore
    if not dataclasses.is_dataclass(kind):
        return arrays[prefix].copy() if kind is np.ndarray else kind(arrays[prefix].item())  # type: ignore
    hints, stored = typing.get_type_hints(kind), SCHEMAS[kind.__name__]
    return kind(
        **{name: from_arrays(hint, arrays, f"{prefix}/{stored[name]}") for name, hint in hints.items()}
    )
