"""The kernels that Python calls: they run EM or Gibbs, or score points.

A flat state of EM is a table, and then the numeric family's own state, which ends in the scores.
"""

import math
from typing import Any, NamedTuple

from bmaclust.em.kernels.squarem import PATIENCE, STRIDE_GROWTH, best_waiting
from bmaclust.families.categorical.kernels.conditionals import (
    draw_levels,
    log_prior_kernel,
    maximize_levels,
    set_proportions,
)
from bmaclust.families.categorical.kernels.state import CLASSES, COUNTS, LOGS
from bmaclust.families.mixed.kernels import numeric
from bmaclust.families.mixed.kernels.e_step import expect
from bmaclust.families.mixed.kernels.state import Chains, Work
from bmaclust.families.shared.kernels.memberships import DRAWING, SCORING
from bmaclust.model.runs import (
    ABANDONED,
    COLLAPSED,
    CONVERGED,
    DISTINCT_OBJECTIVE,
    FRESH,
    LOG_LIKELIHOOD,
    MASS_LEAK,
    OBJECTIVE,
    RUNNING,
    STATUS,
    TOO_FEW_ROWS,
    Stopping,
)
from bmaclust.support.algebra import copy_vector
from bmaclust.support.arrays import TINY, Floats, Integers
from bmaclust.support.jit import kernel, step

# An extrapolation leaves a count at least this share of itself, since EM never leaves zero.
LEAST_KEPT = 1e-2

# What `short_runs` notes of each start.
LONG_RUN, WINNER = 1.0, 2.0


class Contest(NamedTuple):
    """The starts of one model, and what EM needs to choose among them.

    Attributes
    ----------
    states : (S, size)
    taken : (S,)
        Zeros, which become `LONG_RUN` or `WINNER`.
    history : (3, size)
    moving : (·,)
        The entries of the numeric state that SQUAREM extrapolates beside the counts.
    least_rows : float
        What each component must hold: distinct rows or, with no numeric block, its mass.
    """

    states: Floats
    taken: Floats
    history: Floats
    moving: Integers
    least_rows: float


@step
def split_state(work: Work, flat: Floats) -> tuple[Floats, Floats]:
    """The table, and the numeric family's own state."""
    depth, width = work.levels.edges[-1] + 2, work.levels.row.shape[1]
    return flat[: 2 * depth * width].reshape((2, depth, width)), flat[2 * depth * width :]


@step
def has_rows(work: Work, flat: Floats, least: float) -> bool:
    """Whether every component holds so many rows."""
    table, own = split_state(work, flat)
    enough = numeric.has_rows(work.gaussian, work.factor, own, least)
    for g in range(len(work.shares) if work.levels.alone else 0):
        enough &= table[COUNTS, CLASSES, g] >= least
    return enough


@step
def iterate(rng: Any, work: Work, flat: Floats, least_rows: float) -> None:
    """One M-step and one E-step, which leave the objective or a rejection in the score."""
    (table, own), G = split_state(work, flat), len(work.shares)
    if not numeric.maximize(work.gaussian, work.factor, own, flat[STATUS] == FRESH):
        flat[STATUS] = COLLAPSED
        return
    maximize_levels(work.levels, table, G)
    expect(rng, work, table, own[numeric.in_use(work.factor, own) :], flat[:0])
    flat[OBJECTIVE] = flat[LOG_LIKELIHOOD] + log_prior_kernel(work.levels, table, G)
    flat[OBJECTIVE] += numeric.conclude(rng, work.gaussian, work.factor, own)
    flat[STATUS] = COLLAPSED
    if abs(flat[OBJECTIVE]) < math.inf:
        # A component may pass below its floor on the way, and recover.
        flat[STATUS] = RUNNING if has_rows(work, flat, 0.5 * least_rows) else TOO_FEW_ROWS


@step
def extrapolate(work: Work, contest: Contest, flat: Floats, longest: float) -> float:
    """Replace the newest of three successive states by a SQUAREM step. Returns its length."""
    history, n_counts = contest.history, split_state(work, flat)[0][COUNTS].size
    speed = bend = stride = 0.0
    for is_step in range(2):
        for at in range(n_counts + len(contest.moving)):
            k = at if at < n_counts else 2 * n_counts + contest.moving[at - n_counts]
            change = history[1, k] - history[0, k]
            curve = flat[k] - history[1, k] - change
            speed, bend = speed + change * change, bend + curve * curve
            if is_step:
                moved = history[0, k] + stride * (2.0 * change + stride * curve)
                flat[k] = max(moved, LEAST_KEPT * flat[k]) if at < n_counts else moved
        if not is_step:
            stride = min(math.sqrt(speed / bend), longest) if speed > bend else 1.0
    return stride


