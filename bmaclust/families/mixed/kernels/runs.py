"""The steps of EM for a mixed table, and the kernels that run EM or Gibbs, or score points.

A flat state of EM is a table, and then the numeric family's own state, which ends in the scores.
"""

import math
from typing import Any

from bmaclust.em.kernels import steps
from bmaclust.em.kernels.squarem import run_batch
from bmaclust.families.categorical.kernels.conditionals import (
    draw_levels,
    log_prior_kernel,
    maximize_levels,
    set_proportions,
)
from bmaclust.families.categorical.kernels.state import CLASSES, COUNTS, LOGS
from bmaclust.families.factor.kernels import numeric as factor_part
from bmaclust.families.gaussian.kernels import numeric as gaussian_part
from bmaclust.families.mixed.kernels import e_step
from bmaclust.families.mixed.kernels.state import Chains, Work
from bmaclust.families.shared.kernels import numeric
from bmaclust.families.shared.kernels.memberships import DRAWING, SCORING
from bmaclust.model.runs import LOG_LIKELIHOOD
from bmaclust.support.arrays import TINY, Floats
from bmaclust.support.jit import implements, kernel, step

# The kernels may be given any of these parts, so their cache must be keyed by all of them.
NUMERIC_PARTS = gaussian_part, factor_part


@step
def split_state(work: Work, flat: Floats) -> tuple[Floats, Floats]:
    """The table, and the numeric family's own state."""
    depth, width = work.levels.edges[-1] + 2, work.levels.row.shape[1]
    return flat[: 2 * depth * width].reshape((2, depth, width)), flat[2 * depth * width :]


@implements(steps.select, Work)
def select(work: Work, m: int) -> Work:
    """The models of a batch differ only in their numeric part."""
    return Work(work.levels, steps.select(work.numeric, m), work.shares, work.mode, work.stop)


@implements(steps.maximize, Work)
def maximize(work: Work, flat: Floats) -> bool:
    """Update the levels and the numeric part. Returns False if a variance has collapsed."""
    table, own = split_state(work, flat)
    maximize_levels(work.levels, table)
    return steps.maximize(work.numeric, own)


@implements(steps.prepare, Work)
def prepare(work: Work, flat: Floats) -> None:
    """Prepare the numeric part. The table already holds logarithms."""
    steps.prepare(work.numeric, split_state(work, flat)[1])


@implements(steps.expect, Work)
def expect(work: Work, flat: Floats, last: bool) -> None:
    """Gather the counts of the levels and the numeric part's sums in one pass."""
    table, own = split_state(work, flat)
    e_step.expect(None, work, table, own, flat[:0], last)


@implements(steps.conclude, Work)
def conclude(work: Work, flat: Floats) -> float:
    """Return the sum of the two parts' log prior densities."""
    table, own = split_state(work, flat)
    return log_prior_kernel(work.levels, table) + steps.conclude(work.numeric, own)


@implements(steps.has_rows, Work)
def has_rows(work: Work, flat: Floats, least: float) -> bool:
    """Whether every component holds so many distinct rows or, in latent classes, so much mass."""
    table, own = split_state(work, flat)
    enough = steps.has_rows(work.numeric, own, least)
    for g in range(work.levels.G if work.levels.alone else 0):
        enough &= table[COUNTS, CLASSES, g] >= least
    return enough


@implements(steps.check_floors, Work)
def check_floors(work: Work, flat: Floats) -> float:
    """Only the numeric part has floors."""
    return steps.check_floors(work.numeric, split_state(work, flat)[1])


@kernel("EM for categorical columns")
def run_em(work: Work, batch: Any, room: Any, stopping: Any) -> None:
    """Run a batch of starts."""
    run_batch(work, batch, room, stopping)


@step
def load_levels(work: Work, chains: Chains, s: int, table: Floats) -> None:
    """Table ← start s."""
    set_proportions(work.levels, table, chains.weights[s])
    for g in range(work.levels.G):
        for k in range(work.levels.edges[-1]):
            table[LOGS, k, g] = math.log(max(chains.probabilities[s, g, k], TINY))


@step
def keep_levels(work: Work, chains: Chains, t: int, table: Floats) -> None:
    """Store a draw, or the masses and counts of an E-step."""
    drawn = work.mode == DRAWING
    for g in range(work.levels.G):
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
    part, drawing = work.numeric, work.mode == DRAWING
    for s in range(len(chains.weights)):
        draws = len(chains.totals) // len(chains.weights)
        load_levels(work, chains, s, table)
        numeric.load(part, more, s, own)
        for sweep in range(-burn, draws * thin + 1 if drawing else 1):
            if work.stop[0]:
                return
            if sweep > -burn:
                draw_levels(rng, work.levels, table)
                numeric.draw(part, more, own, rng)
            e_step.expect(rng, work, table, own, chains.terms[s], False)
            if not drawing or (sweep > 0 and sweep % thin == 0):
                t = s * draws + max(sweep // thin - 1, 0)
                chains.totals[t] = own[LOG_LIKELIHOOD]
                if work.mode != SCORING:
                    keep_levels(work, chains, t, table)
                    numeric.keep(part, more, t, own, work.mode)


@kernel("the posterior of categorical columns", takes_generator=True)
def run_passes(rng: Any, *arguments: Any) -> None:
    """Make one pass from each start or, if drawing, keep every `thin`-th state of a Gibbs chain.

    `more` holds the numeric family's part of the chains.
    """
    each_pass(rng, *arguments)
