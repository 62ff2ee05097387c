"""The E-step of a factor mixture, which for Gibbs draws the labels and factors instead.

By Woodbury's identity, a row whose gap from the mean is r has the squared distance
rᵀΨ⁻¹r − bᵀM⁻¹b, for b = ΛᵀΨ⁻¹r and M = I + ΛᵀΨ⁻¹Λ. Its factors are N(M⁻¹b, M⁻¹).
"""

import math
from typing import Any

from bmaclust.families.factor.kernels.state import State, Sums, Work, view_state
from bmaclust.families.shared.kernels.memberships import (
    DRAWING,
    SCORING,
    hold_to_classes,
    log_density,
    normalize_block,
)
from bmaclust.model.runs import LOG_CERTAINTY, LOG_LIKELIHOOD
from bmaclust.support import lanes
from bmaclust.support.algebra import add_row
from bmaclust.support.arrays import LOG_TWO_PI, Floats
from bmaclust.support.jit import step
from bmaclust.support.lanes import WIDTH, load, store

MASS, COMPLETE_MASS, SUPPORT = range(3)

# A smaller membership adds nothing to a component's sums. In many columns, most are smaller.
LEAST_MEMBERSHIP = 1e-13


@step
def invert_root(matrix: Floats) -> float:
    """Replace a lower triangle by the inverse of its Cholesky factor. Returns its log det."""
    q, log_determinant = len(matrix), 0.0
    for k in range(q):
        for m in range(k + 1):
            rest = matrix[k, m]
            for i in range(m):
                rest -= matrix[k, i] * matrix[m, i]
            matrix[k, m] = math.sqrt(rest) if m == k else rest / matrix[m, m]
        log_determinant += 2.0 * math.log(matrix[k, k])
    for k in range(q):
        for m in range(k):
            rest = 0.0
            for i in range(m, k):
                rest -= matrix[k, i] * matrix[i, m]
            matrix[k, m] = rest / matrix[k, k]
        matrix[k, k] = 1.0 / matrix[k, k]
    return log_determinant


@step
def weighted_dot(weights: Floats, left: Floats, right: Floats) -> float:
    """Σ_j weights_j left_j right_j, for padded vectors."""
    total = lanes.fill(0.0)
    for j in range(0, len(weights), WIDTH):
        total += load(weights, j) * load(left, j) * load(right, j)
    return lanes.total(total)


@step
def prepare_components(work: Work, state: State) -> None:
    """Fill `work.components`."""
    own, table, q = work.components, state.table, work.shape.q
    for g in range(work.shape.G):
        logs = lanes.fill(0.0)
        for j in range(0, table.shape[2], WIDTH):
            logs += load(table, (g, q + 1, j))
            store(own.origins, (g, j), load(table, (g, q, j)))
        first = g - g % work.shape.uniqueness_run
        for j in range(table.shape[2]):  # The lanes' exp would leave Ψ⁻¹ and log Ψ 1e-10 apart.
            precision = own.precisions[first, j] if g > first else math.exp(-table[g, -1, j])
            own.precisions[g, j] = precision
        for k in range(q):
            for m in range(k + 1):
                entry = (k == m) + weighted_dot(own.precisions[g], table[g, k], table[g, m])
                own.inner[g, k, m] = own.roots[g, WIDTH, k, m] = entry
        own.constants[g, 1] = invert_root(own.roots[g, WIDTH])
        log_volume = work.shape.p * LOG_TWO_PI + lanes.total(logs) + own.constants[g, 1]
        own.constants[g, 0] = state.log_weights[g] - 0.5 * log_volume


@step
def project(work: Work, table: Floats, tile: int, g: int) -> None:
    """A tile's b and rᵀΨ⁻¹r, for three factors at a time so that each load serves four sums."""
    q, tiles, precisions = work.shape.q, work.data.tiles, work.components.precisions
    for k in range(0, q, 3):
        b, c = min(k + 1, q), min(k + 2, q)
        square = first = second = third = lanes.fill(0.0)
        for j in range(work.shape.p):
            gap = load(tiles, (tile, j, 0)) - table[g, q, j]
            pull = gap * precisions[g, j]
            square += gap * pull
            first += table[g, k, j] * pull
            second += table[g, b, j] * pull
            third += table[g, c, j] * pull
        store(work.factors, (g, k, 0), first)
        store(work.factors, (g, k + 1, 0), second)
        store(work.factors, (g, k + 2, 0), third)
        store(work.factors, (g, q + 2, 0), square)


