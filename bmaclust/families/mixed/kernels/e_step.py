"""A pass over the rows of a mixed table, which joins a numeric part and the levels."""

import math
from typing import Any

from bmaclust.families.categorical.kernels.e_step import add_levels, count_levels, draw_labels
from bmaclust.families.categorical.kernels.state import COUNTS, LOGS
from bmaclust.families.mixed.kernels.state import Work
from bmaclust.families.shared.kernels import numeric
from bmaclust.families.shared.kernels.memberships import (
    DRAWING,
    EXPECTING,
    SCORING,
    normalize_block,
)
from bmaclust.model.runs import LOG_CERTAINTY, LOG_LIKELIHOOD
from bmaclust.support import lanes
from bmaclust.support.arrays import Floats
from bmaclust.support.jit import step
from bmaclust.support.lanes import WIDTH, load, store


@step
def write_terms(shares: Floats, start: int, size: int, terms: Floats) -> None:
    """Terms ← each row's log density."""
    for i in range(0, size, WIDTH):
        largest, density = load(shares, (0, i)), lanes.fill(0.0)
        for g in range(1, len(shares)):
            largest = lanes.maximum(largest, load(shares, (g, i)))
        for g in range(len(shares)):
            density += lanes.exp(load(shares, (g, i)) - largest)
        store(terms, start + i, largest + lanes.log(density))


@step
def expect(rng: Any, work: Work, table: Floats, own: Floats, terms: Floats, last: bool) -> None:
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
        if len(terms):
            write_terms(shares, start, size, terms)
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
