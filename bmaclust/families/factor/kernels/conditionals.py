"""The conditional laws of a factor mixture's parameters. EM maximises each, and Gibbs draws.

For EM, `rng` is None, and numba drops the branches that draw.
"""

import math
from typing import Any

from bmaclust.families.factor.kernels.e_step import MASS, weighted_dot
from bmaclust.families.factor.kernels.state import State, Work
from bmaclust.support import lanes
from bmaclust.support.algebra import add_row
from bmaclust.support.arrays import TINY, Floats
from bmaclust.support.jit import step
from bmaclust.support.lanes import WIDTH, load, store

NEWTON_STEPS, METROPOLIS_STEPS = 4, 3
# The best step of a random walk in one dimension, in standard deviations.
WALK = 2.4
# This many rows keep the uniqueness of a column that a component never observes where it is.
FAINT_ROWS = 1e-8


@step
def move_log(rng: Any, terms: tuple[float, ...], lowest: float, rows: float) -> float:
    """The mode of −a d − b exp(−d) − c exp(−w d) − h d²/2 above `lowest`, or a Metropolis move.

    The `terms` are a, b, c, w and h. The curvature is about half the number of `rows`, plus h.
    """
    a, b, c, w, h = terms
    if rng is None and c == 0.0 and h == 0.0:
        return max(math.log(max(b, TINY) / a), lowest)
    d, value, stride = 0.0, -b - c, WALK / math.sqrt(0.5 * rows + h + 0.25)
    for _ in range(NEWTON_STEPS if rng is None else METROPOLIS_STEPS):
        if rng is not None:
            new = d + stride * rng.standard_normal()
            other = -a * new - b * math.exp(-new) - c * math.exp(-w * new) - 0.5 * h * new * new
            if new > lowest and rng.standard_exponential() > value - other:
                d, value = new, other
        else:
            first, second = b * math.exp(-d), c * w * math.exp(-w * d)
            newton = (first + second - a - h * d) / (first + w * second + h)
            d = max(d + min(max(newton, -1.0), 1.0), lowest)
    return d


@step
def mean_equation(work: Work, g: int, j: int) -> Any:
    """For columns from j: Ψ⁻¹, and the precision and linear term of a change in the mean."""
    q, law, h = work.shape.q, work.law, load(work.components.precisions, (g, j))
    prior = load(law.precisions, (q, j))
    pull = prior * (load(law.centres, (q, j)) - load(work.components.origins, (g, j)))
    precision = h * load(work.sums.grams, (g, q, q, j)) + prior
    return h, precision, h * load(work.sums.cross, (g, q, j)) + pull


@step
def scatter(rng: Any, work: Work, j: int, precision: Any) -> Any:
    """Normal draws with this precision for the columns from j; zero for padding, and for EM."""
    if rng is None:
        return lanes.fill(0.0)
    last = work.shape.q + 1
    for lane in range(WIDTH):
        work.system[last, 0, lane] = rng.standard_normal() if j + lane < work.shape.p else 0.0
    return load(work.system, (last, 0, 0)) * lanes.exp(lanes.log(precision) * -0.5)


@step
def regress(rng: Any, work: Work, table: Floats, first: int, j: int) -> None:
    """The loadings and means, in columns from j, of the components that share `first`'s Λ.

    Each column is a weighted regression on the factors, with an intercept for each component. The
    intercepts are eliminated first.
    """
    q, system, sums = work.shape.q, work.system, work.sums
    run = range(first, first + work.shape.loading_run)
    for k in range(q):
        for m in range(k, q + 1):
            store(system, (k, m, 0), load(work.law.precisions, (k, j)) * (1.0 if k == m else 0.0))
    for g in run:
        h, precision, linear = mean_equation(work, g, j)
        for k in range(q):
            ratio = h * load(sums.grams, (g, k, q, j)) / precision
            for m in range(k, q):
                own = load(sums.grams, (g, k, m, j)) - ratio * load(sums.grams, (g, m, q, j))
                store(system, (k, m, 0), load(system, (k, m, 0)) + h * own)
            own = h * load(sums.cross, (g, k, j)) - ratio * linear
            store(system, (k, q, 0), load(system, (k, q, 0)) + own)
    for k in range(q):
        for i in range(k + 1, q):
            ratio = load(system, (k, i, 0)) / load(system, (k, k, 0))
            for m in range(i, q + 1):
                store(system, (i, m, 0), load(system, (i, m, 0)) - ratio * load(system, (k, m, 0)))
    for k in range(q - 1, -1, -1):
        rest, precision = load(system, (k, q, 0)), load(system, (k, k, 0))
        for m in range(k + 1, q):
            rest -= load(system, (k, m, 0)) * load(table, (first, m, j))
        loading = rest / precision + scatter(rng, work, j, precision)
        for g in run:
            store(table, (g, k, j), loading)
    for g in run:
        h, precision, linear = mean_equation(work, g, j)
        for k in range(q):
            linear -= h * load(sums.grams, (g, k, q, j)) * load(table, (g, k, j))
        change = linear / precision + scatter(rng, work, j, precision)
        store(table, (g, q, j), load(work.components.origins, (g, j)) + change)


