"""The steps of EM for the 14 structures, and the kernel that runs them."""

from typing import Any, NamedTuple

import numpy as np

from bmaclust.em.kernels import steps
from bmaclust.em.kernels.squarem import run_batch
from bmaclust.families.gaussian.kernels import e_step, m_step, rejection
from bmaclust.families.gaussian.kernels.conditionals import KernelPrior, log_prior_kernel
from bmaclust.families.gaussian.kernels.floor import exceeds_variance
from bmaclust.families.gaussian.kernels.rejection import Floors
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
from bmaclust.model.rows import Rows
from bmaclust.model.runs import FRESH, STATUS
from bmaclust.support.arrays import Floats, Integers
from bmaclust.support.jit import implements, kernel, step

# What sets apart the models of one call: their table, `Letters`, and `Floors.few_rows`.
MODEL = np.dtype([*((name, np.int64) for name in ("table", *Letters._fields)), ("few_rows", float)])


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
    if not m_step.maximize(
        state, work.letters, work.prior, work.rounding, work.matrices, stop, fresh
    ):
        return False
    e_step.prepare_components(state, work.letters, work.blocks)
    subtract_rounding(work.prior, state, work.rounding, work.blocks)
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
    e_step.expect(work.rows, work.letters, state, work.blocks, oriented or last)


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
        return rejection.check_column_floors(state, work.floors)
    return rejection.check_matrix_floors(state, work.floors, work.matrices)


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
