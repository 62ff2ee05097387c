"""The flag by which an interrupt in the main thread stops work in other threads and processes."""

import threading
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from bmaclust.support.arrays import Integers

Result = TypeVar("Result")

_thread = threading.local()


class Stopped(BaseException):
    """Unwinds a task whose job has ended. Like an interrupt, it passes ``except Exception``."""


def new_flag() -> Integers:
    """A lowered flag. Kernels poll ``flag[0]`` and return early once it is not zero."""
    return np.zeros(1, dtype=np.int64)


def stop_flag() -> Integers:
    """The flag of the job that this thread is working on."""
    flag = getattr(_thread, "flag", None)
    return new_flag() if flag is None else flag


def check_stop() -> None:
    """Abandon the current task if its job was interrupted. Call it after each kernel."""
    if stop_flag()[0]:
        raise Stopped


def run_with_flag(
    flag: Integers, function: Callable[..., Result], *arguments: Any
) -> Result | None:
    """Call `function` with `flag` as this thread's stop flag. None if it was stopped."""
    _thread.flag = flag
    try:
        check_stop()
        return function(*arguments)
    except Stopped:
        return None
    finally:
        _thread.flag = None