@step
def condition_incomplete(work: Work, table: Floats, i: int, g: int) -> None:
    """Take row i's missing cells out of b and M. Leave its log density and factors in `system`."""
    q, data, own, lane = work.shape.q, work.data, work.components, i % WIDTH
    root, b = own.roots[g, lane], work.system[0]
    deviance = work.factors[g, q + 2, lane] - own.constants[g, 1]
    for k in range(q):
        b[k, lane] = work.factors[g, k, lane]
        for m in range(k + 1):
            root[k, m] = own.inner[g, k, m]
    for gap in range(data.gap_starts[i], data.gap_starts[i + 1]):
        j = data.gap_columns[gap]
        r, precision = data.rows[i, j] - table[g, q, j], own.precisions[g, j]
        deviance -= r * r * precision + table[g, q + 1, j] + LOG_TWO_PI
        for k in range(q):
            b[k, lane] -= table[g, k, j] * precision * r
            for m in range(k + 1):
                root[k, m] -= table[g, k, j] * precision * table[g, m, j]
    deviance += invert_root(root)
    for k in range(q - 1, -1, -1):
        b[k, lane] *= root[k, k]
        for m in range(k):
            b[k, lane] += root[k, m] * b[m, lane]
        deviance -= b[k, lane] ** 2
    for k in range(q):
        b[k, lane] *= root[k, k]
        for m in range(k + 1, q):
            b[k, lane] += root[m, k] * b[m, lane]
    b[q, lane] = own.constants[g, 0] - 0.5 * deviance


@step
def condition_tile(work: Work, table: Floats, tile: int, g: int) -> None:
    """A tile's log of π_g f_g, and the means of its factors."""
    q, factors, starts = work.shape.q, work.factors, work.data.gap_starts
    root, first = work.components.roots[g, WIDTH], tile * WIDTH
    project(work, table, tile, g)
    n_checked = WIDTH if starts[first + WIDTH] > starts[first] else 0
    for i in range(first, first + n_checked):
        if starts[i + 1] > starts[i]:
            condition_incomplete(work, table, i, g)
    distance = load(factors, (g, q + 2, 0))
    for k in range(q - 1, -1, -1):
        score = lanes.fill(0.0)
        for m in range(k + 1):
            score += root[k, m] * load(factors, (g, m, 0))
        store(factors, (g, k, 0), score)
        distance -= score * score
    for k in range(q):
        mean = lanes.fill(0.0)
        for m in range(k, q):
            mean += root[m, k] * load(factors, (g, m, 0))
        store(factors, (g, k, 0), mean)
    store(work.shares, (g, 0), distance * -0.5 + work.components.constants[g, 0])
    for lane in range(n_checked):
        if starts[first + lane + 1] > starts[first + lane]:
            work.shares[g, lane] = work.system[0, q, lane]
            for k in range(q):
                factors[g, k, lane] = work.system[0, k, lane]


@step
def mix_tile(work: Work, state: State, first: int, flat: Floats, terms: Floats) -> None:
    """Turn a tile's log densities into weighted memberships, and add to the scores in `flat`."""
    data, shares = work.data, work.shares[: len(state.log_weights)]
    if work.shape.noise:
        store(shares, (work.shape.G, 0), load(data.log_noise, first) + state.log_weights[-1])
    hold_to_classes(data.classes, first, WIDTH, shares)
    if len(terms):
        store(terms, first, log_density(shares, 0))
    log_likelihood, log_certainty = normalize_block(data.weights, first, WIDTH, shares)
    flat[LOG_LIKELIHOOD] += log_likelihood
    flat[LOG_CERTAINTY] += log_certainty


@step
def factor_covariance(root: Floats, k: int, m: int) -> float:
    """Entry (k, m) of M⁻¹, which is zero for the constant that follows the factors."""
    entry = 0.0
    for i in range(max(k, m), len(root)):
        entry += root[i, k] * root[i, m]
    return entry


@step
def add_to_sums(work: Work, i: int, g: int, mass: float, drawn: bool) -> None:
    """Add row i to component g. Unless its factors were `drawn`, they count with their spread."""
    q, data, sums, row, P = work.shape.q, work.data, work.sums, work.row, work.data.rows.shape[1]
    gaps = range(data.gap_starts[i], data.gap_starts[i + 1])
    for j in range(0, P, WIDTH):
        store(row, (0, j), load(data.rows, (i, j)) - load(work.components.origins, (g, j)))
    for gap in gaps:
        row[0, data.gap_columns[gap]] = 0.0
    for k in range(q):
        row[0, P + k] = work.factors[g, k, i % WIDTH]
    row[0, P + q] = 1.0
    for j in range(0, P, WIDTH):
        r = load(row, (0, j))
        store(sums.cross, (g, q + 1, j), load(sums.cross, (g, q + 1, j)) + mass * r * r)
    for k in range(q + 1):
        add_row(sums.cross[g], k, mass * row[0, P + k], row, 0)
    if not len(gaps):
        sums.masses[COMPLETE_MASS, g] += 0.0 if drawn else mass
        return
    for k in range(q + 1):
        for m in range(q + 1):
            spread = 0.0 if drawn else factor_covariance(work.components.roots[g, i % WIDTH], k, m)
            sums.cross[g, k, P + m] += mass * spread
            lost = mass * (spread + row[0, P + k] * row[0, P + m])
            for gap in gaps:
                sums.grams[g, k, m, data.gap_columns[gap]] -= lost


