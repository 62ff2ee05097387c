"""Workers in other processes: any `concurrent.futures` executor, or a Dask cluster.

Messages are not tuples, because Dask looks inside containers and turns named tuples into
plain ones.
"""

import pickle
import platform
import sys
import tempfile
import threading
import uuid
import warnings
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bmaclust.support.arrays import Integers
from bmaclust.support.parallel.interrupt import new_flag, run_task

# Jobs whose data a worker keeps; more than one lets two calls share a pool.
JOBS_KEPT = 2

# A task can arrive just after the news that its job has ended.
ENDED_JOBS_KEPT = 100

DATA_FILE, FLAG_FILE = "shared.pickle", "stop"

# How long closing waits for the workers to hear of it.
CLOSING_SECONDS = 1.0


@dataclass
class Order:
    """A task of the job `key`, whose data and stop flag may be in a `folder` on `host`."""

    key: str
    function: Callable[[Any, Any], Any]
    task: Any
    folder: str = ""
    host: str = ""


@dataclass
class Reply:
    """What a task returned, or the name of the worker that lacked the data to run it."""

    value: Any = None
    lacking: str = ""


# The shared data and the stop flag of each job that this process has worked on lately.
_jobs: dict[str, tuple[Any, Integers]] = {}
_ended: deque[str] = deque(maxlen=ENDED_JOBS_KEPT)
_lock = threading.Lock()


def _run(order: Order, content: bytes | None) -> Reply:
    """Run a task in a worker. The job's first task there unpickles `content`, or else the file."""
    with _lock:
        if (job := _jobs.get(order.key)) is None:
            flag = new_flag()
            if order.folder:
                with suppress(OSError):
                    content = content or Path(order.folder, DATA_FILE).read_bytes()
                    # Over a network, reading the map of a deleted file would crash the worker.
                    if order.host == platform.node():
                        flag = np.asarray(np.memmap(Path(order.folder, FLAG_FILE), np.int64, "r+"))
            if content is None:
                dask = None if order.folder else sys.modules["distributed"]
                return Reply(lacking=dask.get_worker().address if dask else "some worker")
            job = _jobs[order.key] = pickle.loads(content), flag
            for older in list(_jobs)[:-JOBS_KEPT]:
                _jobs.pop(older, None)
    if order.key in _ended:
        _end_job(order.key)
    return Reply(run_task(job[1], order.function, job[0], order.task))


def _end_job(key: str) -> None:
    """Stop the job's tasks in this process, and drop its data."""
    _ended.append(key)
    if (job := _jobs.pop(key, None)) is not None:
        job[1][0] = 1


class AnyExecutor:
    """The caller's executor, whose workers may be other processes or other machines.

    The interface cannot address a worker, so the data is written once to a private temporary
    folder, where each worker reads it once. A worker that cannot see the folder asks for the data
    instead. The stop flag is a file there too, which workers on this machine map into memory.
    """

    def __init__(self, shared: Any, executor: Any) -> None:
        self._executor, self._key = executor, uuid.uuid4().hex
        self._temporary = tempfile.TemporaryDirectory("-bmaclust", ignore_cleanup_errors=True)
        self._folder = Path(self._temporary.name)
        (self._folder / FLAG_FILE).write_bytes(new_flag().tobytes())
        with (self._folder / DATA_FILE).open("wb") as file:
            pickle.dump(shared, file)

    def submit(self, function: Callable[..., Any], task: Any, lacking: str = "") -> Future[Any]:
        """Queue one task, with the data if a worker was `lacking` it."""
        order = Order(self._key, function, task, str(self._folder), platform.node())
        content = (self._folder / DATA_FILE).read_bytes() if lacking else None
        return self._executor.submit(_run, order, content)

    def close(self) -> None:
        """Stop what is running on this machine, and delete the folder."""
        with suppress(OSError), (self._folder / FLAG_FILE).open("r+b") as file:
            file.write(b"\1")
        self._temporary.cleanup()


class Cluster:
    """A `distributed.Client`.

    The data is a task's result, so the scheduler can restore it when a worker is lost. A worker
    asks for it once and keeps it: if every task depended on it, Dask's memory manager would drop
    an idle worker's copy within seconds, and send it again in the next round.
    """

    def __init__(self, shared: Any, client: Any) -> None:
        if client.asynchronous:
            raise TypeError("executor is an asynchronous Dask client. Pass a blocking one.")
        self._client, self._key = client, uuid.uuid4().hex
        self._executor = client.get_executor(pure=False)
        content = pickle.dumps(shared)
        with warnings.catch_warnings():
            # Dask advises scattering, but scattered data dies with the workers that hold it.
            warnings.filterwarnings("ignore", "Sending large graph")
            self._data = client.submit(_keep, self._key, content, key=f"data-{self._key}")
        self._data.exception()  # This waits; distributed.wait would need a default client.

    def submit(self, function: Callable[..., Any], task: Any, lacking: str = "") -> Future[Any]:
        """Queue one task. If a worker was `lacking` the data, take both there if possible."""
        where = {"workers": [lacking], "allow_other_workers": True} if lacking else {}
        order = Order(self._key, function, task)
        return self._executor.submit(_run, order, self._data if lacking else None, **where)

    def close(self) -> None:
        """Cancel what is queued, stop what is running, and release the data."""
        if self._client.status == "running":
            with suppress(OSError):  # A cluster that does not answer must not hide the cause.
                self._executor.shutdown(wait=False)
                self._client.run(
                    _end_job, self._key, on_error="ignore", callback_timeout=CLOSING_SECONDS
                )
        self._data.release()


def _keep(key: str, content: bytes) -> bytes:
    """Hold the data for the others. This worker opens it now, before Dask can drop its copy."""
    _run(Order(key, lambda shared, task: None, None), content)
    return content
