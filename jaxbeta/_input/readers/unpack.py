"""The content of a compressed file, expanded no further than the limit."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import IO, Any

from jaxbeta._errors import InputError
from jaxbeta._input.readers.file_limits import damaged, refuse_expansion
from jaxbeta._input.readers.parts import named_part, only_part

_STREAMS: dict[str, tuple[bytes, Callable[[IO[bytes]], Any]]] = {
    "gzip file": (rb"\x1f\x8b", gzip.open),
    "bzip2 file": (rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", bz2.open),
    "xz file": (rb"\xfd7zXZ\x00", lzma.open),
}
_ZIP_MARKS = (b"PK\x03\x04", b"PK\x05\x06")
_DAMAGE = (OSError, EOFError, ValueError, OverflowError, RuntimeError, zlib.error, lzma.LZMAError)
_TABLES = re.compile(r"(?i)\.(csv|tsv|xls[xmb]?|ods|parquet|dta|z?sav|por|rds|rda|rdata)(\.(gz|bz2|xz))?$")
_MOST_LAYERS = 3


def unpack(content: bytes, sheet: str | int | None) -> tuple[bytes, str | int | None]:
    """The innermost file, and `sheet` unless it served to choose among a zip's. A workbook stays zipped."""
    packed = len(content)
    for _ in range(_MOST_LAYERS + 1):
        kind = next((name for name, (mark, _) in _STREAMS.items() if re.match(mark, content)), None)
        try:
            if kind is not None:
                content = _expand(_STREAMS[kind][1](io.BytesIO(content)), packed)
            elif not content.startswith(_ZIP_MARKS):
                return content, sheet
            elif _is_workbook(archive := zipfile.ZipFile(io.BytesIO(content))):
                refuse_expansion(sum(entry.file_size for entry in archive.infolist()), packed)
                return content, sheet
            else:
                entry, sheet = _choose(archive, sheet)
                refuse_expansion(entry.file_size, packed)
                content = _expand(archive.open(entry), packed)
        except InputError:
            raise
        except (*_DAMAGE, zipfile.BadZipFile) as error:
            raise damaged(kind or "Excel workbook or zip file", error) from error
    raise InputError(f"It is compressed more often than the limit of {_MOST_LAYERS} times. Unpack it first.")


def _expand(stream: IO[bytes], packed: int) -> bytes:
    with stream, io.BytesIO() as whole:
        while piece := stream.read(2**22):
            refuse_expansion(whole.tell() + len(piece), packed)
            whole.write(piece)
        return whole.getvalue()


def _is_workbook(archive: zipfile.ZipFile) -> bool:
    names = {name.lower().replace("\\", "/") for name in archive.namelist()}
    return bool(names & {"xl/workbook.xml", "xl/workbook.bin"}) or names >= {"mimetype", "content.xml"}


def _choose(archive: zipfile.ZipFile, sheet: str | int | None) -> tuple[zipfile.ZipInfo, str | int | None]:
    # macOS adds hidden files of its own, and people add a README.
    files = [entry.filename for entry in archive.infolist() if entry.file_size]
    names = [name for name in files if not PurePosixPath(name).name.startswith(".")]
    tables = list(filter(_TABLES.search, names)) or names
    if sheet is not None and (sheet in names or len(tables) > 1):
        name, sheet = named_part(sheet, names if sheet in names else tables, "zipped file"), None
    else:
        name = only_part(tables, "zipped file")
    entry = archive.getinfo(name)
    if entry.flag_bits & 1:
        raise InputError("The zip file has a password. Unpack it first.")
    # zipfile would expand the other methods in pieces of any size.
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError("The zip file uses another method than deflate. Unpack it first.")
    return entry, sheet
