"""The arrays that compiled code works on, and how Python lays them out.

An axis written P is p padded with zeros to a multiple of the vector width.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from bmaclust.mixture.parameters import Parameters
from bmaclust.mixture.structures import Structure
from bmaclust.support.arrays import Floats, Integers
from bmaclust.support.interrupt import stop_flag
from bmaclust.support.jit import require_compilation, step
from bmaclust.support.lanes import WIDTH, aligned_zeros, padded

# Rows are visited in blocks whose intermediate results stay in the nearest caches.
BLOCK_ROWS = 256

IDENTITY, EQUAL, VARIABLE = range(3)


class Letters(NamedTuple):
    """A structure's letters as `IDENTITY`, `EQUAL` or `VARIABLE`.

    `triangular` says that the axes are unit lower triangular rather than orthogonal. Maximum
    likelihood uses that for free matrices: elimination is cheaper than an eigendecomposition,
    and halves the work of the E-step.
    """

    volume: int
    shape: int
    orientation: int
    triangular: int


@cache
def encode_letters(structure: Structure, triangular: bool = False) -> Letters:
    """The structure in the form that kernels take."""
    volume, shape, orientation = map("IEV".index, structure)
    return Letters(volume, shape, orientation, int(triangular and structure.has_free_matrix))


class Rows(NamedTuple):
    """The data, one column to a row of `values` (p, N), with N padded.

    `weights` (N,) is 1 for a row and 0 for padding. `novelty` (N,) is 1 over the number of times
    that the row occurs, so that sums of it count distinct rows.
    """

    values: Floats
    weights: Floats
    novelty: Floats


def lay_out_rows(values: Floats, novelty: Floats | float = 1.0) -> Rows:
    """Copy rows (n, p), which should be centred: kernels accumulate uncentred moments."""
    require_compilation()
    n, p = values.shape
    rows = Rows(aligned_zeros(p, padded(n)), aligned_zeros(padded(n)), aligned_zeros(padded(n)))
    rows.values[:, :n] = values.T
    rows.weights[:n] = 1.0
    rows.novelty[:n] = novelty
    return rows


class State(NamedTuple):
    """A mixture and its sufficient statistics, as views of one flat vector.

    Σ_g = volumes[g] · B⁻¹ diag(shapes[g]) B⁻ᵀ, where B = axes[g] has determinant ±1. Shared
    parts are repeated for each component.

    A *compact* state, for structures without an orientation, holds no p × p matrix: its axes have
    no rows, and its moments have two, the squares and the last.

    Attributes
    ----------
    axes : (G, p, P)
    moments : (G, p + 1, p + 1)
        Σ_i z_ig (x_i, 1)(x_i, 1)ᵀ: the last row holds the sums of x, and its end the mass.
    means, shapes : (G, p)
    weights, volumes : (G,)
    support : (G,)
        The mass of each component, with repeated rows counted once.
    score : (N_SCORES,)
    """

    axes: Floats
    moments: Floats
    means: Floats
    shapes: Floats
    weights: Floats
    volumes: Floats
    support: Floats
    score: Floats


# Positions in `State.score`, counted from the end so that they also index the flat vector.
N_SCORES = 5
OBJECTIVE, LOG_LIKELIHOOD, LOG_CERTAINTY, ITERATIONS, STATUS = range(-N_SCORES, 0)


def state_size(G: int, p: int, compact: bool = False) -> int:
    """The length of the flat vector behind a `State`."""
    matrices = 2 * (p + 1) if compact else p * padded(p) + (p + 1) ** 2
    return padded(G * (matrices + 2 * p + 3) + N_SCORES)


def moment_shape(G: int, p: int, compact: bool = False) -> tuple[int, int, int]:
    """The shape of a state's moments, and of a start."""
    return G, 2 if compact else p + 1, p + 1


def moment_slice(G: int, p: int, compact: bool = False) -> slice:
    """Where the moments lie in the flat vector."""
    start = 0 if compact else G * p * padded(p)
    return slice(start, start + math.prod(moment_shape(G, p, compact)))


