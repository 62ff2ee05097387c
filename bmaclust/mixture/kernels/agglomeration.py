"""Agglomerative clustering by the likelihood of spherical groups (Banfield and Raftery, 1993).

With equal volumes the criterion is Ward's sum of squares. With unequal ones it is
Σ_k n_k log((squares_k + α)/n_k), where α, the mean squared coordinate, keeps single rows finite.
"""

import math
from typing import NamedTuple

import numpy as np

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


def build_tree(points: Floats, equal_volumes: bool) -> Tree:
    """Join centred points (n, p), always taking the cheapest pair."""
    n = len(points)
    tree = Tree(np.arange(n), np.zeros(n, dtype=np.int64))
    alpha = 0.0 if equal_volumes else float(np.mean(np.square(points)))
    criteria = np.full(n, 0.0 if equal_volumes else np.log(alpha))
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
