"""Compile the kernels of the evidence in a second process, while this one compiles EM."""

import atexit
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from subprocess import DEVNULL, Popen
from typing import Any

from bmaclust.support.limits import available_memory
from bmaclust.support.parallel.workers import count_threads

# Setting this environment variable to 0 keeps all compilation in the caller's process.
SWITCH = "BMACLUST_COMPILE_AHEAD"
# Every first fit begins with this kernel, which is compiled only once for a cache.
FIRST_KERNEL = "_agglomerate"
# The second process takes about a quarter of this.
LEAST_FREE_BYTES = 2e9

CHILD = """
import sys
sys.path[:] = sys.argv[1:]
from bmaclust.api.compiling import compile_ahead
compile_ahead()
"""


def compile_ahead(missing: Callable[..., Any]) -> None:
    """Start that process if the cache is new, and if there is a core and memory to spare.

    It only fills the cache, so nothing is lost if it fails or is interrupted. It ends by itself
    within a minute or so, and at the latest with this process.
    """
    if missing.__name__ != FIRST_KERNEL or os.environ.get(SWITCH) == "0":
        return
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    if is_python and count_threads(-1) > 1 and available_memory() > LEAST_FREE_BYTES:
        with suppress(OSError):
            command = [sys.executable, "-P", "-c", CHILD, *map(str, sys.path)]
            child = Popen(command, stdin=DEVNULL, stdout=DEVNULL, stderr=DEVNULL)
            atexit.register(child.wait)
            atexit.register(child.kill)
