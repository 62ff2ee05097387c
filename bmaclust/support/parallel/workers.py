"""Run independent tasks in parallel, with progress and a prompt interrupt."""

import atexit
import sys
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack
from functools import cache, partial
from numbers import Integral
from queue import Empty, SimpleQueue
from typing import Any, ParamSpec, Self, TypeVar

from bmaclust.support.alerts import Finding, announce, holding_warnings
from bmaclust.support.display import Progress
from bmaclust.support.parallel.blas import single_threaded_blas
from bmaclust.support.parallel.executors import AnyExecutor, Cluster, Reply
from bmaclust.support.parallel.interrupt import (
    POLL_SECONDS,
    check_stop,
    is_worker,
    new_flag,
    run_task,
)

Returned = TypeVar("Returned")
Task = TypeVar("Task")
Arguments = ParamSpec("Arguments")

THREAD_NAME = "bmaclust-worker"

# After Ctrl-C, tasks get this long to stop what they started: nutpie's own threads crash if Python
# ends under them.
GRACE_SECONDS = 0.6


@cache
def _count_cores() -> int:
    import joblib

    return int(joblib.cpu_count())


def count_threads(n_jobs: int | None) -> int:
    """Read `n_jobs` as scikit-learn does: −1 is every core, −2 all but one, None is one."""
    if n_jobs is None:
        return 1
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise ValueError(
            f"n_jobs must be a number of threads, or -1 for all cores, not {n_jobs!r}."
        )
    return int(n_jobs) if n_jobs > 0 else max(_count_cores() + 1 + int(n_jobs), 1)


class Threads:
    """The caller's thread pool or, without one, daemon threads.

    A `ThreadPoolExecutor` of our own would hold up the exit after Ctrl-C: Python waits for its
    threads, and one step of LLVM or LAPACK can take many seconds.
    """

    def __init__(self, shared: Any, n_threads: int, pool: Executor | None) -> None:
        self._shared, self._pool, self._flag = shared, pool, new_flag()
        self._n_threads, self._started = n_threads, 0
        self._queue: SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None] = SimpleQueue()

    def submit(self, function: Callable[[Any, Any], Any], task: Any) -> Future[Any]:
        """Queue one task, and start a thread unless all are running."""
        call = partial(run_task, self._flag, function, self._shared, task)
        if self._pool is not None:
            return self._pool.submit(call)
        future: Future[Any] = Future()
        self._queue.put((future, call))
        if self._started < self._n_threads:
            self._started += 1
            threading.Thread(target=self._serve, name=THREAD_NAME, daemon=True).start()
        return future

    def close(self) -> None:
        """Stop whatever is still running, and let the threads end without waiting for them."""
        self._flag[0] = 1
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


def _choose_backend(shared: Any, n_threads: int, executor: Any) -> Any:
    if executor is None or type(executor) is ThreadPoolExecutor:
        return Threads(shared, n_threads, executor)
    distributed = sys.modules.get("distributed")
    if distributed is not None and isinstance(executor, distributed.Client):
        return Cluster(shared, executor)
    if not callable(getattr(executor, "submit", None)):
        raise TypeError(
            f"executor must be a concurrent.futures executor or a Dask client, not "
            f"{type(executor).__name__}. For threads on this machine, use n_jobs."
        )
    return AnyExecutor(shared, executor)


class Workers:
    """A context in which ``function(shared, task)`` is mapped over tasks.

    Even one thread is a worker thread, which leaves the main thread free to take an interrupt. A
    worker that asks for one thread runs the tasks itself.
    Results come in the order of the tasks, and tasks carry their own seeds, so neither the
    number of workers nor their kind changes an answer.
    """

    def __init__(
        self, shared: Any, n_jobs: int | None = -1, executor: Any = None, progressbar: bool = False
    ) -> None:
        self._backend = _choose_backend(shared, count_threads(n_jobs), executor)
        self._shared, self._progress = shared, Progress(progressbar)
        self._is_inline = is_worker() and executor is None and n_jobs == 1 and not progressbar
        self._running: dict[Future[Any], int] = {}
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        self._cleanup.enter_context(single_threaded_blas())
        self._cleanup.callback(self._progress.close)
        self._cleanup.callback(lambda: [future.cancel() for future in self._running])
        self._cleanup.callback(self._backend.close)
        return self

    def __exit__(self, *error: object) -> None:
        self._cleanup.close()

    def report(self, stage: str, done: int, total: int) -> None:
        """Show the progress of work that is done outside `map`."""
        self._progress.show(stage, done, total)

    def map(
        self, function: Callable[[Any, Task], Returned], tasks: Sequence[Task], stage: str = ""
    ) -> list[Returned]:
        """Run every task; `stage` names the work in the progress bar. An error ends the context."""
        if self._is_inline:
            done = []
            for task in tasks:
                done.append(function(self._shared, task))
                check_stop()
            return done
        finished: SimpleQueue[Future[Any]] = SimpleQueue()
        running = self._running
        results: dict[int, Returned] = {}
        # Tasks by the worker that lacked their data. The first brings it; the rest then try again.
        stranded: dict[str, list[int]] = {}

        def submit(position: int, *lacking: str) -> None:
            future = self._backend.submit(function, tasks[position], *lacking)
            running[future] = position
            future.add_done_callback(finished.put)

        for position in range(len(tasks)):
            submit(position)
        while running:
            check_stop()  # This thread may itself be a worker.
            self._progress.show(stage, len(results), len(tasks))
            try:
                future = finished.get(timeout=POLL_SECONDS)
            except Empty:
                continue
            position, result = running.pop(future), future.result()
            if isinstance(result, Reply) and result.lacking:
                if result.lacking not in stranded:
                    submit(position, result.lacking)
                stranded.setdefault(result.lacking, []).append(position)
                continue
            results[position] = result.value if isinstance(result, Reply) else result
            for worker in [worker for worker, held in stranded.items() if held[0] == position]:
                for waiting in stranded.pop(worker)[1:]:
                    submit(waiting)
        return [results[position] for position in range(len(tasks))]


def interruptibly(
    function: Callable[Arguments, Returned], *arguments: Arguments.args, **named: Arguments.kwargs
) -> Returned:
    """Make a call in a worker thread: Python takes no interrupt while it is in compiled code."""
    if is_worker():
        returned = function(*arguments, **named)
        check_stop()
        return returned
    held: list[Finding] = []

    def call(shared: None, task: None) -> Returned:
        with holding_warnings(held):
            return function(*arguments, **named)

    try:
        with Workers(None, n_jobs=1) as workers:
            return workers.map(call, [None])[0]
    finally:
        announce(held)
