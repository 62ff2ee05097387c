"""The 14 structures as the numeric part of a mixed model, for EM and for the posterior."""

from typing import Any

from bmaclust.families.gaussian.kernels import e_step, extras, gibbs, runs
from bmaclust.families.gaussian.kernels.likelihood import Workspace, load_point, store_point
from bmaclust.families.gaussian.kernels.state import IDENTITY, view_state
from bmaclust.families.shared.kernels import numeric
from bmaclust.families.shared.kernels.memberships import DRAWING, EXPECTING
from bmaclust.model.rows import BLOCK_ROWS
from bmaclust.model.runs import TOTAL
from bmaclust.support.algebra import copy_vector
from bmaclust.support.arrays import Floats
from bmaclust.support.jit import implements

RECORDS = runs.Work, Workspace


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
            gibbs.draw_gaps(rows.extras, rows.values, start, size, blocks, rng)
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
    gibbs.draw_parameters(part, chains.prior, state, rng)
    e_step.prepare_components(state, part.letters, part.blocks)


@implements(numeric.keep, Workspace)
def keep(part: Workspace, chains: Any, t: int, own: Floats, mode: int) -> None:
    if mode == EXPECTING:
        copy_vector(own, chains.expected[t])
    else:
        store_point(view_state(own, part.layout), chains.kept, t)
