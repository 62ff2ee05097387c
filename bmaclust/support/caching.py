"""The disk cache of compiled code: what keys it, and what happens when it cannot be used."""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.extending import is_jitted

# Every kernel is shaped by these, though it calls no compiled function in them.
ALWAYS_REACHED = ("jit.py", "lanes.py")

DAMAGE = (OSError, EOFError, pickle.UnpicklingError)


def source_version(function: Callable[..., Any]) -> int:
    """A hash of the files of all the compiled code that `function` can reach."""
    files = {str(Path(__file__).with_name(name)) for name in ALWAYS_REACHED}
    waiting = [function]
    while waiting:
        current = waiting.pop()
        if current.__code__.co_filename not in files:
            files.add(current.__code__.co_filename)
            waiting += [item.py_func for item in current.__globals__.values() if is_jitted(item)]
    sources = [Path(name).read_bytes() for name in sorted(files) if Path(name).is_file()]
    return int(hashlib.sha256(b"".join(sources)).hexdigest()[:10], 16)


class _ForgivingCache(FunctionCache):
    """numba's cache, except that a full disk or a damaged file costs only a compilation."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except DAMAGE:
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(*DAMAGE):
            super().save_overload(signature, compiled)


def compile_cached(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """`numba.njit`, with a disk cache wherever some folder can be written."""
    # numba notices edits to the function's own file only. The name keys its cache.
    function.__qualname__ += f"_{source_version(function):x}"
    try:
        compiled = numba.njit(function, cache=True, **options)
    except RuntimeError:  # No folder can be written, so each process compiles for itself.
        return numba.njit(function, **options)
    compiled._cache = _ForgivingCache(function)
    return compiled
