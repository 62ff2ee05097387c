"""Scatter matrices, their projection on the axes, and moves of the axes."""

import math

from bmaclust.mixture.kernels.algebra import (
    add_row,
    copy_matrix,
    dot_rows,
    eliminate,
    multiply,
    rotate_rows,
    set_identity,
)
from bmaclust.mixture.kernels.records import (
    IDENTITY,
    VARIABLE,
    Letters,
    Matrices,
    State,
    square_row,
)
from bmaclust.support.arrays import Integers
from bmaclust.support.jit import step

# A rotation by less than this angle changes nothing at double precision.
NEGLIGIBLE_ANGLE = 1e-9


@step
def centre_scatter(state: State, letters: Letters, matrices: Matrices) -> None:
    """W_g = Σ_i z_ig (x_i − μ_g)(x_i − μ_g)ᵀ from the moments; its diagonal goes to `spread`."""
    G, p = state.means.shape
    oriented = letters.orientation != IDENTITY
    for g in range(G):
        mass = state.moments[g, -1, p]
        for j in range(p):
            residual = state.moments[g, -1, j] - mass * state.means[g, j]
            row = square_row(state.moments, j)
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
        copy_matrix(state.axes[0], state.axes[g])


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
def sweep_planes(state: State, letters: Letters, matrices: Matrices, stop: Integers) -> float:
    """Turn every pair of axes to its best angle, which never lowers the likelihood.

    With a component's own axes this is a sweep of Jacobi's method that also sorts the
    eigenvalues into the order of the shape. Returns the largest sine.
    """
    G, p = state.means.shape
    count = 1 if letters.orientation == VARIABLE else G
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
