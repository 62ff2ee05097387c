"""Map a model's components onto the reference's clusters: by merging and matching, or softly."""

from typing import NamedTuple

import numpy as np

from bmaclust.averaging.ari import adjusted_rand_index, contingency, merge_by_ari
from bmaclust.model.moments import weighted_moments
from bmaclust.support.arrays import TINY, Floats, Integers

MATCHES = ("overlap", "means")

# EM for a model's shares in the clusters takes this many steps. More change no membership visibly.
SHARE_STEPS = 30


class Alignment(NamedTuple):
    """Each component's share in each cluster, and the ARI with the reference that this gives.

    `exact` says that no other merging has a larger ARI. A soft alignment has a `log_score`: the
    mean log probability that it gives to a row's label in the reference.
    """

    shares: Floats
    ari: float
    exact: bool
    log_score: float = 0.0


def best_assignment(costs: Floats) -> Integers:
    """The column for each row of a square matrix that gives the least total cost."""
    from scipy.optimize import linear_sum_assignment

    return linear_sum_assignment(costs)[1]


def merge_and_match(
    memberships: Floats,
    reference: Floats,
    weights: Floats,
    means: tuple[Floats, Floats, Floats] | None = None,
) -> Alignment:
    """Merge G components by ARI into the reference's H, and match the groups to its clusters.

    Groups are matched by the membership that they share with a cluster, or by distance if `means`
    gives the components' proportions and means and the clusters' means. Rows count by their
    `weights`, unless either model leaves most of a row outside its clusters.
    """
    G, H = memberships.shape[1], reference.shape[1]
    labels = memberships.argmax(axis=1), reference.argmax(axis=1)
    counts = weights * (memberships @ np.ones(G) > 0.5) * (reference @ np.ones(H) > 0.5)
    table = contingency(*labels, shape=(G, H), weights=counts)
    groups, ari, exact = merge_by_ari(table, H)
    # ARI is blind to a component that is no row's first choice, so overlap places it.
    overlap = (memberships.T * counts) @ reference
    for component in np.flatnonzero(table.sum(axis=1) == 0):
        if np.count_nonzero(groups == groups[component]) > 1:
            partners = best_assignment(-np.eye(H)[groups].T @ overlap)
            groups[component] = overlap[component, partners].argmax()
    costs = -np.eye(H)[groups].T @ overlap
    if means is not None:
        proportions, own, targets = means
        pooled = weighted_moments(own, proportions[:, None] * np.eye(H)[groups]).means
        costs = np.linalg.norm(pooled[:, None] - targets, axis=2)
    return Alignment(np.eye(H)[best_assignment(costs)[groups]], ari, exact)


def soft_shares(memberships: Floats, labels: Integers, n_clusters: int) -> Floats:
    """The share (G, H) of each component's membership mass that lies in each cluster."""
    masses = memberships.T @ np.eye(n_clusters)[labels] + TINY
    return masses / masses.sum(axis=1, keepdims=True)


def align_softly(memberships: Floats, labels: Integers, n_clusters: int) -> Alignment:
    """Share each component among the clusters so that the rows' labels are likeliest.

    `soft_shares` is the first step of this EM. Stopping there would count the overlap between two
    clusters twice, in the memberships and in the shares, and pull every row toward the middle.
    A row counts by its membership of the components, which is less than one if there is noise.
    """
    memberships, shares = memberships + TINY**0.1, soft_shares(memberships, labels, n_clusters)
    masses, cells = memberships.sum(axis=1), np.arange(len(labels)) * n_clusters + labels
    ratios = np.zeros((len(labels), n_clusters))
    for _ in range(SHARE_STEPS - 1):
        ratios.put(cells, masses / (memberships @ shares).take(cells))
        shares = shares * (memberships.T @ ratios) + TINY**0.5
        shares /= shares.sum(axis=1, keepdims=True)
    log_score = masses @ np.log((memberships @ shares).take(cells) / masses) / masses.sum()
    own = shares.argmax(axis=1)[memberships.argmax(axis=1)]
    return Alignment(shares, adjusted_rand_index(own, labels), True, float(log_score))
