"""Write a file in the format that its name says, so that it appears whole or not at all."""

import os
import platform
import re
import shutil
import signal
import threading
import time
import uuid
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import psutil

from bmaclust.support.alerts import listing

NETCDF, HTML = (".nc", ".nc4", ".netcdf", ".h5", ".hdf5"), (".html", ".htm")

# No save takes this long, so an older draft has lost its process, on whichever machine.
ABANDONED_SECONDS = 24 * 3600

# Endings that promise a format. Any other, such as .out or .2024, promises none.
KNOWN_ENDINGS = re.compile(
    r"\.(csv|t(sv|ab|xt)|xl[st][xmb]?|f?ods|numbers|parquet|pq|feather|arrow|orc|avro"
    r"|z?sav|por|dta|sas7bdat|xpt|omv|jasp|rds|rda(ta)?|mat|np[yz]|pkl|pickle|joblib|arff"
    r"|nc4?|netcdf|h5|hdf5?|zarr|db|sqlite3?|(nd)?jsonl?|xml|ya?ml|toml|ipynb|py|r"
    r"|html?|md|tex|rtf|docx?|odt|pptx?|pdf|png|jpe?g|svg|gz|bz2|xz|zst|zip|tar|tgz|7z)"
)


def names_another_format(path: str | os.PathLike[str], endings: Sequence[str]) -> bool:
    """Whether the ending of `path` promises a format, and not one of these."""
    ending = Path(path).suffix.lower()
    return ending not in endings and bool(KNOWN_ENDINGS.fullmatch(ending))


def check_format(path: str | os.PathLike[str], writer: str, endings: Sequence[str]) -> str:
    """The one of the `writer`'s endings that `path` has; the first if it promises no format."""
    check_destination(path)
    if (ending := Path(path).suffix.lower()) in endings:
        return ending
    if names_another_format(path, endings):
        raise ValueError(
            f"{writer} cannot write the format that the name {path} says. It writes "
            f"{listing(endings)}. Name it {Path(path).with_suffix(endings[0])}."
        )
    return endings[0]


def import_extra(package: str, path: str | os.PathLike[str]) -> Any:
    """The optional package that reads or writes this file."""
    try:
        return import_module(package)
    except ImportError as error:
        raise ImportError(
            f'{path} needs {package}. Install it with pip install "bmaclust[files]", or use CSV.'
        ) from error


def check_destination(path: str | os.PathLike[str]) -> Path:
    """The file that `path` leads to, if a file can be put there."""
    file = Path(path).expanduser().resolve()
    if not file.parent.is_dir():
        raise FileNotFoundError(f"The folder {file.parent} does not exist. Create it first.")
    if file.exists() and not file.is_file():
        raise IsADirectoryError(f"{path} is a folder or a device. Give the name of a file.")
    return file


@contextmanager
def replace_file(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a draft beside `path`, which takes its place only if the block succeeds."""
    file = check_destination(path)
    host = f"{zlib.crc32(platform.node().encode()):x}"
    _remove_abandoned_drafts(file.parent, host)
    draft = file.with_name(f".bmaclust-{host}-{os.getpid()}-{uuid.uuid4().hex}.tmp")
    try:
        yield draft
        with draft.open("r+b") as written:
            os.fsync(written.fileno())
        if file.exists():
            shutil.copymode(file, draft)
        draft.replace(file)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error
    finally:
        draft.unlink(missing_ok=True)


def _remove_abandoned_drafts(folder: Path, host: str) -> None:
    """Remove the drafts of this machine's killed processes, and any that are long untouched."""
    for draft in folder.glob(".bmaclust-*.tmp"):
        owner = re.fullmatch(rf"\.bmaclust-{host}-(\d{{1,9}})-\w+\.tmp", draft.name)
        with suppress(OSError):
            is_old = time.time() - draft.stat().st_mtime > ABANDONED_SECONDS
            if is_old or (owner and not psutil.pid_exists(int(owner[1]))):
                draft.unlink()


@contextmanager
def deferring_interrupts() -> Iterator[None]:
    """Take Ctrl-C after the block. HDF5's many finalisers would swallow one that came within it."""
    handler, caught = signal.getsignal(signal.SIGINT), []
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    signal.signal(signal.SIGINT, lambda *arguments: caught.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if caught:
            handler(*caught[0])
