"""The partitions that start EM: agglomerative trees and k-means.

Trees join spherical groups by likelihood (Banfield and Raftery, 1993). With equal volumes the
criterion is Ward's sum of squares. With unequal ones it is Σ_k n_k log((squares_k + α)/n_k), where
α, the mean squared coordinate, keeps single rows finite.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bmaclust.support import lanes
from bmaclust.support.arrays import Floats, Integers
from bmaclust.support.jit import kernel, step
from bmaclust.support.lanes import WIDTH, load, padded, store
from bmaclust.support.parallel.interrupt import stop_flag


class Tree(NamedTuple):
    """Row i's group joined that of the earlier row `into[i]`, leaving `remaining[i]` groups."""

    into: Integers
    remaining: Integers


class Groups(NamedTuple):
    """Groups named by their first row, with `centres` (p, N) and N padded to the vector width.

    `costs[i, j]`, for j < i, is the cost of joining two, and `least[i]` is the cost of joining i to
    its cheapest earlier partner. A group that has been absorbed has a criterion of −∞.
    """

    centres: Floats
    sizes: Floats
    squares: Floats
    criteria: Floats
    least: Floats
    costs: Floats
    partners: Integers


def build_tree(points: Floats, alpha: float) -> Tree:
    """Join centred points (n, p), always taking the cheapest pair; α = 0 stands for Ward's."""
    (n, p), N = points.shape, padded(len(points))
    centres, costs, partners = np.zeros((p, N)), np.empty((n, N)), np.zeros(n, dtype=np.int64)
    centres[:, :n], criteria = points.T, np.full(N, np.log(alpha) if alpha else 0.0)
    groups = Groups(centres, np.ones(N), np.zeros(N), criteria, np.zeros(n), costs, partners)
    tree = Tree(np.arange(n), np.zeros(n, dtype=np.int64))
    _agglomerate(groups, alpha, tree)
    return tree


def cut_tree(tree: Tree, G: int) -> Integers:
    """Cut the tree into G groups, and label them from 0."""
    rows = np.arange(len(tree.into))
    first = np.where(tree.remaining >= G, tree.into, rows)
    while (first != (jumped := first[first])).any():
        first = jumped
    return ((first == rows).cumsum() - 1)[first]


@step
def price_unions(groups: Groups, alpha: float, i: int, count: int) -> None:
    """Record what joining group i to each of the first `count` groups adds to the criterion."""
    for j in range(0, count, WIDTH):
        distance = lanes.fill(0.0)
        for k in range(len(groups.centres)):
            gap = load(groups.centres, (k, j)) - groups.centres[k, i]
            distance += gap * gap
        size = load(groups.sizes, j) + groups.sizes[i]
        harmonic = load(groups.sizes, j) * groups.sizes[i] / size
        squares = load(groups.squares, j) + groups.squares[i] + harmonic * distance
        criterion = size * lanes.log((squares + alpha) / size) if alpha else squares
        store(groups.costs, (i, j), criterion - groups.criteria[i] - load(groups.criteria, j))


@step
def find_partner(groups: Groups, i: int) -> None:
    """Note the cheapest earlier group for group i, and its cost."""
    partner, least = 0, math.inf
    for j in range(i):
        if groups.costs[i, j] < least and groups.criteria[j] > -math.inf:
            partner, least = j, groups.costs[i, j]
    groups.partners[i], groups.least[i] = partner, least


@step
def join(groups: Groups, i: int, j: int) -> None:
    """Move group i into the earlier group j."""
    share = groups.sizes[i] / (groups.sizes[i] + groups.sizes[j])
    groups.squares[j] += groups.squares[i]
    for k in range(len(groups.centres)):
        gap = groups.centres[k, i] - groups.centres[k, j]
        groups.centres[k, j] += share * gap
        groups.squares[j] += share * groups.sizes[j] * gap * gap
    groups.criteria[j] += groups.criteria[i] + groups.least[i]
    groups.sizes[j] += groups.sizes[i]
    groups.criteria[i], groups.least[i] = -math.inf, math.inf


