"""The clustering under each draw from a model-averaged posterior, in bounded memory."""

import numpy as np

from bmaclust.averaging.alignment import Clustering, pool
from bmaclust.mixture.density import evaluate
from bmaclust.mixture.ensemble import Ensemble
from bmaclust.mixture.parameters import Parameters
from bmaclust.report.groups import ClusterDraws
from bmaclust.support.alerts import warn
from bmaclust.support.arrays import Floats, Integers

# The most that the draws of the memberships may take.
MOST_MEMBERSHIP_BYTES = 400e6


def clustering_of(working: Floats, mixture: Parameters) -> Clustering:
    """The clustering of rows by one mixture."""
    return Clustering(evaluate(working, mixture)[0], mixture.weights, mixture.means)


def cluster_draws(
    ensemble: Ensemble, models: Integers, working: Floats, plug_in: Floats
) -> tuple[ClusterDraws, Clustering]:
    """The clustering under each drawn mixture, and their mean.

    Past a size, draws of the memberships are kept only for the rows that are most uncertain in
    `plug_in`. The mean always covers every row.
    """
    (n, H), N = plug_in.shape, len(models)
    room = max(int(MOST_MEMBERSHIP_BYTES / (8 * N * H)), 1)
    rows = None if n <= room else np.sort(np.argsort(plug_in.max(axis=1), kind="stable")[:room])
    if rows is not None:
        warn(
            f"{N:,} draws of all {n:,} rows' memberships would not fit in "
            f"{MOST_MEMBERSHIP_BYTES / 1e6:.0f} MB, so posterior.membership holds the {room:,} "
            "most uncertain rows, along tracked_obs. clustering.membership covers every row."
        )
    kept = Clustering(
        np.empty((N, min(n, room), H)), np.empty((N, H)), np.empty((N, H, working.shape[1]))
    )
    total = np.zeros((n, H))
    for t, (parameters, clusters) in enumerate(ensemble.members()):
        pooled = pool(clustering_of(working, parameters), clusters, H)
        total += pooled.memberships
        kept.memberships[t] = pooled.memberships if rows is None else pooled.memberships[rows]
        kept.proportions[t], kept.means[t] = pooled[1:]
    mean = Clustering(total / N, kept.proportions.mean(axis=0), kept.means.mean(axis=0))
    return ClusterDraws(kept, models, rows), mean
