"""How hot loops are compiled: numba, without the GIL, cached on disk."""

import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import is_jitted

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning, because the
# kernels use them to detect collapse.
OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "no_cfunc_wrapper": True,
    # Steps and kernels never allocate, so they need no reference counts, which would cost more than
    # the arithmetic on small matrices. All of them must agree on this, or views are freed twice.
    "_nrt": False,
}


def step(function: Function) -> Function:
    """Compile a function that only other compiled code may call: it has no Python entry point."""
    return cast(Function, numba.njit(function, no_cpython_wrapper=True, **OPTIONS))


def allocating(function: Function) -> Function:
    """Compile and cache a function that allocates arrays. It must not call a `step`."""
    return cast(Function, _cached(function, {**OPTIONS, "_nrt": True}))


def _cached(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    # numba notices edits to the function's own file only. The name keys its cache.
    function.__qualname__ += f"_{source_version(function):x}"
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # No folder can be written, so each process compiles for itself.
        return numba.njit(function, **options)


def kernel(purpose: str) -> Callable[[Function], Function]:
    """Compile and cache a function that Python calls; `purpose` is announced on a cache miss."""

    def decorate(function: Function) -> Function:
        compiled = _cached(function, OPTIONS)
        _ANNOUNCER.purposes[compiled] = purpose
        return cast(Function, compiled)

    return decorate


def source_version(function: Callable[..., Any]) -> int:
    """A hash of the files of all the compiled code that `function` can reach, to key caches."""
    folder = Path(__file__).parent
    files = {str(folder / "jit.py"), str(folder / "lanes.py")}
    waiting = [function]
    while waiting:
        current = waiting.pop()
        if current.__code__.co_filename not in files:
            files.add(current.__code__.co_filename)
            waiting += [item.py_func for item in current.__globals__.values() if is_jitted(item)]
    sources = [Path(name).read_bytes() for name in sorted(files) if Path(name).is_file()]
    return int(hashlib.sha256(b"".join(sources)).hexdigest()[:10], 16)


class _Announcer(event.Listener):
    """Explain the pause when a kernel is compiled rather than loaded."""

    def __init__(self) -> None:
        self.purposes: dict[Any, str] = {}
        self.announced: set[str] = set()

    def on_start(self, started: Any) -> None:
        purpose = self.purposes.get(started.data["dispatcher"])
        if purpose is not None and purpose not in self.announced:
            self.announced.add(purpose)
            message = f"bmaclust: compiling {purpose} for this machine; later runs reuse it."
            print(message, file=sys.stderr, flush=True)

    def on_end(self, ended: Any) -> None:
        pass


_ANNOUNCER = _Announcer()
event.register("numba:compile", _ANNOUNCER)
