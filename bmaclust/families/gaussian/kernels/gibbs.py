"""The Gibbs sampler, one for all 14 structures.

Labels, proportions, means and volumes are conjugate. Twice the angle of a plane rotation of D is
von Mises. log A moves by Metropolis steps along e_i − e_j, which keep det A = 1.

Each such move is a Metropolis–Hastings step on its own, so refusing those that would take a
covariance below the floor samples the restricted posterior exactly.
"""

import math
from typing import Any

from numpy.random import Generator

from bmaclust.families.gaussian.kernels.conditionals import (
    KernelPrior,
    best_turn,
    centre_scatter,
    count_sharing,
    factor_mean,
    gather_shape,
    gather_volume,
    plane_cost,
    project_scatter,
    set_mean,
    set_shape,
    share_axes,
    turn_plane,
)
from bmaclust.families.gaussian.kernels.e_step import expect, prepare_components
from bmaclust.families.gaussian.kernels.floor import (
    KernelFloor,
    exceeds_variance,
    is_above,
    largest_ratio,
    project_floor,
    turn_floor,
)
from bmaclust.families.gaussian.kernels.likelihood import (
    KernelPoints,
    Workspace,
    load_point,
    store_point,
)
from bmaclust.families.gaussian.kernels.state import IDENTITY, Letters, Matrices, State, view_state
from bmaclust.model.runs import LOG_LIKELIHOOD, TOTAL
from bmaclust.model.target import Schedule
from bmaclust.support.arrays import TINY, Floats
from bmaclust.support.jit import kernel, step

# The best step for a one-dimensional Metropolis move, in posterior standard deviations.
METROPOLIS_STEP = 2.4
SHAPE_MOVES_PER_AXIS = 2

# Metropolis steps that stand in for a draw of a volume which fell below the floor.
VOLUME_MOVES = 4


@step
def draw_centres(
    state: State, letters: Letters, prior: KernelPrior, matrices: Matrices, rng: Generator
) -> None:
    """Proportions and means."""
    G, p = state.means.shape
    total, left = 0.0, state.score[TOTAL]
    for g in range(G):
        left -= state.moments[g, -1, p]
        gamma = rng.standard_gamma(prior.concentration + state.moments[g, -1, p])
        state.weights[g] = max(gamma, TINY)
        total += state.weights[g]
    if letters.noise:
        total += rng.standard_gamma(1.0 + max(left, 0.0))
    for g in range(G):
        state.weights[g] /= total
        factor_mean(state, prior, g, matrices)
        for j in range(p):
            matrices.vectors[2, j] += rng.standard_normal() / math.sqrt(matrices.square[j, j])
        set_mean(state, g, matrices)


@step
def draw_turn(concentration: float, rng: Generator) -> complex:
    """An e^{iθ} with |θ| < π/2 and density ∝ exp(concentration · cos 2θ).

    It is drawn by rejection from the direction of a normal vector (Kent, Ganeiber and Mardia,
    2018), which needs no trigonometry and loses no digits at any concentration.
    """
    strength = 2.0 * concentration
    b = 1.0 + 1.0 / (strength + math.sqrt(strength * strength + 1.0))
    spread = math.sqrt(b / (b + 2.0 * strength))
    while True:
        x, y = abs(rng.standard_normal()), spread * rng.standard_normal()
        scale = 1.0 / (x * x + y * y)
        u, uniform = 0.5 * b + strength * y * y * scale, rng.random()
        # The first test spares most exponentials. The second lets NaN out, to be seen as collapse.
        if uniform < u * (2.0 - u) or not uniform >= u * math.exp(1.0 - u):
            return complex(x * math.sqrt(scale), y * math.sqrt(scale))


