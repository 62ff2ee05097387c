"""The features that tell Gaussian components apart, and the copy of their axes nearest a frame."""

import math

from bmaclust.families.gaussian.kernels.likelihood import KernelPoints
from bmaclust.families.gaussian.kernels.matrices import invert
from bmaclust.support.algebra import set_identity
from bmaclust.support.arrays import Floats, Integers
from bmaclust.support.assignment import OWNER, Assignment, assign_one
from bmaclust.support.jit import kernel, step


@kernel("the folding of draws")
def fill_features(points: KernelPoints, whitener: Floats, features: Floats) -> None:
    """Features (N, G, F) ← log π, log λ, the whitened mean, and log A or D log(A) Dᵀ."""
    (N, G, p), copies = points.means.shape, points.orientations.shape[1]
    for t in range(N):
        for g in range(G):
            own, logs = features[t, g], points.log_shapes[t, g]
            own[0], own[1] = math.log(points.weights[t, g]), math.log(points.volumes[t, g])
            for j in range(p):
                entry = 0.0
                for k in range(p):
                    entry += points.means[t, g, k] * whitener[k, j]
                own[2 + j], own[2 + p + j] = entry, logs[j]
            position, which = 2 + p, min(g, copies - 1)
            for j in range(p if copies else 0):
                for k in range(j + 1):
                    entry, axes = 0.0, points.orientations[t, which]
                    for m in range(p):
                        entry += axes[j, m] * logs[m] * axes[k, m]
                    own[position] = entry
                    position += 1


@step
def order_by_length(logs: Floats, order: Integers) -> None:
    """Order ← the positions of `logs` from the smallest, by insertion."""
    for j in range(len(logs)):
        place = j
        while place > 0 and logs[order[place - 1]] > logs[j]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = j


@step
def order_by_frame(axes: Floats, frame: Floats, scratch: Assignment) -> None:
    """Match axes to the frame's by their squared cosines. The order is left in links[OWNER]."""
    p = len(axes)
    for j in range(p):
        for k in range(p):
            cosine = 0.0
            for m in range(p):
                cosine += axes[m, j] * frame[m, k]
            scratch.costs[j, k] = -cosine * cosine if abs(cosine) < 2.0 else 0.0
    assign_one(scratch.costs, scratch.prices, scratch.links)


@step
def orient_axes(axes: Floats, frame: Floats, handedness: float, matrices: Floats) -> None:
    """`coordinates.orient_axes` in place, for a frame whose determinant is `handedness`."""
    p, weakest, least = len(axes), 0, math.inf
    set_identity(matrices[0], 0.0)
    for j in range(p):
        cosine = 0.0
        for m in range(p):
            cosine += axes[m, j] * frame[m, j]
        if abs(cosine) < least:
            weakest, least = j, abs(cosine)
        for m in range(p):
            axes[m, j] = matrices[0, m, j] = -axes[m, j] if cosine < 0.0 else axes[m, j]
    if handedness * invert(matrices[0], matrices[1]) < 0.0:
        for m in range(p):
            axes[m, weakest] = -axes[m, weakest]


@kernel("the folding of draws")
def fold_points(
    points: KernelPoints,
    frames: Floats,
    handedness: Floats,
    by_length: bool,
    scratch: Assignment,
    matrices: Floats,
    folded: KernelPoints,
) -> None:
    """Give `folded` the shapes and axes of each point's copy that is nearest to the frames."""
    (N, G, p), order = points.means.shape, scratch.links[OWNER]
    for t in range(N):
        if by_length:
            order_by_length(points.log_shapes[t, 0], order)
        else:
            order_by_frame(points.orientations[t, 0], frames[0], scratch)
        for g in range(G):
            for j in range(p):
                folded.log_shapes[t, g, j] = points.log_shapes[t, g, order[j]]
        for g in range(len(frames)):
            for m in range(p):
                for j in range(p):
                    folded.orientations[t, g, m, j] = points.orientations[t, g, m, order[j]]
            orient_axes(folded.orientations[t, g], frames[g], handedness[g], matrices)
