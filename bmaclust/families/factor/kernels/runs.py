"""The kernels that Python calls: they run EM or Gibbs on flat states, or score them."""

import math
from typing import Any

from bmaclust.em.kernels.squarem import PATIENCE, STRIDE_GROWTH
from bmaclust.families.factor.kernels.conditionals import (
    log_prior_kernel,
    normalize,
    sum_residuals,
    update,
)
from bmaclust.families.factor.kernels.e_step import MASS, SUPPORT, expect
from bmaclust.families.factor.kernels.state import Work, view_state
from bmaclust.families.shared.kernels.memberships import DRAWING, EXPECTING, SCORING
from bmaclust.model.runs import (
    ABANDONED,
    COLLAPSED,
    CONVERGED,
    LOG_LIKELIHOOD,
    N_SCORES,
    OBJECTIVE,
    RUNNING,
    STATUS,
    TOO_FEW_ROWS,
    Stopping,
)
from bmaclust.support.algebra import copy_vector
from bmaclust.support.arrays import Floats
from bmaclust.support.jit import kernel, step


@step
def fewest_rows(work: Work) -> float:
    """The distinct rows of the smallest component, at the last E-step."""
    fewest = math.inf
    for g in range(work.shape.G):
        fewest = min(fewest, work.sums.masses[SUPPORT, g])
    return fewest


@step
def constrain(work: Work, flat: Floats) -> None:
    """Give an extrapolated state proportions that sum to one, and uniquenesses above the floor."""
    table, log_weights = view_state(flat, work.shape)
    normalize(log_weights)
    for g in range(work.shape.G):
        for j in range(work.shape.p):
            table[g, -1, j] = max(table[g, -1, j], work.law.log_floor[j])


@step
def extrapolate(work: Work, history: Floats, flat: Floats, longest: float) -> float:
    """Replace the newest of three successive states by a SQUAREM step. Returns its length."""
    speed = bend = 0.0
    for k in range(len(flat) - N_SCORES):
        change = history[1, k] - history[0, k]
        speed += change * change
        bend += (flat[k] - history[1, k] - change) ** 2
    stride = min(math.sqrt(speed / bend), longest) if speed > bend else 1.0
    for k in range(len(flat) - N_SCORES):
        change = history[1, k] - history[0, k]
        curve = flat[k] - history[1, k] - change
        flat[k] = history[0, k] + stride * (2.0 * change + stride * curve)
    constrain(work, flat)
    return stride


@step
def squarem(
    rng: Any, work: Work, flat: Floats, stopping: Stopping, least_rows: float, history: Floats
) -> None:
    """Run EM in cycles of two plain steps and an extrapolated one that is undone if worse.

    The run ends on an E-step, so that its scores are those of its parameters.
    """
    state, phase, collapsed = view_state(flat, work.shape), 0, False
    longest, stride, before, cycle_start = STRIDE_GROWTH, 1.0, -math.inf, -math.inf
    flat[STATUS], iteration = RUNNING, 0
    while not work.stop[0]:
        expect(rng, work, flat, EXPECTING, flat[:0])
        flat[OBJECTIVE] = value = flat[LOG_LIKELIHOOD] + log_prior_kernel(work, state)
        size, iteration = 1.0 + abs(value), iteration + 1
        # A component may pass below its floor on the way, and recover.
        usable = size < math.inf and fewest_rows(work) >= 0.5 * least_rows
        if phase == 2 and not (usable and value >= before):
            copy_vector(history[2], flat)
            longest, phase = max(stride / STRIDE_GROWTH, 2.0), 0
            continue
        if not usable:
            flat[STATUS] = TOO_FEW_ROWS if size < math.inf else COLLAPSED
            return
        if phase == 0:
            pace, cycle_start = value - cycle_start, value
            if value + PATIENCE * pace < stopping.target and pace < stopping.abandon_below * size:
                flat[STATUS] = ABANDONED
        elif phase == 1 and value - before < stopping.tolerance * size:
            flat[STATUS] = CONVERGED
        elif phase == 2 and stride == longest:
            longest *= STRIDE_GROWTH
        if flat[STATUS] != RUNNING or iteration >= stopping.most_iterations:
            break
        copy_vector(flat, history[phase])
        collapsed, before = update(rng, work, state, phase < 0), value
        if phase == 1:
            copy_vector(flat, history[2])
            stride = extrapolate(work, history, flat, longest)
        phase = (phase + 1) % 3
    if collapsed:
        flat[STATUS] = COLLAPSED


@step
def differentiate(work: Work, flat: Floats, gradient: Floats) -> None:
    """The log-likelihood's slopes, laid out as a state, by Fisher's identity from the last sums."""
    q, (table, log_weights) = work.shape.q, view_state(gradient, work.shape)
    sum_residuals(work, view_state(flat, work.shape).table)
    for g in range(len(log_weights)):
        log_weights[g] = work.sums.masses[MASS, g]
    for g in range(work.shape.G):
        for k in range(q + 2):
            for j in range(work.shape.p):
                slope = work.sums.slopes[g, k, j] * work.components.precisions[g, j]
                table[g, k, j] = slope if k <= q else 0.5 * (slope - work.sums.grams[g, q, q, j])


@step
def each_em(
    rng: Any, work: Work, states: Floats, stopping: Stopping, least_rows: float, history: Floats
) -> None:
    """`squarem` on each state."""
    for s in range(len(states)):
        squarem(rng, work, states[s], stopping, least_rows, history)


@kernel("EM for factor models", takes_generator=True)
def run_em(
    rng: Any, work: Work, states: Floats, stopping: Stopping, least_rows: float, history: Floats
) -> None:
    """Run EM on each of the flat `states`, in place. `history` (3, size) is scratch."""
    each_em(rng, work, states, stopping, least_rows, history)


@step
def each_pass(
    rng: Any, work: Work, states: Floats, mode: int, burn: int, thin: int, out: Floats
) -> None:
    """The body of `run_passes`."""
    for s in range(len(states)):
        flat = states[s]
        expect(rng, work, flat, mode, out[s, 0] if mode == SCORING else flat[:0])
        if mode == EXPECTING:
            differentiate(work, flat, out[s, 0])
        for sweep in range(1 - burn, 1 + out.shape[1] * thin if mode == DRAWING else 0):
            if work.stop[0]:
                return
            update(rng, work, view_state(flat, work.shape), mode == DRAWING)
            expect(rng, work, flat, mode, flat[:0])
            if sweep > 0 and sweep % thin == 0:
                copy_vector(flat, out[s, sweep // thin - 1])


@kernel("the posterior of factor models", takes_generator=True)
def run_passes(
    rng: Any, work: Work, states: Floats, mode: int, burn: int, thin: int, out: Floats
) -> None:
    """Leave each flat state's log-likelihood in it, and fill `out` (states, ·, ·) by the `mode`.

    `SCORING` gives each row's log density, if there is room for it. `EXPECTING` gives the
    gradient. `DRAWING` gives every `thin`-th state of a Gibbs chain, after `burn` sweeps.
    """
    each_pass(rng, work, states, mode, burn, thin, out)
