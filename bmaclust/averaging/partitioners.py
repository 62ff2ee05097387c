"""Balanced partitions of graphs (METIS) and hypergraphs (Mt-KaHyPar), which are optional."""

from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from bmaclust.support.arrays import Floats, Integers
from bmaclust.support.parallel.interrupt import in_own_process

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


def partition_hypergraph(
    incidence: Floats, edge_weights: Floats, sizes: Integers, n_parts: int, seed: int
) -> Integers:
    """Split vertices (rows of `incidence`) into equal parts, cutting the hyperedges least."""
    _require("mtkahypar")
    if incidence.sum() * np.log2(n_parts) > QUICK_INCIDENCES:
        return in_own_process(_run_kahypar, incidence, edge_weights, sizes, n_parts, seed)
    return _run_kahypar(incidence, edge_weights, sizes, n_parts, seed)


def _run_kahypar(
    incidence: Floats, edge_weights: Floats, sizes: Integers, n_parts: int, seed: int
) -> Integers:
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
