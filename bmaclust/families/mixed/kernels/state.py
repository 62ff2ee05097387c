"""The arrays that a pass over the rows of a mixed table works on."""

from typing import Any, NamedTuple

import numpy as np

from bmaclust.data.categories import level_edges
from bmaclust.families.categorical.kernels.state import Levels
from bmaclust.families.gaussian.kernels.conditionals import KernelPrior
from bmaclust.families.gaussian.kernels.rejection import Floors
from bmaclust.families.gaussian.kernels.state import Blocks, Layout, Letters, Matrices
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.rows import BLOCK_ROWS, Rows
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import Floats, Integers
from bmaclust.support.lanes import WIDTH, aligned_zeros, padded
from bmaclust.support.parallel.interrupt import stop_flag


class GaussianFit(NamedTuple):
    """What EM needs of one of the 14 structures. `prior` is None for maximum likelihood."""

    rows: Rows
    layout: Layout
    letters: Letters
    blocks: Blocks
    matrices: Matrices
    floors: Floors
    rounding: Floats
    prior: KernelPrior | None


class Work(NamedTuple):
    """One model on one set of rows.

    Attributes
    ----------
    gaussian : GaussianFit, the posterior's Workspace, or None
    factor : the factor family's Work, or None
    shares : (G, at least `stride`)
        The log densities of `stride` rows, and then their weighted memberships. It is the numeric
        block's own scratch space, if there is one.
    mode : int
        What a pass gathers: `SCORING`, `EXPECTING` or `DRAWING`.
    whole : (1,)
        Set for a last pass, which gathers all that a start needs, and fills `memberships`.
    memberships : (G, N), or (0, N) if they are not wanted
    """

    levels: Levels
    gaussian: Any
    factor: Any
    shares: Floats
    stride: int
    mode: int
    whole: Integers
    memberships: Floats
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
    gaussian: Any = None,
    factor: Any = None,
) -> Work:
    """Scratch space that polls this thread's interrupt flag."""
    assert rows.codes is not None and rows.extras is not None
    G, alone = model.n_components, gaussian is None and factor is None
    laws = (1.0, 1.0) if prior is None else (prior.level_concentration, prior.concentration)
    edges, row = level_edges(model.view.categories.sizes), aligned_zeros(2, padded(G))
    levels = Levels(rows.codes, edges, rows.weights, rows.extras.classes, alone, *laws, row)
    if factor is not None:
        shares, stride = factor.shares[:G], WIDTH
    else:
        shares = aligned_zeros(G, BLOCK_ROWS + WIDTH // 2) if alone else gaussian.blocks.shares
        stride = BLOCK_ROWS
    whole, unwanted = np.zeros(1, np.int64), np.zeros((0, len(rows.weights)))
    return Work(levels, gaussian, factor, shares, stride, mode, whole, unwanted, stop_flag())
