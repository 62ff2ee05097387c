"""Map a state to a chart's coordinates and back.

With a frame E and axes D in columns, the relative axes Q = Dᵀ E are held in rows. A free matrix
has the coordinates of Qᵀ log(A) Q, and an explicit orientation those of K = (I + Qᵀ)⁻¹(I − Qᵀ).
"""

import math
from typing import NamedTuple

from bmaclust.families.gaussian.kernels.conditionals import count_sharing
from bmaclust.families.gaussian.kernels.extras import noise_proportion
from bmaclust.families.gaussian.kernels.likelihood import (
    KernelPoints,
    Workspace,
    load_point,
    store_point,
)
from bmaclust.families.gaussian.kernels.matrices import (
    diagonalize,
    from_contrasts,
    invert,
    pack_symmetric,
    sandwich,
    to_contrasts,
    unpack_symmetric,
)
from bmaclust.families.gaussian.kernels.state import IDENTITY, State, view_state
from bmaclust.support.algebra import multiply, set_identity
from bmaclust.support.arrays import Floats
from bmaclust.support.jit import kernel, step


class Starts(NamedTuple):
    """Where each block of coordinates begins, after those of the proportions, and their end."""

    means: int
    volumes: int
    shapes: int
    rotations: int
    end: int


class KernelChart(NamedTuple):
    """A chart, with scratch space.

    Attributes
    ----------
    starts : Starts
    shape_size : int
        The number of coordinates of one shape.
    free, explicit : bool
        Whether the structure has a free matrix, and whether it has an explicit orientation.
    frames, transposed : (K, p, P)
        E and Eᵀ for each set of axes, or one identity if there is none.
    relative : (K, p, P)
        Q, as the last point that was decoded left it.
    left, right, spare : (p, P)
    values : (max(G + 1, p),)
    """

    starts: Starts
    shape_size: int
    free: bool
    explicit: bool
    frames: Floats
    transposed: Floats
    relative: Floats
    left: Floats
    right: Floats
    spare: Floats
    values: Floats


@step
def to_frame(chart: KernelChart, g: int, direction: Floats, vector: Floats) -> None:
    """Write a direction in the frame of component g, as that component's block of means."""
    p, own = chart.frames.shape[1], min(g, len(chart.frames) - 1)
    for j in range(p):
        entry = 0.0
        for k in range(p):
            entry += chart.transposed[own, j, k] * direction[k]
        vector[chart.starts.means + g * p + j] = entry


@step
def encode_state(workspace: Workspace, chart: KernelChart, state: State, vector: Floats) -> None:
    """Vector ← the coordinates of a state."""
    (G, p), letters, starts = state.means.shape, workspace.letters, chart.starts
    for g in range(G):
        chart.values[g] = math.log(state.weights[g])
        to_frame(chart, g, state.means[g], vector)
    chart.values[G] = math.log(noise_proportion(state))
    to_contrasts(chart.values, starts.means + 1, vector, 0)
    for g in range(starts.shapes - starts.volumes):
        vector[starts.volumes + g] = math.log(state.volumes[g])
    for g in range(0, 0 if letters.shape == IDENTITY else G, count_sharing(letters.shape, G)):
        for j in range(p):
            chart.values[j] = math.log(state.shapes[g, j])
        if chart.free:
            multiply(state.axes[g], chart.frames[g], chart.left)
            set_identity(chart.right, 0.0)
            for j in range(p):
                chart.right[j, j] = chart.values[j]
            sandwich(chart.left, chart.right, chart.spare)
            pack_symmetric(chart.right, chart.values, vector, starts.shapes + g * chart.shape_size)
        else:
            to_contrasts(chart.values, p, vector, starts.shapes + g * chart.shape_size)
    position = starts.rotations
    for g in range(len(chart.frames) if chart.explicit else 0):
        multiply(state.axes[g], chart.frames[g], chart.left)
        for j in range(p):
            chart.left[j, j] += 1.0
        invert(chart.left, chart.right)
        for j in range(p):
            for k in range(j + 1, p):
                vector[position] = chart.right[k, j] - chart.right[j, k]
                position += 1