@step
def squarem(
    rng: Any, work: Work, contest: Contest, s: int, stopping: Stopping, count: int, target: float
) -> None:
    """Run EM in cycles of two plain iterations and an extrapolated one that is undone if worse.

    Latent classes have long, flat ridges, so it is a whole cycle's gain that must be small.
    """
    flat, history = contest.states[s], contest.history
    longest, stride, cycle_start, first = STRIDE_GROWTH, 1.0, -math.inf, -(flat[STATUS] == FRESH)
    for iteration in range(first, first + count):
        phase, before = max(iteration, 0) % 3, flat[OBJECTIVE]
        copy_vector(flat, history[phase])
        if phase == 0:
            cycle_start = before
        elif phase == 2:
            stride = extrapolate(work, contest, flat, longest)
        iterate(rng, work, flat, contest.least_rows)
        if phase == 2:
            if flat[STATUS] != RUNNING or flat[OBJECTIVE] < before:
                copy_vector(history[2], flat)
                longest = max(stride / STRIDE_GROWTH, 2.0)
            elif stride == longest:
                longest *= STRIDE_GROWTH
            pace, size = flat[OBJECTIVE] - cycle_start, 1.0 + abs(flat[OBJECTIVE])
            if pace < stopping.tolerance * size:
                flat[STATUS] = CONVERGED
            elif (
                flat[OBJECTIVE] + PATIENCE * pace < target and pace < stopping.abandon_below * size
            ):
                flat[STATUS] = ABANDONED
        if flat[STATUS] != RUNNING:
            return


@step
def short_runs(rng: Any, work: Work, contest: Contest, stopping: Stopping) -> None:
    """Try the states in place, run the best on, and mark the winner if there is one."""
    states, taken, target = contest.states, contest.taken, stopping.target
    for s in range(len(states) if stopping.short_iterations else 0):
        squarem(rng, work, contest, s, stopping, stopping.short_iterations, -math.inf)
    winner, finished = -1, 0
    while finished < stopping.long_runs and not work.stop[0]:
        s = best_waiting(states, taken)
        if s < 0:
            break
        flat, taken[s] = states[s], LONG_RUN
        if flat[STATUS] != CONVERGED:
            squarem(rng, work, contest, s, stopping, stopping.most_iterations, target)
        if flat[STATUS] < COLLAPSED and not has_rows(work, flat, contest.least_rows - MASS_LEAK):
            flat[STATUS] = TOO_FEW_ROWS
        if flat[STATUS] < COLLAPSED:
            own = split_state(work, flat)[1]
            flat[STATUS] = numeric.check_floors(work.gaussian, work.factor, own)
        if flat[STATUS] < COLLAPSED:
            finished += 1
            if winner < 0 or flat[OBJECTIVE] > states[winner, OBJECTIVE]:
                winner = s
            target = max(target, flat[OBJECTIVE] + DISTINCT_OBJECTIVE)
    if winner >= 0:
        table, both = split_state(work, states[winner])
        own, taken[winner], work.whole[0] = both[numeric.in_use(work.factor, both) :], WINNER, 1
        numeric.prepare(work.gaussian, work.factor, own)
        expect(rng, work, table, own, own[:0])


@kernel("EM for categorical columns", takes_generator=True)
def run_em(rng: Any, work: Work, contest: Contest, stopping: Stopping) -> None:
    """`short_runs`, for Python to call."""
    short_runs(rng, work, contest, stopping)


@step
def load_levels(work: Work, chains: Chains, s: int, table: Floats) -> None:
    """Table ← start s."""
    set_proportions(work.levels, table, chains.weights[s])
    for g in range(len(work.shares)):
        for k in range(work.levels.edges[-1]):
            table[LOGS, k, g] = math.log(max(chains.probabilities[s, g, k], TINY))


@step
def keep_levels(work: Work, chains: Chains, t: int, table: Floats) -> None:
    """Store a draw, or the masses and counts of an E-step."""
    drawn = work.mode == DRAWING
    for g in range(len(work.shares)):
        weight = math.exp(table[LOGS, CLASSES, g]) if drawn else table[COUNTS, CLASSES, g]
        chains.kept_weights[t, g] = weight
        for k in range(work.levels.edges[-1]):
            value = math.exp(table[LOGS, k, g]) if drawn else table[COUNTS, k, g]
            chains.kept_probabilities[t, g, k] = value


@step
def each_pass(
    rng: Any,
    work: Work,
    table: Floats,
    own: Floats,
    chains: Chains,
    more: Any,
    burn: int,
    thin: int,
) -> None:
    """The body of `run_passes`."""
    gaussian, factor, drawing = work.gaussian, work.factor, work.mode == DRAWING
    for s in range(len(chains.weights)):
        draws = len(chains.totals) // len(chains.weights)
        load_levels(work, chains, s, table)
        numeric.load(gaussian, factor, more, s, own)
        for sweep in range(-burn, draws * thin + 1 if drawing else 1):
            if work.stop[0]:
                return
            if sweep > -burn:
                draw_levels(rng, work.levels, table, len(work.shares))
                numeric.draw(rng, gaussian, factor, more, own)
            numeric.prepare(gaussian, factor, own)
            expect(rng, work, table, own, chains.terms[s])
            if not drawing or (sweep > 0 and sweep % thin == 0):
                t = s * draws + max(sweep // thin - 1, 0)
                chains.totals[t] = own[LOG_LIKELIHOOD]
                if work.mode != SCORING:
                    keep_levels(work, chains, t, table)
                    numeric.keep(gaussian, factor, more, t, own, work.mode)


@kernel("the posterior of categorical columns", takes_generator=True)
def run_passes(rng: Any, *arguments: Any) -> None:
    """From each start, one pass; or if drawing, every `thin`-th state of a Gibbs chain.

    `more` holds the numeric family's part of the chains.
    """
    each_pass(rng, *arguments)
