"""The features of components, their match to templates, and the copy of axes nearest a frame.

An axis written F is the number of features, padded with zeros to a multiple of the vector width.
"""

import math
from typing import NamedTuple

from bmaclust.support import lanes
from bmaclust.support.arrays import Floats, Integers
from bmaclust.support.assignment import OWNER, PROHIBITIVE, Assignment, assign_one
from bmaclust.support.jit import kernel, step
from bmaclust.support.lanes import WIDTH, load, store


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
