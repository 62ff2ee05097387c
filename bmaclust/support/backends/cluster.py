"""A Dask cluster.

The data is a task's result, so the scheduler can restore it when a worker is lost. A worker asks
for it once and keeps it: if every task depended on it, Dask's memory manager would drop an idle
worker's copy within seconds, and send it again in the next round.
"""

import pickle
import uuid
import warnings
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from bmaclust.support.backends.remote import DataMissing, Order, Reply, end_job, open_job, run_order
from bmaclust.support.interrupt import new_flag

# How long closing waits for the workers to hear of it.
CLOSING_SECONDS = 1.0


class Cluster:
    """A `distributed.Client`."""

    def __init__(self, shared: Any, client: Any) -> None:
        from distributed import wait

        if client.asynchronous:
            raise TypeError("executor is an asynchronous Dask client. Pass a blocking one.")
        self._client, self._key = client, uuid.uuid4().hex
        self._executor = client.get_executor(pure=False)
        content = pickle.dumps(shared)
        with warnings.catch_warnings():
            # Dask advises scattering, but scattered data dies with the workers that hold it.
            warnings.filterwarnings("ignore", "Sending large graph")
            self._data = client.submit(_keep, self._key, content, key=f"data-{self._key}")
        wait(self._data)

    def submit(self, function: Callable[[Any, Any], Any], task: Any) -> Future[Any]:
        """Queue one task, without the data."""
        return self._executor.submit(_run, Order(self._key, function, task), None)

    def deliver(
        self, function: Callable[[Any, Any], Any], task: Any, request: DataMissing
    ) -> Future[Any]:
        """Queue a task again with the data, if possible on the worker that asked for it."""
        order = Order(self._key, function, task)
        return self._executor.submit(
            _run, order, self._data, workers=[request.worker], allow_other_workers=True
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


def _run(order: Order, content: bytes | None) -> Reply | DataMissing:
    from distributed import get_worker

    return run_order(order, lambda: content, new_flag) or DataMissing(get_worker().address)
