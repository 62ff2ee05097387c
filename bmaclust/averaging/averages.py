"""The weighted average of aligned clusterings, and of matched parameters."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bmaclust.averaging.alignment import Alignment
from bmaclust.averaging.ari import contingency
from bmaclust.averaging.reference import ALIGNED_ROWS, ClusteringOf, Population
from bmaclust.averaging.window import Selection
from bmaclust.model.density import with_noise
from bmaclust.model.parameters import Parameters
from bmaclust.support.arrays import TINY, Floats, Integers
from bmaclust.support.limits import require_memory
from bmaclust.support.parallel.workers import Workers

# A model agrees about a cluster if it shares this much of its rows, by Jaccard's index. Hennig
# (2007) calls a cluster recovered from 0.75, and dissolved below 0.5.
AGREEING, DISSOLVED = 0.75, 0.5
# The most that memberships by model or by draw may take, where a result can do without them.
MOST_MEMBERSHIP_BYTES = 400e6


class Average(NamedTuple):
    """An averaged clustering, with what went into it from each of the M models used.

    Any noise is the last of the H clusters; the alignments do not count it.

    Attributes
    ----------
    memberships : ndarray of shape (n, H)
    proportions : ndarray of shape (H,)
    alignments : list of Alignment
    aligned : ndarray of shape (M, n, H), or None if it was not kept
    certainty : ndarray of shape (n,)
        The models' mean of their own largest membership.
    overlaps : ndarray of shape (M, H)
        The Jaccard index between the rows that a model and the average give to a cluster.
    describing : ndarray of shape (n, H)
        The weight of each row in each cluster's mean and covariance.
    """

    memberships: Floats
    proportions: Floats
    alignments: list[Alignment]
    aligned: Floats | None
    certainty: Floats
    overlaps: Floats
    describing: Floats

    @property
    def has_noise(self) -> bool:
        """Whether the last of the clusters is noise."""
        return bool(len(self.proportions) > self.alignments[0].shares.shape[1])


def average_clusterings(
    clustering_of: ClusteringOf,
    selection: Selection,
    alignments: list[Alignment],
    population: Population,
    workers: Workers,
    reported: Floats | None = None,
    optional: bool = False,
) -> Average:
    """The weighted mean of aligned memberships, and the rows that describe each cluster.

    A cluster is described by the models that agree with the average about its rows. A model that
    splits the data elsewhere still has a component matched to it, and the mean
    of the two would describe nobody. `reported` replaces the mean as the result's memberships. If
    the aligned memberships are `optional`, large ones are not kept.
    """
    used, H = selection.used, alignments[0].shares.shape[1] + population.has_noise
    sample, n_rows = population.spread_rows(ALIGNED_ROWS), len(population.weights)
    complete = with_noise if population.has_noise else np.asarray
    weights, n_bytes = selection.weights[used], 8 * n_rows * H
    keep = not optional or n_bytes * len(used) <= MOST_MEMBERSHIP_BYTES
    what = f"The memberships of {n_rows:,} rows in {H} clusters under {len(used)} models"
    require_memory(
        n_bytes * (keep * len(used) + 5), what, "Narrow the window with a smaller occam."
    )

    mean, own_labels, proportions = np.zeros((len(sample), H)), [], []
    for position, weight, alignment in zip(used, weights, alignments, strict=True):
        clustering = clustering_of(position, sample)
        own = complete(clustering.memberships @ alignment.shares)
        mean += weight * own
        own_labels.append(own.argmax(axis=1))
        proportions.append(clustering.proportions)
    labels = (mean if reported is None else reported[sample]).argmax(axis=1)
    overlaps = np.array([jaccard(own, labels, H) for own in own_labels])
    coefficients = []
    for weight, alignment, own, agrees in zip(
        weights, alignments, proportions, overlaps >= AGREEING, strict=True
    ):
        whole = np.eye(H)[alignment.clusters]
        describing = whole * (weight * agrees / np.maximum(own @ whole, TINY**0.1))
        coefficients.append(
            np.hstack([alignment.shares @ np.eye(alignment.shares.shape[1], H), describing]).T
        )

    totals, aligned = np.zeros((2 * H + 1, n_rows)), np.empty((len(used) * keep, n_rows, H))

    def add_models(shared: None, rows: slice) -> None:
        for slot, (position, weight) in enumerate(zip(used, weights, strict=True)):
            both = coefficients[slot] @ clustering_of(position, rows).memberships.T
            if population.has_noise:
                both[H - 1] = np.maximum(1 - both[:H].sum(axis=0), 0)
            totals[:H, rows] += weight * both[:H]
            totals[H:-1, rows] += both[H:]
            totals[-1, rows] += weight * both[:H].max(axis=0)
            if keep:
                aligned[slot, rows] = both[:H].T

    chunks = [slice(start, start + ALIGNED_ROWS) for start in range(0, n_rows, ALIGNED_ROWS)]
    workers.map(add_models, chunks, "Averaging")
    memberships = np.ascontiguousarray(totals[:H].T) if reported is None else reported
    describing = totals[H:-1].T
    for cluster in np.flatnonzero(~describing.any(axis=0)):
        labelled = memberships.argmax(axis=1) == cluster
        describing[:, cluster] = labelled if labelled.any() else memberships[:, cluster]
    return Average(
        memberships=memberships,
        proportions=weights
        @ [complete(own @ a.shares) for own, a in zip(proportions, alignments, strict=True)],
        alignments=alignments,
        aligned=aligned if keep else None,
        certainty=totals[-1],
        overlaps=overlaps,
        describing=describing * population.weights[:, None],
    )


def jaccard(left: Integers, right: Integers, n_clusters: int) -> Floats:
    """For each cluster, the rows that both give it over those that either does; 1 for no rows."""
    table = contingency(left, right, (n_clusters, n_clusters))
    either = table.sum(axis=0) + table.sum(axis=1) - np.diag(table)
    return np.where(either > 0, np.diag(table) / np.maximum(either, 1), 1.0)


def average_parameters(
    mixtures: Sequence[Parameters], alignments: Sequence[Alignment], weights: Floats
) -> Parameters:
    """The weighted mean of matched proportions, means and covariances."""
    orders = [np.argsort(alignment.clusters) for alignment in alignments]
    matched = (
        [array[order] for array, order in zip(arrays, orders, strict=True)]
        for arrays in zip(*mixtures, strict=True)
    )
    return Parameters(*(np.tensordot(weights, np.array(arrays), 1) for arrays in matched))
