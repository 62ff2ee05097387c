"""What missing cells, known classes and noise add to the E-step and to the Gibbs sweep.

The E-step runs as for complete rows, on whatever a missing cell holds, x̃, and is then corrected.
With Λ = Σ⁻¹, m the missing columns and r = (Λ (x̃ − μ))_m, the missing cells given the others have
covariance C = Λ_mm⁻¹ and mean x̃_m − C r. The log density of the others is that of x̃, plus
½ (rᵀ C r + |m| log 2π + log det C). Lanes run over the components here, not over rows.

Each step takes `extras` first, so that numba drops its body for data that has none.
"""

import math

from numpy.random import Generator

from bmaclust.families.gaussian.kernels.state import Blocks, Conditional, State
from bmaclust.families.shared.kernels.memberships import hold_to_classes
from bmaclust.model.rows import Extras
from bmaclust.support import lanes
from bmaclust.support.arrays import LOG_TWO_PI, Floats, Integers
from bmaclust.support.jit import step
from bmaclust.support.lanes import WIDTH, load, store

# A proportion that is left over from 1 is known to no better than this.
LEAST_NOISE = 1e-16
LOG_DETERMINANT, SHARES = range(2)


@step
def prepare_gaps(extras: Extras | None, state: State, blocks: Blocks) -> None:
    """Form each component's precision, after `prepare_components`, and clear the sums."""
    if extras is not None:
        scratch, G = blocks.conditional, len(state.weights)
        p, whiteners = len(scratch.sums), scratch.inverse
        for j in range(p):
            for g in range(G):
                whiteners[j, p, g] = blocks.offsets[g, j]
                for k in range(p):
                    whiteners[j, k, g] = blocks.slopes[g, j] * state.axes[g, j, k]
        for g in range(0, G, WIDTH):
            for a in range(p):
                for b in range(p + 1):
                    entry = lanes.fill(0.0)
                    for j in range(p):
                        entry += load(whiteners, (j, a, g)) * load(whiteners, (j, b, g))
                    store(scratch.precisions, (a, b, g), 2.0 * entry)
                    store(scratch.sums, (a, b, g), lanes.fill(0.0))


@step
def invert_gaps(scratch: Conditional, columns: Integers, g: int) -> None:
    """Inverse ← Λ_mm⁻¹, by Gauss–Jordan, and its log determinant, for the components from g."""
    k, inverse, log_determinant = len(columns), scratch.inverse, lanes.fill(0.0)
    for a in range(k):
        for b in range(k):
            store(inverse, (a, b, g), load(scratch.precisions, (columns[a], columns[b], g)))
    for c in range(k):
        reciprocal = 1.0 / load(inverse, (c, c, g))
        log_determinant += lanes.log(reciprocal)
        store(inverse, (c, c, g), lanes.fill(1.0))
        for b in range(k):
            store(inverse, (c, b, g), reciprocal * load(inverse, (c, b, g)))
        for a in range(k):
            if a != c:
                factor = load(inverse, (a, c, g))
                store(inverse, (a, c, g), lanes.fill(0.0))
                for b in range(k):
                    entry = load(inverse, (a, b, g)) - factor * load(inverse, (c, b, g))
                    store(inverse, (a, b, g), entry)
    store(scratch.vectors, (LOG_DETERMINANT, g), log_determinant)


@step
def condition_row(values: Floats, i: int, columns: Integers, scratch: Conditional, g: int) -> None:
    """Residuals ← r and shifts ← −C r for row i, after `invert_gaps` on its missing `columns`."""
    p = len(values)
    for a in range(len(columns)):
        residual = 0.0 - load(scratch.precisions, (columns[a], p, g))
        for k in range(p):
            residual += values[k, i] * load(scratch.precisions, (columns[a], k, g))
        store(scratch.residuals, (a, g), residual)
    for a in range(len(columns)):
        shift = lanes.fill(0.0)
        for b in range(len(columns)):
            shift -= load(scratch.inverse, (a, b, g)) * load(scratch.residuals, (b, g))
        store(scratch.shifts, (a, g), shift)


