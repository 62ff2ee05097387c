"""The likelihood of many points."""

from bmaclust.mixture.kernels.expectation import expect, prepare_components, score_block
from bmaclust.mixture.kernels.records import BLOCK_ROWS, LOG_LIKELIHOOD, State, view_state
from bmaclust.posterior.kernels.loading import Bench, load_point
from bmaclust.posterior.points import Points
from bmaclust.support import lanes
from bmaclust.support.arrays import Floats
from bmaclust.support.jit import kernel, step
from bmaclust.support.lanes import WIDTH, load, store


@step
def log_likelihood(bench: Bench, state: State, by_row: Floats) -> float:
    """Σ_i log f(x_i). Each term also goes to `by_row`, unless that is empty."""
    rows, blocks = bench.rows, bench.blocks
    prepare_components(state, bench.letters, blocks)
    total = lanes.fill(0.0)
    for start in range(0, len(rows.weights), BLOCK_ROWS):
        if blocks.stop[0]:
            break
        size = min(BLOCK_ROWS, len(rows.weights) - start)
        score_block(rows.values, start, size, state.axes, bench.letters, blocks)
        for i in range(0, size, WIDTH):
            largest = load(blocks.shares, (0, i))
            for g in range(1, len(state.weights)):
                largest = lanes.maximum(largest, load(blocks.shares, (g, i)))
            density = lanes.fill(0.0)
            for g in range(len(state.weights)):
                density += lanes.exp(load(blocks.shares, (g, i)) - largest)
            terms = largest + lanes.log(density)
            total += terms * load(rows.weights, start + i)
            if len(by_row):
                store(by_row, start + i, terms)
    return lanes.total(total)


@kernel("the likelihood of draws")
def score_points(bench: Bench, points: Points, totals: Floats, by_row: Floats) -> None:
    """Totals (N,) ← log-likelihoods, and by_row (N, padded n) ← their terms if it has columns."""
    G, p = bench.blocks.slopes.shape
    state = view_state(bench.flat, G, p)
    for t in range(len(totals)):
        load_point(points, t, state)
        totals[t] = log_likelihood(bench, state, by_row[t])


@kernel("the gradient of the likelihood")
def expect_points(bench: Bench, points: Points, totals: Floats, moments: Floats) -> None:
    """Totals (N,) ← log-likelihoods, and moments (N, G, p + 1, p + 1) ← the E-step's."""
    G, p = bench.blocks.slopes.shape
    state = view_state(bench.flat, G, p)
    for t in range(len(totals)):
        load_point(points, t, state)
        prepare_components(state, bench.letters, bench.blocks)
        # In full. A literal True would have numba compile `expect` a second time.
        expect(bench.rows, bench.letters, state, bench.blocks, G > 0)
        totals[t] = state.score[LOG_LIKELIHOOD]
        for g in range(G):
            for j in range(p + 1):
                for k in range(j + 1):
                    moments[t, g, j, k] = moments[t, g, k, j] = state.moments[g, j, k]
