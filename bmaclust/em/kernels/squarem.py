"""EM accelerated by SQUAREM, and short runs that choose among its starts."""

import math
from typing import NamedTuple

from bmaclust.em.kernels.algebra import copy_vector
from bmaclust.em.kernels.conditionals import KernelPrior, log_prior_kernel
from bmaclust.em.kernels.e_step import expect, prepare_components
from bmaclust.em.kernels.m_step import maximize
from bmaclust.em.kernels.rejection import (
    ABANDONED,
    COLLAPSED,
    CONVERGED,
    FRESH,
    RUNNING,
    TOO_FEW_ROWS,
    Floors,
    check_floors,
    has_rows,
    has_variance,
)
from bmaclust.em.kernels.state import (
    IDENTITY,
    LOG_LIKELIHOOD,
    OBJECTIVE,
    STATUS,
    Blocks,
    Layout,
    Letters,
    Matrices,
    Rows,
    State,
    used_entries,
    view_state,
)
from bmaclust.support.arrays import Floats
from bmaclust.support.jit import kernel, step

# A run is abandoned if this many more cycles at its present pace would not reach the target.
PATIENCE = 10.0

# A later start must beat an earlier one by this much, or it is the same optimum again.
DISTINCT_OBJECTIVE = 0.01

# The longest extrapolation allowed grows by this factor on success, and shrinks on failure.
STRIDE_GROWTH = 4.0


class Problem(NamedTuple):
    """One model on one set of rows. `rounding` (p,) is rounding variance, which only MAP uses."""

    rows: Rows
    layout: Layout
    letters: Letters
    floors: Floors
    rounding: Floats


class Scratch(NamedTuple):
    """Working memory. `history` holds three flat states."""

    blocks: Blocks
    matrices: Matrices
    history: Floats


class Stopping(NamedTuple):
    """How long each run goes on.

    Attributes
    ----------
    short_iterations : int
        Every start first gets this many.
    long_runs : int
        The best this many that are not rejected then run on, each to at most `most_iterations`.
    tolerance : float
        A run has converged when an iteration gains less than tolerance · (1 + |objective|).
    target : float
        A run is abandoned when it is not on course for this objective, but only once an
        iteration gains less than `abandon_below` · (1 + |objective|).
    """

    short_iterations: int
    long_runs: int
    most_iterations: int
    tolerance: float
    target: float
    abandon_below: float


@step
def subtract_rounding(state: State, rounding: Floats, blocks: Blocks) -> None:
    """Lower each log density by its expected loss to rounding error, ½ tr(Σ_g⁻¹ diag(rounding))."""
    G, p = state.means.shape
    for g in range(G):
        for j in range(p):
            for k in range(p):
                slope = blocks.slopes[g, j] * state.axes[g, j, k]
                blocks.constants[g] -= slope * slope * rounding[k]


@step
def iterate(problem: Problem, prior: KernelPrior | None, state: State, scratch: Scratch) -> None:
    """One M-step and one E-step, which leave the objective or a rejection in the score."""
    letters, blocks, score = problem.letters, scratch.blocks, state.score
    fresh = score[STATUS] == FRESH
    score[STATUS] = COLLAPSED
    if not maximize(state, letters, prior, problem.rounding, scratch.matrices, blocks.stop, fresh):
        return
    if not has_variance(state, problem.floors):
        return
    prepare_components(state, letters, blocks)
    score[OBJECTIVE] = 0.0
    if prior is not None:
        subtract_rounding(state, problem.rounding, blocks)
        score[OBJECTIVE] = log_prior_kernel(state, letters, prior)
    expect(problem.rows, letters, state, blocks, letters.orientation != IDENTITY)
    score[OBJECTIVE] += score[LOG_LIKELIHOOD]
    if abs(score[OBJECTIVE]) < math.inf:
        # A component may pass below its floor on the way, and recover.
        score[STATUS] = RUNNING if has_rows(state, 0.5 * problem.floors.rows) else TOO_FEW_ROWS


@step
def extrapolate(older: Floats, old: Floats, state: State, longest: float) -> float:
    """Replace the newest of three successive moments by a SQUAREM step. Returns its length.

    This is scheme S3 of Varadhan and Roland (2008). Applied to the moments, it needs no
    knowledge of the structure: the next M-step restores the constraints.
    """
    moments = state.moments
    G, size, _ = moments.shape
    speed = bend = 0.0
    for g in range(G):
        for j in range(size):
            for k in range(used_entries(state, j)):
                change = old[g, j, k] - older[g, j, k]
                curve = moments[g, j, k] - old[g, j, k] - change
                speed += change * change
                bend += curve * curve
    stride = min(math.sqrt(speed / bend), longest) if speed > bend else 1.0
    for g in range(G):
        for j in range(size):
            for k in range(used_entries(state, j)):
                change = old[g, j, k] - older[g, j, k]
                curve = moments[g, j, k] - old[g, j, k] - change
                moments[g, j, k] = older[g, j, k] + stride * (2.0 * change + stride * curve)
    return stride


