"""How hot loops are compiled: numba, without the GIL, cached on disk."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import is_jitted

from bmaclust.support.numba_internals import USABLE

if USABLE:
    from bmaclust.support.numba_internals import dispatch

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning, because the
# kernels use them to detect collapse.
OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
}
# Every kernel is shaped by these, though it calls no compiled function in them.
ALWAYS_REACHED = ("jit.py", "lanes.py", "numba_internals/dispatch.py", "numba_internals/vectors.py")


def require_compilation() -> None:
    """Refuse to run kernels as plain Python: their vector lanes exist only when compiled."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError("bmaclust fits and samples with compiled code. Unset NUMBA_DISABLE_JIT.")


def source_version(function: Callable[..., Any]) -> int:
    """A hash of the files of all the compiled code that `function` can reach."""
    files = {str(Path(__file__).parent / name) for name in ALWAYS_REACHED}
    waiting = [function]
    while waiting:
        current = waiting.pop()
        if current.__code__.co_filename not in files:
            files.add(current.__code__.co_filename)
            waiting += [item.py_func for item in current.__globals__.values() if is_jitted(item)]
    sources = [Path(name).read_bytes() for name in sorted(files) if Path(name).is_file()]
    return int(hashlib.sha256(b"".join([*sources, bytes([USABLE])])).hexdigest()[:10], 16)


def _compile_cached(function: Callable[..., Any], private_options: dict[str, Any]) -> Any:
    """`numba.njit`, with a disk cache wherever some folder can be written."""
    # numba notices edits to the function's own file only. The name keys its cache.
    function.__qualname__ += f"_{source_version(function):x}"
    try:
        compiled = numba.njit(function, cache=True, **OPTIONS, **private_options)
    except RuntimeError:  # No folder can be written, so each process compiles for itself.
        return numba.njit(function, **OPTIONS, **private_options)
    if USABLE:
        dispatch.forgive_cache(compiled, function)
    return compiled


def step(function: Function) -> Function:
    """Compile a function that only other compiled code may call, and that allocates nothing."""
    private_options = dispatch.STEP_OPTIONS if USABLE else {}
    return cast(Function, numba.njit(function, **OPTIONS, **private_options))


def allocating(function: Function) -> Function:
    """Compile and cache a function that allocates arrays. It must not call a `step`."""
    return cast(Function, _compile_cached(function, dispatch.ALLOCATING_OPTIONS if USABLE else {}))


def kernel(purpose: str) -> Callable[[Function], Function]:
    """Compile and cache a function that Python calls; `purpose` is announced on a cache miss."""

    def decorate(function: Function) -> Function:
        compiled = _compile_cached(function, dispatch.KERNEL_OPTIONS if USABLE else {})
        if USABLE:
            dispatch.ANNOUNCER.purposes[compiled] = purpose
        return cast(Function, compiled)

    return decorate
