"""Compiler options, a disk cache and listeners that numba does not offer publicly."""

import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from llvmlite import binding, ir
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from bmaclust.support.parallel.interrupt import check_stop

DAMAGE = (OSError, EOFError, pickle.UnpicklingError)
NO_CACHE = "to keep it for later runs, set NUMBA_CACHE_DIR to a folder that you can write to"


class _StepLibrary(JITCodeLibrary):
    """Code that is only ever linked into a kernel, which optimises it and makes its machine code.

    numba would do both for every step, and again for each step above it: half of the compile time.
    """

    _final_module: Any

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        # numba writes to the function's environment, so those variables must exist.
        whole, stub = self._final_module, ir.Module(self.name)
        stub.triple = whole.triple
        for variable in whole.global_variables:
            if variable.linkage == binding.Linkage.common:
                added = ir.GlobalVariable(stub, ir.IntType(64), variable.name)
                added.linkage, added.initializer = "common", ir.IntType(64)(0)
        self._final_module = binding.parse_assembly(str(stub))
        super()._finalize_final_module()
        self._final_module = whole


class _KernelLibrary(JITCodeLibrary):
    """A kernel whose steps are private to it, so that LLVM can drop their many unused arguments."""

    def _optimize_final_module(self) -> None:
        # Not "internal", which leaves a name in the object file. The loader would then give this
        # copy, with its changed arguments, to any later kernel that has a step of that name.
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr:
                function.linkage = "private"
        super()._optimize_final_module()


def _options(library: type[JITCodeLibrary]) -> dict[str, Any]:
    class Pipeline(Compiler):
        def compile_extra(self, function: Callable[..., Any]) -> Any:
            self.state.library = library(self.state.targetctx.codegen(), function.__qualname__)
            self.state.library.enable_object_caching()
            return super().compile_extra(function)

    # Steps and kernels never allocate, so they need no reference counts, which would cost more than
    # the arithmetic on small matrices. All of them must agree on this, or views are freed twice.
    return {"no_cfunc_wrapper": True, "_nrt": False, "pipeline_class": Pipeline}


ALLOCATING_OPTIONS = {"no_cfunc_wrapper": True, "_nrt": True}
KERNEL_OPTIONS = _options(_KernelLibrary)
STEP_OPTIONS = _options(_StepLibrary) | {"no_cpython_wrapper": True}


class _CheckedFiles:
    """numba's cache files, with each piece of code stored beside the key that it was made for.

    numba writes its index before the code, and reuses the names of files. After a failed write,
    the index would lead to the code of another signature.
    """

    def __init__(self, files: Any) -> None:
        self._files, self.flush = files, files.flush

    def save(self, key: Any, code: Any) -> None:
        self._files.save(key, (numba.__version__, key, code))

    def load(self, key: Any) -> Any:
        stored = self._files.load(key)
        return stored[2] if stored is not None and stored[:2] == (numba.__version__, key) else None


class _ForgivingCache(FunctionCache):
    """numba's cache, except that a full disk or a damaged file costs only a compilation."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file: Any = _CheckedFiles(self._cache_file)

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


def forgive_cache(compiled: Any, function: Callable[..., Any]) -> None:
    """Let a cached function survive a full disk or a damaged cache."""
    compiled._cache = _ForgivingCache(function)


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


class _Interrupter(event.Listener):
    """Abandon an interrupted task's compilation between two of numba's passes."""

    def on_start(self, started: Any) -> None:
        check_stop()

    def on_end(self, ended: Any) -> None:
        pass


ANNOUNCER = _Announcer()


def listen() -> None:
    """Announce each compilation, and let an interrupt end it."""
    event.register("numba:compile", ANNOUNCER)
    event.register("numba:run_pass", _Interrupter())
