"""What each parameter sees of the data and the prior, given the others.

Maximum likelihood and MAP maximise these conditionals; the Gibbs sampler draws from them.
"""

import math
from typing import NamedTuple

from bmaclust.families.gaussian.kernels.state import (
    EQUAL,
    IDENTITY,
    VARIABLE,
    Letters,
    Matrices,
    State,
    square_row,
)
from bmaclust.families.gaussian.prior import shape_scale
from bmaclust.families.gaussian.structures import Structure
from bmaclust.model.prior import Hyperparameters
from bmaclust.support.algebra import (
    add_row,
    copy_vector,
    dot_rows,
    eliminate,
    multiply,
    rotate_rows,
    set_identity,
)
from bmaclust.support.arrays import Floats, Integers
from bmaclust.support.jit import step

# A rotation by less than this angle changes nothing at double precision.
NEGLIGIBLE_ANGLE = 1e-9

# Shared axes and their shapes converge slowly by turns. From this many columns that is most of the
# time, and the turns are over-relaxed.
LEAST_OVERRELAXED_COLUMNS = 32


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
        concentration=prior.concentration,
        mean=prior.mean - centre,
        mean_precision=prior.mean_sd**-2,
        volume_shape=prior.volume_shape,
        volume_scale=prior.volume_scale,
        shape_precision=shape_scale(prior, structure) ** -2,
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
    """The log prior density that MAP maximises, up to a constant: the one compiled prior."""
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


@step
def centre_scatter(state: State, letters: Letters, matrices: Matrices) -> None:
    """W_g = Σ_i z_ig (x_i − μ_g)(x_i − μ_g)ᵀ from the moments; its diagonal goes to `spread`."""
    G, p = state.means.shape
    oriented = letters.orientation != IDENTITY
    for g in range(G):
        mass = state.moments[g, -1, p]
        for j in range(p):
            residual = state.moments[g, -1, j] - mass * state.means[g, j]
            row = square_row(state.compact, j)
            for k in range(0 if oriented else j, j + 1):
                entry = state.moments[g, row, k] - state.means[g, j] * state.moments[g, -1, k]
                entry -= residual * state.means[g, k]
                if oriented:
                    matrices.scatter[g, j, k] = matrices.scatter[g, k, j] = entry
            matrices.spread[g, j] = entry


@step
def project_scatter(state: State, matrices: Matrices) -> None:
    """Product ← B_g W_g, and spread ← the diagonal of B_g W_g B_gᵀ."""
    G, p = state.means.shape
    for g in range(G):
        multiply(state.axes[g], matrices.scatter[g], matrices.product[g])
        for j in range(p):
            matrices.spread[g, j] = dot_rows(state.axes[g], j, matrices.product[g], j)


@step
def share_axes(state: State) -> None:
    """Give every component the axes of the first."""
    for g in range(1, len(state.weights)):
        for j in range(state.axes.shape[1]):
            copy_vector(state.axes[0, j], state.axes[g, j])


@step
def plane_cost(
    state: State, matrices: Matrices, first: int, count: int, i: int, j: int
) -> tuple[float, float]:
    """The (a, b) for which turning axes i and j by θ adds a·cos 2θ + b·sin 2θ to Σ tr(Σ_g⁻¹ W_g).

    The sum is over the `count` components from `first`, which share these axes.
    """
    cosine_term = sine_term = 0.0
    for g in range(first, first + count):
        cross = dot_rows(state.axes[first], i, matrices.product[g], j)
        matrices.vectors[0, g] = cross
        along, across = state.shapes[g, i], state.shapes[g, j]
        contrast = (across - along) / (along * across * state.volumes[g])
        cosine_term += contrast * 0.5 * (matrices.spread[g, i] - matrices.spread[g, j])
        sine_term += contrast * cross
    return cosine_term, sine_term


@step
def turn_plane(
    state: State, matrices: Matrices, first: int, count: int, i: int, j: int, turn: complex
) -> None:
    """Turn axes i and j by the angle of the unit number `turn`, after `plane_cost` on them."""
    cosine, sine = turn.real, turn.imag
    rotate_rows(state.axes[first], i, j, cosine, sine)
    for g in range(first, first + count):
        rotate_rows(matrices.product[g], i, j, cosine, sine)
        along, across = matrices.spread[g, i], matrices.spread[g, j]
        cross = 2.0 * cosine * sine * matrices.vectors[0, g]
        matrices.spread[g, i] = cosine * cosine * along + sine * sine * across + cross
        matrices.spread[g, j] = sine * sine * along + cosine * cosine * across - cross


@step
def best_turn(cosine_term: float, sine_term: float) -> complex:
    """The e^{iθ} that minimises a·cos 2θ + b·sin 2θ, by the half-angle formula that is stable."""
    radius = math.sqrt(cosine_term * cosine_term + sine_term * sine_term)
    if not radius > 0.0:
        return complex(1.0, 0.0)
    large = radius + abs(cosine_term)
    scale = 1.0 / math.sqrt(2.0 * radius * large)
    if cosine_term <= 0.0:
        return complex(large * scale, -sine_term * scale)
    return complex(-sine_term * scale, large * scale)


@step
def overrelax(turn: complex) -> complex:
    """A turn by 1.75 times the angle. Anything short of twice the best angle is still a gain."""
    half = (1.0 + turn) * (1.0 / math.sqrt(2.0 + 2.0 * turn.real))
    quarter = (1.0 + half) * (1.0 / math.sqrt(2.0 + 2.0 * half.real))
    return turn * half * quarter


@step
def sweep_planes(
    state: State, letters: Letters, matrices: Matrices, stop: Integers, fresh: bool
) -> float:
    """Turn every pair of axes to its best angle, which never lowers the likelihood.

    With a component's own axes this is a sweep of Jacobi's method that also sorts the
    eigenvalues into the order of the shape. Returns the largest sine.
    """
    G, p = state.means.shape
    count = 1 if letters.orientation == VARIABLE else G
    overrelaxed = count > 1 and p >= LEAST_OVERRELAXED_COLUMNS and not fresh
    largest = 0.0
    for gap in range(1, p):
        if stop[0]:
            break
        # Planes that follow each other share no axis, so the processor can overlap them.
        for parity in range(2):
            for run in range(parity * gap, p - gap, 2 * gap):
                for i in range(run, min(run + gap, p - gap)):
                    for first in range(0, G, count):
                        a, b = plane_cost(state, matrices, first, count, i, i + gap)
                        turn = best_turn(a, b)
                        if abs(turn.imag) > NEGLIGIBLE_ANGLE:
                            if overrelaxed:
                                turn = overrelax(turn)
                            turn_plane(state, matrices, first, count, i, i + gap, turn)
                            largest = max(largest, abs(turn.imag))
    if count > 1:
        share_axes(state)
    return largest


@step
def triangulate(state: State, letters: Letters, matrices: Matrices) -> bool:
    """Take the triangular axes that make the scatter, or the pooled scatter, diagonal."""
    G, p = state.means.shape
    if letters.orientation == VARIABLE:
        for g in range(G):
            if not eliminate(matrices.scatter[g], state.axes[g]):
                return False
            for j in range(p):
                matrices.spread[g, j] = matrices.scatter[g, j, j]
        return True
    set_identity(matrices.square, 0.0)
    for g in range(G):
        for j in range(p):
            add_row(matrices.square, j, 1.0 / state.volumes[g], matrices.scatter[g], j)
    if not eliminate(matrices.square, state.axes[0]):
        return False
    share_axes(state)
    project_scatter(state, matrices)
    return True