@step
def sum_residuals(work: Work, table: Floats) -> None:
    """Fill `sums.slopes`, for the regressions that `table` holds."""
    q, sums = work.shape.q, work.sums
    for g in range(work.shape.G):
        for j in range(0, table.shape[2], WIDTH):
            change = load(table, (g, q, j)) - load(work.components.origins, (g, j))
            squares = load(sums.cross, (g, q + 1, j))
            for k in range(q + 1):
                slope = load(sums.cross, (g, k, j)) - load(sums.grams, (g, k, q, j)) * change
                for m in range(q):
                    slope -= load(sums.grams, (g, k, m, j)) * load(table, (g, m, j))
                store(sums.slopes, (g, k, j), slope)
                own = change if k == q else load(table, (g, k, j))
                squares -= own * (load(sums.cross, (g, k, j)) + slope)
            store(sums.slopes, (g, q + 1, j), lanes.maximum(squares, lanes.fill(0.0)))


@step
def update_uniquenesses(rng: Any, work: Work, table: Floats, first: int) -> bool:
    """Ψ of the components that share `first`'s: each entry in turn, and then their common scale.

    Returns whether, but for the floor, a column's variance would have collapsed.
    """
    (_, p, q, _, _, count, isotropic), law, logs = work.shape, work.law, table[first, -1]
    mean, all_rows, all_squares, lowest, collapsed = 0.0, 0.0, 0.0, -math.inf, False
    for j in range(p):
        mean += logs[j] / p
    for j in range(p):
        rows, squares, common = FAINT_ROWS, 0.0, 0.0
        for g in range(first, first + count):
            rows += work.sums.grams[g, q, q, j]
            squares += work.sums.slopes[g, q + 1, j]
        if not isotropic and squares < rows * law.least_variances[j] and rows > 1.0:
            for k in range(q):
                common += table[first, k, j] ** 2
            collapsed |= squares / rows + common < law.least_variances[j]
        squares = squares * work.components.precisions[first, j] + FAINT_ROWS
        if not isotropic:
            slope = 0.5 * rows + law.volume_shape / p + law.shape_precision * (logs[j] - mean)
            scale = law.volume_scale * math.exp(-mean) if law.volume_scale else 0.0
            terms = slope, 0.5 * squares, scale, 1 / p, law.shape_precision * (1 - 1 / p)
            change = move_log(rng, terms, law.log_floor[j] - logs[j], rows)
            logs[j] += change
            mean += change / p
            squares *= math.exp(-change) if law.volume_scale else 0.0
        all_rows, all_squares = all_rows + rows, all_squares + squares
        lowest = max(lowest, law.log_floor[j] - logs[j])
    change = 0.0
    if isotropic or law.volume_scale:
        scale = 0.5 * all_squares + law.volume_scale * math.exp(-mean)
        terms = 0.5 * all_rows + law.volume_shape, scale, 0.0, 1.0, 0.0
        change = move_log(rng, terms, lowest, all_rows)
    for j in range(p):
        value = logs[j] + change
        for g in range(first, first + count):
            table[g, q + 1, j] = value
    return collapsed


