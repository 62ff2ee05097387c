"""How hot loops are compiled: numba, without the GIL, cached on disk."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from bmaclust.support.caching import compile_cached
from bmaclust.support.interrupt import check_stop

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

NO_CACHE = "to keep it for later runs, set NUMBA_CACHE_DIR to a folder that you can write to"


def require_compilation() -> None:
    """Refuse to run kernels as plain Python: their vector lanes exist only when compiled."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError("bmaclust fits and samples with compiled code. Unset NUMBA_DISABLE_JIT.")


def step(function: Function) -> Function:
    """Compile a function that only other compiled code may call: it has no Python entry point."""
    return cast(Function, numba.njit(function, no_cpython_wrapper=True, **OPTIONS))


def allocating(function: Function) -> Function:
    """Compile and cache a function that allocates arrays. It must not call a `step`."""
    return cast(Function, compile_cached(function, {**OPTIONS, "_nrt": True}))


def kernel(purpose: str) -> Callable[[Function], Function]:
    """Compile and cache a function that Python calls; `purpose` is announced on a cache miss."""

    def decorate(function: Function) -> Function:
        compiled = compile_cached(function, OPTIONS)
        _ANNOUNCER.purposes[compiled] = purpose
        return cast(Function, compiled)

    return decorate


class _Announcer(event.Listener):
    """Explain the pause when a kernel is compiled rather than loaded."""

    def __init__(self) -> None:
        self.purposes: dict[Any, str] = {}
        self.announced: set[str] = set()

    def on_start(self, started: Any) -> None:
        purpose = self.purposes.get(dispatcher := started.data["dispatcher"])
        if purpose is not None and purpose not in self.announced:
            self.announced.add(purpose)
            outlook = "later runs reuse it" if dispatcher.stats.cache_path else NO_CACHE
            message = f"bmaclust: compiling {purpose} for this machine; {outlook}."
            print(message, file=sys.stderr, flush=True)

    def on_end(self, ended: Any) -> None:
        pass


class _Brake(event.Listener):
    """Abandon an interrupted task's compilation between two of numba's passes."""

    def on_start(self, started: Any) -> None:
        check_stop()

    def on_end(self, ended: Any) -> None:
        pass


_ANNOUNCER = _Announcer()
event.register("numba:compile", _ANNOUNCER)
event.register("numba:run_pass", _Brake())
