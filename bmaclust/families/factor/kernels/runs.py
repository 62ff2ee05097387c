"""The steps of EM for factor models, and the kernels that run EM or Gibbs, or score states.

The sums of an E-step cannot be extrapolated, since they are taken about the parameters. So a state
of EM is two flat states: the parameters in use, and those that its last M-step has proposed. The
first one's scores hold what that iteration found, and the second one's are those of the run.

The steps at the end make a factor structure the numeric part of a mixed model.
"""

import math
from typing import Any

from bmaclust.em.kernels import steps
from bmaclust.em.kernels.squarem import run_batch
from bmaclust.families.factor.kernels import e_step
from bmaclust.families.factor.kernels.conditionals import (
    log_prior_kernel,
    normalize,
    sum_residuals,
    update,
)
from bmaclust.families.factor.kernels.e_step import MASS, SUPPORT, prepare_components
from bmaclust.families.factor.kernels.state import Work, view_state
from bmaclust.families.shared.kernels import numeric
from bmaclust.families.shared.kernels.memberships import DRAWING, EXPECTING, SCORING
from bmaclust.model.runs import COLLAPSED, STATUS
from bmaclust.model.target import Schedule
from bmaclust.support.algebra import copy_vector
from bmaclust.support.arrays import Floats
from bmaclust.support.jit import implements, kernel, step
from bmaclust.support.lanes import WIDTH

# Counted from the end of the first state: whether a variance has collapsed, and the distinct rows
# of the smallest component.
HAS_COLLAPSED, FEWEST_ROWS = -1, -2


@implements(steps.select, Work)
def select(work: Work, m: int) -> Work:
    """A batch has one model, since the size of a state depends on its factors."""
    return work


@implements(steps.maximize, Work)
def maximize(work: Work, flat: Floats) -> bool:
    """Adopt the proposal, with proportions that sum to one and uniquenesses above the floor."""
    proposed = flat[len(flat) // 2 :]
    table, log_weights = view_state(proposed, work.shape)
    normalize(log_weights)
    for g in range(work.shape.G):
        for j in range(work.shape.p):
            table[g, -1, j] = max(table[g, -1, j], work.law.log_floor[j])
    copy_vector(proposed, flat)
    prepare_components(work, view_state(flat, work.shape))
    return True


@implements(steps.prepare, Work)
def prepare(work: Work, flat: Floats) -> None:
    prepare_components(work, view_state(flat, work.shape))


@implements(steps.expect, Work)
def expect(work: Work, flat: Floats, last: bool) -> None:
    """Gather the sums. Every E-step also leaves the memberships, from which a start is made."""
    e_step.expect(None, work, flat, EXPECTING, flat[:0])


@implements(steps.conclude, Work)
def conclude(work: Work, flat: Floats) -> float:
    """Propose the next parameters, and return the log prior density of those in use."""
    half, fewest = len(flat) // 2, math.inf
    for g in range(work.shape.G):
        fewest = min(fewest, work.sums.masses[SUPPORT, g])
    flat[half + FEWEST_ROWS] = fewest
    flat[half + HAS_COLLAPSED] = update(None, work, view_state(flat[half:], work.shape))
    return log_prior_kernel(work, view_state(flat, work.shape))


@implements(steps.has_rows, Work)
def has_rows(work: Work, flat: Floats, least: float) -> bool:
    return bool(flat[len(flat) // 2 + FEWEST_ROWS] >= least)


@implements(steps.check_floors, Work)
def check_floors(work: Work, flat: Floats) -> float:
    """A fit has collapsed if only the floor kept a column's variance up in the last M-step."""
    return float(COLLAPSED if flat[len(flat) // 2 + HAS_COLLAPSED] else flat[STATUS])


@kernel("EM for factor models")
def run_em(work: Work, batch: Any, room: Any, stopping: Any) -> None:
    run_batch(work, batch, room, stopping)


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
def each_pass(
    rng: Any, work: Work, states: Floats, mode: int, sweeps: Schedule, out: Floats
) -> None:
    """Leave each flat state's log-likelihood in it, and fill `out` (states, ·, ·) by the `mode`.

    `SCORING` gives each row's log density, if there is room for it. `EXPECTING` gives the
    gradient. `DRAWING` gives the states of a Gibbs chain that the schedule keeps.
    """
    burn, draws, thin, _ = sweeps
    for s in range(len(states)):
        flat = states[s]
        state = view_state(flat, work.shape)
        prepare_components(work, state)
        e_step.expect(rng, work, flat, mode, out[s, 0] if mode == SCORING else flat[:0])
        if mode == EXPECTING:
            differentiate(work, flat, out[s, 0])
        for sweep in range(1 - burn, 1 + draws * thin if mode == DRAWING else 0):
            if work.stop[0]:
                return
            update(rng, work, state)
            prepare_components(work, state)
            e_step.expect(rng, work, flat, mode, flat[:0])
            if sweep > 0 and sweep % thin == 0:
                copy_vector(flat, out[s, sweep // thin - 1])


@kernel("the posterior of factor models", takes_generator=True)
def run_passes(rng: Any, *arguments: Any) -> None:
    """`each_pass`, for Python to call."""
    each_pass(rng, *arguments)


@implements(numeric.begin, Work)
def begin(work: Work, own: Floats, shares: Floats) -> tuple[Floats, int]:
    """Clear the sums. A block of rows is one tile."""
    e_step.clear_sums(work.sums)
    return work.shares[: work.shape.G], WIDTH


@implements(numeric.score, Work)
def score(work: Work, own: Floats, start: int, size: int) -> None:
    table = view_state(own, work.shape).table
    for g in range(work.shape.G):
        e_step.condition_tile(work, table, start // WIDTH, g)


@implements(numeric.gather, Work)
def gather(work: Work, own: Floats, start: int, size: int, last: bool, rng: Any, mode: int) -> None:
    e_step.gather_tile(rng, work, start // WIDTH, mode == DRAWING)


@implements(numeric.finish, Work)
def finish(work: Work, own: Floats, last: bool) -> None:
    e_step.finish_sums(work)


@implements(numeric.load, Work)
def load(work: Work, chains: Any, t: int, own: Floats) -> None:
    copy_vector(chains.starts[t], own)
    prepare_components(work, view_state(own, work.shape))


@implements(numeric.draw, Work)
def draw(work: Work, chains: Any, own: Floats, rng: Any) -> None:
    state = view_state(own, work.shape)
    update(rng, work, state)
    prepare_components(work, state)


@implements(numeric.keep, Work)
def keep(work: Work, chains: Any, t: int, own: Floats, mode: int) -> None:
    """Store a state, or the log-likelihood's slopes after an E-step."""
    copy_vector(own, chains.kept[t])
    if mode == EXPECTING:
        differentiate(work, own, chains.kept[t])
