"""The features of components, their match to templates, and the copy of axes nearest a frame.

An axis written F is the number of features, padded with zeros to a multiple of the vector width.
"""

import math
from typing import NamedTuple

from bmaclust.em.kernels.algebra import set_identity
from bmaclust.posterior.points import Points
from bmaclust.posterior.relabelling import OWNER, PROHIBITIVE, assign_one
from bmaclust.support import lanes
from bmaclust.support.arrays import Floats, Integers
from bmaclust.support.jit import kernel, step
from bmaclust.support.lanes import WIDTH, load, store
from bmaclust.weighting.kernels.matrices import invert


class Assignment(NamedTuple):
    """Scratch space for one assignment problem."""

    costs: Floats
    prices: Floats
    links: Integers


class Quadratics(NamedTuple):
    """The cost of features x as component h of cell r is Σ precisions · (x − means)².

    `means` and `precisions` have shape (R, G, F). Each cell adds one of `constants` (R,).
    """

    means: Floats
    precisions: Floats
    constants: Floats


class Located(NamedTuple):
    """Where N points lie, and the moments of their features there.

    Attributes
    ----------
    cells, costs : (N,)
    orders : (N, G)
        Component h of the cell is the point's component ``orders[:, h]``.
    sums, squares : (R, G, F)
        Of the features less their template's means, over the points of each cell.
    """

    cells: Integers
    orders: Integers
    costs: Floats
    sums: Floats
    squares: Floats


@kernel("the folding of draws")
def fill_features(points: Points, whitener: Floats, features: Floats) -> None:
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
def feature_cost(own: Floats, g: int, quadratics: Quadratics, cell: int, h: int) -> float:
    """The cost of a point's component g as component h of a cell."""
    means, precisions, terms = quadratics.means[cell], quadratics.precisions[cell], lanes.fill(0.0)
    for k in range(0, own.shape[1], WIDTH):
        gap = load(own, (g, k)) - load(means, (h, k))
        terms += load(precisions, (h, k)) * gap * gap
    cost = lanes.total(terms)
    return cost if cost < PROHIBITIVE else PROHIBITIVE


@step
def match_cell(
    own: Floats, quadratics: Quadratics, cell: int, limit: float, scratch: Assignment
) -> float:
    """The least cost of a point's features (G, F) in a cell, or ∞ once it must exceed `limit`.

    `scratch` is as large as the components that are not known classes, which come last.
    """
    free = len(scratch.costs)
    known, total = len(own) - free, quadratics.constants[cell]
    for g in range(known):
        total += feature_cost(own, g, quadratics, cell, g)
    bound = total
    for g in range(free):
        least = math.inf
        for h in range(free):
            scratch.costs[g, h] = feature_cost(own, known + g, quadratics, cell, known + h)
            least = min(least, scratch.costs[g, h])
        bound += least
        if bound > limit:
            return math.inf
    return total + assign_one(scratch.costs, scratch.prices, scratch.links)


@kernel("the folding of draws")
def locate_points(
    features: Floats, quadratics: Quadratics, scratch: Assignment, located: Located
) -> None:
    """Fill `located`, which holds zeros, with the cell and the order of least cost."""
    (N, G, F), R, cell = features.shape, len(quadratics.constants), 0
    known = G - len(scratch.costs)
    for t in range(N):
        own, best, first = features[t], math.inf, cell
        for turn in range(R):  # The last point's cell is tried first, since it often wins again.
            cost = match_cell(own, quadratics, (first + turn) % R, best, scratch)
            if cost < best:
                best, cell = cost, (first + turn) % R
                for h in range(G):
                    located.orders[t, h] = (
                        h if h < known else known + scratch.links[OWNER, h - known]
                    )
        located.cells[t], located.costs[t] = cell, best
        sums, squares = located.sums[cell], located.squares[cell]
        for h in range(G):
            for k in range(0, F, WIDTH):
                gap = load(own, (located.orders[t, h], k)) - load(quadratics.means[cell], (h, k))
                store(sums, (h, k), load(sums, (h, k)) + gap)
                store(squares, (h, k), load(squares, (h, k)) + gap * gap)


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
    points: Points,
    frames: Floats,
    handedness: Floats,
    by_length: bool,
    scratch: Assignment,
    matrices: Floats,
    folded: Points,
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
