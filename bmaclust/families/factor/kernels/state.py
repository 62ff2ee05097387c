"""The arrays that the factor kernels work on, and how Python lays them out.

An axis written P is p padded to a multiple of the vector width, and K is q + 1.
"""

from typing import Any, NamedTuple

import numpy as np

from bmaclust.families.factor.parameters import FactorParameters
from bmaclust.families.factor.structures import letters_of
from bmaclust.model.rows import Rows
from bmaclust.model.runs import N_SCORES
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import TINY, Floats, Integers
from bmaclust.support.jit import step
from bmaclust.support.lanes import WIDTH, aligned_zeros, padded
from bmaclust.support.parallel.interrupt import stop_flag


class Shape(NamedTuple):
    """A model's sizes. `loading_run` and `uniqueness_run` components share each Λ and each Ψ."""

    G: int
    p: int
    q: int
    noise: int
    loading_run: int
    uniqueness_run: int
    isotropic: bool

    @classmethod
    def of(cls, model: ModelSpec) -> "Shape":
        """The model in the form that kernels take."""
        G, letters = model.n_components, letters_of(model)
        runs = (G if shared else 1 for shared in letters[:2])
        sizes = G, model.n_columns, model.n_factors, int(model.noise), *runs
        return cls(*sizes, isotropic=letters.isotropic)  # type: ignore[misc, arg-type]

    @property
    def size(self) -> int:
        """The length of a flat state."""
        return self.G * (self.q + 2) * padded(self.p) + padded(self.G + 1 + N_SCORES)

    def parts(self, flat: Floats) -> tuple[Floats, Floats]:
        """Views of the `State.table` and `State.log_weights` of flat states (..., size)."""
        shape = self.G, self.q + 2, padded(self.p)
        end = shape[0] * shape[1] * shape[2]
        table = flat[..., :end].reshape(*flat.shape[:-1], *shape)
        return table[..., : self.p], flat[..., end : end + self.G + self.noise]

    def pack(self, mixtures: FactorParameters) -> Floats:
        """Flat states (N, size) that hold a stack of mixtures."""
        weights = mixtures.weights
        flat = aligned_zeros(len(weights), self.size)
        table, log_weights = self.parts(flat)
        table[:, :, :-2], table[:, :, -2] = mixtures.loadings.mT, mixtures.means
        table[:, :, -1] = np.log(mixtures.uniquenesses)
        log_weights[:, : self.G] = np.log(np.maximum(weights, TINY))
        log_weights[:, self.G :] = np.log(np.maximum(1 - weights.sum(axis=1)[:, None], TINY))
        return flat

    def unpack(self, flat: Floats) -> FactorParameters:
        """Undo `pack`."""
        table, log_weights = self.parts(flat)
        loadings, uniquenesses = table[..., :-2, :].mT, np.exp(table[..., -1, :])
        weights = np.exp(log_weights[..., : self.G])
        return FactorParameters(weights, table[..., -2, :].copy(), loadings, uniquenesses)


class State(NamedTuple):
    """A mixture, as views of one flat vector that ends in the scores of `model.runs`.

    Attributes
    ----------
    table : (G, q + 2, P)
        Each component's loadings, then its mean, then log Ψ. Shared parts are repeated.
    log_weights : (G,), or (G + 1,) with noise
    """

    table: Floats
    log_weights: Floats


@step
def view_state(flat: Floats, shape: Shape) -> State:
    """A flat vector as a `State`."""
    P = (shape.p + WIDTH - 1) // WIDTH * WIDTH
    end = shape.G * (shape.q + 2) * P
    table = flat[:end].reshape((shape.G, shape.q + 2, P))
    return State(table, flat[end : end + shape.G + shape.noise])