@step
def decode_rotation(chart: KernelChart, vector: Floats, g: int) -> float:
    """Relative[g] ← 2 (I − K)⁻¹ − I. Returns the log of det(I + K)^−(p−1), for the Haar density."""
    p = len(chart.left)
    position = chart.starts.rotations + g * (p * (p - 1) // 2)
    set_identity(chart.left, 1.0)
    for j in range(p):
        for k in range(j + 1, p):
            chart.left[j, k], chart.left[k, j] = -vector[position], vector[position]
            position += 1
    determinant = invert(chart.left, chart.relative[g])
    for j in range(p):
        for k in range(p):
            chart.relative[g, j, k] *= 2.0
        chart.relative[g, j, j] -= 1.0
    return -(p - 1) * math.log(determinant)


@step
def decode_centres(chart: KernelChart, vector: Floats, state: State) -> None:
    """Proportions and means. Any noise has the last proportion, which a state leaves implied."""
    (G, p), n_proportions = state.means.shape, chart.starts.means + 1
    from_contrasts(vector, 0, n_proportions, chart.values)
    largest = total = 0.0
    for g in range(n_proportions):
        largest = max(largest, chart.values[g])
    for g in range(n_proportions):
        chart.values[g] = math.exp(chart.values[g] - largest)
        total += chart.values[g]
    for g in range(G):
        state.weights[g], own = chart.values[g] / total, min(g, len(chart.frames) - 1)
        for j in range(p):
            entry = 0.0
            for k in range(p):
                entry += chart.frames[own, j, k] * vector[chart.starts.means + g * p + k]
            state.means[g, j] = entry


@step
def decode_state(workspace: Workspace, chart: KernelChart, vector: Floats, state: State) -> float:
    """State ← the point at these coordinates. Returns the sum of `decode_rotation`."""
    (G, p), letters, starts = state.means.shape, workspace.letters, chart.starts
    decode_centres(chart, vector, state)
    log_haar, count = 0.0, count_sharing(letters.shape, G)
    for first in range(0, G, count):
        at = starts.shapes + first * chart.shape_size
        if chart.free:
            unpack_symmetric(vector, at, chart.values, chart.left)
            diagonalize(chart.left, chart.values, chart.relative[first])
        elif letters.shape != IDENTITY:
            from_contrasts(vector, at, p, chart.values)
        for j in range(p):
            shape = 1.0 if letters.shape == IDENTITY else math.exp(chart.values[j])
            for g in range(first, first + count):
                state.shapes[g, j] = shape
    for g in range(G):
        state.volumes[g] = math.exp(vector[min(starts.volumes + g, starts.shapes - 1)])
        own = min(g, len(chart.frames) - 1)
        if chart.explicit and own == g:
            log_haar += decode_rotation(chart, vector, g)
        if letters.orientation == IDENTITY:
            set_identity(state.axes[g], 1.0)
        else:
            multiply(chart.relative[own], chart.transposed[own], state.axes[g])
    return log_haar


@kernel("the chart")
def encode_points(
    workspace: Workspace, chart: KernelChart, points: KernelPoints, vectors: Floats
) -> None:
    """Vectors (N, ρ) ← the coordinates of the points."""
    state = view_state(workspace.flat, workspace.layout)
    for t in range(len(vectors)):
        load_point(points, t, state)
        encode_state(workspace, chart, state, vectors[t])


@kernel("the chart")
def decode_points(
    workspace: Workspace, chart: KernelChart, vectors: Floats, points: KernelPoints
) -> None:
    """Points ← those at coordinates (N, ρ)."""
    state = view_state(workspace.flat, workspace.layout)
    for t in range(len(vectors)):
        if workspace.blocks.stop[0]:
            return
        decode_state(workspace, chart, vectors[t], state)
        store_point(state, points, t)


@kernel("the chart")
def add_log_haar(chart: KernelChart, vectors: Floats, values: Floats) -> None:
    """Add to values (N,) the part of the log Haar density that depends on the coordinates."""
    for t in range(len(vectors)):
        for g in range(len(chart.frames)):
            values[t] += decode_rotation(chart, vectors[t], g)
