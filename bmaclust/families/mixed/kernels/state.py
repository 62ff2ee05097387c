"""The arrays that a pass over the rows of a mixed table works on."""

from typing import Any, NamedTuple

from bmaclust.data.categories import level_edges
from bmaclust.families.categorical.kernels.state import Levels
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.rows import BLOCK_ROWS, Rows
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import Floats, Integers
from bmaclust.support.lanes import WIDTH, aligned_zeros, padded
from bmaclust.support.parallel.interrupt import stop_flag


class Work(NamedTuple):
    """One model on one set of rows.

    Attributes
    ----------
    numeric : named tuple or None
        The numeric family's record, for which it implements `shared.kernels.numeric`.
    shares : (G, ·)
        Room for a block's log densities and then its weighted memberships, unless the numeric part
        has its own.
    mode : int
        What a pass gathers: `SCORING`, `EXPECTING` or `DRAWING`.
    """

    levels: Levels
    numeric: Any
    shares: Floats
    mode: int
    stop: Integers


class Chains(NamedTuple):
    """The proportions (·, G) and probabilities (·, G, L) of starts, and of what is kept.

    `totals` receives the log-likelihood of each kept point, and `terms` (·, N or 0) its terms.
    """

    weights: Floats
    probabilities: Floats
    kept_weights: Floats
    kept_probabilities: Floats
    totals: Floats
    terms: Floats


def new_work(
    rows: Rows,
    model: ModelSpec,
    prior: Hyperparameters | None,
    mode: int,
    numeric: object = None,
) -> Work:
    """Scratch space that polls this thread's interrupt flag."""
    assert rows.codes is not None and rows.extras is not None
    G, alone = model.n_components, numeric is None
    laws = (1.0, 1.0) if prior is None else (prior.level_concentration, prior.concentration)
    edges, row = level_edges(model.view.categories.sizes), aligned_zeros(2, padded(G))
    levels = Levels(G, rows.codes, edges, rows.weights, rows.extras.classes, alone, *laws, row)
    shares = aligned_zeros(G * alone, BLOCK_ROWS + WIDTH // 2)
    return Work(levels, numeric, shares, mode, stop_flag())