@step
def squarem(
    problem: Problem,
    prior: KernelPrior | None,
    flat: Floats,
    scratch: Scratch,
    stopping: Stopping,
    iterations: int,
    target: float,
) -> None:
    """Run EM in cycles of two plain iterations and an extrapolated one that is undone if worse."""
    layout = problem.layout
    state, history = view_state(flat, layout), scratch.history
    older, old = view_state(history[0], layout).moments, view_state(history[1], layout).moments
    longest, stride, cycle_start = STRIDE_GROWTH, 1.0, -math.inf
    known = flat[STATUS] != FRESH
    for iteration in range(0 if known else -1, iterations - (0 if known else 1)):
        phase = max(iteration, 0) % 3
        before = flat[OBJECTIVE] if iteration >= 0 else -math.inf
        copy_vector(flat, history[phase])
        if phase == 0:
            cycle_start = before
        elif phase == 2:
            stride = extrapolate(older, old, state, longest)
        iterate(problem, prior, state, scratch)
        gain, size = flat[OBJECTIVE] - before, 1.0 + abs(flat[OBJECTIVE])
        if phase == 2:
            if flat[STATUS] != RUNNING or gain < 0.0:
                copy_vector(history[2], flat)
                longest = max(stride / STRIDE_GROWTH, 2.0)
            elif stride == longest:
                longest *= STRIDE_GROWTH
            pace = flat[OBJECTIVE] - cycle_start
            if flat[OBJECTIVE] + PATIENCE * pace < target and pace < stopping.abandon_below * size:
                flat[STATUS] = ABANDONED
        elif flat[STATUS] == RUNNING and gain < stopping.tolerance * size:
            flat[STATUS] = CONVERGED
        if flat[STATUS] != RUNNING:
            return


@step
def best_waiting(states: Floats, waiting: Floats) -> int:
    """The best run that is waiting and has not been rejected, or −1."""
    best = -1
    for s in range(len(states)):
        eligible = waiting[s] and states[s, STATUS] < COLLAPSED
        if eligible and (best < 0 or states[s, OBJECTIVE] > states[best, OBJECTIVE]):
            best = s
    return best


@kernel("EM")
def short_runs(
    problem: Problem,
    prior: KernelPrior | None,
    states: Floats,
    waiting: Floats,
    scratch: Scratch,
    stopping: Stopping,
) -> int:
    """Try the flat `states` in place, run the best on, and return the winner's position or −1.

    `waiting` starts as ones, and ends as zero for the long runs. The winner has passed the
    floors and, unless it is compact, has full moments, so that any structure can start from it.
    It may still be below the stopping's target.
    """
    diagonal = problem.letters.orientation == IDENTITY
    for s in range(len(states) if stopping.short_iterations else 0):
        squarem(problem, prior, states[s], scratch, stopping, stopping.short_iterations, -math.inf)
    winner, target, finished = -1, stopping.target, 0
    while finished < stopping.long_runs and not scratch.blocks.stop[0]:
        s = best_waiting(states, waiting)
        if s < 0:
            break
        waiting[s] = 0.0
        if states[s, STATUS] != CONVERGED:
            squarem(problem, prior, states[s], scratch, stopping, stopping.most_iterations, target)
        if states[s, STATUS] < COLLAPSED:
            state = view_state(states[s], problem.layout)
            states[s, STATUS] = check_floors(state, problem.floors, diagonal, scratch.matrices)
        if states[s, STATUS] < COLLAPSED:
            finished += 1
            if winner < 0 or states[s, OBJECTIVE] > states[winner, OBJECTIVE]:
                winner = s
            target = max(target, states[s, OBJECTIVE] + DISTINCT_OBJECTIVE)
    if winner >= 0 and (diagonal or prior is not None) and not problem.layout.compact:
        state = view_state(states[winner], problem.layout)
        prepare_components(state, problem.letters, scratch.blocks)
        # In full. A literal True would have numba compile `expect` a second time.
        expect(problem.rows, problem.letters, state, scratch.blocks, winner >= 0)
    return winner
