"""How hot loops are compiled: numba, without the GIL, cached on disk."""

import hashlib
import inspect
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import is_jitted, overload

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
# For each generic step, its body for each kind of record.
_BODIES: dict[Callable[..., Any], dict[type | None, Callable[..., Any]]] = {}


def require_compilation() -> None:
    """Refuse to run kernels as plain Python: their vector lanes exist only when compiled."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError("bmaclust fits and samples with compiled code. Unset NUMBA_DISABLE_JIT.")


def source_version(function: Callable[..., Any]) -> int:
    """A hash of the compiled code that `function` can reach, and of what that code imports."""
    files = {str(Path(__file__).parent / name) for name in ALWAYS_REACHED}
    package, definitions = function.__module__.partition(".")[0], {f"USABLE = {USABLE}"}
    waiting = [function.__globals__]
    while waiting:
        namespace = waiting.pop()
        if (file := namespace.get("__file__") or "") in files:
            continue
        files.add(file)
        for name, item in namespace.items():
            if is_jitted(item):
                waiting.append(item.py_func.__globals__)
            elif isinstance(item, ModuleType) and item.__name__.partition(".")[0] == package:
                waiting.append(vars(item))
            elif not name.startswith("__") and (definition := _definition(item)) is not None:
                definitions.add(f"{name} = {definition}")
    sources = [Path(name).read_bytes() for name in sorted(files) if Path(name).is_file()]
    content = b"".join([*sources, "\n".join(sorted(definitions)).encode()])
    return int(hashlib.sha256(content).hexdigest()[:10], 16)


def _definition(item: Any) -> str | None:
    """What numba freezes into code: a constant's value, or the layout of a named tuple."""
    if isinstance(item, int | float | complex | str | np.number):
        return repr(item)
    if isinstance(item, np.ndarray):
        return repr(item.tolist())
    if isinstance(item, tuple):
        return repr([_definition(part) for part in item])
    if isinstance(item, type) and issubclass(item, tuple):
        hints = inspect.get_annotations(item).values()
        return repr((getattr(item, "_fields", ()), [_definition(hint) for hint in hints]))
    return None


def _compile_cached(function: Function, purpose: str, options: dict[str, Any]) -> Function:
    """Compile with numba's private `options`, and cache wherever some folder can be written."""
    # numba notices edits to the function's own file only. The name keys its cache.
    function.__qualname__ += f"_{source_version(function):x}"
    if numba.config.DISABLE_JIT:
        return function
    if USABLE:
        compiled = numba.njit(function, **OPTIONS, **options)
        dispatch.manage_cache(compiled, purpose)
    else:
        compiled = numba.njit(function, **OPTIONS)
        with suppress(RuntimeError):
            compiled.enable_caching()
    return cast(Function, compiled)


def step(function: Function) -> Function:
    """Compile a function that only other compiled code may call, and that allocates nothing."""
    private_options = dispatch.STEP_OPTIONS if USABLE else {}
    return cast(Function, numba.njit(function, **OPTIONS, **private_options))


def generic(declaration: Function) -> Function:
    """Declare a step that each kind of record, given as the first argument, takes in its own way.

    It is `functools.singledispatch` for compiled code. The declaration's own body is what happens
    when the first argument is None, and `implements` supplies the others.
    """
    bodies = _BODIES[declaration] = {None: declaration}
    options = OPTIONS | (dispatch.STEP_OPTIONS if USABLE else {})

    @overload(declaration, jit_options=options, strict=False)
    def choose(record: Any, *others: Any) -> Any:
        if record == numba.types.none or hasattr(record, "instance_class"):
            return bodies[getattr(record, "instance_class", None)]

    return declaration


def implements(declaration: Callable[..., Any], *records: type) -> Callable[[Function], Function]:
    """Register the body of a `generic` step for some named tuples.

    The file of a kernel that takes such a record must define the body or import its module, so that
    the kernel's cache is keyed by it.
    """

    def register(body: Function) -> Function:
        _BODIES[declaration].update(dict.fromkeys(records, body))
        return body

    return register


def allocating(function: Function) -> Function:
    """Compile and cache a function that allocates arrays. It must not call a `step`."""
    return _compile_cached(function, "", dispatch.ALLOCATING_OPTIONS if USABLE else {})


def kernel(purpose: str, takes_generator: bool = False) -> Callable[[Function], Function]:
    """Compile and cache a function that Python calls; `purpose` is announced on a cache miss.

    One that takes a random generator must count references, or the generator would never be
    freed. It may then only hand its arguments to a step that returns nothing.
    """
    options = dispatch.kernel_options(counts_references=takes_generator) if USABLE else {}
    return lambda function: _compile_cached(function, purpose, options)
