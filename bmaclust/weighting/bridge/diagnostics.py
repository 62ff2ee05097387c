"""What a reader needs to audit a bridge: how its chains mixed, and how many modes they found."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from bmaclust.support.arrays import Booleans, Floats, Integers
from bmaclust.weighting.bridge.meng_wong import sum_variance
from bmaclust.weighting.estimates import Diagnostics

# A chain visits a cell if it spends this share of its time there, and a mode counts from this
# share of the mass.
LEAST_SHARE = 0.01


def visited_cells(cells: Integers, count: int) -> Booleans:
    """Whether each chain visits each of `count` cells, given its draws' cells (chain, draw)."""
    return np.asarray((cells[..., None] == np.arange(count)).mean(axis=1) > LEAST_SHARE)


def diagnose(
    log_factors: Floats, cells: Integers, shares: Floats, overlaps: Floats, n_draws: int
) -> Diagnostics:
    """From the bridged draws (chain, draw), and the cells' shares of the mass and overlaps.

    Cells between which some chain moves are one mode. R-hat and the effective sample size are of
    the log-likelihood, which no relabelling changes, over the chains in the heaviest mode.
    """
    visited = visited_cells(cells, len(shares))
    modes = connected_components(visited.T @ visited, directed=False)[1]
    masses = np.bincount(modes, shares * visited.any(axis=0))
    own = log_factors[visited[:, modes == masses.argmax()].any(axis=1)]
    halves = np.vstack(np.split(own[:, : own.shape[1] // 2 * 2], 2, axis=1))
    within, length = halves.var(axis=1, ddof=1).mean(), halves.shape[1]
    r_hat = np.sqrt(1 - 1 / length + halves.mean(axis=1).var(ddof=1) / within)
    ess = min(own.var() / sum_variance((own - own.mean()) / own.size), own.size)
    n_modes = max(int((masses > LEAST_SHARE).sum()), 1)
    return Diagnostics(float(r_hat), float(ess), float(shares @ overlaps), n_modes, n_draws)
