"""The log posterior density in a chart, and its gradient.

By Fisher's identity, the gradient of the log-likelihood is that of the complete-data one with the
memberships held, so one E-step gives all of it. Covariances enter through −½ tr(Σ⁻¹W) for the
scatter W, which is taken along each component's axes: C = B W Bᵀ / λ.
"""

import math

from bmaclust.families.gaussian.kernels.chart import KernelChart, decode_state, to_frame
from bmaclust.families.gaussian.kernels.conditionals import (
    centre_scatter,
    count_sharing,
    project_scatter,
)
from bmaclust.families.gaussian.kernels.e_step import expect, prepare_components
from bmaclust.families.gaussian.kernels.extras import noise_proportion
from bmaclust.families.gaussian.kernels.floor import (
    exceeds_variance,
    is_mixture_above,
    project_floor,
)
from bmaclust.families.gaussian.kernels.likelihood import Workspace, log_prior
from bmaclust.families.gaussian.kernels.matrices import (
    invert,
    pack_symmetric,
    sandwich,
    to_contrasts,
)
from bmaclust.families.gaussian.kernels.state import IDENTITY, State, view_state
from bmaclust.model.chart import DensityTerms
from bmaclust.model.runs import LOG_LIKELIHOOD
from bmaclust.support.algebra import copy_vector, dot_rows, set_identity
from bmaclust.support.arrays import Floats
from bmaclust.support.jit import kernel, step

# A component that exceeds the floor by this factor in every direction does not feel the barrier.
OUT_OF_REACH = 1e8


@step
def turn_scatter(workspace: Workspace, state: State) -> None:
    """Scatter[g] ← C_g. Without an orientation, only its diagonal is filled."""
    (G, p), matrices = state.means.shape, workspace.matrices
    oriented = workspace.letters.orientation != IDENTITY
    centre_scatter(state, workspace.letters, matrices)
    if oriented:
        project_scatter(state, matrices)
    for g in range(G):
        for j in range(p):
            matrices.scatter[g, j, j] = matrices.spread[g, j] / state.volumes[g]
            for k in range(j if oriented else 0):
                entry = dot_rows(state.axes[g], j, matrices.product[g], k) / state.volumes[g]
                matrices.scatter[g, j, k] = matrices.scatter[g, k, j] = entry


@step
def add_barrier(workspace: Workspace, chart: KernelChart, state: State, power: float) -> float:
    """Add the barrier's pull to each C_g, and return Σ_g log det(I − Σ_g⁻¹F).

    The barrier has the gradient of a scatter of 2 · power · Σ^½ ((I − Σ^−½ F Σ^−½)⁻¹ − I) Σ^½.
    """
    (G, p), floor, roots, total = state.means.shape, workspace.floor, chart.values, 0.0
    for g in range(G):
        own = min(g, len(floor.projected) - 1)
        if exceeds_variance(state, g, 1, OUT_OF_REACH * floor.largest):
            continue
        project_floor(state, floor, own)
        set_identity(chart.left, 1.0)
        for j in range(p):
            roots[j] = math.sqrt(state.shapes[g, j])
        for j in range(p):
            for k in range(p):
                size = state.volumes[g] * roots[j] * roots[k]
                chart.left[j, k] -= floor.projected[own, j, k] / size
        total += math.log(invert(chart.left, chart.right))
        for j in range(p):
            chart.right[j, j] -= 1.0
            for k in range(p):
                pull = 2.0 * power * roots[j] * roots[k] * chart.right[j, k]
                workspace.matrices.scatter[g, j, k] += pull
    return total


@step
def centre_slopes(workspace: Workspace, chart: KernelChart, state: State, slopes: Floats) -> None:
    """The slopes of the proportions and the means."""
    (G, p), counts, rest = state.means.shape, chart.values, workspace.rows.total
    prior = workspace.prior
    total = rest + G * prior.concentration + workspace.letters.noise
    for g in range(G):
        counts[g] = state.moments[g, -1, p] + prior.concentration - total * state.weights[g]
        rest -= state.moments[g, -1, p]
    counts[G] = rest + 1.0 - total * noise_proportion(state)
    to_contrasts(counts, chart.starts.means + 1, slopes, 0)
    for g in range(G):
        pull, mass = chart.values, state.moments[g, -1, p]
        for k in range(p):
            pull[k] = prior.mean_precision[k] * (prior.mean[k] - state.means[g, k])
        for j in range(p):
            along = 0.0
            for k in range(p):
                along += state.axes[g, j, k] * (state.moments[g, -1, k] - mass * state.means[g, k])
            along /= state.volumes[g] * state.shapes[g, j]
            for k in range(p):
                pull[k] += along * state.axes[g, j, k]
        to_frame(chart, g, pull, slopes)


@step
def volume_slopes(workspace: Workspace, chart: KernelChart, state: State, slopes: Floats) -> None:
    """The slopes of log λ."""
    (G, p), prior = state.means.shape, workspace.prior
    count = count_sharing(workspace.letters.volume, G)
    for first in range(0, G, count):
        slope = prior.volume_scale / state.volumes[first] - prior.volume_shape
        for g in range(first, first + count):
            slope -= 0.5 * p * state.moments[g, -1, p]
            for j in range(p):
                slope += 0.5 * workspace.matrices.scatter[g, j, j] / state.shapes[g, j]
        slopes[chart.starts.volumes + first] = slope


