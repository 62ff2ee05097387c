"""EM accelerated by SQUAREM, and short runs that choose among its starts."""

import math
from typing import Any, NamedTuple

import numpy as np

from bmaclust.families.gaussian.kernels.conditionals import KernelPrior, log_prior_kernel
from bmaclust.families.gaussian.kernels.e_step import expect, prepare_components
from bmaclust.families.gaussian.kernels.m_step import maximize
from bmaclust.families.gaussian.kernels.rejection import (
    Floors,
    check_floors,
    has_rows,
    has_variance,
)
from bmaclust.families.gaussian.kernels.state import (
    IDENTITY,
    Blocks,
    Layout,
    Letters,
    Matrices,
    State,
    used_entries,
    view_state,
)
from bmaclust.model.rows import Rows
from bmaclust.model.runs import (
    ABANDONED,
    COLLAPSED,
    CONVERGED,
    DISTINCT_OBJECTIVE,
    FRESH,
    LOG_LIKELIHOOD,
    OBJECTIVE,
    RUNNING,
    STATUS,
    TOO_FEW_ROWS,
    Stopping,
)
from bmaclust.support.algebra import copy_vector
from bmaclust.support.arrays import Floats, Integers
from bmaclust.support.jit import kernel, step

# A run is abandoned if this many more cycles at its present pace would not reach the target.
PATIENCE = 10.0


# The longest extrapolation allowed grows by this factor on success, and shrinks on failure.
STRIDE_GROWTH = 4.0

# What sets apart the models that one call runs: the `Letters`, the `Floors` on rows, the prior's
# precision of a shape, and the objective that a start must be on course for.
MODEL = np.dtype(
    [(name, np.int64) for name in Letters._fields]
    + [(name, float) for name in ("rows", "few_rows", "thinness", "shape_precision", "target")]
)


class Problem(NamedTuple):
    """One model on one set of rows. `rounding` (p,) is rounding variance, which only MAP uses."""

    rows: Rows
    layout: Layout
    letters: Letters
    floors: Floors
    rounding: Floats


class Batch(NamedTuple):
    """Models of one size, and their starts.

    Attributes
    ----------
    models : (M,), of the type `MODEL`
    starts : (S, ·)
        Each is the part of a flat state that begins at `offset`. The rest of it is zero.
    owners : (S,)
        The position of the model that each start is for, or −1 if it is for all of them.
    winners : (M, size)
        Zeros, which receive the best run of each model that has one.
    rejections : (M, number of statuses)
        Zeros, which count each model's runs by status, from `COLLAPSED` up.
    """

    models: Any
    starts: Floats
    offset: int
    owners: Integers
    winners: Floats
    rejections: Floats


class Scratch(NamedTuple):
    """Working memory. `history` holds three flat states."""

    blocks: Blocks
    matrices: Matrices
    history: Floats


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
def best_waiting(states: Floats, taken: Floats) -> int:
    """The best run that has been neither taken nor rejected, or −1."""
    best = -1
    for s in range(len(states)):
        eligible = not taken[s] and states[s, STATUS] < COLLAPSED
        if eligible and (best < 0 or states[s, OBJECTIVE] > states[best, OBJECTIVE]):
            best = s
    return best


@step
def short_runs(
    problem: Problem,
    prior: KernelPrior | None,
    states: Floats,
    taken: Floats,
    scratch: Scratch,
    stopping: Stopping,
    target: float,
) -> int:
    """Try the flat `states` in place, run the best on, and return the winner's position or −1.

    `taken` starts as zeros, and ends as one for the long runs. The winner has passed the
    floors and, unless it is compact, has full moments, so that any structure can start from it.
    It may still be below the target.
    """
    diagonal = problem.letters.orientation == IDENTITY
    for s in range(len(states) if stopping.short_iterations else 0):
        squarem(problem, prior, states[s], scratch, stopping, stopping.short_iterations, -math.inf)
    winner, finished = -1, 0
    while finished < stopping.long_runs and not scratch.blocks.stop[0]:
        s = best_waiting(states, taken)
        if s < 0:
            break
        taken[s] = 1.0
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


@step
def load_starts(batch: Batch, m: int, states: Floats, taken: Floats) -> int:
    """Put the starts of model m in the first of `states`, and return how many there are."""
    count = 0
    for s in range(len(batch.starts)):
        if batch.owners[s] < 0 or batch.owners[s] == m:
            copy_vector(batch.winners[m], states[count])
            for k in range(batch.starts.shape[1]):
                states[count, batch.offset + k] = batch.starts[s, k]
            taken[count] = 0.0
            count += 1
    return count


@kernel("EM")
def run_batch(
    batch: Batch,
    shared: Problem,
    prior: KernelPrior | None,
    states: Floats,
    taken: Floats,
    scratch: Scratch,
    stopping: Stopping,
) -> None:
    """Make `short_runs` for each model in turn, since on small data a call costs more than a run.

    Each model's own fields replace those of `shared` and `prior`. `states` and `taken` are scratch.
    """
    for m in range(len(batch.models)):
        own, base = batch.models[m], shared.floors
        letters = Letters(own.volume, own.shape, own.orientation, own.triangular, own.noise)
        floors = Floors(
            base.covariance, base.columns, base.variance, own.rows, own.few_rows, own.thinness
        )
        problem = Problem(shared.rows, shared.layout, letters, floors, shared.rounding)
        runs = states[: load_starts(batch, m, states, taken)]
        if prior is None:
            winner = short_runs(problem, prior, runs, taken, scratch, stopping, own.target)
        else:
            own_prior = KernelPrior(*prior[:-1], own.shape_precision)
            winner = short_runs(problem, own_prior, runs, taken, scratch, stopping, own.target)
        if winner >= 0:
            copy_vector(runs[winner], batch.winners[m])
        for s in range(len(runs)):
            batch.rejections[m, max(int(runs[s, STATUS]), COLLAPSED)] += 1.0
