"""The partition with the least expected variation of information, and its credible ball.

The co-clustering matrix S = Σ_k w_k Z_k Z_kᵀ is the probability that two rows share a cluster.
It needs no reference and no matching. The loss is Wade and Ghahramani's (2018) bound, the mean over
rows of log n_c(i) − 2 log Σ_{j in c(i)} S_ij. The candidates are the cuts of an average-link tree
on 1 − S. The ball says how far the posterior strays from the one that is chosen.
"""

from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from scipy.special import entr

from bmaclust.averaging.alignment import soft_shares
from bmaclust.averaging.ari import contingency
from bmaclust.data.cases import Cases
from bmaclust.model.mixture import Mixture
from bmaclust.support.alerts import listing
from bmaclust.support.arrays import TINY, Floats, Integers
from bmaclust.support.limits import require_memory, require_within

# The matrix of this many rows takes 3.2 GB.
MAX_COCLUSTERING_ROWS = 20_000
# It is filled in bands of rows, and from batches of models, since there may be thousands of draws.
BAND_ROWS, BATCH_MODELS = 256, 128

MOST_CLUSTERS = 15
# The tree has at most this many rows. They hold five rows of a cluster with 0.5% of the data.
TREE_ROWS = 1000

BALL_PROBABILITY = 0.95
STREAM = 8


def coclustering_matrix(memberships: Iterable[Floats], weights: Floats, n_rows: int) -> Floats:
    """Σ_k w_k Z_k Z_kᵀ, with ones on the diagonal."""
    remedy = "Choose some with rows=, or use bc.consensus, which needs no such matrix."
    n_bytes, band = 8 * n_rows**2, 8 * n_rows * BAND_ROWS
    require_within(n_rows, MAX_COCLUSTERING_ROWS, "rows of a co-clustering matrix", n_bytes, remedy)
    require_memory(n_bytes + band, f"The co-clustering matrix of {n_rows:,} rows", remedy)
    roots = (np.sqrt(w) * z for w, z in zip(weights, memberships, strict=True))
    matrix = np.zeros((n_rows, n_rows))
    while batch := list(islice(roots, BATCH_MODELS)):
        stacked = np.hstack(batch)
        stacked[stacked < 1e-30] = 0  # Their products would be subnormal, which is slow.
        for start in range(0, n_rows, BAND_ROWS):
            matrix[start : start + BAND_ROWS] += stacked[start : start + BAND_ROWS] @ stacked.T
    np.minimum(matrix, 1, out=matrix)
    np.fill_diagonal(matrix, 1)
    return matrix


class Losses(NamedTuple):
    """The least loss at 1, 2, ... clusters, and each one's margin.

    A margin is the loss above the least, over the distance to the partition that has the least. If
    the posterior gave p to that partition and 1 − p to this one, the margin would be 2p − 1.
    """

    loss: Floats
    margin: Floats

    @classmethod
    def of(cls, partitions: Integers, loss: Floats) -> "Losses":
        """From the labels (K, m) of the partitions that have these losses."""
        best = partitions[loss.argmin()]
        distances = [variation_of_information(contingency(own, best)) for own in partitions]
        return cls(loss, (loss - loss.min()) / np.maximum(distances, TINY**0.1))


def variation_of_information(table: Floats) -> float:
    """Meilă's distance between the two partitions of a contingency table, in nats."""
    joint = table / table.sum()
    margins = entr(joint.sum(axis=0)).sum() + entr(joint.sum(axis=1)).sum()
    return max(float(2 * entr(joint).sum() - margins), 0.0)


def choose_cut(
    memberships: Sequence[Floats], weights: Floats, K: int, count: int | None
) -> tuple[Integers, Losses]:
    """The labels of the cut with the least loss or with `count` clusters, and every size's loss.

    Each model gives its `memberships` (m, G) of the same few rows, with K known classes first.
    """
    cuts, losses = cut_consensus_tree(memberships, weights, max(MOST_CLUSTERS, count or 0))
    if count is not None and count > len(cuts):
        raise ValueError(f"{len(cuts)} rows cannot be cut into {count} clusters. Ask for fewer.")
    if K:
        known = np.tensordot(weights, [own[:, :K] for own in memberships], 1)
        cuts = np.array([_beside_classes(cut, known) for cut in cuts])
    sizes = np.maximum(cuts.max(axis=1) + 1, K)
    if count is not None and count not in sizes:
        raise ValueError(
            f"With these known classes the consensus has {listing(np.unique(sizes))} "
            f"clusters, not {count}. Ask for one of those."
        )
    by_size = np.where(sizes == np.arange(1, sizes.max() + 1)[:, None], losses, np.inf)
    cuts, losses = cuts[by_size.argmin(axis=1)], by_size.min(axis=1)
    labels = cuts[losses.argmin() if count is None else count - 1]
    if not K and count is None:
        labels = without_outvoted(labels, memberships, weights)
    return labels, Losses.of(cuts, losses)


