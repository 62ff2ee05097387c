"""Run independent tasks in parallel, with progress and a prompt interrupt."""

import sys
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from functools import cache
from numbers import Integral
from queue import Empty, SimpleQueue
from typing import Any, ParamSpec, Self, TypeVar

from bmaclust.support.alerts import holding_warnings, warn
from bmaclust.support.display import Progress
from bmaclust.support.parallel.blas import single_threaded_blas
from bmaclust.support.parallel.executors import AnyExecutor, Cluster, DataMissing, Reply
from bmaclust.support.parallel.interrupt import POLL_SECONDS, Returned, check_stop
from bmaclust.support.parallel.threads import DaemonPool, Threads

Task = TypeVar("Task")
Arguments = ParamSpec("Arguments")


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


def _choose_backend(shared: Any, n_threads: int, executor: Any) -> Any:
    if executor is None:
        return Threads(shared, DaemonPool(n_threads))
    if type(executor) is ThreadPoolExecutor:
        return Threads(shared, executor)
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

    Even one thread is a worker thread, which leaves the main thread free to take an interrupt.
    Results come in the order of the tasks, and tasks carry their own seeds, so neither the
    number of workers nor their kind changes an answer.
    """

    def __init__(
        self, shared: Any, n_jobs: int | None = -1, executor: Any = None, progressbar: bool = False
    ) -> None:
        self._backend = _choose_backend(shared, count_threads(n_jobs), executor)
        self._progress = Progress(progressbar)
        self._running: dict[Future[Any], int] = {}
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        self._cleanup.enter_context(single_threaded_blas())
        self._cleanup.callback(self._progress.close)
        self._cleanup.callback(self._cancel_the_rest)
        self._cleanup.callback(self._backend.close)
        return self

    def __exit__(self, *error: object) -> None:
        self._cleanup.close()

    def _cancel_the_rest(self) -> None:
        for future in self._running:
            future.cancel()

    def report(self, stage: str, done: int, total: int) -> None:
        """Show the progress of work that is done outside `map`."""
        self._progress.show(stage, done, total)

    def map(
        self, function: Callable[[Any, Task], Returned], tasks: Sequence[Task], stage: str = ""
    ) -> list[Returned]:
        """Run every task; `stage` names the work in the progress bar. An error ends the context."""
        finished: SimpleQueue[Future[Any]] = SimpleQueue()
        running = self._running
        results: dict[int, Returned] = {}
        # Tasks by the worker that lacked their data. The first brings it; the rest then try again.
        stranded: dict[str | None, list[int]] = {}

        def watch(future: Future[Any], position: int) -> None:
            running[future] = position
            future.add_done_callback(finished.put)

        for position, task in enumerate(tasks):
            watch(self._backend.submit(function, task), position)
        while running:
            check_stop()  # This thread may itself be a worker.
            self._progress.show(stage, len(results), len(tasks))
            try:
                future = finished.get(timeout=POLL_SECONDS)
            except Empty:
                continue
            position, result = running.pop(future), future.result()
            if isinstance(result, DataMissing):
                if result.worker not in stranded:
                    watch(self._backend.deliver(function, tasks[position], result), position)
                stranded.setdefault(result.worker, []).append(position)
                continue
            results[position] = result.value if isinstance(result, Reply) else result
            for worker in [worker for worker, held in stranded.items() if held[0] == position]:
                for waiting in stranded.pop(worker)[1:]:
                    watch(self._backend.submit(function, tasks[waiting]), waiting)
        return [results[position] for position in range(len(tasks))]


def interruptibly(
    function: Callable[Arguments, Returned], *arguments: Arguments.args, **named: Arguments.kwargs
) -> Returned:
    """Make a call in a worker thread: Python takes no interrupt while it is in compiled code."""
    held: list[str] = []

    def call(shared: None, task: None) -> Returned:
        with holding_warnings(held):
            return function(*arguments, **named)

    try:
        with Workers(None, n_jobs=1) as workers:
            return workers.map(call, [None])[0]
    finally:
        for message in held:
            warn(message)
