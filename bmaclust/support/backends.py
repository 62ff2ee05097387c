"""Where tasks run: our threads, the caller's executor or a Dask cluster.

A backend holds the data that all tasks share, and ``submit(function, task)`` gives a future of
``function(shared, task)``.
"""

import os
import pickle
import sys
import tempfile
import uuid
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from threadpoolctl import ThreadpoolController

from bmaclust.support.interrupt import new_flag, run_with_flag

Work: TypeAlias = Callable[[Any, Any], Any]

# Jobs whose data a worker process keeps; more than one lets two calls share a pool.
JOBS_KEPT = 2

_received: dict[str, Any] = {}


@cache
def _blas_controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy's BLAS must be loaded to be found.)

    return ThreadpoolController()


def single_threaded_blas() -> AbstractContextManager[Any]:
    """Keep BLAS to one thread: tasks fill the cores, and its sums vary with its thread count."""
    return _blas_controller().limit(limits=1, user_api="blas")


class Threads:
    """Threads of this process, which read the shared data in place."""

    def __init__(self, shared: Any, pool: ThreadPoolExecutor, owned: bool) -> None:
        self._shared, self._pool, self._owned = shared, pool, owned
        self._flag = new_flag()

    def submit(self, function: Work, task: Any) -> Future[Any]:
        """Queue one task."""
        return self._pool.submit(run_with_flag, self._flag, function, self._shared, task)

    def close(self) -> None:
        """Stop whatever is still running, without waiting for it."""
        self._flag[0] = 1
        if self._owned:
            self._pool.shutdown(wait=False, cancel_futures=True)


class DataMissing:
    """A worker's reply when it has neither the shared data nor a way to read it."""


class Parcel(NamedTuple):
    """How a worker finds the shared data: in its memory by `key`, at `path`, or in `content`."""

    key: str
    path: str
    content: bytes | None = None


class Executor:
    """Any `concurrent.futures` executor.

    The interface cannot address a worker, so the data is written once to a private temporary
    file that each worker reads once. A worker on another machine asks for it instead.
    """

    def __init__(self, shared: Any, executor: Any) -> None:
        self._executor = executor
        self._folder = tempfile.TemporaryDirectory(prefix="bmaclust-", ignore_cleanup_errors=True)
        self._parcel = Parcel(uuid.uuid4().hex, str(Path(self._folder.name) / "shared.pickle"))
        with open(self._parcel.path, "wb") as file:
            pickle.dump(shared, file)

    def submit(self, function: Work, task: Any) -> Future[Any]:
        """Queue one task, without the data."""
        return self._executor.submit(run_on_parcel, self._parcel, function, task)

    def submit_with_data(self, function: Work, task: Any) -> Future[Any]:
        """Queue a task that came back as `DataMissing`."""
        parcel = self._parcel._replace(content=Path(self._parcel.path).read_bytes())
        return self._executor.submit(run_on_parcel, parcel, function, task)

    def close(self) -> None:
        """Delete the temporary file."""
        self._folder.cleanup()


def run_on_parcel(parcel: Parcel, function: Work, task: Any) -> Any:
    """Run a task in a worker, fetching the shared data on first use."""
    shared = _received.get(parcel.key)
    if shared is None:
        if parcel.content is None and not os.access(parcel.path, os.R_OK):
            return DataMissing()
        shared = pickle.loads(parcel.content or Path(parcel.path).read_bytes())
        _received[parcel.key] = shared
        for key in list(_received)[:-JOBS_KEPT]:
            _received.pop(key, None)
    return run_in_worker(shared, function, task)


def run_in_worker(shared: Any, function: Work, task: Any) -> Any:
    """Run a task in another process under the same BLAS setting as at home."""
    with single_threaded_blas():
        return function(shared, task)


class Dask:
    """A Dask client. The data is a task's result, so the scheduler can restore it if lost."""

    def __init__(self, shared: Any, client: Any) -> None:
        self._client = client
        self._executor = client.get_executor(pure=False)
        self._shared = client.submit(_unpack, pickle.dumps(shared), pure=False)

    def submit(self, function: Work, task: Any) -> Future[Any]:
        """Queue one task; Dask copies the data to each worker that lacks it."""
        return self._executor.submit(_run_sealed, self._shared, function, Sealed(task))

    def close(self) -> None:
        """Cancel what is queued and release the data."""
        self._executor.shutdown(wait=False)
        self._shared.release()


class Sealed:
    """A value that Dask cannot see into. It would turn named tuples into plain ones."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _unpack(content: bytes) -> Sealed:
    return Sealed(pickle.loads(content))


def _run_sealed(shared: Sealed, function: Work, task: Sealed) -> Sealed:
    return Sealed(run_in_worker(shared.value, function, task.value))


def choose_backend(shared: Any, n_threads: int, executor: Any) -> Threads | Executor | Dask:
    """The backend for the caller's `executor`, or our own threads if it is None."""
    if executor is None:
        return Threads(shared, ThreadPoolExecutor(n_threads, "bmaclust"), owned=True)
    if type(executor) is ThreadPoolExecutor:
        return Threads(shared, executor, owned=False)
    distributed = sys.modules.get("distributed")
    if distributed is not None and isinstance(executor, distributed.Client):
        return Dask(shared, executor)
    if not callable(getattr(executor, "submit", None)):
        raise TypeError(
            f"executor must be a concurrent.futures executor or a Dask client, not "
            f"{type(executor).__name__}. For threads on this machine, use n_jobs."
        )
    return Executor(shared, executor)