@step
def adjust_scores(
    extras: Extras | None, values: Floats, start: int, size: int, state: State, blocks: Blocks
) -> None:
    """After `score_block`: drop missing cells, add the noise, and hold rows to known classes."""
    if extras is not None:
        scratch, shares, G = blocks.conditional, blocks.shares, len(state.weights)
        starts = extras.gap_starts
        for g in range(0, G if starts[start + size] > starts[start] else 0, WIDTH):
            for i in range(size):
                columns = extras.gap_columns[starts[start + i] : starts[start + i + 1]]
                if len(columns):
                    if i == 0 or not extras.same_gaps[start + i]:
                        invert_gaps(scratch, columns, g)
                    condition_row(values, start + i, columns, scratch, g)
                    gain = load(scratch.vectors, (LOG_DETERMINANT, g)) + len(columns) * LOG_TWO_PI
                    for a in range(len(columns)):
                        gain -= load(scratch.shifts, (a, g)) * load(scratch.residuals, (a, g))
                    store(scratch.vectors, (SHARES, g), 0.5 * gain)
                    for h in range(g, min(g + WIDTH, G)):
                        shares[h, i] += scratch.vectors[SHARES, h]
        if len(shares) > G:
            log_proportion = math.log(noise_proportion(state))
            for i in range(0, size, WIDTH):
                store(shares, (G, i), log_proportion + load(extras.log_noise, start + i))
        hold_to_classes(extras.classes, start, size, shares)


@step
def noise_proportion(state: State) -> float:
    """What the components' proportions leave."""
    left = 1.0
    for weight in state.weights:
        left -= weight
    return max(left, LEAST_NOISE)


@step
def add_row_gaps(
    values: Floats, i: int, columns: Integers, scratch: Conditional, g: int, spread: float
) -> None:
    """Add to the sums what row i's shifts change, and `spread` times their covariance."""
    p, share = len(values), load(scratch.vectors, (SHARES, g))
    for a in range(len(columns)):
        j, shift = columns[a], share * load(scratch.shifts, (a, g))
        for k in range(p):
            store(scratch.sums, (j, k, g), load(scratch.sums, (j, k, g)) + values[k, i] * shift)
        store(scratch.sums, (j, p, g), load(scratch.sums, (j, p, g)) + shift)
        for b in range(len(columns)):
            covariance, at = load(scratch.inverse, (a, b, g)), (j, columns[b], g)
            square = shift * load(scratch.shifts, (b, g)) + spread * share * covariance
            store(scratch.sums, at, load(scratch.sums, at) + 0.5 * square)


@step
def expect_gaps(
    extras: Extras | None, values: Floats, start: int, size: int, blocks: Blocks
) -> None:
    """Add a block's missing cells to the sums, by their exact conditional moments."""
    if extras is not None:
        scratch, G = blocks.conditional, len(blocks.constants)
        starts = extras.gap_starts
        for g in range(0, G if starts[start + size] > starts[start] else 0, WIDTH):
            for i in range(size):
                columns = extras.gap_columns[starts[start + i] : starts[start + i + 1]]
                if len(columns):
                    if i == 0 or not extras.same_gaps[start + i]:
                        invert_gaps(scratch, columns, g)
                    condition_row(values, start + i, columns, scratch, g)
                    for h in range(g, min(g + WIDTH, G)):
                        scratch.vectors[SHARES, h] = blocks.shares[h, i]
                    add_row_gaps(values, start + i, columns, scratch, g, 1.0)


@step
def draw_gaps(
    extras: Extras | None, values: Floats, start: int, size: int, blocks: Blocks, rng: Generator
) -> None:
    """Draw a block's missing cells given its labels, one by one, and add them to the sums."""
    if extras is not None:
        scratch, starts, G = blocks.conditional, extras.gap_starts, len(blocks.constants)
        for i in range(size if starts[start + size] > starts[start] else 0):
            own = 0
            while own < G and blocks.shares[own, i] < 0.5:
                own += 1
            columns = extras.gap_columns[starts[start + i] : starts[start + i + 1]]
            if own < G and len(columns):
                g, covariance = own - own % WIDTH, scratch.inverse
                invert_gaps(scratch, columns, g)
                condition_row(values, start + i, columns, scratch, g)
                for a in range(len(columns)):
                    score = rng.standard_normal() / math.sqrt(covariance[a, a, own])
                    for b in range(a, len(columns)):
                        scratch.shifts[b, own] += score * covariance[a, b, own]
                        ratio = covariance[a, b, own] / covariance[a, a, own]
                        for c in range(b, len(columns) if b > a else 0):
                            covariance[b, c, own] -= ratio * covariance[a, c, own]
                store(scratch.vectors, (SHARES, g), lanes.fill(0.0))
                scratch.vectors[SHARES, own] = 1.0
                add_row_gaps(values, start + i, columns, scratch, g, 0.0)


@step
def finish_gaps(extras: Extras | None, state: State, blocks: Blocks, full: bool) -> None:
    """Add the sums to the moments; cross products only if `full`."""
    if extras is not None:
        sums = blocks.conditional.sums
        for g in range(len(state.weights)):
            for j in range(len(sums)):
                state.moments[g, -1, j] += sums[j, -1, g]
                for k in range(0 if full else j, j + 1):
                    state.moments[g, j, k] += sums[j, k, g] + sums[k, j, g]
