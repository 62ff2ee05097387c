"""The pass over the rows of a mixed table, and the kernels that use it for EM and for Gibbs.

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
from bmaclust.families.categorical.kernels.e_step import add_levels, count_levels, draw_labels
from bmaclust.families.categorical.kernels.state import CLASSES, COUNTS, LOGS
from bmaclust.families.factor.kernels import numeric as factor_part
from bmaclust.families.gaussian.kernels import numeric as gaussian_part
from bmaclust.families.mixed.kernels.state import Chains, Work
from bmaclust.families.shared.kernels import numeric
from bmaclust.families.shared.kernels.memberships import (
    DRAWING,
    EXPECTING,
    SCORING,
    log_density,
    normalize_block,
)
from bmaclust.model.runs import LOG_CERTAINTY, LOG_LIKELIHOOD
from bmaclust.support import lanes
from bmaclust.support.arrays import TINY, Floats
from bmaclust.support.jit import implements, kernel, step
from bmaclust.support.lanes import WIDTH, store


@step
def pass_over_rows(
    rng: Any, work: Work, table: Floats, own: Floats, terms: Floats, last: bool
) -> None:
    """Score a prepared state, and gather what the work's mode asks for. `rng` is None in EM.

    The scores go to the end of `own`. Unless it is empty, `terms` (N,) receives each row's.
    """
    levels, part, counts = work.levels, work.numeric, table[COUNTS]
    for k in range(len(counts)):
        for g in range(0, counts.shape[1], WIDTH):
            store(counts, (k, g), lanes.fill(0.0))
    shares, stride = numeric.begin(part, own, work.shares)
    log_likelihood = log_certainty = 0.0
    for start in range(0, len(levels.weights), stride):
        if work.stop[0]:
            log_likelihood = math.nan
            break
        size = min(stride, len(levels.weights) - start)
        numeric.score(part, own, start, size)
        add_levels(levels, table[LOGS], start, size, shares)
        for i in range(0, size if len(terms) else 0, WIDTH):
            store(terms, start + i, log_density(shares, i))
        scores = normalize_block(levels.weights, start, size, shares)
        log_likelihood, log_certainty = log_likelihood + scores[0], log_certainty + scores[1]
        if work.mode == EXPECTING:
            count_levels(levels, counts, start, size, shares)
        if rng is not None:  # noqa: SIM102  (numba prunes only a test that stands alone.)
            if work.mode == DRAWING:
                draw_labels(rng, levels, counts, start, size, shares)
        if work.mode != SCORING:
            numeric.gather(part, own, start, size, last, rng, work.mode)
    numeric.finish(part, own, last)
    own[LOG_LIKELIHOOD], own[LOG_CERTAINTY] = log_likelihood, log_certainty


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
    table, own = split_state(work, flat)
    maximize_levels(work.levels, table)
    return steps.maximize(work.numeric, own)


@implements(steps.prepare, Work)
def prepare(work: Work, flat: Floats) -> None:
    steps.prepare(work.numeric, split_state(work, flat)[1])


@implements(steps.expect, Work)
def expect(work: Work, flat: Floats, last: bool) -> None:
    table, own = split_state(work, flat)
    pass_over_rows(None, work, table, own, flat[:0], last)


@implements(steps.conclude, Work)
def conclude(work: Work, flat: Floats) -> float:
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
    return steps.check_floors(work.numeric, split_state(work, flat)[1])


@kernel("EM for categorical columns")
def run_em(work: Work, batch: Any, room: Any, stopping: Any) -> None:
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
            pass_over_rows(rng, work, table, own, chains.terms[s], False)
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