@step
def pool_scatter(workspace: Workspace, first: int, count: int, j: int, k: int) -> float:
    """Entry (j, k) of the sum of C_g over `count` components from `first`."""
    entry = 0.0
    for g in range(first, first + count):
        entry += workspace.matrices.scatter[g, j, k]
    return entry


@step
def shape_slopes(workspace: Workspace, chart: KernelChart, state: State, slopes: Floats) -> None:
    """The slopes of the shapes, without their normal prior.

    For a free matrix they come from the Daleckii–Krein formula for the derivative of exp(−S).
    """
    (G, p), logs = state.means.shape, workspace.matrices.vectors[1]
    count = count_sharing(workspace.letters.shape, G)
    for first in range(0, G, count):
        at, shape = chart.starts.shapes + first * chart.shape_size, state.shapes[first]
        for j in range(p):
            logs[j] = math.log(shape[j])
        if chart.free:
            set_identity(chart.left, 0.0)
            for j in range(p):
                for k in range(j + 1):
                    gap = logs[j] - logs[k]
                    divided = (math.expm1(gap) / gap if gap else 1.0) / shape[j]
                    entry = 0.5 * divided * pool_scatter(workspace, first, count, j, k)
                    chart.left[j, k] = chart.left[k, j] = entry
            sandwich(chart.relative[first], chart.left, chart.spare)
            pack_symmetric(chart.left, chart.values, slopes, at)
        else:
            for j in range(p):
                chart.values[j] = 0.5 * pool_scatter(workspace, first, count, j, j) / shape[j]
                for k in range(p if workspace.spectral else 0):
                    chart.values[j] += 1.0 / (logs[j] - logs[k]) if k != j else 0.0
            to_contrasts(chart.values, p, slopes, at)


@step
def rotation_slopes(
    workspace: Workspace, chart: KernelChart, state: State, haar: float, slopes: Floats
) -> None:
    """The slopes of explicit orientations. With N = (I − K)⁻¹ = (I + Q)/2, Dᵀ dD = −2 N dK Nᵀ."""
    (G, p), position = state.means.shape, chart.starts.rotations
    count = count_sharing(workspace.letters.orientation, G)
    inverse, torque = chart.right, chart.left
    for first in range(0, G, count):
        set_identity(inverse, 0.5)
        set_identity(torque, 0.0)
        for j in range(p):
            for k in range(p):
                inverse[j, k] += 0.5 * chart.relative[first, j, k]
                for g in range(first, first + count):
                    torque[j, k] += 2.0 * workspace.matrices.scatter[g, j, k] / state.shapes[g, k]
        sandwich(inverse, torque, chart.spare)
        for j in range(p):
            for k in range(j + 1, p):
                by_haar = haar * (p - 1) * (inverse[k, j] - inverse[j, k])
                slopes[position] = torque[j, k] - torque[k, j] + by_haar
                position += 1


@kernel("the gradient of the posterior")
def score_vectors(
    workspace: Workspace,
    chart: KernelChart,
    objective: DensityTerms,
    vectors: Floats,
    expected: Floats,
    results: Floats,
) -> None:
    """Each row of results (N, ρ + 2) ← the gradient, the value, and the barrier's part of it.

    The value lacks the prior's constants. It is −∞ below the floor. Unless it is empty, `expected`
    holds for each vector the flat state after an E-step that was made elsewhere.
    """
    state, letters = view_state(workspace.flat, workspace.layout), workspace.letters
    for t in range(len(vectors)):
        slopes = results[t]
        if len(expected):
            copy_vector(expected[t], workspace.flat)
        log_haar = decode_state(workspace, chart, vectors[t], state)
        if workspace.blocks.stop[0] or not is_mixture_above(state, workspace.floor):
            slopes[-2] = -math.inf
            continue
        if not len(expected):
            prepare_components(state, letters, workspace.blocks)
            oriented = letters.orientation != IDENTITY
            expect(None, workspace.rows, letters, state, workspace.blocks, oriented)
        turn_scatter(workspace, state)
        slopes[-1] = objective.barrier * add_barrier(workspace, chart, state, objective.barrier)
        slopes[-2] = state.score[LOG_LIKELIHOOD] + objective.haar * log_haar + slopes[-1]
        slopes[-2] += log_prior(workspace, state, workspace.spectral and chart.explicit)
        centre_slopes(workspace, chart, state, slopes)
        volume_slopes(workspace, chart, state, slopes)
        if letters.shape != IDENTITY:
            shape_slopes(workspace, chart, state, slopes)
        for position in range(chart.starts.shapes, chart.starts.rotations):
            slopes[position] -= workspace.prior.shape_precision * vectors[t, position]
        if chart.explicit:
            rotation_slopes(workspace, chart, state, objective.haar, slopes)
