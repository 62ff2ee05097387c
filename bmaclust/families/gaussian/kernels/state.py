"""The arrays that compiled code works on, and how Python lays them out.

An axis written P is p padded with zeros to a multiple of the vector width.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bmaclust.families.gaussian.structures import letters_of
from bmaclust.families.shared.parameters import (
    DiagonalParameters,
    GaussianParameters,
    NormalParameters,
)
from bmaclust.model.rows import BLOCK_ROWS, Rows
from bmaclust.model.runs import N_SCORES
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import Floats, Integers
from bmaclust.support.jit import step
from bmaclust.support.lanes import WIDTH, aligned_zeros, padded
from bmaclust.support.parallel.interrupt import stop_flag

IDENTITY, EQUAL, VARIABLE = range(3)


class Letters(NamedTuple):
    """A structure's letters as `IDENTITY`, `EQUAL` or `VARIABLE`.

    `triangular` says that the axes are unit lower triangular rather than orthogonal. Maximum
    likelihood uses that for free matrices: elimination is cheaper than an eigendecomposition,
    and halves the work of the E-step. `noise` is 1 for a model with a noise component.
    """

    volume: int
    shape: int
    orientation: int
    triangular: int
    noise: int


def encode_letters(model: ModelSpec, triangular: bool = False) -> Letters:
    """The model in the form that kernels take."""
    volume, shape, orientation = map("IEV".index, model.structure)
    triangular &= letters_of(model).has_free_matrix
    return Letters(volume, shape, orientation, triangular=int(triangular), noise=int(model.noise))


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
    compact : bool
    """

    axes: Floats
    moments: Floats
    means: Floats
    shapes: Floats
    weights: Floats
    volumes: Floats
    support: Floats
    score: Floats
    compact: bool


class Layout(NamedTuple):
    """The size of a state: G components in p columns, compact or whole."""

    G: int
    p: int
    compact: bool = False

    @property
    def size(self) -> int:
        """The length of the flat vector."""
        return padded(self.moment_slice.stop + self.G * (2 * self.p + 3) + N_SCORES)

    @property
    def moment_shape(self) -> tuple[int, int, int]:
        """The shape of a state's moments, and of a start."""
        return self.G, 2 if self.compact else self.p + 1, self.p + 1

    @property
    def moment_slice(self) -> slice:
        """Where the moments lie in the flat vector."""
        start = 0 if self.compact else self.G * self.p * padded(self.p)
        return slice(start, start + math.prod(self.moment_shape))

    def moments(self, flat: Floats) -> Floats:
        """The moments of flat states (..., size), as starts."""
        return flat[..., self.moment_slice].reshape(flat.shape[:-1] + self.moment_shape)

    def parameters(self, flat: Floats) -> NormalParameters:
        """The mixtures that flat states (..., size) hold."""
        at = _name_parts(np.arange(self.size), self)
        weights, means = flat[..., at.weights], flat[..., at.means]
        variances = flat[..., at.volumes, None] * flat[..., at.shapes]
        if self.compact:
            return DiagonalParameters(weights, means, variances)
        roots = np.linalg.inv(flat[..., at.axes[..., : self.p]]) * np.sqrt(variances)[..., None, :]
        return GaussianParameters(weights, means, roots @ roots.mT)


def _name_parts(flat: NDArray[Any], layout: Layout) -> Any:
    """A flat vector as a `State`."""
    G, p, compact = layout
    P = (p + WIDTH - 1) // WIDTH * WIDTH
    n_axes = 0 if compact else p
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
        compact,
    )


view_state = step(_name_parts)


@step
def square_row(compact: bool, j: int) -> int:
    """The row of the moments (G, ·, p + 1) that holds column j's sum of squares."""
    return 0 if compact else j


class Conditional(NamedTuple):
    """Scratch space for missing cells. The last axis of each runs over the components, padded.

    Attributes
    ----------
    precisions : (p, p + 1, ·)
        Λ = Σ⁻¹, with Λμ as a last column.
    inverse : (p, p + 1, ·)
        The covariance of a row's missing cells given the others.
    sums : (p, p + 1, ·)
        Half of what the missing cells add to the moments; its transpose is the other half.
    residuals, shifts : (p, ·)
    vectors : (2, ·)
    """

    precisions: Floats
    inverse: Floats
    sums: Floats
    residuals: Floats
    shifts: Floats
    vectors: Floats


class Blocks(NamedTuple):
    """Scratch space for a pass over the rows.

    Attributes
    ----------
    columns : (p, ·)
        A block's columns, rotated or weighted.
    shares : (G, ·), or (G + 1, ·) with noise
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
    conditional: Any  # A `Conditional`, or None for rows without extras.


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


def new_blocks(rows: Rows, G: int, noise: bool) -> Blocks:
    """Scratch space that polls this thread's interrupt flag."""
    stride = BLOCK_ROWS + WIDTH // 2  # A power of two would map all columns to the same cache set.
    p, conditional = len(rows.values), None
    if rows.extras is not None:
        size, width = p if len(rows.extras.gap_columns) else 0, padded(G)
        precisions, inverse, sums = aligned_zeros(3, size, size + 1, width)
        (residuals, shifts), vectors = aligned_zeros(2, size, width), aligned_zeros(2, width)
        conditional = Conditional(precisions, inverse, sums, residuals, shifts, vectors)
    columns, shares = aligned_zeros(p, stride), aligned_zeros(G + noise, stride)
    slopes, offsets = np.zeros((2, G, p))
    return Blocks(columns, shares, slopes, offsets, np.zeros(G), stop_flag(), conditional)


def new_matrices(layout: Layout) -> Matrices:
    """Scratch space for updates of one state."""
    G, p, compact = layout
    shape = 0 if compact else p, padded(p)
    scatter, product = aligned_zeros(2, G, *shape)
    square, factor = aligned_zeros(2, *shape)
    spread, vectors = np.zeros((G, p)), np.zeros((3, max(G, p)))
    return Matrices(scatter, product, spread, square, factor, vectors)
