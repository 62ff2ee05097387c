"""A pass over the rows: their memberships or drawn labels, and the counts that those give.

Lanes run over the components while a row's cells are looked up, and over the rows otherwise.
"""

import math
from typing import Any

import numpy as np

from bmaclust.families.categorical.kernels import numeric
from bmaclust.families.categorical.kernels.state import COUNTS, LOGS, Levels, Work
from bmaclust.families.factor.kernels.e_step import DRAWING, SCORING
from bmaclust.families.gaussian.kernels.e_step import normalize_block
from bmaclust.families.gaussian.kernels.extras import IMPOSSIBLE
from bmaclust.families.gaussian.kernels.state import LOG_CERTAINTY, LOG_LIKELIHOOD
from bmaclust.support import lanes
from bmaclust.support.arrays import Floats
from bmaclust.support.jit import step
from bmaclust.support.lanes import WIDTH, load, store


@step
def add_levels(levels: Levels, logs: Floats, start: int, size: int, shares: Floats) -> None:
    """Add the log probabilities of the rows' cells to `shares`, and hold rows to known classes."""
    G, codes, row = len(shares), levels.codes, levels.row
    for first in range(0, G, WIDTH):
        for i in range(size):
            total = load(logs, (len(logs) - 1, first))
            for j in range(codes.shape[1]):
                total += load(logs, (np.intp(codes[start + i, j]), first))
            store(row, (0, first), total)
            for g in range(first, min(first + WIDTH, G)):
                shares[g, i] = row[0, g] if levels.alone else shares[g, i] + row[0, g]
    for i in range(size if len(levels.classes) else 0):
        for g in range(G if levels.classes[start + i] >= 0 else 0):
            shares[g, i] = shares[g, i] if g == levels.classes[start + i] else IMPOSSIBLE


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
def count_levels(levels: Levels, counts: Floats, start: int, size: int, shares: Floats) -> None:
    """Add each row's shares to the counts of its levels, and to the masses."""
    G, codes, row = len(shares), levels.codes, levels.row
    for first in range(0, G, WIDTH):
        masses = load(counts, (len(counts) - 1, first))
        for i in range(size):
            for g in range(first, min(first + WIDTH, G)):
                row[1, g] = shares[g, i]
            share = load(row, (1, first))
            masses += share
            for j in range(codes.shape[1]):
                level = np.intp(codes[start + i, j])
                store(counts, (level, first), load(counts, (level, first)) + share)
        store(counts, (len(counts) - 1, first), masses)


@step
def draw_labels(
    rng: Any, levels: Levels, counts: Floats, start: int, size: int, shares: Floats
) -> None:
    """Draw a component for each observation that a row stands for, into `shares` and `counts`."""
    G, codes, edges = len(shares), levels.codes, levels.row[0]
    for i in range(size):
        total = 0.0
        for g in range(G):
            total += shares[g, i]
            edges[g], shares[g, i] = total, 0.0
        for _ in range(int(levels.weights[start + i])):
            uniform, label = total * rng.random(), 0
            for g in range(G - 1):
                label += uniform >= edges[g]
            shares[label, i] += 1.0
        for g in range(G):
            if shares[g, i]:
                counts[-1, g] += shares[g, i]
                for j in range(codes.shape[1]):
                    counts[codes[start + i, j], g] += shares[g, i]


@step
def expect(rng: Any, work: Work, table: Floats, own: Floats, terms: Floats) -> None:
    """Score a prepared state, and gather what the work's mode asks for.

    The scores go to the end of `own`. Unless it is empty, `terms` (N,) receives each row's.
    """
    levels, shares, counts, whole = work.levels, work.shares, table[COUNTS], work.whole[0] > 0
    for k in range(len(counts)):
        for g in range(0, counts.shape[1], WIDTH):
            store(counts, (k, g), lanes.fill(0.0))
    numeric.begin(work.gaussian, work.factor, own)
    log_likelihood = log_certainty = 0.0
    for start in range(0, len(levels.weights), work.stride):
        if work.stop[0]:
            log_likelihood = math.nan
            break
        size = min(work.stride, len(levels.weights) - start)
        numeric.score(work.gaussian, work.factor, own, start, size)
        add_levels(levels, table[LOGS], start, size, shares)
        if len(terms):
            write_terms(shares, start, size, terms)
        scores = normalize_block(levels.weights, start, size, shares)
        log_likelihood, log_certainty = log_likelihood + scores[0], log_certainty + scores[1]
        for g in range(len(work.memberships) if whole else 0):
            for i in range(0, size, WIDTH):
                store(work.memberships, (g, start + i), load(shares, (g, i)))
        if work.mode == DRAWING:
            draw_labels(rng, levels, counts, start, size, shares)
        elif work.mode != SCORING:
            count_levels(levels, counts, start, size, shares)
        if work.mode != SCORING:
            numeric.gather(rng, work.gaussian, work.factor, own, start, size, work.mode, whole)
    numeric.finish(work.gaussian, work.factor, own, whole)
    own[LOG_LIKELIHOOD], own[LOG_CERTAINTY] = log_likelihood, log_certainty