@step
def draw_row(rng: Any, work: Work, i: int) -> None:
    """Replace row i's memberships and the means of its factors by a draw."""
    C, lane, starts = work.shape.G + work.shape.noise, i % WIDTH, work.data.gap_starts
    left, chosen = rng.random() * work.data.weights[i], 0
    for g in range(C):
        chosen = g if left >= 0.0 and work.shares[g, lane] > 0.0 else chosen
        left -= work.shares[g, lane]
        work.shares[g, lane] = 0.0
    work.shares[chosen, lane] = work.data.weights[i]
    for m in range(work.shape.q if chosen < work.shape.G else 0):
        root = work.components.roots[chosen, lane if starts[i + 1] > starts[i] else WIDTH]
        score = rng.standard_normal()
        for k in range(m + 1):
            work.factors[chosen, k, lane] += root[m, k] * score


@step
def clear(array: Floats) -> None:
    """Fill a flat array with zeros."""
    for k in range(len(array)):
        array[k] = 0.0


@step
def finish_sums(work: Work) -> None:
    """Add the spread of the complete rows' factors, and give each column its own Σ ũ ũᵀ."""
    sums, P = work.sums, work.data.rows.shape[1]
    for g in range(work.shape.G):
        for k in range(work.shape.q + 1):
            for m in range(work.shape.q + 1):
                spread = factor_covariance(work.components.roots[g, WIDTH], k, m)
                sums.cross[g, k, P + m] += sums.masses[COMPLETE_MASS, g] * spread
                for j in range(0, P, WIDTH):
                    whole = load(sums.grams, (g, k, m, j)) + sums.cross[g, k, P + m]
                    store(sums.grams, (g, k, m, j), whole)


@step
def clear_sums(sums: Sums) -> None:
    """Zero what a pass over the rows adds to."""
    clear(sums.cross.reshape(sums.cross.size))
    clear(sums.grams.reshape(sums.grams.size))
    clear(sums.masses.reshape(sums.masses.size))


@step
def gather_tile(rng: Any, work: Work, tile: int, drawing: bool) -> None:
    """Add a tile's rows to the sums, by their memberships or by a draw."""
    data, sums, G = work.data, work.sums, work.shape.G
    for g in range(len(work.memberships)):
        store(work.memberships, (g, tile * WIDTH), load(work.shares, (g, 0)))
    for i in range(tile * WIDTH, (tile + 1) * WIDTH):
        if rng is not None:  # noqa: SIM102  (numba prunes only a test that stands alone.)
            if drawing and data.weights[i] > 0.0:
                draw_row(rng, work, i)
        for g in range(G + work.shape.noise if data.weights[i] > 0.0 else 0):
            if work.shares[g, i % WIDTH] > LEAST_MEMBERSHIP * data.weights[i]:
                mass = work.shares[g, i % WIDTH]
                sums.masses[MASS, g] += mass
                sums.masses[SUPPORT, g] += mass * data.distinct[i]
                if g < G:
                    add_to_sums(work, i, g, mass, drawing)


@step
def expect(rng: Any, work: Work, flat: Floats, mode: int, terms: Floats) -> None:
    """Score a state whose components are prepared, and gather the sums that `mode` asks for.

    Unless it is empty, `terms` (N,) receives each row's log density.
    """
    state = view_state(flat, work.shape)
    flat[LOG_LIKELIHOOD] = flat[LOG_CERTAINTY] = 0.0
    if mode != SCORING:
        clear_sums(work.sums)
    for tile in range(len(work.data.tiles)):
        if work.stop[0]:
            return
        for g in range(work.shape.G):
            condition_tile(work, state.table, tile, g)
        mix_tile(work, state, tile * WIDTH, flat, terms)
        if mode != SCORING:
            gather_tile(rng, work, tile, mode == DRAWING)
    if mode != SCORING:
        finish_sums(work)