@step
def draw_orientations(workspace: Workspace, state: State, rng: Generator) -> None:
    """Turn every pair of axes by an angle drawn from its conditional."""
    (G, p), matrices, floor = state.means.shape, workspace.matrices, workspace.floor
    count = count_sharing(workspace.letters.orientation, G)
    project_scatter(state, matrices)
    for first in range(0, G, count):
        can_touch = not exceeds_variance(state, first, count, floor.largest)
        projected, precisions = floor.projected[first], floor.ratios
        if can_touch:
            project_floor(state, floor, first)
            for j in range(p):
                precisions[j] = 0.0
                for g in range(first, first + count):
                    precision = 1.0 / (state.volumes[g] * state.shapes[g, j])
                    precisions[j] = max(precisions[j], precision)
        for i in range(p):
            for j in range(i + 1, p):
                a, b = plane_cost(state, matrices, first, count, i, j)
                turn = best_turn(a, b) * draw_turn(0.5 * math.sqrt(a * a + b * b), rng)
                if can_touch:
                    turn_floor(projected, i, j, turn)
                    total = 0.0
                    for k in range(p):
                        total += precisions[k] * projected[k, k]
                    if not (total < 1.0 or is_above(state, floor, first, count)):
                        turn_floor(projected, i, j, turn.conjugate())
                        continue
                turn_plane(state, matrices, first, count, i, j, turn)
        if not can_touch:
            project_floor(state, floor, first)
    if count > 1:
        share_axes(state)


@step
def repulsion_ratio(logs: Floats, p: int, i: int, j: int, shift: float) -> float:
    """The factor by which Π|a_k − a_l| changes when a_i gains `shift` from a_j."""
    ratio = (logs[i] - logs[j] + 2.0 * shift) / (logs[i] - logs[j])
    for k in range(p):
        if k != i and k != j:
            above, below = logs[i] - logs[k], logs[j] - logs[k]
            ratio *= (above + shift) * (below - shift) / (above * below)
    return abs(ratio)


@step
def stretch(shapes: Floats, first: int, count: int, i: int, j: int, factor: float) -> None:
    """Multiply A_i and divide A_j by `factor`, in `count` components from `first`."""
    along, across = shapes[first, i] * factor, shapes[first, j] / factor
    for g in range(first, first + count):
        shapes[g, i], shapes[g, j] = along, across


@step
def draw_shape(workspace: Workspace, state: State, first: int, count: int, rng: Generator) -> None:
    """Move the shape that `count` components from `first` share."""
    p, floor, ratios, total = state.means.shape[1], workspace.floor, workspace.floor.ratios, 0.0
    pulls, logs = workspace.matrices.vectors[1], workspace.matrices.vectors[2]
    gather_shape(state, workspace.matrices, first, count, pulls)
    precision = workspace.prior.shape_precision
    curvature, mean_log = 2.0 * precision, 0.0
    for g in range(first, first + count):
        curvature += state.moments[g, -1, p]
    for j in range(p):
        pulls[j] = 0.5 * max(pulls[j], 0.0) / state.shapes[first, j]
        logs[j] = math.log(state.shapes[first, j])
        mean_log += logs[j] / p
        ratios[j] = largest_ratio(state, floor, first, count, j)
        total += ratios[j]
    i, size = p - 1, METROPOLIS_STEP / math.sqrt(curvature)
    for _ in range(SHAPE_MOVES_PER_AXIS * p):
        i = i + 1 if i + 1 < p else 0
        j = int(rng.random() * (p - 1))
        j += j >= i
        shift = size * rng.standard_normal()
        factor = math.exp(shift)
        loss = pulls[i] * (1.0 / factor - 1.0) + pulls[j] * (factor - 1.0)
        ratio = math.exp(-loss - precision * shift * (logs[i] - logs[j] + shift))
        if workspace.spectral:
            ratio *= repulsion_ratio(logs, p, i, j, shift)
        # Tied eigenvalues, which only a start can have, give NaN: any move from there is taken.
        if rng.random() >= ratio:
            continue
        stretch(state.shapes, first, count, i, j, factor)
        along, across = ratios[i] / factor, ratios[j] * factor
        moved = total + along + across - ratios[i] - ratios[j]
        clear = moved < 1.0 or (floor.diagonal and along < 1.0 and across < 1.0)
        if clear or is_above(state, floor, first, count):
            logs[i], logs[j] = logs[i] + shift, logs[j] - shift
            pulls[i], pulls[j] = pulls[i] / factor, pulls[j] * factor
            ratios[i], ratios[j], total = along, across, moved
        else:
            stretch(state.shapes, first, count, i, j, 1.0 / factor)
    for j in range(p):
        pulls[j] = math.exp(logs[j] - mean_log)
    set_shape(state, first, count, pulls, 1.0)


