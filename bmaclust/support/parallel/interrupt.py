"""How an interrupt in the main thread stops work in other threads and processes."""

import pickle
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from bmaclust.support.arrays import Integers
from bmaclust.support.parallel.blas import single_threaded_blas

Returned = TypeVar("Returned")

_thread = threading.local()

# A waiting thread wakes this often to redraw progress and, on Windows, to notice Ctrl-C.
POLL_SECONDS = 0.2

# Unlike multiprocessing, this does not import the caller's script again.
CHILD = """
import pathlib, pickle, sys
file, sys.path[:] = pathlib.Path(sys.argv[1]), sys.argv[2:]
function, arguments = pickle.loads(file.read_bytes())
file.write_bytes(pickle.dumps(function(*arguments)))
"""


class Stopped(BaseException):
    """Unwinds a task whose job has ended. Like an interrupt, it passes ``except Exception``."""


def new_flag() -> Integers:
    """A lowered flag. Kernels poll ``flag[0]`` and return early once it is not zero."""
    return np.zeros(1, dtype=np.int64)


def stop_flag() -> Integers:
    """The flag of the job that this thread is working on."""
    flag = getattr(_thread, "flag", None)
    return new_flag() if flag is None else flag


def is_worker() -> bool:
    """Whether this thread is running a task."""
    return getattr(_thread, "flag", None) is not None


def check_stop() -> None:
    """Abandon the current task if its job was interrupted. Call it after each kernel."""
    if stop_flag()[0]:
        raise Stopped


def run_task(flag: Integers, function: Callable[[Any, Any], Any], shared: Any, task: Any) -> Any:
    """Run a task on one BLAS thread, with `flag` as its stop flag. None if it was stopped."""
    _thread.flag = flag
    try:
        check_stop()
        with single_threaded_blas():
            return function(shared, task)
    except Stopped:
        return None
    finally:
        _thread.flag = None


def in_own_process(function: Callable[..., Returned], *arguments: Any) -> Returned:
    """Call a module-level function in a new interpreter, which is killed on an interrupt."""
    with tempfile.TemporaryDirectory("-bmaclust") as folder:
        file, log = Path(folder, "call.pickle"), Path(folder, "errors.txt")
        file.write_bytes(pickle.dumps((function, arguments)))
        command = [sys.executable, "-P", "-c", CHILD, str(file), *map(str, sys.path)]
        with log.open("wb") as errors, subprocess.Popen(command, stderr=errors) as child:
            try:
                while child.poll() is None:
                    check_stop()
                    time.sleep(POLL_SECONDS)
            finally:
                child.kill()
        if child.returncode:
            cause = log.read_text(errors="replace").strip().rpartition("\n")[2]
            raise RuntimeError(
                f"The process running {function.__name__} ended with status {child.returncode}: "
                f"{cause or 'it may have run out of memory'}. Try a smaller problem."
            )
        return pickle.loads(file.read_bytes())  # type: ignore[no-any-return]
