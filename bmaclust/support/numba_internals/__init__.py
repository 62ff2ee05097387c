"""Every use of numba's and llvmlite's private interfaces, behind one check.

If the check fails, `USABLE` is False, and `jit` and `lanes` keep to numba's public interface.
"""

import numba
import numpy as np

from bmaclust.support.alerts import Kind, warn

# A later numba must first pass a trial compilation, which adds about half a second to the import.
NEWEST_TESTED = (0, 68)


def _compile_a_trial() -> None:
    from bmaclust.support.numba_internals import dispatch, vectors

    @numba.njit(**dispatch.STEP_OPTIONS)
    def log_of_exp(values: np.ndarray) -> float:
        lanes = vectors.maximum(vectors.load(values, (0, 0)), vectors.fill(-9.0))
        below = vectors.is_below(lanes, vectors.fill(0.0))
        vectors.store(values, (0, 0), below * vectors.log(vectors.exp(lanes)))
        return vectors.total(vectors.load(values, (0, 0)))

    def call(values: np.ndarray) -> float:
        return log_of_exp(values)

    trial = numba.njit(call, **dispatch.KERNEL_OPTIONS)
    dispatch.manage_cache(trial, "")
    if not np.isclose(trial(np.full((1, vectors.WIDTH), -2.0)), -2.0 * vectors.WIDTH):
        raise ArithmeticError("a trial of its vector arithmetic gave a wrong sum")


def _check() -> bool:
    try:
        from bmaclust.support.numba_internals import dispatch, vectors  # noqa: F401

        is_newer = tuple(map(int, numba.__version__.split(".")[:2])) > NEWEST_TESTED
        if is_newer and not numba.config.DISABLE_JIT:
            _compile_a_trial()
        dispatch.listen()
    except Exception as error:  # A changed interface can fail in any way.
        warn(
            Kind.NUMBA_VERSION,
            f"bmaclust cannot use the internals of numba {numba.__version__} "
            f"({type(error).__name__}: {str(error)[:200]}), so it runs several times slower, with "
            f"the same results. Upgrade bmaclust, or install numba 0.{NEWEST_TESTED[1]}.",
        )
        return False
    return True


USABLE = _check()
