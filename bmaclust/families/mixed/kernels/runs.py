"""The pass over the rows of a mixed table, and the kernels that use it for EM and for Gibbs.

A flat state of EM is a table, and then the numeric family's own state, which ends in the scores.
"""

import math
from typing import Any, NamedTuple

from bmaclust.data.categories import level_edges
from bmaclust.em.kernels import steps
from bmaclust.em.kernels.squarem import run_batch
from bmaclust.families.categorical.kernels.levels import (
    CLASSES,
    COUNTS,
    LOGS,
    Levels,
    add_levels,
    count_levels,
    draw_labels,
    draw_levels,
    log_prior_kernel,
    maximize_levels,
    set_proportions,
)
from bmaclust.families.factor.kernels import runs as factor_part
from bmaclust.families.gaussian.kernels import runs as gaussian_part
from bmaclust.families.shared.kernels import numeric
from bmaclust.families.shared.kernels.memberships import (
    DRAWING,
    EXPECTING,
    SCORING,
    log_density,
    normalize_block,
)
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.rows import BLOCK_ROWS, Rows
from bmaclust.model.runs import LOG_CERTAINTY, LOG_LIKELIHOOD
from bmaclust.model.spec import ModelSpec
from bmaclust.model.target import Schedule
from bmaclust.support import lanes
from bmaclust.support.arrays import TINY, Floats, Integers
from bmaclust.support.jit import implements, kernel, step
from bmaclust.support.lanes import WIDTH, aligned_zeros, padded, store
from bmaclust.support.parallel.interrupt import stop_flag

# The kernels may be given any of these parts, so their cache must be keyed by all of them.
NUMERIC_PARTS = gaussian_part, factor_part


class Work(NamedTuple):
    """One model on one set of rows.

    Attributes
    ----------
    numeric : named tuple or None
        The numeric family's record, for which it implements `shared.kernels.numeric`.
    shares : (G, ·)
        Room for a block's log densities and then its weighted memberships, unless the numeric part
        has its own.
    mode : int
        What a pass gathers: `SCORING`, `EXPECTING` or `DRAWING`.
    """

    levels: Levels
    numeric: Any
    shares: Floats
    mode: int
    stop: Integers


class Chains(NamedTuple):
    """The proportions (·, G) and probabilities (·, G, L) of starts, and of what is kept.

    `totals` receives the log-likelihood of each kept point, and `terms` (·, N or 0) its terms.
    """

    weights: Floats
    probabilities: Floats
    kept_weights: Floats
    kept_probabilities: Floats
    totals: Floats
    terms: Floats


def new_work(
    rows: Rows, model: ModelSpec, prior: Hyperparameters | None, mode: int, numeric: object = None
) -> Work:
    """Scratch space that polls this thread's interrupt flag."""
    assert rows.codes is not None and rows.extras is not None
    G, alone = model.n_components, numeric is None
    laws = (1.0, 1.0) if prior is None else (prior.level_concentration, prior.concentration)
    edges, row = level_edges(model.view.categories.sizes), aligned_zeros(2, padded(G))
    levels = Levels(G, rows.codes, edges, rows.weights, rows.extras.classes, alone, *laws, row)
    shares = aligned_zeros(G * alone, BLOCK_ROWS + WIDTH // 2)
    return Work(levels, numeric, shares, mode, stop_flag())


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
    rng: Any, work: Work, table: Floats, own: Floats, chains: Chains, more: Any, sweeps: Schedule
) -> None:
    """Make one pass from each start or, if drawing, keep states of a Gibbs chain by the schedule.

    `more` holds the numeric family's part of the chains.
    """
    (burn, draws, thin, _), part, drawing = sweeps, work.numeric, work.mode == DRAWING
    for s in range(len(chains.weights)):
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
    """`each_pass`, for Python to call."""
    each_pass(rng, *arguments)