class Tiles(NamedTuple):
    """The N padded rows twice: as `tiles` (N / WIDTH, p, WIDTH), and as `rows` (N, P).

    The other fields are those of `Rows` and its `Extras`, which here are always present.
    """

    tiles: Floats
    rows: Floats
    weights: Floats
    distinct: Floats
    gap_starts: Integers
    gap_columns: Integers
    classes: Integers
    log_noise: Floats

    @classmethod
    def of(cls, laid_out: Rows) -> "Tiles":
        """Copy the rows."""
        (p, N), extras = laid_out.values.shape, laid_out.extras
        tiles, rows = aligned_zeros(N // WIDTH, p, WIDTH), aligned_zeros(N, padded(p))
        tiles[:] = laid_out.values.reshape(p, -1, WIDTH).transpose(1, 0, 2)
        rows[:, :p] = laid_out.values.T
        parts: tuple[Any, Any] = np.zeros(N + 1, np.int64), np.zeros(0, np.int64)
        classes, log_noise = np.full(N, -1, np.int64), np.zeros(N)
        if extras is not None:
            parts, log_noise = (extras.gap_starts, extras.gap_columns), extras.log_noise
            classes[: len(extras.classes)] = extras.classes
        return cls(tiles, rows, laid_out.weights, laid_out.distinct, *parts, classes, log_noise)


class Law(NamedTuple):
    """The prior, and the floors. For maximum likelihood the prior is flat.

    Attributes
    ----------
    centres, precisions : (K, P)
        Of the normal laws of the loadings, and last of the means.
    log_floor : (p,)
        No log uniqueness goes below it.
    least_variances : (p,)
        A component whose rows vary less than this in a column has collapsed.
    prior_rows : float
        What the prior adds to each component's mass.
    volume_shape, volume_scale, shape_precision : float
        The law of Ψ, which is that of a diagonal covariance.
    """

    centres: Floats
    precisions: Floats
    log_floor: Floats
    least_variances: Floats
    prior_rows: float
    volume_shape: float
    volume_scale: float
    shape_precision: float


class Components(NamedTuple):
    """What the E-step needs of each component, for M = I + ΛᵀΨ⁻¹Λ.

    Attributes
    ----------
    origins, precisions : (G, P)
        The means at that step, and the diagonal of Ψ⁻¹.
    inner : (G, q, q)
        M.
    roots : (G, WIDTH + 1, q, q)
        The inverse Cholesky factor of M: for each incomplete row of a tile, and last for any other.
    constants : (G, 2)
        The log of π times the density at the mean, and log det M.
    """

    origins: Floats
    precisions: Floats
    inner: Floats
    roots: Floats
    constants: Floats


class Sums(NamedTuple):
    """Sufficient statistics, for each row's gap r from its component's mean and ũ = (u, 1).

    Attributes
    ----------
    cross : (G, K + 1, P + padded K)
        Row k holds Σ ũ_k r and then Σ ũ_k ũ. The last row holds Σ r².
    grams : (G, K, K, P)
        For each column, Σ ũ ũᵀ over the rows in which it is observed.
    masses : (3, G + 1)
        Of each component's rows, of its complete rows, and of its distinct rows.
    slopes : (G, K + 1, P)
        Σ ũ e for the residuals e of the regressions, and last Σ e².
    """

    cross: Floats
    grams: Floats
    masses: Floats
    slopes: Floats


class Work(NamedTuple):
    """One model on one set of rows, with its scratch space.

    Attributes
    ----------
    factors : (G, q + 3, WIDTH)
        For a tile, ΛᵀΨ⁻¹r and then the mean of u. The last row holds rᵀΨ⁻¹r.
    shares : (G + 1, WIDTH)
        A tile's log densities, then its memberships.
    row : (1, P + padded K)
        One row's r and ũ.
    system : (K + 1, K, WIDTH)
        Normal equations for some columns, and last standard normal draws.
    memberships : (G, N), or (0, N) if they are not wanted
        The weighted memberships of the last E-step.
    """

    shape: Shape
    data: Tiles
    law: Law
    components: Components
    sums: Sums
    factors: Floats
    shares: Floats
    row: Floats
    system: Floats
    memberships: Floats
    stop: Integers


def new_work(shape: Shape, data: Tiles, law: Law, memberships: Floats | None = None) -> Work:
    """Scratch space that polls this thread's interrupt flag."""
    G, q, K, P = shape.G, shape.q, shape.q + 1, padded(shape.p)
    origins, precisions = aligned_zeros(2, G, P)
    small = np.zeros((G, q, q)), np.zeros((G, WIDTH + 1, q, q)), np.zeros((G, 2))
    cross, grams = aligned_zeros(G, K + 1, P + padded(K)), aligned_zeros(G, K, K, P)
    return Work(
        shape,
        data,
        law,
        Components(origins, precisions, *small),
        Sums(cross, grams, np.zeros((3, G + 1)), aligned_zeros(G, K + 1, P)),
        factors=aligned_zeros(G, q + 3, WIDTH),
        shares=aligned_zeros(G + 1, WIDTH),
        row=aligned_zeros(1, P + padded(K)),
        system=aligned_zeros(K + 1, K, WIDTH),
        memberships=np.zeros((0, len(data.rows))) if memberships is None else memberships,
        stop=stop_flag(),
    )
