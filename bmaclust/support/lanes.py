"""Lanes: `WIDTH` floats that are worked on at once.

A value in lanes adds, subtracts, multiplies and divides like a float, with another or with a
float, so a kernel over rows reads like its formula. LLVM maps it onto whatever vector
instructions the processor has. numba's own loop vectoriser is no substitute: it leaves `exp` and
`log` scalar, and spends most of a 150-row loop in its remainder. Where numba's internals cannot
be used, there is one lane, and the value is a plain float.

`load` and `store` do not check bounds. Arrays are C-contiguous, with their last axis padded to a
multiple of `WIDTH`.
"""

import math
from ctypes import addressof, c_char

import numba
import numpy as np

from bmaclust.support.arrays import Floats
from bmaclust.support.numba_internals import USABLE

CACHE_LINE_BYTES = 64

if USABLE:
    from bmaclust.support.numba_internals import vectors

    WIDTH = vectors.WIDTH
    load, store, fill, total = vectors.load, vectors.store, vectors.fill, vectors.total
    exp, log, maximum, is_below = vectors.exp, vectors.log, vectors.maximum, vectors.is_below
else:
    WIDTH = 1
    load = numba.njit(lambda array, index: array[index])
    fill = total = numba.njit(lambda value: value)
    exp, log = math.exp, math.log
    maximum = numba.njit(lambda left, right: left if left > right else right)
    is_below = numba.njit(lambda left, right: 1.0 if left < right else 0.0)

    @numba.njit
    def store(array: Floats, index: int | tuple[int, ...], value: float) -> None:
        """Write the one lane."""
        array[index] = value


def padded(length: int) -> int:
    """The next multiple of `WIDTH`."""
    return -(-length // WIDTH) * WIDTH


def aligned_zeros(*shape: int) -> Floats:
    """Zeros that start on a cache line; a load across two lines costs double."""
    size = math.prod(shape)
    buffer = np.zeros(size + CACHE_LINE_BYTES // 8)
    skip = -addressof(c_char.from_buffer(buffer.data)) % CACHE_LINE_BYTES // 8
    return buffer[skip : skip + size].reshape(shape)
