"""The E-step: the rows' memberships, or for Gibbs a draw of their labels, and their moments."""

import math
from typing import Any

from bmaclust.families.gaussian.kernels.extras import (
    adjust_scores,
    draw_gaps,
    expect_gaps,
    finish_gaps,
    prepare_gaps,
)
from bmaclust.families.gaussian.kernels.state import (
    IDENTITY,
    VARIABLE,
    Blocks,
    Letters,
    State,
    square_row,
)
from bmaclust.families.shared.kernels.memberships import normalize_block
from bmaclust.model.rows import BLOCK_ROWS, Rows
from bmaclust.model.runs import LOG_CERTAINTY, LOG_LIKELIHOOD, TOTAL
from bmaclust.support import lanes
from bmaclust.support.arrays import LOG_TWO_PI, Floats
from bmaclust.support.jit import step
from bmaclust.support.lanes import WIDTH, load, store

# In this many columns most memberships are all but zero, and skipping them repays the search.
LEAST_SPARSE_COLUMNS = 24
NEGLIGIBLE_SHARE = 1e-17


@step
def prepare_components(state: State, letters: Letters, blocks: Blocks) -> None:
    """Put each log density in the form constant − Σ_j (slope_j · (B x)_j − offset_j)²."""
    G, p = state.means.shape
    for g in range(G):
        log_volume = math.log(state.volumes[g])
        blocks.constants[g] = math.log(state.weights[g]) - 0.5 * p * (LOG_TWO_PI + log_volume)
        for j in range(p):
            centre = state.means[g, j]
            if letters.orientation != IDENTITY:
                centre = 0.0
                for k in range(p):
                    centre += state.axes[g, j, k] * state.means[g, k]
            slope = math.sqrt(0.5 / (state.volumes[g] * state.shapes[g, j]))
            blocks.slopes[g, j] = slope
            blocks.offsets[g, j] = slope * centre


@step
def rotate_block(
    values: Floats, start: int, size: int, axes: Floats, triangular: int, rotated: Floats
) -> None:
    """Rotated ← B x, four axes at a time and then two, so that each load serves several sums."""
    p = axes.shape[0]
    for i in range(0, size, WIDTH):
        for j in range(0, p - 3, 4):
            first = second = third = fourth = lanes.fill(0.0)
            for k in range(j + 4 if triangular else p):
                column = load(values, (k, start + i))
                first += axes[j, k] * column
                second += axes[j + 1, k] * column
                third += axes[j + 2, k] * column
                fourth += axes[j + 3, k] * column
            store(rotated, (j, i), first)
            store(rotated, (j + 1, i), second)
            store(rotated, (j + 2, i), third)
            store(rotated, (j + 3, i), fourth)
        for j in range(p - p % 4, p, 2):
            partner = min(j + 1, p - 1)
            first = second = lanes.fill(0.0)
            for k in range(partner + 1 if triangular else p):
                column = load(values, (k, start + i))
                first += axes[j, k] * column
                second += axes[partner, k] * column
            store(rotated, (j, i), first)
            store(rotated, (partner, i), second)


@step
def score_block(
    values: Floats, start: int, size: int, axes: Floats, letters: Letters, blocks: Blocks
) -> None:
    """shares[g, i] ← log π_g + log N(x_i | μ_g, Σ_g)."""
    G, p = blocks.slopes.shape
    turned = letters.orientation != IDENTITY
    source = blocks.columns if turned else values
    first = 0 if turned else start
    for g in range(G):
        if letters.orientation == VARIABLE or (turned and g == 0):
            rotate_block(values, start, size, axes[g], letters.triangular, blocks.columns)
        for i in range(0, size, WIDTH):
            log_density = lanes.fill(blocks.constants[g])
            for j in range(p):
                gap = blocks.slopes[g, j] * load(source, (j, first + i)) - blocks.offsets[g, j]
                log_density -= gap * gap
            store(blocks.shares, (g, i), log_density)


@step
def accumulate_products(
    values: Floats, start: int, size: int, weighted: Floats, moments: Floats
) -> None:
    """Add Σ_i z_i x_ij x_ik below the diagonal, in tiles of two by two."""
    p = values.shape[0]
    for j in range(1, p, 2):
        below = min(j + 1, p - 1)
        for k in range(0, j, 2):
            top_left = top_right = bottom_left = bottom_right = lanes.fill(0.0)
            for i in range(0, size, WIDTH):
                top, bottom = load(weighted, (j, i)), load(weighted, (below, i))
                left, right = load(values, (k, start + i)), load(values, (k + 1, start + i))
                top_left += top * left
                top_right += top * right
                bottom_left += bottom * left
                bottom_right += bottom * right
            moments[j, k] += lanes.total(top_left)
            if k + 1 < j:
                moments[j, k + 1] += lanes.total(top_right)
            if below > j:
                moments[below, k] += lanes.total(bottom_left)
                moments[below, k + 1] += lanes.total(bottom_right)


