"""Folded bridge sampling.

Draws are mapped into one copy of the posterior, which is cut into cells. Each cell is bridged to
a proposal of its own, with density zero for proposals that fall outside it. The evidence is the
sum of the cells times the number of copies, exactly, however much the components overlap. Proposals
below the floor of rounded data have density zero too.
"""

from typing import NamedTuple

import numpy as np

from bmaclust.model.chart import Chart
from bmaclust.model.family import family_of
from bmaclust.model.points import Points, join_points, point_bytes
from bmaclust.model.spec import ModelSpec
from bmaclust.posterior.sampling import systematic_choices
from bmaclust.posterior.separation import prior_separations, separations
from bmaclust.support.arrays import Booleans, Floats, Integers
from bmaclust.weighting.bridge.density import Density
from bmaclust.weighting.bridge.folding import Cell, fold_into_cells
from bmaclust.weighting.bridge.meng_wong import add_cells, bridge_cell
from bmaclust.weighting.bridge.proposal import Proposal, fit_proposal
from bmaclust.weighting.estimates import Attempt, Estimate, Separations, no_estimate
from bmaclust.weighting.jobs import EvidenceData, Job, check_floor, start_chains

BRIDGE_STREAM = 1


class Effort(NamedTuple):
    """Chains that go on from the level before, new chains, their length, and the fewest cells.

    `cost` is relative. `unexplored` is the error that modes which so few chains miss may cause.
    """

    resumed: int
    fresh: int
    draws: int
    thin: int
    cells: int
    cost: float
    unexplored: float = 0.0


# Level 0 is the screen.
EFFORTS = (
    Effort(resumed=0, fresh=4, draws=240, thin=2, cells=1, cost=1, unexplored=0.2),
    Effort(resumed=6, fresh=4, draws=800, thin=2, cells=1, cost=7, unexplored=0.1),
    Effort(resumed=8, fresh=2, draws=2400, thin=3, cells=5, cost=28),
    Effort(resumed=10, fresh=0, draws=8000, thin=6, cells=10, cost=150),
)

# Draws that a level keeps in memory; past this it keeps fewer.
MOST_DRAW_BYTES = 150e6
LEAST_DRAWS = 64

LEAST_PROPOSALS = 200
PROPOSAL_CHUNK_BYTES = 8e6

# Draws handed on, from each mode by its mass. The bytes bound a grid's store at about 250 MB.
SAMPLE_SIZE, MOST_SAMPLE_BYTES = 1000, 2e6

# The next level's chains are spread over the cells in proportion to this power of their mass, so
# that a minor mode is still measured.
RESUME_POWER = 0.5

# Cells with this share of the mass count as modes.
MODE_SHARE = 0.01

# From this many components on, minor modes are presumed even if a short run shows none. On crabs
# with eight they hold a tenth of the mass, and missing them left an error of six times the mcse.
MULTIMODAL_COMPONENTS, MOST_UNEXPLORED_ERRORS = 4, 6.0

# A chain with less than this share of its draws above the floor is left out.
LEAST_SHARE_ABOVE = 0.1

BELOW_THE_FLOOR = no_estimate(
    "The draws collapse onto tied values, below the floor that the rounding of the data sets on "
    "covariances, and too few are left above it for a bridge. Only the Gibbs sampler keeps to "
    'that floor: use sampler="gibbs".'
)


def _draw_bytes(model: ModelSpec) -> int:
    return point_bytes(model) + 8 * model.n_parameters


def _chain_length(model: ModelSpec, n_chains: int, effort: Effort) -> int:
    room = MOST_DRAW_BYTES / (n_chains * _draw_bytes(model))
    return int(np.clip(room, LEAST_DRAWS, effort.draws))


def bridge_bytes(model: ModelSpec, level: int) -> int:
    """The memory of one bridge: its draws, their coordinates, and the copies that folding makes."""
    n_chains = EFFORTS[level].resumed + EFFORTS[level].fresh
    draws = n_chains * _chain_length(model, n_chains, EFFORTS[level])
    return 4 * draws * _draw_bytes(model)


