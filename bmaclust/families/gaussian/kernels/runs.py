"""The steps of EM for the 14 structures, with the tests that reject a collapsed or spurious fit.

They end with the steps that make a structure the numeric part of a mixed model.
"""

from typing import Any, NamedTuple

import numpy as np

from bmaclust.em.kernels import steps
from bmaclust.em.kernels.squarem import run_batch
from bmaclust.families.gaussian.kernels import e_step, extras, gibbs, m_step
from bmaclust.families.gaussian.kernels.conditionals import KernelPrior, log_prior_kernel
from bmaclust.families.gaussian.kernels.floor import exceeds_variance
from bmaclust.families.gaussian.kernels.likelihood import Workspace, load_point, store_point
from bmaclust.families.gaussian.kernels.state import (
    IDENTITY,
    Blocks,
    Layout,
    Letters,
    Matrices,
    State,
    square_row,
    view_state,
)
from bmaclust.families.shared.kernels import numeric
from bmaclust.families.shared.kernels.memberships import DRAWING, EXPECTING
from bmaclust.model.rows import BLOCK_ROWS, Rows
from bmaclust.model.runs import COLLAPSED, FRESH, SPURIOUS, STATUS, TOTAL
from bmaclust.support.algebra import copy_vector, dot_rows, eliminate, multiply
from bmaclust.support.arrays import Floats, Integers
from bmaclust.support.jit import implements, kernel, step

# A component of few rows must have this share of the variance within components in every direction.
THINNESS = 1e-2

# What sets apart the models of one call: their table, `Letters`, and `Floors.few_rows`.
MODEL = np.dtype([*((name, np.int64) for name in ("table", *Letters._fields)), ("few_rows", float)])


class Floors(NamedTuple):
    """What every component must exceed.

    Attributes
    ----------
    covariance : (p, P)
        Σ_g minus this must be positive definite.
    columns : (p,)
        The least variance in each column, which stands for it in structures with no orientation.
    variance : float
        The least in any direction, for a quick test at each iteration.
    few_rows : float
        A component with fewer distinct rows must also exceed `THINNESS` times the covariance
        pooled over the components.
    """

    covariance: Floats
    columns: Floats
    variance: float
    few_rows: float = 0.0


@step
def exceeds(state: State, g: int, floor: Floats, matrices: Matrices) -> bool:
    """Whether Σ_g − floor is positive definite, tested along the component's own axes."""
    p = state.means.shape[1]
    multiply(state.axes[g], floor, matrices.factor)
    for j in range(p):
        for k in range(p):
            matrices.square[j, k] = -dot_rows(matrices.factor, j, state.axes[g], k)
        matrices.square[j, j] += state.volumes[g] * state.shapes[g, j]
    return eliminate(matrices.square, matrices.factor)


@step
def pool_covariance(state: State, j: int, k: int) -> float:
    """Entry (j, k), for k ≤ j, of Σ_g W_g / n."""
    scatter = n_rows = 0.0
    for g in range(len(state.weights)):
        mass, sums = state.moments[g, -1, -1], state.moments[g, -1, j] * state.moments[g, -1, k]
        scatter += state.moments[g, square_row(state.compact, j), k] - sums / mass
        n_rows += mass
    return scatter / n_rows


@step
def check_column_floors(state: State, floors: Floors) -> float:
    """The same as `check_matrix_floors`, for diagonal covariances."""
    G, p = state.means.shape
    status = state.score[STATUS]
    for j in range(p):
        thinnest = THINNESS * pool_covariance(state, j, j)
        for g in range(G):
            variance = state.volumes[g] * state.shapes[g, j]
            if not variance > floors.columns[j]:
                return COLLAPSED
            if state.support[g] < floors.few_rows and not variance > thinnest:
                status = SPURIOUS
    return status


