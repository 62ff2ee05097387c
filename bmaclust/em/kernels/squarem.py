"""EM accelerated by SQUAREM, and short runs that choose among its starts, for every family."""

import math
from typing import Any, NamedTuple

from bmaclust.em.kernels import steps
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
from bmaclust.support.arrays import Floats, Integers
from bmaclust.support.jit import step

# A run is abandoned if this many more cycles at its present pace would not reach the target.
PATIENCE = 10.0

# The longest extrapolation allowed grows by this factor on success, and shrinks on failure.
STRIDE_GROWTH = 4.0

# An extrapolation leaves a count at least this share of itself, since EM never leaves zero.
LEAST_KEPT = 1e-2


class Batch(NamedTuple):
    """The starts of M models whose states have one size, and room for their runs.

    Attributes
    ----------
    starts : (S, ·)
        Each is the part of a flat state that begins at `offset`. The rest of it is zero.
    owners : (S,)
        The position of the model that each start is for, or −1 if it is for all of them.
    least_rows, targets : (M,)
        The distinct rows that each component needs, and the objective that a run must be on
        course for.
    winners : (M, size)
        Zeros, which receive the best run of each model that has one.
    rejections : (M, number of statuses)
        Zeros, which count each model's runs by status, from `COLLAPSED` up.
    states, taken : (·, size) and (·,)
        Room for the runs of one model, and for marking those that were run to the end.
    """

    starts: Floats
    offset: int
    owners: Integers
    least_rows: Floats
    targets: Floats
    winners: Floats
    rejections: Floats
    states: Floats
    taken: Floats


class Extrapolation(NamedTuple):
    """Room for three successive states, and the entries of them that SQUAREM moves.

    Those are the first `n_counts`, and the ones from `first` up to `end`. `stop` is the interrupt
    flag.
    """

    history: Floats
    n_counts: int
    first: int
    end: int
    stop: Integers


@step
def iterate(problem: Any, flat: Floats, least_rows: float) -> None:
    """Take one M-step and one E-step, which leave the objective or a rejection in the scores."""
    status = COLLAPSED
    if steps.maximize(problem, flat):
        steps.expect(problem, flat, False)
        flat[OBJECTIVE] = flat[LOG_LIKELIHOOD] + steps.conclude(problem, flat)
        if abs(flat[OBJECTIVE]) < math.inf:
            # A component may pass below its floor on the way, and recover.
            status = RUNNING if steps.has_rows(problem, flat, 0.5 * least_rows) else TOO_FEW_ROWS
    flat[STATUS] = status


@step
def extrapolate(room: Extrapolation, flat: Floats, longest: float) -> float:
    """Replace the newest of three successive states by a SQUAREM step. Returns its length.

    This is scheme S3 of Varadhan and Roland (2008). It needs no knowledge of the model, since the
    next M-step restores the constraints.
    """
    history, spans = room.history, ((0, room.n_counts), (room.first, room.end))
    speed = bend = 0.0
    for first, end in spans:
        for k in range(first, end):
            change = history[1, k] - history[0, k]
            curve = flat[k] - history[1, k] - change
            speed += change * change
            bend += curve * curve
    stride = min(math.sqrt(speed / bend), longest) if speed > bend else 1.0
    for first, end in spans:
        for k in range(first, end):
            change = history[1, k] - history[0, k]
            curve = flat[k] - history[1, k] - change
            moved = history[0, k] + stride * (2.0 * change + stride * curve)
            flat[k] = max(moved, LEAST_KEPT * flat[k]) if k < room.n_counts else moved
    return stride


