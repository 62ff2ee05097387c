"""The adjusted Rand index (Hubert and Arabie, 1985), and the merging that maximises it.

To merge G components into H groups, only the G × H contingency table matters. ARI is a ratio of two
sums over groups, so by Dinkelbach's method its maximum is reached by repeatedly maximising one sum,
Σ_groups (pairs together in both − θ · pairs in the group), which a recursion over subsets does
exactly.
"""

from typing import Any, NamedTuple

import numpy as np

from bmaclust.support.arrays import Floats, Integers
from bmaclust.support.jit import kernel
from bmaclust.support.parallel.interrupt import check_stop

# The recursion takes about H · 3^G / 4 steps. Past this G, a local search is used instead.
MOST_EXACT_COMPONENTS = 14

SEARCH_RESTARTS = 30

# A gain in ARI below this is rounding.
NO_GAIN = 1e-13


def contingency(
    left: Integers,
    right: Integers,
    shape: tuple[int, int] | None = None,
    weights: Floats | None = None,
) -> Floats:
    """The number, or the weight, of the rows with each pair of labels, which count from 0."""
    rows, columns = shape or (int(left.max()) + 1, int(right.max()) + 1)
    counts = np.bincount(left * columns + right, weights, minlength=rows * columns)
    return counts.reshape(rows, columns).astype(float)


def count_pairs(counts: Any) -> Any:
    """n(n − 1)/2."""
    return counts * (counts - 1) / 2


def index_from_pairs(both: Any, left: Any, right: float, total: float) -> Any:
    """ARI from the pairs of rows that are together in both partitions, in each, and in all.

    Two partitions that are trivial in the same way agree perfectly.
    """
    expected = left * right / max(total, 1.0)
    span = (left + right) / 2 - expected
    return np.where(span > 0, (both - expected) / np.where(span > 0, span, 1), 1.0)


def table_index(table: Floats) -> float:
    """The ARI of a contingency table."""
    both, left, right = (count_pairs(c).sum() for c in (table, table.sum(1), table.sum(0)))
    return float(index_from_pairs(both, left, right, count_pairs(table.sum())))


def adjusted_rand_index(left: Integers, right: Integers, weights: Floats | None = None) -> float:
    """The ARI of two label vectors that count from 0, for rows with these frequency weights."""
    return table_index(contingency(left, right, weights=weights))


class Grouping(NamedTuple):
    """Each component's group, the ARI reached, and whether that is proven to be the largest."""

    groups: Integers
    ari: float
    exact: bool


def merge_by_ari(table: Floats, n_groups: int) -> Grouping:
    """The best partition of the rows of a contingency table into `n_groups` non-empty groups."""
    G = len(table)
    if n_groups in (1, G):
        groups: Integers = np.arange(G) % n_groups
        return Grouping(groups, _index(table, groups), exact=True)
    if G <= MOST_EXACT_COMPONENTS:
        groups = _solve(table, n_groups)
    else:
        rng = np.random.default_rng(0)
        starts = [_plurality(table, n_groups)]
        starts += [rng.permutation(G) % n_groups for _ in range(SEARCH_RESTARTS)]
        groups = max((_improve(table, s, n_groups) for s in starts), key=lambda g: _index(table, g))
    return Grouping(groups, _index(table, groups), exact=G <= MOST_EXACT_COMPONENTS)


def _index(table: Floats, groups: Integers) -> float:
    return table_index(np.eye(groups.max() + 1)[groups].T @ table)


def _plurality(table: Floats, n_groups: int) -> Integers:
    """Group components by their commonest label, then fill empty groups with the smallest."""
    groups = table.argmax(axis=1) % n_groups
    for empty in np.setdiff1d(np.arange(n_groups), groups):
        spare = np.bincount(groups, minlength=n_groups)[groups] > 1
        groups[np.where(spare, table.sum(axis=1), np.inf).argmin()] = empty
    return groups


def _improve(table: Floats, groups: Integers, n_groups: int) -> Integers:
    """Move one component at a time to the group that raises ARI most, until none does."""
    groups, components = groups.copy(), np.arange(len(table))
    sizes = table.sum(axis=1)
    right, total = count_pairs(table.sum(axis=0)).sum(), count_pairs(sizes.sum())
    while True:
        check_stop()
        merged = np.eye(n_groups)[groups].T @ table
        totals = merged.sum(axis=1)
        shared = table @ merged.T
        leaving = shared[components, groups] - np.square(table).sum(axis=1)
        both = count_pairs(merged).sum() + shared - leaving[:, None]
        left_behind = totals[groups] - sizes
        left = count_pairs(totals).sum() + sizes[:, None] * (totals - left_behind[:, None])
        indices = index_from_pairs(both, left, right, total)
        indices[components, groups] = -np.inf
        indices[np.bincount(groups)[groups] == 1] = -np.inf
        component, group = np.unravel_index(indices.argmax(), indices.shape)
        if indices[component, group] <= table_index(merged) + NO_GAIN:
            return groups
        groups[component] = group


def _solve(table: Floats, n_groups: int) -> Integers:
    G = len(table)
    members = (np.arange(2**G)[:, None] >> np.arange(G)) & 1
    merged = members @ table
    both, left = count_pairs(merged).sum(axis=1), count_pairs(merged.sum(axis=1))
    chance = count_pairs(table.sum(axis=0)).sum() / max(count_pairs(table.sum()), 1)
    groups = _improve(table, _plurality(table, n_groups), n_groups)
    while True:
        index = _index(table, groups) + NO_GAIN
        best = np.full((n_groups, 2**G), -np.inf)
        best[0, 1:] = (both - (chance + index * (0.5 - chance)) * left)[1:]
        choices = np.zeros(best.shape, dtype=np.int64)
        _split_subsets(best, choices)
        candidate, remaining = np.zeros(G, dtype=np.int64), 2**G - 1
        for group in range(n_groups - 1, 0, -1):
            candidate[members[choices[group, remaining]] == 1] = group
            remaining ^= choices[group, remaining]
        if _index(table, candidate) <= index:
            return groups
        groups = candidate


@kernel("the merging search")
def _split_subsets(best: Floats, choices: Integers) -> None:
    """best[k, s] ← the largest sum over k + 1 groups that partition the subset s.

    best[0] holds each subset's value as one group. choices[k, s] is the group that holds the
    lowest member of s; since those are taken first, deeper levels never contain the lowest bits.
    """
    levels, n_subsets = best.shape
    for level in range(1, levels):
        stride = 1 << (levels - 1 - level)
        for subset in range(stride, n_subsets, stride):
            others = subset & (subset - 1)
            rest = others
            while rest:
                value = best[0, subset ^ rest] + best[level - 1, rest]
                if value > best[level, subset]:
                    best[level, subset], choices[level, subset] = value, subset ^ rest
                rest = (rest - 1) & others
