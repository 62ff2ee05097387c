"""Any `concurrent.futures` executor.

The interface cannot address a worker, so the data is written once to a private temporary folder,
where each worker reads it once. A worker that cannot see the folder asks for the data instead.
The stop flag is a file there too, which workers on this machine map into memory.
"""

import pickle
import platform
import tempfile
import uuid
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from bmaclust.support.arrays import Integers
from bmaclust.support.backends.remote import DataMissing, Order, Reply, run_order
from bmaclust.support.interrupt import new_flag

DATA_FILE, FLAG_FILE = "shared.pickle", "stop"


class AnyExecutor:
    """The caller's executor, whose workers may be other processes or other machines."""

    def __init__(self, shared: Any, executor: Any) -> None:
        self._executor, self._key = executor, uuid.uuid4().hex
        self._temporary = tempfile.TemporaryDirectory("-bmaclust", ignore_cleanup_errors=True)
        self._folder = Path(self._temporary.name)
        (self._folder / FLAG_FILE).write_bytes(new_flag().tobytes())
        with (self._folder / DATA_FILE).open("wb") as file:
            pickle.dump(shared, file)

    def submit(self, function: Callable[[Any, Any], Any], task: Any) -> Future[Any]:
        """Queue one task, without the data."""
        return self._submit(Order(self._key, function, task), None)

    def deliver(
        self, function: Callable[[Any, Any], Any], task: Any, request: DataMissing
    ) -> Future[Any]:
        """Queue a task again, with the data."""
        content = (self._folder / DATA_FILE).read_bytes()
        return self._submit(Order(self._key, function, task), content)

    def _submit(self, order: Order, content: bytes | None) -> Future[Any]:
        return self._executor.submit(_run, order, str(self._folder), platform.node(), content)

    def close(self) -> None:
        """Stop what is running on this machine, and delete the folder."""
        with suppress(OSError), (self._folder / FLAG_FILE).open("r+b") as file:
            file.write(b"\1")
        self._temporary.cleanup()


def _run(order: Order, folder: str, host: str, content: bytes | None) -> Reply | DataMissing:
    def fetch() -> bytes | None:
        with suppress(OSError):
            return content or Path(folder, DATA_FILE).read_bytes()
        return None

    def open_flag() -> Integers:
        # Over a network, reading the map of a deleted file would crash the worker.
        if host == platform.node():
            with suppress(OSError):
                return np.asarray(np.memmap(Path(folder, FLAG_FILE), np.int64, "r+"))
        return new_flag()

    return run_order(order, fetch, open_flag) or DataMissing()
