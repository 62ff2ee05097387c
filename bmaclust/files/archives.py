"""Unpack a file, and refuse one of another kind. Both go by its content, not by its name."""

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
from bmaclust.support.files import import_extra
from bmaclust.support.limits import require_memory

CHUNK_BYTES = 2**24

# Cells, as Python strings, take about this many times the bytes of their text.
BYTES_PER_BYTE = 10

# What each library raises for an archive that is damaged, cut short or locked.
DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError)

# An archive's own litter, which is never the table.
LITTER = re.compile(r"__MACOSX/.*|(.*/)?\.[^/]*")

COMPRESSIONS = {rb"\x1f\x8b": gzip, rb"BZh[1-9]1AY&SY": bz2, rb"\xfd7zXZ\0": lzma}
ZSTANDARD = b"\x28\xb5\x2f\xfd"

EXPORT = "Export the table from it as CSV."

# Files that are mistaken for tables: by their first bytes, and by a member of their zip archive.
OTHER_FILES = {
    rb"\x89HDF|CDF[\x01\x02\x05]": "a netCDF or HDF5 file, such as a saved result. Open a result "
    "with bc.load; to cluster again, name the file of the data.",
    rb"RD[XA][23]\n|X\n\0\0\0": "an R data file. Export the table with write.csv.",
    rb"\x93NUMPY": "a NumPy array. Open it with numpy.load, and pass the array.",
    rb"\x80[\x02-\x05][\x95c}\]]": f"a Python pickle. {EXPORT}",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": f"a SAS file. {EXPORT}",
    rb"MATLAB \d\.\d MAT-file": f"a MATLAB file. {EXPORT}",
    rb"SQLite format 3\0": f"an SQLite database. {EXPORT}",
    rb"%PDF-\d|\x89PNG|\xff\xd8\xff": "a PDF or a picture. Name the file that it was made from.",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)": f"a web page or XML. {EXPORT}",
}
OTHER_ARCHIVES = {
    "xdata.json": f"a jamovi or JASP file. {EXPORT}",
    "analyses.json": f"a JASP file. {EXPORT}",
    "Index/Document.iwa": f"an Apple Numbers or Pages file. {EXPORT}",
    "word/document.xml": "a Word document. Copy the table into a workbook.",
    "xl/workbook.bin": "a binary Excel workbook. Save it as .xlsx.",
}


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
    for start, what in OTHER_FILES.items():
        if re.match(start, content):
            raise ValueError(f"{path} is {what}")
    return content


def _open_compressed(content: bytes, path: Path) -> Any:
    for start, library in COMPRESSIONS.items():
        if re.match(start, content):
            return library.open(io.BytesIO(content))
    if not content.startswith(ZSTANDARD):
        return None
    return import_extra("pyarrow", path).input_stream(io.BytesIO(content), compression="zstd")


def _open_archive(content: bytes, path: Path) -> Any:
    if content.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(io.BytesIO(content))
        for member, what in OTHER_ARCHIVES.items():
            if member in archive.namelist():
                raise ValueError(f"{path} is {what}")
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
