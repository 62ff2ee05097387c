"""The bridge at each level of effort: independent searches for modes, and Gibbs chains in them."""

import math
from typing import NamedTuple

import numpy as np

from bmaclust.model.parameters import Points, join_points, point_bytes
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import Floats, Integers
from bmaclust.weighting.bridge.density import Density
from bmaclust.weighting.bridge.meng_wong import MOST_ERROR
from bmaclust.weighting.bridge.modes import MOVE_SWEEPS, POOL_SIZE, Mode, score_reach, search_modes
from bmaclust.weighting.bridge.sampling import LEAST_DRAWS, BridgePlan, bridge_attempt
from bmaclust.weighting.estimates import ERRORS_TO_BOUND, Attempt, Estimate
from bmaclust.weighting.jobs import EvidenceData, Job, start_chains

BRIDGE_STREAM = 1


class Level(NamedTuple):
    """Searches, with the fresh starts of each and its moves for each parameter; then the chains.

    `unexplored` is the error that minor modes may cause, which so few chains can all miss. `unseen`
    scales the allowance for heavier modes, where only one search found the heaviest.
    """

    searches: int
    fresh: int
    moves: float
    chains: int = 0
    draws: int = 0
    thin: int = 1
    plan: BridgePlan = BridgePlan()
    unexplored: float = 0.0
    unseen: float = 0.0


# The first level only bounds the evidence, and the second is the quick estimate from its starts.
LEVELS = (
    Level(4, 1, 0.0),
    Level(4, 0, 0.0, 4, 180, 2, unexplored=0.2, unseen=0.5),
    Level(2, 2, 0.06, 8, 600, 2, BridgePlan(1, 24, 60), unexplored=0.1, unseen=0.25),
    Level(2, 2, 0.2, 8, 2400, 3, BridgePlan(5, 48, 150), unseen=0.15),
    Level(2, 2, 0.6, 10, 8000, 6, BridgePlan(10, 96, 300), unseen=0.1),
)

# A score rests on a short chain, so it is too low where a mode is slow to explore. On 70 models of
# 14 real tables in which no better mode was missed, that was by at most this for each parameter.
SCORE_SHORTFALL = 0.3

ONLY_BOUNDED = "It was only bounded, by a few short chains."
LONE_MODE = "Its heaviest mode was found by only one search, so a heavier one may have been missed."

# A model with more parameters gets no more moves, each of which already costs more.
MOST_SEARCHED = 400

# Draws that a level keeps in memory; past this it keeps fewer.
MOST_DRAW_BYTES = 150e6

# From this many components on, minor modes are presumed even if a short run shows none. On crabs
# with eight they hold a tenth of the mass, and missing them left an error of six times the mcse.
MULTIMODAL_COMPONENTS, MOST_UNEXPLORED_ERRORS = 4, 6.0


def _draw_bytes(model: ModelSpec) -> int:
    return point_bytes(model) + 8 * model.n_parameters


def _chain_length(model: ModelSpec, level: Level) -> int:
    room = MOST_DRAW_BYTES / (max(level.chains, 1) * _draw_bytes(model))
    return int(np.clip(room, LEAST_DRAWS, level.draws))


def _moves(model: ModelSpec, level: Level) -> int:
    return math.ceil(level.moves * min(model.n_parameters, MOST_SEARCHED))


def bridge_bytes(model: ModelSpec, level: int) -> int:
    """The memory of one bridge: its draws, their coordinates, and the copies that folding makes."""
    return 4 * LEVELS[level].chains * _chain_length(model, LEVELS[level]) * _draw_bytes(model)


def bridge_sweeps(model: ModelSpec, number: int) -> float:
    """The work of one attempt, in Gibbs sweeps. A likelihood or a gradient counts as one."""
    level = LEVELS[number]
    searches = level.searches * (level.fresh + 1 + _moves(model, level)) * MOVE_SWEEPS
    annealing = 2 * level.plan.particles * level.plan.steps
    return searches + level.chains * _chain_length(model, level) * (level.thin + 1) + annealing


def bridge_level(shared: EvidenceData, job: Job) -> Attempt:
    """Search for modes, run chains in those that may hold mass, and bridge on the chains."""
    target, rng = job.begin(shared, BRIDGE_STREAM)
    level, density, model = LEVELS[job.level], Density(target, target.floor), job.model
    with np.errstate(all="ignore"):
        pools = [
            search_modes(density, own, _moves(model, level), rng)
            for own in _starts(density, job, rng)
        ]
    bests = [pool[0] for pool in pools]
    if not level.chains:
        return Attempt(_bound(bests, model), join_points([mode.point for mode in bests]))
    starts, searches = _place_chains(pools, level.chains, model)
    length = _chain_length(model, level)
    points, totals = target.gibbs(starts, rng, draws=length, thin=level.thin)
    by_chain = totals.reshape(-1, length)
    attempt, visited, shares = bridge_attempt(density, points, by_chain, level.plan, rng)
    found = np.array([visited[searches == k].any(axis=0) for k in range(level.searches)])
    alone = found * (found.sum(axis=0) == 1) @ shares
    estimate = _allow_for_unseen_modes(attempt.estimate, alone, _spread(bests), level, model)
    if estimate.lower_bound == -np.inf and not estimate.final:  # No proposal was above the floor.
        bound = min(estimate.upper_bound, _bound(bests, model).upper_bound)
        estimate = estimate._replace(value=np.nan, mcse=np.nan, upper_bound=bound)
    ends = points.take(slice(length - 1, None, length))
    kept = [
        join_points([*(mode.point for mode in pool), ends.take(searches == k)])
        for k, pool in enumerate(pools)
    ]
    longest = max(own.size for own in kept)
    resume = join_points([own.take(np.arange(longest) % own.size) for own in kept])
    return attempt._replace(estimate=estimate, resume=resume)


