"""What each parameter sees of the data and the prior, given the others.

Maximum likelihood and MAP maximise these conditionals; the Gibbs sampler draws from them.
"""

import math
from typing import NamedTuple

from bmaclust.mixture.kernels.algebra import add_row, eliminate, set_identity
from bmaclust.mixture.kernels.records import EQUAL, Letters, Matrices, State
from bmaclust.mixture.prior import Hyperparameters
from bmaclust.mixture.structures import Structure
from bmaclust.support.arrays import Floats
from bmaclust.support.jit import step


class KernelPrior(NamedTuple):
    """The prior of one structure, for data that has been centred."""

    concentration: float
    mean: Floats
    mean_precision: Floats
    volume_shape: float
    volume_scale: float
    shape_precision: float


def encode_prior(prior: Hyperparameters, structure: Structure, centre: Floats) -> KernelPrior:
    """The prior in the form that kernels take."""
    return KernelPrior(
        prior.concentration,
        prior.mean - centre,
        prior.mean_sd**-2,
        prior.volume_shape,
        prior.volume_scale,
        prior.shape_scale(structure) ** -2,
    )


@step
def count_sharing(letter: int, G: int) -> int:
    """How many components share one copy of a part."""
    return G if letter == EQUAL else 1


@step
def gather_shape(state: State, matrices: Matrices, first: int, count: int, totals: Floats) -> None:
    """Totals ← the t for which the likelihood of a shape is exp(−½ Σ_j t_j / A_j)."""
    for j in range(state.means.shape[1]):
        totals[j] = 0.0
        for g in range(first, first + count):
            totals[j] += matrices.spread[g, j] / state.volumes[g]


@step
def set_shape(state: State, first: int, count: int, shape: Floats, scale: float) -> None:
    """Give `count` components the shape ``scale * shape``."""
    for g in range(first, first + count):
        for j in range(state.means.shape[1]):
            state.shapes[g, j] = scale * shape[j]


@step
def gather_volume(state: State, matrices: Matrices, first: int, count: int) -> tuple[float, float]:
    """The (a, b) for which the likelihood of a volume is λ^−a · exp(−b/λ)."""
    p = state.means.shape[1]
    mass = squares = 0.0
    for g in range(first, first + count):
        mass += state.moments[g, -1, p]
        for j in range(p):
            squares += matrices.spread[g, j] / state.shapes[g, j]
    return 0.5 * p * mass, 0.5 * squares


@step
def factor_mean(state: State, prior: KernelPrior, g: int, matrices: Matrices) -> None:
    """Factor the normal conditional of μ_g, whose precision is Q = n_g Σ_g⁻¹ + diag(1/sd²).

    With F in `factor` and d on the diagonal of `square`, F Q Fᵀ = diag(d). The conditional is
    that of Fᵀu, where the u_j are independent with variance 1/d_j. Their means go to vectors[2].
    """
    p = state.means.shape[1]
    axes, pull, centres = state.axes[g], matrices.vectors[1], matrices.vectors[2]
    set_identity(matrices.square, 0.0)
    for j in range(p):
        matrices.square[j, j] = prior.mean_precision[j]
        pull[j] = prior.mean_precision[j] * prior.mean[j]
    for j in range(p):
        precision = 1.0 / (state.volumes[g] * state.shapes[g, j])
        along = 0.0
        for k in range(p):
            along += axes[j, k] * state.moments[g, -1, k]
        for k in range(p):
            pull[k] += precision * along * axes[j, k]
            add_row(matrices.square, k, state.moments[g, -1, p] * precision * axes[j, k], axes, j)
    definite = eliminate(matrices.square, matrices.factor)
    for j in range(p):
        along = 0.0 if definite else math.nan
        for k in range(j + 1):
            along += matrices.factor[j, k] * pull[k]
        centres[j] = along / matrices.square[j, j]


@step
def set_mean(state: State, g: int, matrices: Matrices) -> None:
    """μ_g ← Fᵀu, after `factor_mean`, with u in vectors[2]."""
    p = state.means.shape[1]
    for k in range(p):
        entry = 0.0
        for j in range(k, p):
            entry += matrices.factor[j, k] * matrices.vectors[2, j]
        state.means[g, k] = entry


@step
def log_prior_kernel(state: State, letters: Letters, prior: KernelPrior) -> float:
    """The log prior density that MAP maximises, up to a constant."""
    G, p = state.means.shape
    value = 0.0
    for g in range(G):
        value += (prior.concentration - 1.0) * math.log(state.weights[g])
        for j in range(p):
            gap = state.means[g, j] - prior.mean[j]
            value -= 0.5 * prior.mean_precision[j] * gap * gap
    for g in range(0, G, count_sharing(letters.volume, G)):
        volume = state.volumes[g]
        value -= (prior.volume_shape + 1.0) * math.log(volume) + prior.volume_scale / volume
    for g in range(0, G, count_sharing(letters.shape, G)):
        for j in range(p):
            log_shape = math.log(state.shapes[g, j])
            value -= 0.5 * prior.shape_precision * log_shape * log_shape
    return value