def bridge_level(shared: EvidenceData, job: Job) -> Attempt:
    """Run Gibbs chains at the job's level of effort, and bridge on them."""
    target, rng = job.begin(shared, BRIDGE_STREAM)
    effort = EFFORTS[job.level]
    tried = sum(earlier.fresh for earlier in EFFORTS[: job.level])
    n_chains = effort.fresh + (0 if job.resume is None else job.resume.size)
    draws = _chain_length(job.model, n_chains, effort)
    starts = [] if job.resume is None else [job.resume]
    if effort.fresh:
        fresh = start_chains(target, job.optima[tried:], effort.fresh, rng)
        starts.append(target.gibbs(fresh, rng, draws=1, burn=draws * effort.thin // 4)[0])
    points, log_likelihoods = target.gibbs(join_points(starts), rng, draws=draws, thin=effort.thin)
    resumed = EFFORTS[min(job.level + 1, len(EFFORTS) - 1)].resumed
    by_chain = log_likelihoods.reshape(n_chains, draws)
    attempt = bridge_attempt(
        Density(target, target.floor), points, by_chain, effort.cells, resumed, rng
    )
    unexplored = min(effort.unexplored, MOST_UNEXPLORED_ERRORS * attempt.estimate.mcse)
    mcse = float(np.hypot(attempt.estimate.mcse, unexplored * attempt.estimate.multimodal))
    return attempt._replace(estimate=attempt.estimate._replace(mcse=mcse))


def bridge_attempt(
    density: Density,
    points: Points,
    log_likelihoods: Floats,
    cells: int,
    n_resumed: int,
    rng: np.random.Generator,
    n_kept: int = SAMPLE_SIZE,
) -> Attempt:
    """Bridge on the draws that are above the floor, whether or not their sampler kept to it."""
    target, floor, _ = density
    above = target.exceeds(points, floor).reshape(log_likelihoods.shape)
    if not above.all():
        if not (rows := _equal_chains(above)).size:
            return Attempt(BELOW_THE_FLOOR)
        points, log_likelihoods = points.take(rows.ravel()), log_likelihoods.ravel()[rows]
    estimate, tested, (weights, shares) = bridge(density, points, log_likelihoods, cells, rng)
    estimate = estimate._replace(
        multimodal=target.model.n_components >= MULTIMODAL_COMPONENTS
        or len(np.unique(shares[shares > MODE_SHARE])) > cells,
    )
    resume = systematic_choices(weights / shares ** (1 - RESUME_POWER), n_resumed, rng)
    room = max(int(MOST_SAMPLE_BYTES / point_bytes(target.model)), n_resumed)
    sample = systematic_choices(weights, min(n_kept, tested.size, room), rng)
    drawn = None
    if target.prior.separation:
        shape = len(log_likelihoods), -1
        from_prior = prior_separations(target.model, target.prior, 2 * tested.size, rng)
        drawn = Separations(separations(tested).reshape(shape), weights.reshape(shape), from_prior)
    estimate = check_floor(estimate, target, kept := tested.take(sample), floor)
    return Attempt(estimate, tested.take(resume), kept, drawn)


def _equal_chains(above: Booleans) -> Integers:
    """Positions (chain, draw) of as many draws above the floor from each chain that has enough."""
    counts, length = above.sum(axis=1), above.shape[1]
    chains = np.flatnonzero(counts >= max(LEAST_SHARE_ABOVE * length, LEAST_DRAWS // 2))
    count = counts[chains].min(initial=length)
    evenly = [np.flatnonzero(above[c])[np.arange(count) * counts[c] // count] for c in chains]
    return np.array(evenly, dtype=int).reshape(-1, count) + length * chains[:, None]


def bridge(
    density: Density, points: Points, log_factors: Floats, cells: int, rng: np.random.Generator
) -> tuple[Estimate, Points, Floats]:
    """The evidence from draws whose `log_factors` have shape (chain, draw).

    The second half of the chains is also returned, with each draw's weight and its cell's share of
    the mass (2, N).
    """
    # The first half of each chain fits the cells and the proposals, and the second is bridged.
    n_chains, n_draws = log_factors.shape
    is_training = np.tile(np.arange(n_draws) < n_draws // 2, n_chains)
    points, homes, domains = fold_into_cells(density.target.model, points, n_chains, cells)
    bridges = []
    with np.errstate(all="ignore"):
        for cell in domains:
            here = homes == cell.number
            training = points.take(
                here & is_training if (here & is_training).sum() > 3 else is_training
            )
            chart = family_of(density.target.model).chart(density.target, training)
            proposal = fit_proposal(chart.encode(chart.fold(training)))
            tested = here & ~is_training
            ratios = _LogRatios(density, chart, cell, proposal)
            at_posterior = ratios.at_draws(points.take(tested), log_factors.ravel()[tested])
            at_proposal = ratios.at_proposals(max(len(at_posterior), LEAST_PROPOSALS), rng)
            bridges.append(bridge_cell(at_posterior, at_proposal))
        homes = homes[~is_training]
        estimate, shares = add_cells(bridges, homes.reshape(n_chains, -1))
    shares = np.nan_to_num(shares) + np.finfo(float).tiny ** 0.5
    weights = np.array([shares[homes] / np.bincount(homes)[homes], shares[homes]])
    return estimate, points.take(~is_training), weights


class _LogRatios(NamedTuple):
    """Log(p/q) in one cell, for the posterior p and the proposal q."""

    density: Density
    chart: Chart
    cell: Cell
    proposal: Proposal

    def _at(self, vectors: Floats, points: Points, log_factors: Floats) -> Floats:
        log_density = self.density.log_density(self.chart, vectors, points, log_factors)
        return log_density - self.proposal.log_density(vectors)

    def at_draws(self, points: Points, log_factors: Floats) -> Floats:
        if not points.size:
            return log_factors
        return self._at(self.chart.encode(self.chart.fold(points)), points, log_factors)

    def at_proposals(self, count: int, rng: np.random.Generator) -> Floats:
        """It is −∞ for those that fall outside the cell or below the floor."""
        (density, chart, cell, proposal), ratios = self, np.full(count, -np.inf)
        chunk = max(int(PROPOSAL_CHUNK_BYTES / point_bytes(density.target.model)), 1)
        for start in range(0, count, chunk):
            points = chart.decode(vectors := proposal.draw(min(chunk, count - start), rng))
            in_cell = cell.holds(points) & chart.covers(points)
            inside = np.flatnonzero(in_cell & density.target.exceeds(points, density.floor))
            points = points.take(inside)
            found = self._at(vectors[inside], points, density.log_factor(points))
            ratios[start + inside] = np.where(np.isnan(found), -np.inf, found)
        return ratios
