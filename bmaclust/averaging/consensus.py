"""One partition that sums up several.

Rows with the same label in every partition are handled as one pattern, so the cost depends on
the number of patterns, not of rows.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import pandas as pd

from bmaclust.averaging.partitioners import partition_graph, partition_hypergraph
from bmaclust.support.arrays import Floats, Integers
from bmaclust.support.limits import require_memory, require_within
from bmaclust.support.parallel.interrupt import check_stop

METHODS = ("mcla", "cspa", "hgpa", "eac", "dahl")

# CSPA and HGPA must be able to split a pattern to keep parts equal. Patterns are cut into
# bundles of at most this share of the rows, which are single rows for small data.
BUNDLES = 1000

# CSPA and evidence accumulation hold a matrix over pairs of patterns.
MAX_PATTERNS = 5000


class Patterns(NamedTuple):
    """Groups of rows that have the same labels throughout.

    Attributes
    ----------
    incidence : ndarray of shape (m, E)
        Whether each pattern is in each of the E clusters of all partitions.
    edge_weights : ndarray of shape (E,)
        The weight of the partition that each cluster comes from.
    sizes : ndarray of shape (m,)
    of_row : ndarray of shape (n,)
    """

    incidence: Floats
    edge_weights: Floats
    sizes: Integers
    of_row: Integers


def find_consensus(
    partitions: Integers, weights: Floats, method: str, n_clusters: int, seed: int
) -> Integers:
    """Labels from 0, in order of first appearance, for partitions (K, n) with labels from 0."""
    if method == "dahl":
        return pd.factorize(partitions[least_squares_partition(partitions, weights)])[0]
    if n_clusters == 1:
        return np.zeros(partitions.shape[1], dtype=np.int64)
    patterns = collapse(partitions, weights, bundle=method in ("cspa", "hgpa"))
    if method == "cspa":
        similarity = _coassociation(patterns, 48) * np.outer(patterns.sizes, patterns.sizes)
        labels = partition_graph(similarity, patterns.sizes, n_clusters, seed)
    elif method == "hgpa":
        labels = partition_hypergraph(
            patterns.incidence, patterns.edge_weights, patterns.sizes, n_clusters, seed
        )
    elif method == "mcla":
        labels = meta_cluster(patterns, n_clusters, seed)
    else:
        labels = average_link(_coassociation(patterns, 10), patterns.sizes, n_clusters)
    return pd.factorize(labels[patterns.of_row])[0]


def collapse(partitions: Integers, weights: Floats, bundle: bool) -> Patterns:
    """Find the patterns; with `bundle`, cut large ones into several."""
    n = partitions.shape[1]
    of_row = np.zeros(n, dtype=np.int64)
    for labels in partitions:
        of_row = pd.factorize(of_row * (labels.max() + 1) + labels)[0]
    if bundle:
        rank = pd.Series(of_row).groupby(of_row).cumcount().to_numpy()
        of_row = pd.factorize(of_row * n + rank // -(-n // BUNDLES))[0]
    _, first, sizes = np.unique(of_row, return_index=True, return_counts=True)
    counts = partitions.max(axis=1) + 1
    what = f"A table of {len(first):,} label patterns by {counts.sum():,} clusters"
    require_memory(24 * len(first) * int(counts.sum()), what, 'Use method="dahl".')
    incidence = np.hstack([row[first, None] == np.arange(row.max() + 1) for row in partitions])
    return Patterns(incidence.astype(float), np.repeat(weights, counts), sizes, of_row)


def _coassociation(patterns: Patterns, bytes_each: int) -> Floats:
    """The weighted share of partitions in which two patterns are together.

    `bytes_each` is the memory that the caller will need for each pair.
    """
    m, remedy = len(patterns.sizes), 'Use method="mcla" or "dahl", which need no such matrix.'
    require_within(m, MAX_PATTERNS, "distinct label patterns", bytes_each * m**2, remedy)
    require_memory(bytes_each * m**2, f"The matrix of {m:,} label patterns", remedy)
    return (patterns.incidence * patterns.edge_weights) @ patterns.incidence.T


def meta_cluster(patterns: Patterns, n_clusters: int, seed: int) -> Integers:
    """MCLA: group the clusters by Jaccard similarity, and give each row to its strongest group."""
    incidence, weights = patterns.incidence, patterns.edge_weights
    shared = incidence.T @ (incidence * patterns.sizes[:, None])
    jaccard = shared / (np.diag(shared)[:, None] + np.diag(shared) - shared)
    if len(jaccard) <= n_clusters:
        groups: Integers = np.arange(len(jaccard))
    else:
        groups = partition_graph(jaccard, np.ones(len(jaccard), dtype=np.int64), n_clusters, seed)
    votes = np.eye(n_clusters)[groups] * weights[:, None]
    votes = votes[:, votes.any(axis=0)]
    return (incidence @ (votes / votes.sum(axis=0))).argmax(axis=1)


def average_link(similarity: Floats, sizes: Integers, n_clusters: int) -> Integers:
    """Evidence accumulation (Fred and Jain, 2005): average-link clustering of the co-association.

    SciPy's linkage cannot weight a pattern by its rows, so this is the nearest-neighbour chain.
    """
    m, mass = len(sizes), sizes.astype(float)
    np.fill_diagonal(similarity, -np.inf)
    merges: list[tuple[float, int, int]] = []
    chain: list[int] = []
    while len(merges) < m - 1:
        check_stop()
        chain = chain or [int(mass.argmax())]
        last, nearest = chain[-1], int(similarity[chain[-1]].argmax())
        if len(chain) < 2 or similarity[last, nearest] > similarity[last, chain[-2]]:
            chain.append(nearest)
            continue
        absorbed, kept = chain.pop(), chain.pop()
        merges.append((similarity[absorbed, kept], absorbed, kept))
        sums = mass[kept] * similarity[kept] + mass[absorbed] * similarity[absorbed]
        mass[kept], mass[absorbed] = mass[kept] + mass[absorbed], 0
        similarity[kept] = similarity[:, kept] = sums / mass[kept]
        similarity[absorbed] = similarity[:, absorbed] = -np.inf
    labels = np.arange(m)
    for _, absorbed, kept in sorted(merges, key=lambda item: -item[0])[: max(m - n_clusters, 0)]:
        labels[labels == labels[absorbed]] = labels[kept]
    return labels


def least_squares_partition(partitions: Integers, weights: Floats) -> int:
    """Dahl (2006): which partition is nearest, in squares, to the mean co-association matrix.

    The inner product of two association matrices is the sum of squares of their contingency table.
    """
    products = np.empty((len(partitions), len(partitions)))
    for i, j in combinations_with_replacement(range(len(partitions)), 2):
        check_stop()
        pairs = partitions[i] * (partitions[j].max() + 1) + partitions[j]
        # Only the cells that hold a row: with thousands of clusters the whole table is too large.
        products[i, j] = products[j, i] = np.square(np.bincount(pd.factorize(pairs)[0])).sum()
    return int((np.diag(products) - 2 * products @ weights).argmin())
