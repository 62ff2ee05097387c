"""Threads of this process, which read the shared data in place."""

import atexit
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future
from functools import partial
from queue import SimpleQueue
from typing import Any

from bmaclust.support.arrays import Integers
from bmaclust.support.parallel.blas import single_threaded_blas
from bmaclust.support.parallel.interrupt import new_flag, run_with_flag

THREAD_NAME = "bmaclust-worker"

# After Ctrl-C, tasks get this long to stop what they started: nutpie's own threads crash if Python
# ends under them.
GRACE_SECONDS = 0.6


class DaemonPool(Executor):
    """A thread pool that does not hold up the exit after Ctrl-C.

    Python waits for the threads of a `ThreadPoolExecutor`, and one step of LLVM or LAPACK can
    take many seconds.
    """

    def __init__(self, n_threads: int) -> None:
        self._n_threads, self._started = n_threads, 0
        self._queue: SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None] = SimpleQueue()

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **named: Any) -> Future[Any]:
        """Queue a call, and start a thread unless all are running."""
        future: Future[Any] = Future()
        self._queue.put((future, partial(function, *arguments, **named)))
        if self._started < self._n_threads:
            self._started += 1
            threading.Thread(target=self._serve, name=THREAD_NAME, daemon=True).start()
        return future

    def shutdown(self, wait: bool = False, *, cancel_futures: bool = False) -> None:
        """Let the threads end once the queue is empty. It never waits for them."""
        for _ in range(self._started):
            self._queue.put(None)

    def _serve(self) -> None:
        for future, call in iter(self._queue.get, None):
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(call())
                except BaseException as error:
                    future.set_exception(error)


@atexit.register
def _wait_for_threads() -> None:
    """A normal exit unloads libraries that a thread may be in. An exit by Ctrl-C does not."""
    interrupted = isinstance(getattr(sys, "last_value", None), KeyboardInterrupt)
    deadline = time.monotonic() + GRACE_SECONDS
    for thread in threading.enumerate():
        if thread.name == THREAD_NAME:
            thread.join(max(deadline - time.monotonic(), 0) if interrupted else None)


def run_task(flag: Integers, function: Callable[[Any, Any], Any], shared: Any, task: Any) -> Any:
    """Run a task in this thread, on one BLAS thread. None if it was stopped."""
    with single_threaded_blas():
        return run_with_flag(flag, function, shared, task)


class Threads:
    """The caller's thread pool, or a `DaemonPool`."""

    def __init__(self, shared: Any, pool: Executor) -> None:
        self._shared, self._pool, self._flag = shared, pool, new_flag()

    def submit(self, function: Callable[[Any, Any], Any], task: Any) -> Future[Any]:
        """Queue one task."""
        return self._pool.submit(run_task, self._flag, function, self._shared, task)

    def close(self) -> None:
        """Stop whatever is still running, without waiting for it."""
        self._flag[0] = 1
        if isinstance(self._pool, DaemonPool):
            self._pool.shutdown()
