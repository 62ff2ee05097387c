"""One partition that sums up several.

Rows with the same label in every partition are handled as one pattern, so the cost depends on
the number of patterns, not of rows. MCLA, CSPA and HGPA cut a graph (with METIS) or a hypergraph
(with Mt-KaHyPar) into balanced parts; both libraries are optional.
"""

from functools import cache
from importlib import import_module
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bmaclust.data.categories import pattern_numbers
from bmaclust.support.arrays import Floats, Integers
from bmaclust.support.limits import require_memory, require_within
from bmaclust.support.parallel.interrupt import check_stop, in_own_process

METHODS = ("mcla", "cspa", "hgpa", "eac", "dahl")

# CSPA and HGPA must be able to split a pattern to keep parts equal. Patterns are cut into
# bundles of at most this share of the rows, which are single rows for small data.
BUNDLES = 1000

# CSPA and evidence accumulation hold a matrix over pairs of patterns.
MAX_PATTERNS = 5000

# Both libraries take whole-number weights, and METIS may hold their sum in 32 bits.
WEIGHT_STEPS = 10_000
MOST_TOTAL_WEIGHT = 2**30

# Parts may exceed an equal share by this much, as in Strehl and Ghosh (2002).
IMBALANCE = 0.05

# One stray row cuts a whole hyperedge, so with noisy partitions every balanced split cuts them all
# and the count of cuts says nothing. Each is therefore replaced, this many times over, by a chain
# of random pieces of this many vertices, of which a stray row cuts only one.
PIECE_ROUNDS, PIECE = 3, 5
EDGE_WEIGHT_STEPS = 100

# METIS keeps the best of this many tries; one is unreliable on graphs of a dozen vertices.
METIS_TRIES = 20

# Neither library can be interrupted, so work that may take over a second gets a process of its
# own. These are sizes times the number of rounds of bisection.
QUICK_EDGES, QUICK_INCIDENCES = 2_000_000, 6_000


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
        labels = partition_hypergraph(patterns, n_clusters, seed)
    elif method == "mcla":
        labels = meta_cluster(patterns, n_clusters, seed)
    else:
        labels = average_link(_coassociation(patterns, 10), patterns.sizes, n_clusters)
    return pd.factorize(labels[patterns.of_row])[0]


def collapse(partitions: Integers, weights: Floats, bundle: bool) -> Patterns:
    """Find the patterns; with `bundle`, cut large ones into several."""
    n = partitions.shape[1]
    of_row = pd.factorize(pattern_numbers(partitions.T))[0]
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


def _require(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise ImportError(
            f"This consensus method needs {name}. Install bmaclust's consensus extra, or run "
            f'pip install {name}. The methods "eac" and "dahl" need nothing more.'
        ) from error


def partition_graph(similarity: Floats, sizes: Integers, n_parts: int, seed: int) -> Integers:
    """Cut a dense graph, whose vertices weigh `sizes`, into parts of nearly equal weight."""
    _require("pymetis")
    if np.count_nonzero(similarity) * np.log2(n_parts) > QUICK_EDGES:
        return in_own_process(_run_metis, similarity, sizes, n_parts, seed)
    return _run_metis(similarity, sizes, n_parts, seed)


def _run_metis(similarity: Floats, sizes: Integers, n_parts: int, seed: int) -> Integers:
    pymetis = _require("pymetis")
    scale = min(WEIGHT_STEPS / similarity.max(), MOST_TOTAL_WEIGHT / similarity.sum())
    weights = np.rint(similarity * scale).astype(np.int64)
    np.fill_diagonal(weights, 0)
    sources, targets = np.nonzero(weights)
    starts = np.searchsorted(sources, np.arange(len(weights) + 1))
    options = pymetis.Options(seed=seed % 2**31, ncuts=METIS_TRIES, ufactor=round(1000 * IMBALANCE))
    result = pymetis.part_graph(
        n_parts,
        pymetis.CSRAdjacency(starts, np.ascontiguousarray(targets)),
        vweights=sizes,
        eweights=weights[sources, targets] if len(sources) else None,
        recursive=True,
        options=options,
    )
    return np.array(result.vertex_part, dtype=np.int64)


@cache
def _hypergraph_library() -> tuple[Any, Any]:
    mtkahypar = _require("mtkahypar")
    return mtkahypar, mtkahypar.initialize(1, False)


def partition_hypergraph(patterns: Patterns, n_parts: int, seed: int) -> Integers:
    """Split the patterns into equal parts, cutting least the hyperedges that the clusters make."""
    _require("mtkahypar")
    if patterns.incidence.sum() * np.log2(n_parts) > QUICK_INCIDENCES:
        return in_own_process(_run_kahypar, patterns, n_parts, seed)
    return _run_kahypar(patterns, n_parts, seed)


def _run_kahypar(patterns: Patterns, n_parts: int, seed: int) -> Integers:
    incidence, edge_weights, sizes, _ = patterns
    mtkahypar, library = _hypergraph_library()
    mtkahypar.set_seed(seed % 2**31)
    context = library.context_from_preset(mtkahypar.PresetType.DETERMINISTIC)
    context.set_partitioning_parameters(n_parts, IMBALANCE, mtkahypar.Objective.KM1)
    context.logging = False
    steps = np.ceil(edge_weights * EDGE_WEIGHT_STEPS / edge_weights.max()).astype(int).tolist()
    rng, edges, weights = np.random.default_rng(seed), [], []
    for column, weight in zip(incidence.T, steps, strict=True):
        for _ in range(PIECE_ROUNDS):
            members = rng.permutation(np.flatnonzero(column)).tolist()
            pieces = [members[k : k + PIECE] for k in range(0, len(members) - 1, PIECE - 1)]
            edges += pieces
            weights += [weight] * len(pieces)
    if not edges:
        return np.arange(len(sizes)) % n_parts
    graph = library.create_hypergraph(
        context, len(sizes), len(edges), edges, sizes.tolist(), weights
    )
    return np.array(graph.partition(context).get_partition(), dtype=np.int64)
