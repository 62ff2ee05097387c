"""Folded bridge sampling.

Draws are mapped into one copy of the posterior, which is cut into cells. Each cell is bridged to
a proposal of its own, with density zero for proposals that fall outside it. The evidence is the
sum of the cells times the number of copies, exactly, however much the components overlap. Proposals
below the floor of rounded data have density zero too.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from bmaclust.model.parameters import Points, point_bytes
from bmaclust.posterior.sampling import systematic_choices
from bmaclust.posterior.separation import prior_separations, separations
from bmaclust.support.arrays import Booleans, Floats, Integers
from bmaclust.weighting.bridge.cell import CellSampler
from bmaclust.weighting.bridge.density import Density
from bmaclust.weighting.bridge.folding import fold_into_cells
from bmaclust.weighting.bridge.meng_wong import LEAST_OVERLAP, add_cells, sum_variance
from bmaclust.weighting.estimates import Attempt, Diagnostics, Estimate, Separations, no_estimate
from bmaclust.weighting.jobs import check_floor

LEAST_DRAWS = 64

# Draws handed on, from each mode by its mass. The bytes bound a grid's store at about 250 MB.
SAMPLE_SIZE, MOST_SAMPLE_BYTES = 1000, 2e6

# A mode is cut into further cells only while each keeps this many draws for each parameter.
DRAWS_PER_PARAMETER = 30

# So many of the heaviest cells share the particles, if their proposals overlap them too little.
MOST_ANNEALED = 3

# A chain with less than this share of its draws above the floor is left out.
LEAST_SHARE_ABOVE = 0.1

# A chain visits a cell if it spends this share of its time there, and a cell or a mode counts from
# this share of the mass.
LEAST_SHARE = 0.01

BELOW_THE_FLOOR = no_estimate(
    "The draws collapse onto tied values, below the floor that the rounding of the data sets on "
    "covariances, and too few are left above it for a bridge. Only the Gibbs sampler keeps to "
    'that floor: use sampler="gibbs".'
)


class BridgePlan(NamedTuple):
    """The cells to aim for, any annealing's particles and steps, and the draws to hand on."""

    cells: int = 1
    particles: int = 0
    steps: int = 0
    kept: int = SAMPLE_SIZE


def bridge(
    density: Density,
    points: Points,
    log_factors: Floats,
    plan: BridgePlan,
    rng: np.random.Generator,
) -> tuple[Estimate, Points, Integers, Floats]:
    """The evidence from draws whose `log_factors` have shape (chain, draw).

    Also returned are the second halves of the chains, the cell of each of those draws (chain,
    draw), and each cell's share of the mass.
    """
    # Chains: the first half of each sets the cells and the proposals, and the second is bridged.
    (n_chains, n_draws), model = log_factors.shape, density.target.model
    is_tested = np.tile(np.arange(n_draws) >= n_draws // 2, n_chains)

    # Cells: fold the draws into one copy of the posterior, and cut that up.
    count = min(plan.cells, points.size // (DRAWS_PER_PARAMETER * max(model.n_parameters, 1)))
    points, homes, cells = fold_into_cells(model, points, n_chains, count)

    # A proposal for each cell, its log ratios, and Meng and Wong's bridge on them.
    samplers = [
        CellSampler(density, cell, points, log_factors.ravel(), homes == cell.number, is_tested)
        for cell in cells
    ]
    bridges = [sampler.bridge(rng) for sampler in samplers]
    if all(own.importance == -np.inf for own in bridges):
        bridges = [sampler.bracket(rng) for sampler in samplers]
    homes = homes[is_tested].reshape(n_chains, -1)
    estimate, shares = add_cells(bridges, homes)

    # Where they overlap too little, the works of annealing take the place of the log ratios.
    if estimate.doubt and plan.particles:
        heaviest = np.argsort([-own.value for own in bridges])
        heaviest = heaviest[shares[heaviest] > LEAST_SHARE]
        weak = [k for k in heaviest if bridges[k].overlap < 2 * LEAST_OVERLAP]
        for k in weak[:MOST_ANNEALED]:
            bridges[k] = samplers[k].anneal(bridges[k], plan.particles, plan.steps, rng)
        estimate, shares = add_cells(bridges, homes)

    shares = np.nan_to_num(shares) + np.finfo(float).tiny ** 0.5
    overlaps = np.array([own.overlap for own in bridges])
    diagnostics = diagnose(log_factors[:, n_draws // 2 :], homes, shares, overlaps, points.size)
    return estimate._replace(diagnostics=diagnostics), points.take(is_tested), homes, shares


def bridge_attempt(
    density: Density,
    points: Points,
    log_factors: Floats,
    plan: BridgePlan,
    rng: np.random.Generator,
) -> tuple[Attempt, Booleans, Floats]:
    """Bridge on the draws that are above the floor, whether or not their sampler kept to it.

    Also returned are the cells that each chain visits (chain, cell), and their shares of the mass.
    """
    target, floor, _ = density
    above = target.exceeds(points, floor).reshape(log_factors.shape)
    chains, rows = _equal_chains(above)
    if not rows.size:
        return Attempt(BELOW_THE_FLOOR), np.zeros((len(above), 0), dtype=bool), np.zeros(0)
    if not above.all():
        points, log_factors = points.take(rows.ravel()), log_factors.ravel()[rows]
    with np.errstate(all="ignore"):
        estimate, tested, homes, shares = bridge(density, points, log_factors, plan, rng)
    weights = shares[homes] / np.bincount(homes.ravel())[homes]
    room = max(int(MOST_SAMPLE_BYTES / point_bytes(target.model)), LEAST_DRAWS)
    kept = tested.take(systematic_choices(weights.ravel(), min(plan.kept, tested.size, room), rng))
    drawn = None
    if target.prior.separation:
        from_prior = prior_separations(target.model, target.prior, 2 * tested.size, rng)
        drawn = Separations(separations(tested).reshape(homes.shape), weights, from_prior)
    visited = np.zeros((len(above), len(shares)), dtype=bool)
    visited[chains] = visited_cells(homes, len(shares))
    return Attempt(check_floor(estimate, target, kept, floor), None, kept, drawn), visited, shares


def _equal_chains(above: Booleans) -> tuple[Integers, Integers]:
    """The chains with enough draws above the floor, and the positions of as many from each."""
    counts, length = above.sum(axis=1), above.shape[1]
    chains = np.flatnonzero(counts >= max(LEAST_SHARE_ABOVE * length, LEAST_DRAWS // 2))
    count = counts[chains].min(initial=length)
    evenly = [np.flatnonzero(above[c])[np.arange(count) * counts[c] // count] for c in chains]
    return chains, np.array(evenly, dtype=int).reshape(-1, count) + length * chains[:, None]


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