@step
def gather_members(values: Floats, start: int, size: int, shares: Floats, members: Floats) -> int:
    """Members ← √z x for the rows whose share is not negligible. Returns their padded count."""
    count = 0
    for i in range(size):
        if shares[i] > NEGLIGIBLE_SHARE:
            root = math.sqrt(shares[i])
            for j in range(len(values)):
                members[j, count] = root * values[j, start + i]
            count += 1
    while count % WIDTH:
        for j in range(len(values)):
            members[j, count] = 0.0
        count += 1
    return count


@step
def accumulate_moments(
    rows: Rows, start: int, size: int, blocks: Blocks, full: bool, state: State
) -> None:
    """Add a block to the lower triangle of the moments; cross products only if `full`."""
    G, p = state.means.shape
    sparse = G > 1 and p >= LEAST_SPARSE_COLUMNS
    for g in range(G):
        mass = support = lanes.fill(0.0)
        for i in range(0, size, WIDTH):
            share = load(blocks.shares, (g, i))
            mass += share
            support += share * load(rows.distinct, start + i)
        state.moments[g, -1, p] += lanes.total(mass)
        state.support[g] += lanes.total(support)
        for j in range(p):
            first = second = lanes.fill(0.0)
            for i in range(0, size, WIDTH):
                column = load(rows.values, (j, start + i))
                weighted = load(blocks.shares, (g, i)) * column
                if full and not sparse:
                    store(blocks.columns, (j, i), weighted)
                first += weighted
                second += weighted * column
            state.moments[g, -1, j] += lanes.total(first)
            state.moments[g, square_row(state.compact, j), j] += lanes.total(second)
        if full:
            values, offset, count = rows.values, start, size
            if sparse:
                values, offset = blocks.columns, 0
                count = gather_members(rows.values, start, size, blocks.shares[g], blocks.columns)
            accumulate_products(values, offset, count, blocks.columns, state.moments[g])


@step
def clear_moments(state: State) -> None:
    """Zero the sums that a pass adds to: the moments' lower triangle, unless they are compact."""
    for g in range(len(state.support)):
        state.support[g] = 0.0
        for j in range(state.moments.shape[1]):
            for k in range(state.moments.shape[2] if state.compact else j + 1):
                state.moments[g, j, k] = 0.0


@step
def draw_labels(rng: Any, present: Floats, start: int, size: int, blocks: Blocks) -> None:
    """Replace a block's memberships by the indicators of a component that is drawn for each row."""
    G = len(blocks.shares)
    for i in range(size):
        blocks.columns[0, i] = rng.random()
    for i in range(0, size, WIDTH):
        uniform = load(blocks.columns, (0, i))
        cumulative = placed = lanes.fill(0.0)
        for g in range(G - 1):
            cumulative += load(blocks.shares, (g, i))
            reached = lanes.is_below(uniform, cumulative)
            store(blocks.shares, (g, i), reached - placed)
            placed = reached
        store(blocks.shares, (G - 1, i), load(present, start + i) - placed)


@step
def expect(
    rng: Any, rows: Rows, letters: Letters, state: State, blocks: Blocks, full: bool
) -> None:
    """Fill the moments and the likelihood from the components that `blocks` was prepared for.

    Labels and missing cells are drawn with `rng`. For EM it is None, and numba drops the draws.
    """
    clear_moments(state)
    prepare_gaps(rows.extras, state, blocks)
    log_likelihood = log_certainty = 0.0
    for start in range(0, len(rows.weights), BLOCK_ROWS):
        if blocks.stop[0]:
            log_likelihood = math.nan
            break
        size = min(BLOCK_ROWS, len(rows.weights) - start)
        score_block(rows.values, start, size, state.axes, letters, blocks)
        adjust_scores(rows.extras, rows.values, start, size, state, blocks)
        likelihood, certainty = normalize_block(rows.weights, start, size, blocks.shares)
        log_likelihood += likelihood
        log_certainty += certainty
        if rng is not None:
            draw_labels(rng, rows.present, start, size, blocks)
        accumulate_moments(rows, start, size, blocks, full, state)
        if rng is None:
            expect_gaps(rows.extras, rows.values, start, size, blocks)
        else:
            draw_gaps(rows.extras, rows.values, start, size, blocks, rng)
    finish_gaps(rows.extras, state, blocks, full)
    state.score[TOTAL] = rows.total
    state.score[LOG_LIKELIHOOD] = log_likelihood
    state.score[LOG_CERTAINTY] = log_certainty
