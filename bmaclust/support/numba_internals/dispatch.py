"""Compiler options, a disk cache and listeners that numba does not offer publicly."""

import gc
import pickle
import sys
import zlib
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding, ir
from numba.core import event
from numba.core.caching import FunctionCache, NullCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock

from bmaclust.support.parallel.ahead import compile_ahead
from bmaclust.support.parallel.interrupt import POLL_SECONDS, check_stop

DAMAGE = (OSError, EOFError, pickle.UnpicklingError)
NO_CACHE = "to keep it for later runs, set NUMBA_CACHE_DIR to a folder that you can write to"
ANNOUNCED: set[str] = set()
# A process that has held a kernel's lock for so many seconds is taken to be suspended.
LONGEST_WAIT = 120

# A step with more basic blocks has loops that repay a call. If it were inlined, it would be
# optimised again within each of its callers.
MOST_INLINED_BLOCKS = 50
# numba's passes for closures, comprehensions and array expressions, which steps do not have.
UNUSED_PASSES = "inline_closure_likes", "nopython_rewrites", "inline_overloads", "with_lifting"


class _Library(JITCodeLibrary):
    """Code that is only tidied as it is added, since its kernel is optimised as a whole."""

    _codegen: Any
    _final_module: Any

    def _pass_builder(self) -> Any:
        # The hot loops have explicit lanes. Of LLVM's other costly steps, only unrolling repays its
        # time: without it, a fit of many columns takes a quarter longer.
        tuning = binding.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_interleaving = tuning.slp_vectorization = False
        tuning.loop_unrolling = tuning.loop_vectorization = True
        return binding.create_pass_builder(self._codegen._tm, tuning)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        passes = binding.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.run(module, self._pass_builder())


