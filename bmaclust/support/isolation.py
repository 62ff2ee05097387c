"""Run a call in a process of its own, for a library that no interrupt or flag can stop."""

import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from bmaclust.support.interrupt import check_stop
from bmaclust.support.workers import POLL_SECONDS

Result = TypeVar("Result")

# Unlike multiprocessing, this does not import the caller's script again.
CHILD = """
import pathlib, pickle, sys
file, sys.path[:] = pathlib.Path(sys.argv[1]), sys.argv[2:]
function, arguments = pickle.loads(file.read_bytes())
file.write_bytes(pickle.dumps(function(*arguments)))
"""


def in_own_process(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call a module-level function in a new interpreter, which is killed on an interrupt."""
    with tempfile.TemporaryDirectory("-bmaclust") as folder:
        file, log = Path(folder, "call.pickle"), Path(folder, "errors.txt")
        file.write_bytes(pickle.dumps((function, arguments)))
        command = [sys.executable, "-P", "-c", CHILD, str(file), *map(str, sys.path)]
        with log.open("wb") as errors, subprocess.Popen(command, stderr=errors) as child:
            try:
                _wait(child)
            finally:
                child.kill()
        if child.returncode:
            cause = log.read_text(errors="replace").strip().rpartition("\n")[2]
            raise RuntimeError(
                f"The process running {function.__name__} ended with status {child.returncode}: "
                f"{cause or 'it may have run out of memory'}. Try a smaller problem."
            )
        return pickle.loads(file.read_bytes())  # type: ignore[no-any-return]


def _wait(child: subprocess.Popen[bytes]) -> None:
    while child.poll() is None:
        check_stop()
        time.sleep(POLL_SECONDS)