@kernel("EM")
def _agglomerate(groups: Groups, alpha: float, tree: Tree) -> None:
    n = len(groups.least)
    for i in range(n):
        price_unions(groups, alpha, i, i)
        find_partner(groups, i)
    for remaining in range(n - 1, 0, -1):
        absorbed, least = 0, math.inf
        for i in range(1, n):
            if groups.least[i] < least:
                absorbed, least = i, groups.least[i]
        kept = groups.partners[absorbed]
        tree.into[absorbed], tree.remaining[absorbed] = kept, remaining
        join(groups, absorbed, kept)
        price_unions(groups, alpha, kept, n)
        find_partner(groups, kept)
        for i in range(kept + 1, n):
            if groups.least[i] < math.inf:
                groups.costs[i, kept] = cost = groups.costs[kept, i]
                if cost < groups.least[i]:
                    groups.partners[i], groups.least[i] = kept, cost
                elif groups.partners[i] == kept or groups.partners[i] == absorbed:
                    find_partner(groups, i)


@step
def claim_rows(points: Floats, centre: Floats, label: int, gaps: Floats, labels: Integers) -> None:
    """Give `label` to the points (p, n) nearer to `centre` than gaps[0]; gaps[1] is scratch."""
    p, n = points.shape
    for i in range(n):
        gaps[1, i] = 0.0
    for j in range(p):
        for i in range(n):
            gap = points[j, i] - centre[j]
            gaps[1, i] += gap * gap
    for i in range(n):
        nearer = label == 0 or gaps[1, i] < gaps[0, i]
        labels[i] = label if nearer else labels[i]
        gaps[0, i] = gaps[1, i] if nearer else gaps[0, i]


@step
def pick_distant(gaps: Floats, uniform: float) -> int:
    """A row, with probability proportional to its squared distance from the centres so far."""
    remaining = 0.0
    for gap in gaps:
        remaining += uniform * gap
    for i in range(len(gaps)):
        remaining -= gaps[i]
        if remaining < 0.0:
            return i
    return len(gaps) - 1


def partition_by_centres(points: Floats, uniforms: Floats, distant: bool, passes: int) -> Integers:
    """Label points (p, n) by the nearest of random centres, after `passes` of Lloyd's update.

    There is a centre for each of `uniforms`, seeded as in k-means++ if `distant`.
    """
    return k_means(points[None], uniforms[None], [(0, distant, passes)])[0]


def k_means(spaces: Floats, uniforms: Floats, plans: list[tuple[int, bool, int]]) -> Integers:
    """Make a partition for each plan: a position in `spaces`, and `distant` and `passes`."""
    (_, p, n), (S, G) = spaces.shape, uniforms.shape
    labels, table = np.zeros((S, n), dtype=np.int64), np.array(plans, np.int64).reshape(S, 3)
    scratch = np.zeros((G, p + 1)), np.zeros((2, n)), stop_flag()
    _run_k_means(spaces, uniforms, table, scratch, labels)
    return labels


@kernel("EM")
def _run_k_means(
    spaces: Floats, uniforms: Floats, plans: Integers, scratch: Any, out: Integers
) -> None:
    """Fill `out` with the labels of each plan. The last column of `centres` counts rows."""
    (p, n), (S, G), (centres, gaps, stop) = spaces.shape[1:], uniforms.shape, scratch
    for s in range(S):
        if stop[0]:
            return
        points, distant, labels = spaces[plans[s, 0]], plans[s, 1], out[s]
        for g in range(G):
            uniform = uniforms[s, g]
            row = pick_distant(gaps[0], uniform) if distant and g > 0 else int(uniform * n)
            for j in range(p):
                centres[g, j] = points[j, row]
            claim_rows(points, centres[g], g, gaps, labels)
        for _ in range(plans[s, 2]):
            for g in range(G):
                centres[g, p] = 0.0
            for i in range(n):
                g = labels[i]
                centres[g, p] += 1.0
                for j in range(p):
                    centres[g, j] += (points[j, i] - centres[g, j]) / centres[g, p]
            for g in range(G):
                claim_rows(points, centres[g], g, gaps, labels)