class _StepLibrary(_Library):
    """Code that is only ever linked into a kernel, which optimises it and makes its machine code.

    numba would do both for every step, and would copy it into each step above it: over half of the
    compile time.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.callees: list[Any] = []

    def add_ir_module(self, module: Any) -> None:
        # llvmlite 0.47 cannot add the attribute to a parsed module: it marks the return value.
        for function in module.functions:
            if len(function.blocks) > MOST_INLINED_BLOCKS:
                function.attributes.add("noinline")
        super().add_ir_module(module)

    def add_linking_library(self, library: Any) -> None:
        self.callees.append(library)

    def _get_module_for_linking(self) -> Any:
        """A copy of this step with all that it calls, each of them once."""
        whole, reached = super()._get_module_for_linking().clone(), [self]
        for caller in reached:
            for callee in getattr(caller, "callees", ()):
                if callee not in reached:
                    reached.append(callee)
                    whole.link_in(JITCodeLibrary._get_module_for_linking(callee), preserve=True)
        return whole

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


class _KernelLibrary(_Library):
    """A kernel whose steps are private to it, so that LLVM can drop their many unused arguments."""

    def _optimize_final_module(self) -> None:
        # Not "internal", which leaves a name in the object file. The loader would then give this
        # copy, with its changed arguments, to any later kernel that has a step of that name.
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr:
                function.linkage = "private"
        builder = self._pass_builder()
        builder.getModulePassManager().run(self._final_module, builder)


def _options(library: type[JITCodeLibrary]) -> dict[str, Any]:
    class Pipeline(Compiler):
        def compile_extra(self, function: Callable[..., Any]) -> Any:
            self.state.library = library(self.state.targetctx.codegen(), function.__qualname__)
            self.state.library.enable_object_caching()
            return super().compile_extra(function)

        def define_pipelines(self) -> list[Any]:
            (pipeline,) = super().define_pipelines()
            pipeline.passes = [own for own in pipeline.passes if own[0]._name not in UNUSED_PASSES]
            return [pipeline]

    # Steps and kernels never allocate, so they need no reference counts, which would cost more than
    # the arithmetic on small matrices. All of them must agree on this, or views are freed twice.
    return {"no_cfunc_wrapper": True, "_nrt": False, "pipeline_class": Pipeline}


ALLOCATING_OPTIONS = {"no_cfunc_wrapper": True, "_nrt": True}
KERNEL_OPTIONS = _options(_KernelLibrary)
STEP_OPTIONS = _options(_StepLibrary) | {"no_cpython_wrapper": True}


def kernel_options(counts_references: bool) -> dict[str, Any]:
    """The options of a kernel, which counts references only if it must."""
    return KERNEL_OPTIONS | {"_nrt": counts_references}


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


def announce(purpose: str, is_kept: bool) -> None:
    """Explain the pause when a kernel is compiled rather than loaded, once for each purpose."""
    if purpose and purpose not in ANNOUNCED:
        ANNOUNCED.add(purpose)
        wait = "about 15 seconds" if purpose.startswith("EM") else "up to 10 seconds"
        outlook = "later runs reuse it" if is_kept else NO_CACHE
        message = f"bmaclust: compiling {purpose} for this machine, which takes {wait}; {outlook}."
        print(message, file=sys.stderr, flush=True)


class _NoCache(NullCache):
    """Where no folder can be written, every first call compiles."""

    def __init__(self, purpose: str) -> None:
        self._purpose, self.while_compiling = purpose, ExitStack()

    def load_overload(self, signature: Any, context: Any) -> None:
        announce(self._purpose, is_kept=False)


class _SharedCache(FunctionCache):
    """numba's cache, for processes that share it.

    Only one of them compiles a missing kernel, and the others wait to load it. A full disk or a
    damaged file costs only a compilation.
    """

    def __init__(self, function: Callable[..., Any], purpose: str) -> None:
        super().__init__(function)
        self._cache_file: Any = _CheckedFiles(self._cache_file)
        self._purpose, self.while_compiling = purpose, ExitStack()

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (found := self._read(signature, context)) is None:
            announce(self._purpose, is_kept=True)
            name = f"{self._impl.filename_base}.{zlib.crc32(repr(signature).encode()):x}.lock"
            self.while_compiling.enter_context(_locked(Path(self.cache_path, name)))
            if (found := self._read(signature, context)) is None:
                compile_ahead(self._py_func)
        return found

    def _read(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except DAMAGE:
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(*DAMAGE):
            super().save_overload(signature, compiled)


def _locked(path: Path) -> AbstractContextManager[Any]:
    """Wait for a lock, which the system lifts if its holder dies. Without it, go on regardless."""
    from filelock import FileLock, Timeout

    with suppress(OSError, NotImplementedError):
        for _ in range(int(LONGEST_WAIT / POLL_SECONDS)):
            check_stop()
            with suppress(Timeout):
                return FileLock(path).acquire(timeout=POLL_SECONDS)
    return nullcontext()


def manage_cache(compiled: Any, purpose: str) -> None:
    """Give a function its cache. `purpose`, unless it is empty, is announced on a miss."""
    try:
        compiled._cache = _SharedCache(compiled.py_func, purpose)
    except RuntimeError:
        compiled._cache = _NoCache(purpose)
    compile_or_load = compiled.compile

    def compile_once(signature: Any) -> Any:
        # numba's lock comes first, so that no thread waits for it while holding a file's.
        with global_compiler_lock, compiled._cache.while_compiling as held:
            if gc.isenabled():  # Its passes over the compiler's objects take a tenth of the time.
                gc.disable()
                held.callback(gc.enable)
            return compile_or_load(signature)

    compiled.compile = compile_once


class _Interrupter(event.Listener):
    """Abandon an interrupted task's compilation between two of numba's passes."""

    def on_start(self, started: Any) -> None:
        check_stop()

    def on_end(self, ended: Any) -> None:
        pass


def listen() -> None:
    """Let an interrupt end a compilation."""
    event.register("numba:run_pass", _Interrupter())