@step
def check_matrix_floors(state: State, floors: Floors, matrices: Matrices) -> float:
    """The status of a run that has ended: unchanged, or the floor that a covariance breaks."""
    thinnest = matrices.product[0]
    for j in range(len(thinnest)):
        for k in range(j + 1):
            thinnest[j, k] = thinnest[k, j] = THINNESS * pool_covariance(state, j, k)
    for g in range(len(state.weights)):
        if not exceeds(state, g, floors.covariance, matrices):
            return COLLAPSED
        if state.support[g] < floors.few_rows and not exceeds(state, g, thinnest, matrices):
            return SPURIOUS
    return state.score[STATUS]


class Work(NamedTuple):
    """Some `models`, of the type `MODEL`, with scratch space.

    `letters`, `floors` and the values of `rows` are those of the model that was selected, whose
    values are one of the `tables` (T, p, N). `prior` is None for maximum likelihood. `rounding`
    (p,) is the variance of rounding error, which only MAP uses.
    """

    models: Any
    tables: Floats
    letters: Letters
    floors: Floors
    rows: Rows
    layout: Layout
    blocks: Blocks
    matrices: Matrices
    prior: KernelPrior | None
    rounding: Floats


@implements(steps.select, Work)
def select(work: Work, m: int) -> Work:
    own, base = work.models[m], work.floors
    letters = Letters(own.volume, own.shape, own.orientation, own.triangular, own.noise)
    floors = Floors(base.covariance, base.columns, base.variance, own.few_rows)
    rows = Rows(work.tables[own.table], *work.rows[1:])
    return Work(work.models, work.tables, letters, floors, rows, *work[5:])


@step
def subtract_rounding(
    prior: KernelPrior | None, state: State, rounding: Floats, blocks: Blocks
) -> None:
    """In MAP, lower each log density by its mean loss to rounding, ½ tr(Σ⁻¹ diag(rounding))."""
    if prior is not None:
        G, p = state.means.shape
        for g in range(G):
            for j in range(p):
                for k in range(p):
                    slope = blocks.slopes[g, j] * state.axes[g, j, k]
                    blocks.constants[g] -= slope * slope * rounding[k]


@implements(steps.maximize, Work)
def maximize(work: Work, flat: Floats) -> bool:
    state, fresh, stop = view_state(flat, work.layout), flat[STATUS] == FRESH, work.blocks.stop
    prior, rounding = work.prior, work.rounding
    if not m_step.maximize(state, work.letters, prior, rounding, work.matrices, stop, fresh):
        return False
    e_step.prepare_components(state, work.letters, work.blocks)
    subtract_rounding(prior, state, rounding, work.blocks)
    return exceeds_variance(state, 0, work.layout.G, work.floors.variance)


@implements(steps.prepare, Work)
def prepare(work: Work, flat: Floats) -> None:
    e_step.prepare_components(view_state(flat, work.layout), work.letters, work.blocks)


@implements(steps.expect, Work)
def expect(work: Work, flat: Floats, last: bool) -> None:
    """Fill the moments. A diagonal structure needs the products of columns only at the `last`."""
    oriented = work.letters.orientation != IDENTITY
    if last and (work.layout.compact or (oriented and work.prior is None)):
        return  # The state is complete already.
    state = view_state(flat, work.layout)
    e_step.expect(None, work.rows, work.letters, state, work.blocks, oriented or last)


@step
def log_prior(prior: KernelPrior | None, state: State, letters: Letters) -> float:
    """The log prior density that MAP maximises, or 0."""
    if prior is None:
        return 0.0
    return log_prior_kernel(state, letters, prior)


@implements(steps.conclude, Work)
def conclude(work: Work, flat: Floats) -> float:
    return log_prior(work.prior, view_state(flat, work.layout), work.letters)


@implements(steps.has_rows, Work)
def has_rows(work: Work, flat: Floats, least: float) -> bool:
    """Whether every component holds at least `least` distinct rows. NaN does not."""
    enough = True
    for support in view_state(flat, work.layout).support:
        enough &= support >= least
    return enough


