"""Workers in other processes: any `concurrent.futures` executor, or a Dask cluster.

Messages are plain classes, because Dask looks inside containers and turns named tuples into
plain ones.
"""

import pickle
import platform
import tempfile
import threading
import uuid
import warnings
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bmaclust.support.arrays import Integers
from bmaclust.support.parallel.interrupt import new_flag
from bmaclust.support.parallel.threads import run_task

# Jobs whose data a worker keeps; more than one lets two calls share a pool.
JOBS_KEPT = 2

# A task can arrive just after the news that its job has ended.
ENDED_JOBS_KEPT = 100

DATA_FILE, FLAG_FILE = "shared.pickle", "stop"

# How long closing waits for the workers to hear of it.
CLOSING_SECONDS = 1.0


class Order:
    """A task of the job `key`."""

    def __init__(self, key: str, function: Callable[[Any, Any], Any], task: Any) -> None:
        self.key, self.function, self.task = key, function, task


class Reply:
    """What a task returned."""

    def __init__(self, value: Any) -> None:
        self.value = value


class DataMissing:
    """The reply of a worker that lacks the job's data; `worker` is its address, if it has one."""

    def __init__(self, worker: str | None = None) -> None:
        self.worker = worker


class OpenJob(NamedTuple):
    """What a worker keeps between the tasks of one call."""

    shared: Any
    flag: Integers


_jobs: dict[str, OpenJob] = {}
_ended: deque[str] = deque(maxlen=ENDED_JOBS_KEPT)
_lock = threading.Lock()


def open_job(
    key: str, fetch: Callable[[], bytes | None], open_flag: Callable[[], Integers]
) -> OpenJob | None:
    """A job's data and flag. The first time, `fetch` gives the pickled data; None if it cannot."""
    with _lock:
        job = _jobs.get(key)
        if job is None and (content := fetch()) is not None:
            job = _jobs[key] = OpenJob(pickle.loads(content), open_flag())
            for older in list(_jobs)[:-JOBS_KEPT]:
                _jobs.pop(older, None)
    if key in _ended:
        end_job(key)
    return job


def run_order(
    order: Order, fetch: Callable[[], bytes | None], open_flag: Callable[[], Integers]
) -> Reply | None:
    """Run a task, or return None if its job cannot be opened."""
    if (job := open_job(order.key, fetch, open_flag)) is None:
        return None
    return Reply(run_task(job.flag, order.function, job.shared, order.task))


def end_job(key: str) -> None:
    """Stop the job's tasks in this process, and drop its data."""
    _ended.append(key)
    if (job := _jobs.pop(key, None)) is not None:
        job.flag[0] = 1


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
        return self._executor.submit(
            _run_from_folder, order, str(self._folder), platform.node(), content
        )

    def close(self) -> None:
        """Stop what is running on this machine, and delete the folder."""
        with suppress(OSError), (self._folder / FLAG_FILE).open("r+b") as file:
            file.write(b"\1")
        self._temporary.cleanup()


def _run_from_folder(
    order: Order, folder: str, host: str, content: bytes | None
) -> Reply | DataMissing:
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

    def submit(self, function: Callable[[Any, Any], Any], task: Any) -> Future[Any]:
        """Queue one task, without the data."""
        return self._executor.submit(_run_on_cluster, Order(self._key, function, task), None)

    def deliver(
        self, function: Callable[[Any, Any], Any], task: Any, request: DataMissing
    ) -> Future[Any]:
        """Queue a task again with the data, if possible on the worker that asked for it."""
        order = Order(self._key, function, task)
        return self._executor.submit(
            _run_on_cluster, order, self._data, workers=[request.worker], allow_other_workers=True
        )

    def close(self) -> None:
        """Cancel what is queued, stop what is running, and release the data."""
        if self._client.status == "running":
            with suppress(OSError):  # A cluster that does not answer must not hide the cause.
                self._executor.shutdown(wait=False)
                self._client.run(
                    end_job, self._key, on_error="ignore", callback_timeout=CLOSING_SECONDS
                )
        self._data.release()


def _keep(key: str, content: bytes) -> bytes:
    """Hold the data for the others. This worker opens it now, before Dask can drop its copy."""
    open_job(key, lambda: content, new_flag)
    return content


def _run_on_cluster(order: Order, content: bytes | None) -> Reply | DataMissing:
    from distributed import get_worker

    return run_order(order, lambda: content, new_flag) or DataMissing(get_worker().address)