@step
def view_state(flat: Floats, G: int, p: int) -> State:
    """Name the parts of a flat state, which is compact if it has no room for axes."""
    P = (p + WIDTH - 1) // WIDTH * WIDTH
    n_axes = p if len(flat) > G * p * P else 0
    moment_rows = max(n_axes, 1) + 1
    moments = G * n_axes * P
    means = moments + G * moment_rows * (p + 1)
    shapes = means + G * p
    weights = shapes + G * p
    return State(
        flat[:moments].reshape((G, n_axes, P)),
        flat[moments:means].reshape((G, moment_rows, p + 1)),
        flat[means:shapes].reshape((G, p)),
        flat[shapes:weights].reshape((G, p)),
        flat[weights : weights + G],
        flat[weights + G : weights + 2 * G],
        flat[weights + 2 * G : weights + 3 * G],
        flat[len(flat) - N_SCORES :],
    )


@step
def square_row(moments: Floats, j: int) -> int:
    """The row of the moments (G, ·, p + 1) that holds column j's sum of squares."""
    return min(j, moments.shape[1] - 2)


@step
def used_entries(moments: Floats, row: int) -> int:
    """How much of a row of the moments is in use: the lower triangle, unless they are compact."""
    return row + 1 if moments.shape[1] == moments.shape[2] else moments.shape[2]


def open_state(flat: Floats, G: int, p: int) -> State:
    """`view_state`, for Python."""
    return view_state.py_func(flat, G, p)  # type: ignore[attr-defined]


def read_parameters(flat: Floats, G: int, p: int) -> Parameters:
    """The mixtures that flat states (..., size) hold; compact, if they are."""
    layout: Any = open_state(np.arange(flat.shape[-1]), G, p)  # type: ignore[arg-type]
    layout = layout._replace(axes=layout.axes[..., :p], moments=layout.moments[:0])
    state = State(*(flat[..., positions] for positions in layout))
    variances = state.volumes[..., None] * state.shapes
    if not state.axes.size:
        return Parameters(state.weights, state.means, variances)
    roots = np.linalg.inv(state.axes) * np.sqrt(variances)[..., None, :]
    return Parameters(state.weights, state.means, roots @ roots.mT)


class Blocks(NamedTuple):
    """Scratch space for a pass over the rows.

    Attributes
    ----------
    columns : (p, ·)
        A block's columns, rotated or weighted.
    shares : (G, ·)
        A block's log densities, then its memberships.
    slopes, offsets : (G, p)
        Along axis j, a row is ``slopes[g, j] * x − offsets[g, j]`` half-deviations from g.
    constants : (G,)
    stop : (1,)
        The interrupt flag.
    """

    columns: Floats
    shares: Floats
    slopes: Floats
    offsets: Floats
    constants: Floats
    stop: Integers


class Matrices(NamedTuple):
    """Scratch space for an update of the parameters.

    Attributes
    ----------
    scatter : (G, p, P)
        W_g, about the component's mean.
    product : (G, p, P)
        B_g W_g.
    spread : (G, p)
        The diagonal of B_g W_g B_gᵀ.
    square, factor : (p, P)
    vectors : (3, max(G, p))
    """

    scatter: Floats
    product: Floats
    spread: Floats
    square: Floats
    factor: Floats
    vectors: Floats


def new_blocks(G: int, p: int) -> Blocks:
    """Scratch space that polls this thread's interrupt flag."""
    stride = BLOCK_ROWS + WIDTH // 2  # A power of two would map all columns to the same cache set.
    columns, shares = aligned_zeros(p, stride), aligned_zeros(G, stride)
    return Blocks(columns, shares, np.zeros((G, p)), np.zeros((G, p)), np.zeros(G), stop_flag())


def new_matrices(G: int, p: int, compact: bool = False) -> Matrices:
    """Scratch space for updates of G components in p columns."""
    shape = 0 if compact else p, padded(p)
    scatter, product = aligned_zeros(2, G, *shape)
    square, factor = aligned_zeros(2, *shape)
    return Matrices(scatter, product, np.zeros((G, p)), square, factor, np.zeros((3, max(G, p))))
