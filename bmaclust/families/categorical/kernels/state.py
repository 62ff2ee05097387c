"""The arrays that the categorical kernels work on, and how Python lays them out.

A *table* (2, L + 2, G padded) holds `COUNTS` and then `LOGS` of probabilities, with a row for each
level. The row `MISSING` has logs of zero, so a missing cell needs no test. The row `CLASSES` holds
the components' masses, and the logs of their proportions unless a numeric block has those.
"""

from typing import NamedTuple

from bmaclust.support.arrays import Floats, Integers
from bmaclust.support.lanes import padded

COUNTS, LOGS = range(2)
MISSING, CLASSES = -2, -1


class Levels(NamedTuple):
    """The categorical cells of N padded rows, their prior, and scratch space.

    Attributes
    ----------
    codes : (N, c)
    edges : (c + 1,)
        Column j has the levels from ``edges[j]`` up to ``edges[j + 1]``.
    weights : (N,)
    classes : (N,), or (0,) if none is known
    alone : bool
        Whether there is no numeric block, so that the proportions are this block's.
    concentration, class_concentration : float
        Of the Dirichlet laws of the levels and of the proportions. Maximum likelihood has 1.
    row : (2, G padded)
    """

    G: int
    codes: Integers
    edges: Integers
    weights: Floats
    classes: Integers
    alone: bool
    concentration: float
    class_concentration: float
    row: Floats


def table_shape(G: int, n_levels: int) -> tuple[int, int, int]:
    """The shape of a table."""
    return 2, n_levels + 2, padded(G)