@implements(steps.check_floors, Work)
def check_floors(work: Work, flat: Floats) -> float:
    """Test whole covariance matrices, or only their diagonals if there is no orientation."""
    state = view_state(flat, work.layout)
    if work.letters.orientation == IDENTITY:
        return check_column_floors(state, work.floors)
    return check_matrix_floors(state, work.floors, work.matrices)


@kernel("EM")
def run_em(work: Work, batch: Any, room: Any, stopping: Any) -> None:
    run_batch(work, batch, room, stopping)


@kernel("EM")
def add_moments(
    values: Floats, weights: Floats, labels: Integers, sums: Floats, compact: bool, stop: Integers
) -> None:
    """For each partition in `labels` (S, n), add each row of `values` to its label's moments."""
    n, p = values.shape
    for s in range(len(labels)):
        for i in range(0 if stop[0] else n):
            g = labels[s, i]
            sums[s, g, -1, p] += weights[i]
            for j in range(p):
                weighted = weights[i] * values[i, j]
                sums[s, g, -1, j] += weighted
                row = square_row(compact, j)
                for k in range(j if compact else 0, j + 1):
                    sums[s, g, row, k] += weighted * values[i, k]


# As the numeric part of a mixed model, the structures serve both EM and the posterior.
RECORDS = Work, Workspace


@implements(numeric.begin, *RECORDS)
def begin(part: Workspace, own: Floats, shares: Floats) -> tuple[Floats, int]:
    state = view_state(own, part.layout)
    extras.prepare_gaps(part.rows.extras, state, part.blocks)
    e_step.clear_moments(state)
    return part.blocks.shares, BLOCK_ROWS


@implements(numeric.score, *RECORDS)
def score(part: Workspace, own: Floats, start: int, size: int) -> None:
    state, rows, blocks = view_state(own, part.layout), part.rows, part.blocks
    e_step.score_block(rows.values, start, size, state.axes, part.letters, blocks)
    extras.adjust_scores(rows.extras, rows.values, start, size, state, blocks)


@implements(numeric.gather, *RECORDS)
def gather(
    part: Workspace, own: Floats, start: int, size: int, last: bool, rng: Any, mode: int
) -> None:
    """Add a block to the moments, with its missing cells drawn or expected."""
    state, rows, blocks = view_state(own, part.layout), part.rows, part.blocks
    full = part.letters.orientation != IDENTITY or (last and not part.layout.compact)
    e_step.accumulate_moments(rows, start, size, blocks, full, state)
    if rng is not None:  # noqa: SIM102  (numba prunes only a test that stands alone.)
        if mode == DRAWING:
            extras.draw_gaps(rows.extras, rows.values, start, size, blocks, rng)
            return
    extras.expect_gaps(rows.extras, rows.values, start, size, blocks)


@implements(numeric.finish, *RECORDS)
def finish(part: Workspace, own: Floats, last: bool) -> None:
    full = part.letters.orientation != IDENTITY or (last and not part.layout.compact)
    extras.finish_gaps(part.rows.extras, view_state(own, part.layout), part.blocks, full)
    own[TOTAL] = part.rows.total


@implements(numeric.load, Workspace)
def load(part: Workspace, chains: Any, t: int, own: Floats) -> None:
    state = view_state(own, part.layout)
    load_point(chains.starts, t, state)
    e_step.prepare_components(state, part.letters, part.blocks)


@implements(numeric.draw, Workspace)
def draw(part: Workspace, chains: Any, own: Floats, rng: Any) -> None:
    state = view_state(own, part.layout)
    gibbs.draw_parameters(part, state, rng)
    e_step.prepare_components(state, part.letters, part.blocks)


@implements(numeric.keep, Workspace)
def keep(part: Workspace, chains: Any, t: int, own: Floats, mode: int) -> None:
    if mode == EXPECTING:
        copy_vector(own, chains.expected[t])
    else:
        store_point(view_state(own, part.layout), chains.kept, t)
