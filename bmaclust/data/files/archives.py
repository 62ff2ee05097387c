"""Unpack a compressed file, which is known by its first bytes and not by its name."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from pathlib import Path
from typing import Any

from bmaclust.support.alerts import listing
from bmaclust.support.limits import require_memory

CHUNK_BYTES = 2**24

# Cells, as Python strings, take about this many times the bytes of their text.
BYTES_PER_BYTE = 10

# What each library raises for an archive that is damaged, cut short or locked.
DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError)

# An archive's own litter, which is never the table.
LITTER = re.compile(r"__MACOSX/.*|(.*/)?\.[^/]*")

EXTRA = 'Install it with pip install "bmaclust[files]", or export the table as CSV.'


def read_unpacked(path: Path) -> bytes:
    """A file's bytes, out of gzip, bzip2, xz or Zstandard, and out of a zip or tar of one file."""
    content = path.read_bytes()
    try:
        for open_layer in (_open_compressed, _open_archive):
            if (stream := open_layer(content, path)) is not None:
                content = _read_within_memory(stream, path)
    except (*DAMAGE, zipfile.BadZipFile, tarfile.TarError) as error:
        raise ValueError(
            f"{path} is an archive or workbook that cannot be unpacked ({error}). It is damaged, "
            "cut short or locked: copy or save it again."
        ) from error
    return content


def _open_compressed(content: bytes, path: Path) -> Any:
    source = io.BytesIO(content)
    if content.startswith(b"\x1f\x8b"):
        return gzip.open(source)
    if re.match(rb"BZh[1-9]1AY&SY", content):
        return bz2.open(source)
    if content.startswith(b"\xfd7zXZ\0"):
        return lzma.open(source)
    if content.startswith(b"\x28\xb5\x2f\xfd"):
        try:
            import pyarrow
        except ImportError as error:
            raise ImportError(f"Unpacking {path} needs pyarrow. {EXTRA}") from error
        return pyarrow.input_stream(source, compression="zstd")
    return None


def _open_archive(content: bytes, path: Path) -> Any:
    if content.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(io.BytesIO(content))
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            return None  # A workbook is a zip archive too.
        names = [item.filename for item in archive.infolist() if not item.is_dir()]
        return archive.open(_only_file(names, path))
    if content[257:263] in (b"ustar\0", b"ustar ") and 0 in content[:257]:
        tar = tarfile.TarFile(fileobj=io.BytesIO(content))
        return tar.extractfile(_only_file([item.name for item in tar if item.isfile()], path))
    return None


def _only_file(names: list[str], path: Path) -> str:
    files = [name for name in names if not LITTER.fullmatch(name)]
    if len(files) != 1:
        raise ValueError(
            f"{path} is an archive of {listing(map(repr, files)) or 'no files'}, not of one table. "
            "Unpack it, and name the file to read."
        )
    return files[0]


def _read_within_memory(stream: Any, path: Path) -> bytes:
    chunks: list[bytes] = []
    with stream:
        while chunk := stream.read(CHUNK_BYTES):
            needed = BYTES_PER_BYTE * CHUNK_BYTES * len(chunks)
            require_memory(needed, f"Unpacked, {path}", "Export fewer rows or columns.")
            chunks.append(chunk)
    return b"".join(chunks)
