"""What a worker in another process runs, and the messages that pass to and from it.

Messages are plain classes, because Dask looks inside containers and turns named tuples into
plain ones.
"""

import pickle
import threading
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

from bmaclust.support.arrays import Integers
from bmaclust.support.blas import single_threaded_blas
from bmaclust.support.interrupt import run_with_flag

# Jobs whose data a worker keeps; more than one lets two calls share a pool.
JOBS_KEPT = 2

# A task can arrive just after the news that its job has ended.
ENDED_JOBS_KEPT = 100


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


class Job(NamedTuple):
    """What a worker keeps between the tasks of one call."""

    shared: Any
    flag: Integers


_jobs: dict[str, Job] = {}
_ended: deque[str] = deque(maxlen=ENDED_JOBS_KEPT)
_lock = threading.Lock()


def open_job(
    key: str, fetch: Callable[[], bytes | None], open_flag: Callable[[], Integers]
) -> Job | None:
    """A job's data and flag. The first time, `fetch` gives the pickled data; None if it cannot."""
    with _lock:
        job = _jobs.get(key)
        if job is None and (content := fetch()) is not None:
            job = _jobs[key] = Job(pickle.loads(content), open_flag())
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
    with single_threaded_blas():
        return Reply(run_with_flag(job.flag, order.function, job.shared, order.task))


def end_job(key: str) -> None:
    """Stop the job's tasks in this process, and drop its data."""
    _ended.append(key)
    if (job := _jobs.pop(key, None)) is not None:
        job.flag[0] = 1
