"""The partitions that start EM: agglomerative trees, k-means, and a partition's moments.

Trees join spherical groups by likelihood (Banfield and Raftery, 1993). With equal volumes the
criterion is Ward's sum of squares. With unequal ones it is Σ_k n_k log((squares_k + α)/n_k), where
α, the mean squared coordinate, keeps single rows finite.
"""

import math
from typing import NamedTuple

import numpy as np

from bmaclust.em.kernels.state import square_row
from bmaclust.support.arrays import Floats, Integers
from bmaclust.support.jit import kernel, step


class Tree(NamedTuple):
    """Row i's group joined that of the earlier row `into[i]`, leaving `remaining[i]` groups."""

    into: Integers
    remaining: Integers


class Groups(NamedTuple):
    """Groups named by their first row. `costs[i, j]`, for j < i, is the cost of joining two."""

    centres: Floats
    sizes: Floats
    squares: Floats
    criteria: Floats
    costs: Floats
    partners: Integers


def build_tree(points: Floats, alpha: float) -> Tree:
    """Join centred points (n, p), always taking the cheapest pair; α = 0 stands for Ward's."""
    n = len(points)
    tree = Tree(np.arange(n), np.zeros(n, dtype=np.int64))
    criteria = np.full(n, np.log(alpha) if alpha else 0.0)
    partners = np.zeros(n, dtype=np.int64)
    groups = Groups(points.copy(), np.ones(n), np.zeros(n), criteria, np.empty((n, n)), partners)
    _agglomerate(groups, alpha, tree)
    return tree


def cut_tree(tree: Tree, G: int) -> Integers:
    """Labels from 0 at the level with G groups."""
    rows = np.arange(len(tree.into))
    first = np.where(tree.remaining >= G, tree.into, rows)
    while not np.array_equal(first, jumped := first[first]):
        first = jumped
    return (np.cumsum(first == rows) - 1)[first]


@step
def joined_squares(groups: Groups, i: int, j: int) -> float:
    """The sum of squares of the union of two groups."""
    distance = 0.0
    for k in range(groups.centres.shape[1]):
        gap = groups.centres[i, k] - groups.centres[j, k]
        distance += gap * gap
    harmonic = groups.sizes[i] * groups.sizes[j] / (groups.sizes[i] + groups.sizes[j])
    return groups.squares[i] + groups.squares[j] + harmonic * distance


@step
def price_pair(groups: Groups, alpha: float, i: int, j: int) -> None:
    """Record what joining groups i > j adds to the criterion; α = 0 stands for Ward's."""
    squares, size = joined_squares(groups, i, j), groups.sizes[i] + groups.sizes[j]
    criterion = size * math.log((squares + alpha) / size) if alpha else squares
    groups.costs[i, j] = criterion - groups.criteria[i] - groups.criteria[j]


@step
def find_partner(groups: Groups, i: int) -> None:
    """Note the cheapest earlier group for group i; the diagonal holds its cost."""
    groups.costs[i, i] = math.inf
    for j in range(i):
        if groups.costs[i, j] < groups.costs[i, i]:
            groups.costs[i, i], groups.partners[i] = groups.costs[i, j], j


@step
def join(groups: Groups, i: int, j: int) -> None:
    """Move group i into the earlier group j."""
    groups.squares[j] = joined_squares(groups, i, j)
    groups.criteria[j] += groups.criteria[i] + groups.costs[i, j]
    groups.sizes[j] += groups.sizes[i]
    for k in range(groups.centres.shape[1]):
        gap = groups.centres[i, k] - groups.centres[j, k]
        groups.centres[j, k] += gap * groups.sizes[i] / groups.sizes[j]
    groups.sizes[i] = 0.0


@kernel("EM")
def _agglomerate(groups: Groups, alpha: float, tree: Tree) -> None:
    n = len(groups.sizes)
    for i in range(n):
        for j in range(i):
            price_pair(groups, alpha, i, j)
        find_partner(groups, i)
    for remaining in range(n - 1, 0, -1):
        absorbed, least = 0, math.inf
        for i in range(1, n):
            if groups.sizes[i] and groups.costs[i, i] < least:
                absorbed, least = i, groups.costs[i, i]
        kept = groups.partners[absorbed]
        tree.into[absorbed], tree.remaining[absorbed] = kept, remaining
        join(groups, absorbed, kept)
        for i in range(n):
            if not groups.sizes[i] or i == kept:
                continue
            price_pair(groups, alpha, max(i, kept), min(i, kept))
            if i > absorbed:
                groups.costs[i, absorbed] = math.inf
            if i > kept:
                partner = groups.partners[i]
                if partner in (kept, absorbed) or groups.costs[i, kept] < groups.costs[i, i]:
                    find_partner(groups, i)
        find_partner(groups, kept)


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
    (p, n), G = points.shape, len(uniforms)
    labels = np.zeros(n, dtype=np.int64)
    _run_k_means(points, uniforms, distant, passes, np.zeros((G, p + 1)), np.zeros((2, n)), labels)
    return labels


@kernel("EM")
def _run_k_means(
    points: Floats,
    uniforms: Floats,
    distant: bool,
    passes: int,
    centres: Floats,
    gaps: Floats,
    labels: Integers,
) -> None:
    """The last column of `centres` counts each one's rows."""
    (p, n), G = points.shape, len(uniforms)
    for g in range(G):
        row = pick_distant(gaps[0], uniforms[g]) if distant and g > 0 else int(uniforms[g] * n)
        for j in range(p):
            centres[g, j] = points[j, row]
        claim_rows(points, centres[g], g, gaps, labels)
    for _ in range(passes):
        for g in range(G):
            centres[g, p] = 0.0
        for i in range(n):
            g = labels[i]
            centres[g, p] += 1.0
            for j in range(p):
                centres[g, j] += (points[j, i] - centres[g, j]) / centres[g, p]
        for g in range(G):
            claim_rows(points, centres[g], g, gaps, labels)


@kernel("EM")
def add_moments(
    values: Floats, weights: Floats, labels: Integers, moments: Floats, compact: bool
) -> None:
    """Add each row of `values` (n, p) to its label's moments."""
    n, p = values.shape
    for i in range(n):
        g = labels[i]
        moments[g, -1, p] += weights[i]
        for j in range(p):
            weighted = weights[i] * values[i, j]
            moments[g, -1, j] += weighted
            row = square_row(compact, j)
            for k in range(j if compact else 0, j + 1):
                moments[g, row, k] += weighted * values[i, k]
