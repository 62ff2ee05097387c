"""Map a model's components onto the reference's clusters: by merging and matching, or softly."""

from typing import NamedTuple

import numpy as np

from bmaclust.averaging.ari import adjusted_rand_index, contingency, merge_by_ari
from bmaclust.support.arrays import TINY, Booleans, Floats, Integers

MATCHES = ("overlap", "means")


class Clustering(NamedTuple):
    """Memberships (n, G), proportions (G,) and means (G, p); p may be 0 if there is no data.

    What the memberships and the proportions leave of 1 is noise.
    """

    memberships: Floats
    proportions: Floats
    means: Floats


class Alignment(NamedTuple):
    """Each component's share in each cluster (G, H), and the ARI with the reference that it gives.

    `exact` says that no merging has a larger one.
    """

    shares: Floats
    ari: float
    exact: bool

    @property
    def clusters(self) -> Integers:
        """The main cluster of each component."""
        return self.shares.argmax(axis=1)


def pool(clustering: Clustering, groups: Integers, n_groups: int) -> Clustering:
    """Add up each group's components; its mean is their proportion-weighted mean.

    The arrays may have leading axes.
    """
    indicator = np.eye(n_groups)[groups]
    proportions = clustering.proportions @ indicator
    sums = indicator.T @ (clustering.proportions[..., None] * clustering.means)
    means = sums / np.maximum(proportions, np.finfo(float).tiny)[..., None]
    return Clustering(clustering.memberships @ indicator, proportions, means)


def is_clustered(memberships: Floats) -> Booleans:
    """The rows that are not mostly noise."""
    return memberships @ np.ones(memberships.shape[1]) > 0.5


def keep_classes(alignment: Alignment, n_known: int) -> Alignment:
    """With the components that are known classes wholly in their own clusters."""
    own = np.eye(n_known, alignment.shares.shape[1])
    return alignment._replace(shares=np.vstack([own, alignment.shares[n_known:]]))


def best_assignment(costs: Floats) -> Integers:
    """The column for each row of a square matrix that gives the least total cost."""
    from scipy.optimize import linear_sum_assignment

    return linear_sum_assignment(costs)[1]


def align(
    clustering: Clustering, reference: Clustering, match: str, weights: Floats | None = None
) -> Alignment:
    """Merge by ARI down to the reference's size, and match the groups to its clusters.

    Rows count by their `weights`, unless either takes them for noise.
    """
    G, H = len(clustering.proportions), len(reference.proportions)
    labels = clustering.memberships.argmax(axis=1), reference.memberships.argmax(axis=1)
    counted = is_clustered(clustering.memberships) & is_clustered(reference.memberships)
    counts = np.where(counted, 1.0 if weights is None else weights, 0.0)
    table = contingency(*labels, shape=(G, H), weights=counts)
    groups, ari, exact = merge_by_ari(table, H)
    # ARI is blind to a component that is no row's first choice, so overlap places it.
    overlap = (clustering.memberships.T * counts) @ reference.memberships
    for component in np.flatnonzero(table.sum(axis=1) == 0):
        if np.count_nonzero(groups == groups[component]) > 1:
            partners = best_assignment(-np.eye(H)[groups].T @ overlap)
            groups[component] = overlap[component, partners].argmax()
    if match == "overlap":
        costs = -np.eye(H)[groups].T @ overlap
    else:
        means = pool(clustering, groups, H).means
        costs = np.linalg.norm(means[:, None] - reference.means, axis=2)
    return Alignment(np.eye(H)[best_assignment(costs)[groups]], ari, exact)


def soft_shares(memberships: Floats, labels: Integers, n_clusters: int) -> Floats:
    """The share (G, H) of each component's membership mass that lies in each cluster."""
    masses = memberships.T @ np.eye(n_clusters)[labels] + TINY
    return masses / masses.sum(axis=1, keepdims=True)


def align_softly(memberships: Floats, labels: Integers, n_clusters: int) -> Alignment:
    """Give each component to each cluster by the share of its membership mass that lies there."""
    shares = soft_shares(memberships, labels, n_clusters)
    own = shares.argmax(axis=1)[memberships.argmax(axis=1)]
    return Alignment(shares, adjusted_rand_index(own, labels), exact=True)
