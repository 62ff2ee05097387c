"""The clusters that all models are aligned to: one model's components, or a consensus."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from bmaclust.averaging.alignment import Alignment, Clustering, align, align_softly, keep_classes
from bmaclust.averaging.variation_of_information import (
    MOST_CLUSTERS,
    TREE_ROWS,
    cut_consensus_tree,
    extend_labels,
    without_outvoted,
)
from bmaclust.averaging.window import Selection
from bmaclust.support.alerts import listing
from bmaclust.support.arrays import Floats, Integers

# A consensus aligns models, and any average compares them, on at most this many rows.
ALIGNED_ROWS = 20_000
ALL = slice(None)

# The clustering of some rows by the model at a position.
ClusteringOf: TypeAlias = Callable[[int, Any], Clustering]


class Population(NamedTuple):
    """The rows that are clustered.

    `spread_rows` gives at most so many observations that stand for all, with repeats for heavy
    rows. The first `n_known` components of every model are the known classes.
    """

    weights: Floats
    spread_rows: Callable[[int], Integers]
    n_known: int = 0
    has_noise: bool = False


class Reference(NamedTuple):
    """The clusters that models are aligned to, as some `rows` of the data show them.

    A consensus has `losses` for 1, 2, ... clusters. The paper's reference is a model, and has none.
    """

    rows: Any
    align: Callable[[Clustering], Alignment]
    losses: Floats | None = None


def model_reference(
    clustering_of: ClusteringOf, position: int, match: str, population: Population
) -> Reference:
    """The paper's reference: one model's components."""
    reference, (weights, _, n_known, _) = clustering_of(position, ALL), population
    return Reference(ALL, lambda own: keep_classes(align(own, reference, match, weights), n_known))


def _clustered_rows(
    clustering_of: ClusteringOf, selection: Selection, population: Population, most: int
) -> Integers:
    rows = population.spread_rows(most)
    if not population.has_noise:
        return rows
    shares = (
        selection.weights[k] * clustering_of(k, rows).memberships.sum(axis=1)
        for k in selection.used
    )
    mass: Any = sum(shares)
    return rows[mass >= min(0.5, np.sort(mass)[-2])]


def consensus_labels(
    clustering_of: ClusteringOf,
    selection: Selection,
    population: Population,
    count: int | None = None,
) -> tuple[Integers, Integers, Floats]:
    """A few rows, their cut with the least loss or with `count` clusters, and every cut's loss."""
    rows = _clustered_rows(clustering_of, selection, population, TREE_ROWS)
    memberships = [clustering_of(k, rows).memberships for k in selection.used]
    weights, K = selection.weights[selection.used], population.n_known
    cuts, losses = cut_consensus_tree(memberships, weights, max(MOST_CLUSTERS, count or 0))
    if count is not None and count > len(cuts):
        raise ValueError(f"{len(cuts)} rows cannot be cut into {count} clusters. Ask for fewer.")
    if not K:
        chosen = cuts[losses.argmin() if count is None else count - 1]
        return (
            rows,
            without_outvoted(chosen, memberships, weights) if count is None else chosen,
            losses,
        )
    # A group of the cut is a new cluster if most of it lies outside the known classes.
    known = np.tensordot(weights, [own[:, :K] for own in memberships], 1)
    options = []
    for cut in cuts:
        new = np.bincount(cut, known.sum(axis=1)) < np.bincount(cut) / 2
        options.append(np.where(new[cut], K + new.cumsum()[cut] - 1, known.argmax(axis=1)))
    sizes = np.array([max(labels.max() + 1, K) for labels in options])
    if count is not None and count not in sizes:
        raise ValueError(
            f"With these known classes the consensus has {listing(np.unique(sizes))} "
            f"clusters, not {count}. Ask for one of those."
        )
    by_size = np.array([losses[sizes == H].min(initial=np.inf) for H in range(1, sizes.max() + 1)])
    allowed = np.where(sizes == (count or by_size.argmin() + 1), losses, np.inf)
    return rows, options[allowed.argmin()], by_size


def consensus_reference(
    clustering_of: ClusteringOf, selection: Selection, population: Population, count: int | None
) -> Reference:
    """The consensus, found on a few rows and extended to more."""
    rows, labels, losses = consensus_labels(clustering_of, selection, population, count)
    H = max(labels.max() + 1, population.n_known)
    if len(population.spread_rows(TREE_ROWS + 1)) > TREE_ROWS:
        rows = np.append(rows, _clustered_rows(clustering_of, selection, population, ALIGNED_ROWS))
        both = (clustering_of(k, rows).memberships for k in selection.used)
        labels = np.append(labels, extend_labels(labels, both, selection.weights[selection.used]))

    def align_to_labels(clustering: Clustering) -> Alignment:
        return keep_classes(align_softly(clustering.memberships, labels, H), population.n_known)

    return Reference(rows, align_to_labels, losses)


def align_models(
    clustering_of: ClusteringOf, selection: Selection, reference: Reference
) -> list[Alignment]:
    """The alignment of each model used."""
    alignments = []
    for position in selection.used:
        clustering = clustering_of(position, reference.rows)
        if position == selection.reference and reference.losses is None:
            alignments.append(Alignment(np.eye(len(clustering.proportions)), 1.0, exact=True))
        else:
            alignments.append(reference.align(clustering))
    return alignments
