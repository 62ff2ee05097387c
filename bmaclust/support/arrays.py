"""Names for array types, and the constants that array code shares."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.integer[Any]]
Booleans: TypeAlias = NDArray[np.bool_]

# Floats in the temporaries of one chunk of work, so that memory is bounded whatever the input.
CHUNK_FLOATS = 2**21

# A gamma draw of small shape can underflow to zero, and is raised to this.
TINY = 1e-300

LOG_TWO_PI = math.log(2 * math.pi)


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """Lock an array that several results share, so that editing one cannot corrupt another."""
    array.flags.writeable = False
    return array
