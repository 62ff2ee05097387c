"""Metropolis sampling of prior × likelihood^β, above the floor.

A power of a mixture's likelihood has no labels to condition on, so Gibbs does not apply. Each move
is scaled by quantities that it leaves unchanged, and is therefore symmetric.
"""

import math
from typing import Any

from numpy.random import Generator

from bmaclust.families.gaussian.kernels.conditionals import KernelPrior, count_sharing, share_axes
from bmaclust.families.gaussian.kernels.extras import noise_proportion
from bmaclust.families.gaussian.kernels.floor import is_mixture_above
from bmaclust.families.gaussian.kernels.likelihood import (
    KernelPoints,
    Workspace,
    load_point,
    log_likelihood,
    log_prior,
)
from bmaclust.families.gaussian.kernels.state import EQUAL, IDENTITY, VARIABLE, State, view_state
from bmaclust.model.target import Schedule
from bmaclust.support.algebra import copy_vector, rotate_rows
from bmaclust.support.arrays import Floats
from bmaclust.support.jit import kernel, step

N_MOVES = 5
PROPORTIONS, MEAN, VOLUME, SHAPE, ORIENTATION = range(N_MOVES)

TARGET_ACCEPTANCE = 0.3
ADAPTATION_RATE = 0.05

# A move that is always accepted, like a turn of a sphere, must not grow without bound.
LARGEST_STEP = 4.0


@step
def move_proportions(state: State, noise: int, size: float, rng: Generator) -> None:
    """Shift every log proportion."""
    total = noise_proportion(state) * math.exp(size * rng.standard_normal()) if noise else 0.0
    for g in range(len(state.weights)):
        state.weights[g] *= math.exp(size * rng.standard_normal())
        total += state.weights[g]
    for g in range(len(state.weights)):
        state.weights[g] /= total


@step
def move_mean(
    state: State, prior: KernelPrior, g: int, rows: float, size: float, rng: Generator
) -> None:
    """Shift a mean along each of its component's axes."""
    p = state.means.shape[1]
    for j in range(p):
        precision = rows / (state.volumes[g] * state.shapes[g, j]) + prior.mean_precision[j]
        shift = size * rng.standard_normal() / math.sqrt(precision)
        for k in range(p):
            state.means[g, k] += shift * state.axes[g, j, k]


@step
def move_shape(state: State, first: int, count: int, size: float, rng: Generator) -> None:
    """Shift log A within the plane where it sums to zero."""
    p = state.means.shape[1]
    mean_log = 0.0
    for j in range(p):
        state.shapes[first, j] *= math.exp(size * rng.standard_normal())
        mean_log += math.log(state.shapes[first, j]) / p
    for g in range(first + count - 1, first - 1, -1):
        for j in range(p):
            state.shapes[g, j] = state.shapes[first, j] * math.exp(-mean_log)


@step
def move_orientation(
    state: State, first: int, count: int, rows: float, size: float, rng: Generator
) -> None:
    """Turn every plane, in forward or reverse order so that the inverse move is as probable."""
    p = state.means.shape[1]
    forward = rng.random() < 0.5
    for position in range(p * p):
        i, j = divmod(position if forward else p * p - 1 - position, p)
        if i < j:
            stiffness = 1.0
            for g in range(first, first + count):
                ratio = state.shapes[g, i] / state.shapes[g, j]
                stiffness += rows * state.weights[g] * (ratio + 1.0 / ratio - 2.0)
            angle = size * rng.standard_normal() / math.sqrt(stiffness)
            rotate_rows(state.axes[first], i, j, math.cos(angle), math.sin(angle))
    if count > 1:
        share_axes(state)


@step
def propose(
    state: State,
    noise: int,
    prior: KernelPrior,
    move: int,
    first: int,
    count: int,
    rows: float,
    size: float,
    rng: Generator,
) -> None:
    """Make one move of the `count` components from `first`; the data weighs as much as `rows`."""
    p = state.means.shape[1]
    held = rows * state.weights[first] if count == 1 else rows
    if move == PROPORTIONS:
        move_proportions(state, noise, size, rng)
    elif move == MEAN:
        move_mean(state, prior, first, held, size, rng)
    elif move == VOLUME:
        spread = size / math.sqrt(prior.volume_shape + 0.5 * p * held)
        factor = math.exp(spread * rng.standard_normal())
        for g in range(first, first + count):
            state.volumes[g] *= factor
    elif move == SHAPE:
        move_shape(state, first, count, size / math.sqrt(prior.shape_precision + 0.5 * held), rng)
    else:
        move_orientation(state, first, count, rows, size, rng)


@step
def sweep_tempered(
    rng: Generator,
    workspace: Workspace,
    start: KernelPoints,
    power: float,
    schedule: Schedule,
    saved: Floats,
    sizes: Floats,
    log_likelihoods: Floats,
) -> None:
    """Run one chain, adapting the step `sizes` (N_MOVES,) while it burns in."""
    G, letters, prior = workspace.layout.G, workspace.letters, workspace.prior
    state, nowhere = view_state(workspace.flat, workspace.layout), saved[:0]
    sharing = (EQUAL, VARIABLE, letters.volume, letters.shape, letters.orientation)
    rows = power * workspace.rows.total
    load_point(start, 0, state)
    current = log_likelihood(workspace, state, nowhere)
    target = power * current + log_prior(workspace, state, workspace.spectral)
    for sweep in range(-schedule.burn, schedule.draws * schedule.thin):
        for move in range(N_MOVES):
            count = count_sharing(sharing[move], G)
            for first in range(0, 0 if sharing[move] == IDENTITY else G, count):
                copy_vector(workspace.flat, saved)
                propose(state, letters.noise, prior, move, first, count, rows, sizes[move], rng)
                proposed = log_likelihood(workspace, state, nowhere)
                proposed_target = power * proposed + log_prior(workspace, state, workspace.spectral)
                accepted = math.log(rng.random()) < proposed_target - target
                accepted = accepted and is_mixture_above(state, workspace.floor)
                if accepted:
                    current, target = proposed, proposed_target
                else:
                    copy_vector(saved, workspace.flat)
                if sweep < 0:
                    change = math.exp(ADAPTATION_RATE * (accepted - TARGET_ACCEPTANCE))
                    sizes[move] = min(sizes[move] * change, LARGEST_STEP)
        if workspace.blocks.stop[0]:
            return
        if sweep >= 0:
            log_likelihoods[sweep // schedule.thin] += current / schedule.thin


@kernel("the tempered sampler", takes_generator=True)
def run_tempered(rng: Generator, *arguments: Any) -> None:
    """`sweep_tempered`, for Python to call."""
    sweep_tempered(rng, *arguments)
