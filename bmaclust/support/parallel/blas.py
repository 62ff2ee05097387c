"""Keep BLAS to one thread: tasks fill the cores, and its sums vary with its thread count.

A limit is the whole process's in some libraries (OpenBLAS in the wheels) and one thread's in
others (MKL, OpenBLAS on OpenMP), so every thread that does work must ask for it.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import threadpoolctl


@cache
def _libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (SciPy's BLAS must be loaded to be found.)

    return list(threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers)


def _set_threads(library: Any, count: int) -> None:
    """Recent threadpoolctl obeys only the thread that last set OpenBLAS, until it is released."""
    release = getattr(library, "clear_controlling_thread", lambda force: None)
    release(force=True)
    library.set_num_threads(count)
    release(force=True)


def _threads_elsewhere(library: Any) -> int:
    """The library's thread count, as a new thread finds it."""
    found: list[int] = []
    thread = threading.Thread(target=lambda: found.append(library.num_threads))
    thread.start()
    thread.join()
    return found[0]


def _restore(counts: dict[Any, int]) -> None:
    while counts:
        _set_threads(*counts.popitem())


class _Limit:
    """A thread lifts its own limits, and the last holder lifts those of the process.

    If each restored all that it had found, two that overlap would leave BLAS on one thread.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._is_shared: dict[Any, bool] = {}
        # The counts to restore: the process's, and each holder's own.
        self._shared: dict[Any, int] = {}
        self._holders: dict[tuple[int, object], dict[Any, int]] = {}

    @contextmanager
    def __call__(self) -> Iterator[None]:
        holder, libraries = (threading.get_ident(), object()), _libraries()
        try:
            with self._lock:
                own = self._holders[holder] = {}
                for library in libraries:
                    if (count := library.num_threads) not in (1, None):
                        (self._shared if self._limit(library) else own).setdefault(library, count)
            yield
        finally:
            with self._lock:
                _restore(self._holders.pop(holder, {}))
                if not self._holders:
                    _restore(self._shared)

    def _limit(self, library: Any) -> bool:
        """Set one thread, and return whether that holds for the whole process."""
        if library in self._is_shared:
            _set_threads(library, 1)
        else:
            before = _threads_elsewhere(library)
            _set_threads(library, 1)
            self._is_shared[library] = _threads_elsewhere(library) != before
        return self._is_shared[library]

    def forget_the_parent(self) -> None:
        """A forked child inherits the limit, but not the calls that would have lifted it."""
        self._lock = threading.Lock()
        for (thread, _), own in self._holders.items():
            if thread == threading.get_ident():
                _restore(own)
        self._holders = {}
        _restore(self._shared)


single_threaded_blas = _Limit()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=single_threaded_blas.forget_the_parent)