@step
def try_volume(floor: KernelFloor, state: State, first: int, count: int, volume: float) -> bool:
    """Set the volume of `count` components, unless that breaks the floor. Says if it did so."""
    before = state.volumes[first]
    for g in range(first, first + count):
        state.volumes[g] = volume
    if is_above(state, floor, first, count):
        return True
    for g in range(first, first + count):
        state.volumes[g] = before
    return False


@step
def draw_volume(workspace: Workspace, state: State, first: int, count: int, rng: Generator) -> None:
    """Draw the volume that `count` components from `first` share.

    If the draw falls below the floor, short Metropolis steps on log λ are taken in its place. The
    chance of that does not depend on λ, so this is a fixed mixture of two exact moves.
    """
    power, squares = gather_volume(state, workspace.matrices, first, count)
    shape = workspace.prior.volume_shape + power
    scale = workspace.prior.volume_scale + max(squares, 0.0)
    volume = scale / max(rng.standard_gamma(shape), TINY)
    if try_volume(workspace.floor, state, first, count, volume):
        return
    for _ in range(VOLUME_MOVES):
        shift = rng.random() * rng.standard_normal() / math.sqrt(1.0 + shape)
        volume = state.volumes[first] * math.exp(shift)
        loss = shape * shift + scale / volume - scale / state.volumes[first]
        if rng.random() < math.exp(-loss):
            try_volume(workspace.floor, state, first, count, volume)


@step
def draw_parameters(workspace: Workspace, state: State, rng: Generator) -> None:
    """One sweep over the parameters, given the labels' moments."""
    letters, matrices, G = workspace.letters, workspace.matrices, len(state.weights)
    draw_centres(state, letters, workspace.prior, matrices, rng)
    centre_scatter(state, letters, matrices)
    if letters.orientation != IDENTITY:
        draw_orientations(workspace, state, rng)
    if letters.shape != IDENTITY:
        count = count_sharing(letters.shape, G)
        for first in range(0, G, count):
            draw_shape(workspace, state, first, count, rng)
    count = count_sharing(letters.volume, G)
    for first in range(0, G, count):
        draw_volume(workspace, state, first, count, rng)


@step
def sweep_chains(
    rng: Generator,
    workspace: Workspace,
    starts: KernelPoints,
    schedule: Schedule,
    kept: KernelPoints,
    log_likelihoods: Floats,
) -> None:
    """Run a chain from each start, filling `kept` chain by chain.

    The starts must be above the floor. Frozen sweeps use the moments that the workspace's state
    holds on entry.
    """
    state = view_state(workspace.flat, workspace.layout)
    letters, blocks = workspace.letters, workspace.blocks
    for chain in range(len(starts.weights)):
        load_point(starts, chain, state)
        for sweep in range(-schedule.frozen - schedule.burn, schedule.draws * schedule.thin + 1):
            if blocks.stop[0]:
                return
            if sweep >= -schedule.burn:
                prepare_components(state, letters, blocks)
                expect(rng, workspace.rows, letters, state, blocks, letters.orientation != IDENTITY)
                if sweep > 0 and sweep % schedule.thin == 0:
                    t = chain * schedule.draws + sweep // schedule.thin - 1
                    store_point(state, kept, t)
                    log_likelihoods[t] = state.score[LOG_LIKELIHOOD]
            if sweep < schedule.draws * schedule.thin:
                draw_parameters(workspace, state, rng)


@kernel("the Gibbs sampler", takes_generator=True)
def run_chains(rng: Generator, *arguments: Any) -> None:
    """`sweep_chains`, for Python to call."""
    sweep_chains(rng, *arguments)