@step
def squarem(
    problem: Any, flat: Floats, room: Extrapolation, least_rows: float, stopping: Stopping
) -> None:
    """Run EM in cycles of two plain iterations and an extrapolated one that is undone if worse.

    A fresh state first takes one iteration outside the cycles, to get parameters.
    """
    longest, stride, cycle_start = STRIDE_GROWTH, 1.0, -math.inf
    first = -1 if flat[STATUS] == FRESH else 0
    for iteration in range(first, first + stopping.most_iterations):
        phase = max(iteration, 0) % 3
        before = flat[OBJECTIVE] if iteration >= 0 else -math.inf
        copy_vector(flat, room.history[phase])
        if phase == 0:
            cycle_start = before
        elif phase == 2:
            stride = extrapolate(room, flat, longest)
        iterate(problem, flat, least_rows)
        gain, size = flat[OBJECTIVE] - before, 1.0 + abs(flat[OBJECTIVE])
        if phase == 2:
            if flat[STATUS] != RUNNING or gain < 0.0:
                copy_vector(room.history[2], flat)
                longest = max(stride / STRIDE_GROWTH, 2.0)
            elif stride == longest:
                longest *= STRIDE_GROWTH
            pace = flat[OBJECTIVE] - cycle_start
            is_behind = flat[OBJECTIVE] + PATIENCE * pace < stopping.target
            if is_behind and pace < stopping.abandon_below * size:
                flat[STATUS] = ABANDONED
        elif flat[STATUS] == RUNNING and gain < stopping.tolerance * size:
            flat[STATUS] = CONVERGED
        if flat[STATUS] != RUNNING or room.stop[0]:
            return


@step
def limited(stopping: Stopping, iterations: int, target: float) -> Stopping:
    """The same rules, with another limit on iterations and another target."""
    tolerance, slow = stopping.tolerance, stopping.abandon_below
    return Stopping(
        stopping.short_iterations, stopping.long_runs, iterations, tolerance, target, slow
    )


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
def load_starts(batch: Batch, m: int) -> int:
    """Put the starts of model m in the first of the batch's states, and return their number."""
    count = 0
    for s in range(len(batch.starts)):
        if batch.owners[s] < 0 or batch.owners[s] == m:
            copy_vector(batch.winners[m], batch.states[count])
            for k in range(batch.starts.shape[1]):
                batch.states[count, batch.offset + k] = batch.starts[s, k]
            batch.taken[count] = 0.0
            count += 1
    return count


@step
def run_batch(problems: Any, batch: Batch, room: Extrapolation, stopping: Stopping) -> None:
    """For each model, give every start a short run, run the best ones on, and keep the winner.

    The winner has passed the floors, but may still be below the target. One call takes many
    models, since on small data a call from Python costs more than a run.
    """
    for m in range(len(batch.targets)):
        problem = steps.select(problems, m)
        states = batch.states[: load_starts(batch, m)]
        least_rows, target = batch.least_rows[m], batch.targets[m]
        short = limited(stopping, stopping.short_iterations, -math.inf)
        for s in range(len(states)):
            squarem(problem, states[s], room, least_rows, short)
        winner, finished = batch.winners[m], 0
        while finished < stopping.long_runs and not room.stop[0]:
            s = best_waiting(states, batch.taken)
            if s < 0:
                break
            flat, batch.taken[s] = states[s], 1.0
            if flat[STATUS] != CONVERGED:
                long = limited(stopping, stopping.most_iterations, target)
                squarem(problem, flat, room, least_rows, long)
            if flat[STATUS] < COLLAPSED:
                enough = steps.has_rows(problem, flat, least_rows - MASS_LEAK)
                flat[STATUS] = steps.check_floors(problem, flat) if enough else TOO_FEW_ROWS
            if flat[STATUS] < COLLAPSED:
                if not finished or flat[OBJECTIVE] > winner[OBJECTIVE]:
                    copy_vector(flat, winner)
                finished += 1
                target = max(target, flat[OBJECTIVE] + DISTINCT_OBJECTIVE)
        if finished:
            steps.prepare(problem, winner)
            steps.expect(problem, winner, True)
        for s in range(len(states)):
            batch.rejections[m, max(int(states[s, STATUS]), COLLAPSED)] += 1.0
