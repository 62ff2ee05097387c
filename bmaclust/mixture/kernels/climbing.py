"""Accelerated EM, and a race between starts."""

import math
from typing import NamedTuple

from bmaclust.mixture.kernels.algebra import copy_vector
from bmaclust.mixture.kernels.conditionals import KernelPrior, log_prior_kernel
from bmaclust.mixture.kernels.degeneracy import (
    ABANDONED,
    COLLAPSED,
    CONVERGED,
    FRESH,
    RUNNING,
    STARVED,
    Floors,
    has_rows,
    has_variance,
    judge,
)
from bmaclust.mixture.kernels.expectation import expect, prepare_components
from bmaclust.mixture.kernels.maximization import maximize
from bmaclust.mixture.kernels.records import (
    IDENTITY,
    ITERATIONS,
    LOG_LIKELIHOOD,
    OBJECTIVE,
    STATUS,
    Blocks,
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
    """One model on one set of rows. `blur` (p,) is rounding variance, which only MAP uses."""

    rows: Rows
    letters: Letters
    floors: Floors
    blur: Floats


class Scratch(NamedTuple):
    """Working memory. `history` holds three flat states."""

    blocks: Blocks
    matrices: Matrices
    history: Floats


class Plan(NamedTuple):
    """How long a race runs.

    Attributes
    ----------
    trial_iterations : int
        Every start first gets this many.
    finalists : int
        The best this many that are not rejected then run on, each to at most `most_iterations`.
    tolerance : float
        A run has converged when an iteration gains less than tolerance · (1 + |objective|).
    target : float
        A run is abandoned when it is not on course for this objective, but only once an
        iteration gains less than `abandon_below` · (1 + |objective|).
    """

    trial_iterations: int
    finalists: int
    most_iterations: int
    tolerance: float
    target: float
    abandon_below: float


@step
def charge_blur(state: State, blur: Floats, blocks: Blocks) -> None:
    """Lower each log density by its expected loss to rounding error, ½ tr(Σ_g⁻¹ diag(blur))."""
    G, p = state.means.shape
    for g in range(G):
        for j in range(p):
            for k in range(p):
                slope = blocks.slopes[g, j] * state.axes[g, j, k]
                blocks.constants[g] -= slope * slope * blur[k]


@step
def iterate(problem: Problem, prior: KernelPrior | None, state: State, scratch: Scratch) -> None:
    """One M-step and one E-step, which leave the objective or a rejection in the score."""
    letters, blocks, score = problem.letters, scratch.blocks, state.score
    fresh = score[STATUS] == FRESH
    score[ITERATIONS] += 1
    score[STATUS] = COLLAPSED
    if not maximize(state, letters, prior, problem.blur, scratch.matrices, blocks.stop, fresh):
        return
    if not has_variance(state, problem.floors):
        return
    prepare_components(state, letters, blocks)
    score[OBJECTIVE] = 0.0
    if prior is not None:
        charge_blur(state, problem.blur, blocks)
        score[OBJECTIVE] = log_prior_kernel(state, letters, prior)
    expect(problem.rows, letters, state, blocks, letters.orientation != IDENTITY)
    score[OBJECTIVE] += score[LOG_LIKELIHOOD]
    if abs(score[OBJECTIVE]) < math.inf:
        # A component may pass below its floor on the way, and recover.
        score[STATUS] = RUNNING if has_rows(state, 0.5 * problem.floors.rows) else STARVED


@step
def extrapolate(older: Floats, old: Floats, moments: Floats, longest: float) -> float:
    """Replace the newest of three successive moments by a SQUAREM step. Returns its length.

    This is scheme S3 of Varadhan and Roland (2008). Applied to the moments, it needs no
    knowledge of the structure: the next M-step restores the constraints.
    """
    G, size, _ = moments.shape
    speed = bend = 0.0
    for g in range(G):
        for j in range(size):
            for k in range(used_entries(moments, j)):
                change = old[g, j, k] - older[g, j, k]
                curve = moments[g, j, k] - old[g, j, k] - change
                speed += change * change
                bend += curve * curve
    stride = min(math.sqrt(speed / bend), longest) if speed > bend else 1.0
    for g in range(G):
        for j in range(size):
            for k in range(used_entries(moments, j)):
                change = old[g, j, k] - older[g, j, k]
                curve = moments[g, j, k] - old[g, j, k] - change
                moments[g, j, k] = older[g, j, k] + stride * (2.0 * change + stride * curve)
    return stride


@step
def climb(
    problem: Problem, prior: KernelPrior | None, flat: Floats, scratch: Scratch, plan: Plan
) -> None:
    """Run EM in cycles of two plain iterations and an extrapolated one that is undone if worse."""
    G, p = scratch.blocks.slopes.shape
    state, history = view_state(flat, G, p), scratch.history
    older, old = view_state(history[0], G, p).moments, view_state(history[1], G, p).moments
    longest, stride, cycle_start = STRIDE_GROWTH, 1.0, -math.inf
    known = flat[STATUS] != FRESH
    for iteration in range(0 if known else -1, plan.most_iterations - (0 if known else 1)):
        phase = max(iteration, 0) % 3
        before = flat[OBJECTIVE] if iteration >= 0 else -math.inf
        copy_vector(flat, history[phase])
        if phase == 0:
            cycle_start = before
        elif phase == 2:
            stride = extrapolate(older, old, state.moments, longest)
        iterate(problem, prior, state, scratch)
        gain, size = flat[OBJECTIVE] - before, 1.0 + abs(flat[OBJECTIVE])
        if phase == 2:
            if flat[STATUS] != RUNNING or gain < 0.0:
                copy_vector(history[2], flat)
                longest = max(stride / STRIDE_GROWTH, 2.0)
            elif stride == longest:
                longest *= STRIDE_GROWTH
            pace = flat[OBJECTIVE] - cycle_start
            if flat[OBJECTIVE] + PATIENCE * pace < plan.target and pace < plan.abandon_below * size:
                flat[STATUS] = ABANDONED
        elif flat[STATUS] == RUNNING and gain < plan.tolerance * size:
            flat[STATUS] = CONVERGED
        if flat[STATUS] != RUNNING:
            return


@step
def next_finalist(states: Floats, waiting: Floats) -> int:
    """The best run that is waiting and has not been rejected, or −1."""
    best = -1
    for s in range(len(states)):
        eligible = waiting[s] and states[s, STATUS] < COLLAPSED
        if eligible and (best < 0 or states[s, OBJECTIVE] > states[best, OBJECTIVE]):
            best = s
    return best


@kernel("EM")
def race(
    problem: Problem,
    prior: KernelPrior | None,
    states: Floats,
    waiting: Floats,
    scratch: Scratch,
    plan: Plan,
) -> int:
    """Try the flat `states` in place, run the best on, and return the winner's position or −1.

    `waiting` starts as ones, and ends as zero for the finalists. The winner has passed the
    floors and, unless it is compact, has full moments, so that any structure can start from it.
    It may still be below the plan's target.
    """
    G, p = scratch.blocks.slopes.shape
    diagonal = problem.letters.orientation == IDENTITY
    trial = Plan(0, 0, plan.trial_iterations, plan.tolerance, -math.inf, 0.0)
    for s in range(len(states) if plan.trial_iterations else 0):
        climb(problem, prior, states[s], scratch, trial)
    winner, target, finished = -1, plan.target, 0
    while finished < plan.finalists and not scratch.blocks.stop[0]:
        s = next_finalist(states, waiting)
        if s < 0:
            break
        waiting[s] = 0.0
        if states[s, STATUS] != CONVERGED:
            final = Plan(0, 0, plan.most_iterations, plan.tolerance, target, plan.abandon_below)
            climb(problem, prior, states[s], scratch, final)
        if states[s, STATUS] < COLLAPSED:
            state = view_state(states[s], G, p)
            states[s, STATUS] = judge(state, problem.floors, diagonal, scratch.matrices)
        if states[s, STATUS] < COLLAPSED:
            finished += 1
            if winner < 0 or states[s, OBJECTIVE] > states[winner, OBJECTIVE]:
                winner = s
            target = max(target, states[s, OBJECTIVE] + DISTINCT_OBJECTIVE)
    compact = not len(scratch.matrices.square)
    if winner >= 0 and (diagonal or prior is not None) and not compact:
        state = view_state(states[winner], G, p)
        prepare_components(state, problem.letters, scratch.blocks)
        # In full. A literal True would have numba compile `expect` a second time.
        expect(problem.rows, problem.letters, state, scratch.blocks, G > 0)
    return winner