@step
def shear(rng: Any, work: Work, table: Floats, first: int, k: int, m: int) -> None:
    """Take a multiple of ũ_m from u_k, and add that multiple of row k of the table to row m."""
    q, P, cross, law = work.shape.q, table.shape[2], work.sums.cross, work.law
    run = range(first, first + (1 if m == q else work.shape.loading_run))
    own, prior = table[first, k], law.precisions[m]
    precision = weighted_dot(prior, own, own) + TINY
    linear = weighted_dot(prior, own, law.centres[m]) - weighted_dot(prior, own, table[first, m])
    for g in run:
        precision, linear = precision + cross[g, m, P + m], linear + cross[g, k, P + m]
    multiple = linear / precision
    if rng is not None:
        multiple += rng.standard_normal() / math.sqrt(precision)
    for g in run:
        add_row(table[g], m, multiple, table[g], k)
        for i in range(q + 1):
            cross[g, k, P + i] -= multiple * cross[g, m, P + i]
        for i in range(q + 1):
            cross[g, i, P + k] -= multiple * cross[g, i, P + m]


@step
def expand(rng: Any, work: Work, table: Floats, first: int) -> None:
    """Move the factors' mean and covariance into the means and loadings that share `first`'s Λ.

    This is parameter expansion (Liu, Rubin and Wu, 1998; Liu and Sabatti, 2000). Without it, small
    uniquenesses tie the factors to the loadings, and both EM and Gibbs crawl.
    """
    q, P, run = work.shape.q, table.shape[2], range(first, first + work.shape.loading_run)
    for m in range(q, 0, -1):
        for g in range(first, first + (len(run) if m == q else 1)):
            for k in range(m):
                shear(rng, work, table, g, k, m)
    for k in range(q):
        rows = squares = FAINT_ROWS
        for g in run:
            rows, squares = rows + work.sums.masses[MASS, g], squares + work.sums.cross[g, k, P + k]
        size = weighted_dot(work.law.precisions[k], table[first, k], table[first, k])
        # A draw has the Jacobian of the p loadings.
        slope = 0.5 * (rows - work.shape.p * (rng is not None))
        terms = slope, 0.5 * squares, 0.5 * size if work.law.volume_scale else 0.0, -1.0, 0.0
        change = move_log(rng, terms, -math.inf, rows + work.shape.p)
        for g in run:
            add_row(table[g], k, math.exp(0.5 * change) - 1.0, table[g], k)


@step
def normalize(log_weights: Floats) -> None:
    """Make the proportions sum to one."""
    total = 0.0
    for g in range(len(log_weights)):
        total += math.exp(log_weights[g])
    for g in range(len(log_weights)):
        log_weights[g] -= math.log(total)


@step
def update(rng: Any, work: Work, state: State) -> bool:
    """The M-step, or a draw of every parameter. Returns whether a variance has collapsed."""
    G, table, collapsed = work.shape.G, state.table, False
    for g in range(len(state.log_weights)):
        mass = work.sums.masses[MASS, g] + work.law.prior_rows * (g < G)
        if rng is not None:
            mass = rng.gamma(mass + 1.0)
        state.log_weights[g] = math.log(max(mass, TINY))
    normalize(state.log_weights)
    for first in range(0, G, work.shape.loading_run):
        for j in range(0, table.shape[2], WIDTH):
            regress(rng, work, table, first, j)
    sum_residuals(work, table)
    for first in range(0, G, work.shape.uniqueness_run):
        collapsed |= update_uniquenesses(rng, work, table, first)
    for first in range(0, G, work.shape.loading_run):
        expand(rng, work, table, first)
    return collapsed


@step
def log_prior_kernel(work: Work, state: State) -> float:
    """The log prior that MAP maximises, less its constant. Ψ is on the log scale."""
    (G, p, q, _, loading_run, uniqueness_run, _), law, value = work.shape, work.law, 0.0
    for g in range(G if law.volume_scale else 0):
        value += law.prior_rows * state.log_weights[g]
        for k in range(q if g % loading_run else 0, q + 1):
            for j in range(p):
                gap = state.table[g, k, j] - law.centres[k, j]
                value -= 0.5 * law.precisions[k, j] * gap**2
        if g % uniqueness_run == 0:
            mean = squares = 0.0
            for j in range(p):
                mean += state.table[g, q + 1, j] / p
                squares += state.table[g, q + 1, j] ** 2
            value -= law.volume_shape * mean + law.volume_scale * math.exp(-mean)
            value -= 0.5 * law.shape_precision * (squares - p * mean * mean)
    return value