def _beside_classes(cut: Integers, known: Floats) -> Integers:
    """A group of the cut is a new cluster if most of it lies outside the `known` classes (m, K)."""
    new = np.bincount(cut, known.sum(axis=1)) < np.bincount(cut) / 2
    return np.where(new[cut], known.shape[1] + new.cumsum()[cut] - 1, known.argmax(axis=1))


def cut_consensus_tree(
    memberships: Sequence[Floats], weights: Floats, most: int = MOST_CLUSTERS
) -> tuple[Integers, Floats]:
    """The rows' labels in 1 to `most` clusters, numbered largest first, and each cut's loss."""
    from scipy.cluster.hierarchy import linkage

    similarity = coclustering_matrix(memberships, weights, m := len(memberships[0]))
    # Rounding makes ties of distances that differ only by the order of a sum.
    distances = (1 - similarity[np.triu_indices(m, 1)]).round(10)
    merges = linkage(distances, "average")[:, :2].astype(int)
    # Each node's group, from the root down: a cut undoes one more merge.
    groups, levels = np.zeros(2 * m - 1, dtype=int), min(most, m)
    parents: list[int] = []
    for node in range(2 * m - 2, m - 1, -1):
        left, right = merges[node - m]
        groups[left] = groups[right] = groups[node]
        if len(parents) < levels - 1:
            parents.append(groups[node])
            groups[right] = len(parents)
    labels, cuts, losses = groups[:m], [], []
    for count in range(levels, 0, -1):
        indicator = np.eye(count)[labels]
        sizes, together = indicator.sum(axis=0), (similarity @ indicator)[np.arange(m), labels]
        losses.append(np.mean(np.log(sizes[labels]) - 2 * np.log(together)) + np.log(m))
        cuts.append(np.argsort(np.argsort(-sizes, kind="stable"))[labels])
        if count > 1:
            labels = np.where(labels == count - 1, parents[count - 2], labels)
    return np.array(cuts[::-1]), np.array(losses[::-1])


def without_outvoted(labels: Integers, memberships: Sequence[Floats], weights: Floats) -> Integers:
    """Give up the clusters that, once the models are aligned, would be no row's first choice."""
    while True:
        terms = zip(weights, memberships, strict=True)
        votes: Any = sum(own @ (w * soft_shares(own, labels, labels.max() + 1)) for w, own in terms)
        chosen = votes.argmax(axis=1)
        if len(kept := np.unique(chosen)) > labels.max():
            return labels
        labels = np.searchsorted(kept, np.where(np.isin(labels, kept), labels, chosen))


def extend_labels(labels: Integers, memberships: Iterable[Floats], weights: Floats) -> Integers:
    """Give other rows to the cluster that they are most like on average, as the tree would.

    Each model's `memberships` are of the labelled rows, then of the others. S H is
    Σ_k w_k Z_k (Z_kᵀ H), so no matrix over pairs of rows is needed.
    """
    indicator, m = np.eye(labels.max() + 1)[labels], len(labels)
    indicator /= np.maximum(indicator.sum(axis=0), 1)
    terms = zip(weights, memberships, strict=True)
    return np.argmax(sum(own[m:] @ (w * own[:m].T @ indicator) for w, own in terms), axis=1)


class CredibleBall(NamedTuple):
    """The least `radius` that holds 95% of the drawn partitions, and two of those within it.

    They are the coarsest and the finest: of those with the fewest groups and of those with the
    most, the farthest from the centre. Their `labels` (2, n) are components, with −1 for noise.
    """

    radius: float
    labels: Integers
    n_groups: Integers
    distances: Floats


def credible_ball(
    draws: Sequence[Mixture], centre: Integers, cases: Cases, seed: int
) -> CredibleBall:
    """The ball around the labels `centre`. Each mixture draws a component for each observation."""
    frequencies = cases.weights.astype(int)

    def allocate(t: int) -> Floats:
        """The counts (n, C) of a row's observations. Half its memberships break their ties."""
        memberships = draws[t].memberships(cases)
        counts = np.random.default_rng([seed, STREAM, t]).multinomial(frequencies, memberships)
        return counts + memberships / 2

    indicator = np.eye(centre.max() + 1)[centre]
    tables = [np.floor(allocate(t)).T @ indicator for t in range(len(draws))]
    distances = np.array([variation_of_information(table) for table in tables])
    pairs = zip(tables, draws, strict=True)
    n_groups = np.array([table[: own.n_components].any(axis=1).sum() for table, own in pairs])
    radius = float(np.quantile(distances, BALL_PROBABILITY, method="inverted_cdf"))
    inside = np.flatnonzero(distances <= radius).tolist()
    bounds = [min(inside, key=lambda t: (sign * n_groups[t], -distances[t])) for sign in (1, -1)]
    labels = np.array([allocate(t).argmax(axis=1) for t in bounds])
    labels[labels >= [[draws[t].n_components] for t in bounds]] = -1
    return CredibleBall(radius, labels, n_groups[bounds], distances[bounds])