def _starts(density: Density, job: Job, rng: np.random.Generator) -> list[Points]:
    """Each search goes on from its own part of the level before, and takes fresh optima by turns.

    A search that makes moves also starts from the best of EM's optima, which is no one's find.
    """
    level, target = LEVELS[job.level], density.target
    starts: list[list[Points]] = [[] for _ in range(level.searches)]
    if (resume := job.resume) is not None:
        parts = np.array_split(np.arange(resume.size), level.searches)
        starts = [[resume.take(part)] for part in parts]
    tried = sum(own.searches * own.fresh for own in LEVELS[: job.level])
    for k, own in enumerate(starts if level.fresh else []):
        optima = [*job.optima[: bool(level.moves)], *job.optima[tried + k :: level.searches]]
        own.append(start_chains(target, optima, level.fresh + bool(level.moves), rng))
    return list(map(join_points, starts))


def _spread(bests: list[Mode]) -> float:
    """The lead of the best search over a typical one, which shows how rugged the posterior is."""
    best, *others = sorted((mode.score for mode in bests), reverse=True)
    return float(np.nan_to_num(best - np.median(others), nan=np.inf, posinf=np.inf))


def _bound(bests: list[Mode], model: ModelSpec) -> Estimate:
    """An upper bound with no estimate, from the scores of some modes or from their likelihood.

    The log evidence is the posterior mean of log L, less the divergence of the posterior from the
    prior, which is never negative.
    """
    best, rho = max(mode.score for mode in bests), model.n_parameters
    by_score = best + 2 + SCORE_SHORTFALL * rho + min(_spread(bests), 2 * rho)
    bounds = by_score, float(np.max([mode.log_likelihood for mode in bests]))
    bound = min(filter(np.isfinite, bounds), default=np.inf)
    return Estimate(np.nan, np.nan, bound, doubt=ONLY_BOUNDED)


def _allow_for_unseen_modes(
    estimate: Estimate, alone: Floats, spread: float, level: Level, model: ModelSpec
) -> Estimate:
    """Add the error of the searches, given the share of the mass that each found `alone`.

    Mass that only one search found hints at more that none did, as in counts of unseen species. A
    missed mode can only raise the evidence, so the interval grows upward.
    """
    if estimate.diagnostics is None:
        return estimate
    multimodal = model.n_components >= MULTIMODAL_COMPONENTS or estimate.diagnostics.n_modes > 1
    unexplored = min(level.unexplored, MOST_UNEXPLORED_ERRORS * estimate.mcse) * multimodal
    estimate, once, rho = estimate.shifted(0.0, unexplored), float(alone.sum()), model.n_parameters
    most = 1 + level.unseen * (min(spread, rho) + 0.1 * rho)
    allowance = min(1.5 * once / max(1 - once, 1e-9), most)
    if multimodal and not level.moves:  # Starts that end far apart hint at modes that none reached.
        allowance = max(allowance, level.unseen / 2 * min(spread - score_reach(model), rho))
    error = float(np.hypot(estimate.mcse, allowance / ERRORS_TO_BOUND))
    above = float(np.hypot(estimate.upper_bound - estimate.value, allowance))
    doubt = estimate.doubt or LONE_MODE * (allowance > ERRORS_TO_BOUND * MOST_ERROR)
    return estimate._replace(
        mcse=error, upper_bound=estimate.value + above, doubt=doubt, multimodal=multimodal
    )


def _place_chains(pools: list[list[Mode]], count: int, model: ModelSpec) -> tuple[Points, Integers]:
    """Starts in each mode that may hold a share of the mass, and the search that found each.

    The searches take turns, from their best modes down.
    """
    least = max(pool[0].score for pool in pools) - score_reach(model)
    modes = [
        (pool[rank].point, search)
        for rank in range(POOL_SIZE)
        for search, pool in enumerate(pools)
        if rank < len(pool) and pool[rank].score >= least
    ]
    points, searches = zip(*(modes[k % len(modes)] for k in range(count)), strict=True)
    return join_points(points), np.array(searches)
