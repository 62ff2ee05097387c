"""Move between stored points and the state that the kernels work on."""

import math
from typing import NamedTuple

from bmaclust.mixture.kernels.algebra import set_identity
from bmaclust.mixture.kernels.records import Blocks, Letters, Matrices, Rows, State
from bmaclust.posterior.points import Points
from bmaclust.support.arrays import Floats
from bmaclust.support.jit import step


class Bench(NamedTuple):
    """One model on one set of rows, with a flat state and scratch space.

    `spectral` says that the prior of log A is that of eigenvalues, which repel each other.
    """

    rows: Rows
    letters: Letters
    spectral: bool
    flat: Floats
    blocks: Blocks
    matrices: Matrices


@step
def load_point(points: Points, t: int, state: State) -> None:
    """State ← point t."""
    G, p = state.means.shape
    copies = points.orientations.shape[1]
    for g in range(G):
        state.weights[g], state.volumes[g] = points.weights[t, g], points.volumes[t, g]
        if copies == 0:
            set_identity(state.axes[g], 1.0)
        for j in range(p):
            state.means[g, j] = points.means[t, g, j]
            state.shapes[g, j] = math.exp(points.log_shapes[t, g, j])
            for k in range(p if copies else 0):
                state.axes[g, j, k] = points.orientations[t, min(g, copies - 1), k, j]


@step
def store_point(state: State, points: Points, t: int) -> None:
    """Point t ← state."""
    G, p = state.means.shape
    for g in range(G):
        points.weights[t, g], points.volumes[t, g] = state.weights[g], state.volumes[g]
        for j in range(p):
            points.means[t, g, j] = state.means[g, j]
            points.log_shapes[t, g, j] = math.log(state.shapes[g, j])
            for k in range(p if g < points.orientations.shape[1] else 0):
                points.orientations[t, g, k, j] = state.axes[g, j, k]
