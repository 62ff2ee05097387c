"""The likelihood and the prior density of stored points, which are loaded into a state in turn."""

import math
from typing import NamedTuple

import numpy as np

from bmaclust.families.gaussian.kernels.conditionals import (
    KernelPrior,
    count_sharing,
    log_prior_kernel,
)
from bmaclust.families.gaussian.kernels.e_step import prepare_components, score_block
from bmaclust.families.gaussian.kernels.extras import adjust_scores, noise_proportion, prepare_gaps
from bmaclust.families.gaussian.kernels.floor import KernelFloor, is_mixture_above
from bmaclust.families.gaussian.kernels.state import (
    Blocks,
    Layout,
    Letters,
    Matrices,
    State,
    view_state,
)
from bmaclust.families.gaussian.parameters import GaussianPoints
from bmaclust.families.shared.kernels.memberships import log_density
from bmaclust.model.rows import BLOCK_ROWS, Rows
from bmaclust.support import lanes
from bmaclust.support.algebra import set_identity
from bmaclust.support.arrays import Booleans, Floats
from bmaclust.support.jit import kernel, step
from bmaclust.support.lanes import WIDTH, load, store


class KernelPoints(NamedTuple):
    """The arrays of `GaussianPoints`, as the kernels take them."""

    weights: Floats
    means: Floats
    volumes: Floats
    log_shapes: Floats
    orientations: Floats


def encode_arrays(points: GaussianPoints) -> KernelPoints:
    """The points' own arrays, or copies of any with another layout, which would compile anew."""
    return KernelPoints(*(a if a.flags.carray else np.array(a, order="C") for a in points))


class Workspace(NamedTuple):
    """One model on one set of rows, with a flat state and scratch space.

    `spectral` says that the prior of log A is that of eigenvalues, which repel each other.
    """

    rows: Rows
    layout: Layout
    letters: Letters
    prior: KernelPrior
    spectral: bool
    floor: KernelFloor
    flat: Floats
    blocks: Blocks
    matrices: Matrices


@step
def load_point(points: KernelPoints, t: int, state: State) -> None:
    """State ← point t."""
    G, p = state.means.shape
    copies = points.orientations.shape[1]
    for g in range(G):
        state.weights[g], state.volumes[g] = points.weights[t, g], points.volumes[t, g]
        if copies == 0:
            set_identity(state.axes[g], 1.0)
        for j in range(p):
            state.means[g, j] = points.means[t, g, j]
            state.shapes[g, j] = math.exp(points.log_shapes[t, g, j])
            for k in range(p if copies else 0):
                state.axes[g, j, k] = points.orientations[t, min(g, copies - 1), k, j]


@step
def store_point(state: State, points: KernelPoints, t: int) -> None:
    """Point t ← state."""
    G, p = state.means.shape
    for g in range(G):
        points.weights[t, g], points.volumes[t, g] = state.weights[g], state.volumes[g]
        for j in range(p):
            points.means[t, g, j] = state.means[g, j]
            points.log_shapes[t, g, j] = math.log(state.shapes[g, j])
            for k in range(p if g < points.orientations.shape[1] else 0):
                points.orientations[t, g, k, j] = state.axes[g, j, k]


@step
def log_likelihood(workspace: Workspace, state: State, by_row: Floats) -> float:
    """Σ_i log f(x_i). Each term also goes to `by_row`, unless that is empty."""
    rows, blocks = workspace.rows, workspace.blocks
    prepare_components(state, workspace.letters, blocks)
    prepare_gaps(rows.extras, state, blocks)
    total = lanes.fill(0.0)
    for start in range(0, len(rows.weights), BLOCK_ROWS):
        if blocks.stop[0]:
            break
        size = min(BLOCK_ROWS, len(rows.weights) - start)
        score_block(rows.values, start, size, state.axes, workspace.letters, blocks)
        adjust_scores(rows.extras, rows.values, start, size, state, blocks)
        for i in range(0, size, WIDTH):
            terms = log_density(blocks.shares, i)
            total += terms * load(rows.weights, start + i)
            if len(by_row):
                store(by_row, start + i, terms)
    return lanes.total(total)


@kernel("the likelihood of draws")
def score_points(
    workspace: Workspace, points: KernelPoints, totals: Floats, by_row: Floats
) -> None:
    """Totals (N,) ← log-likelihoods, and by_row (N, padded n) ← their terms if it has columns."""
    state = view_state(workspace.flat, workspace.layout)
    for t in range(len(totals)):
        load_point(points, t, state)
        totals[t] = log_likelihood(workspace, state, by_row[t])


@step
def log_prior(workspace: Workspace, state: State, eigenvalues: bool) -> float:
    """`log_prior_kernel` as a density of log π and log λ, up to a constant.

    With `eigenvalues` it is a density of log A, and not of the matrix that has those eigenvalues.
    """
    (G, p), letters = state.means.shape, workspace.letters
    value = log_prior_kernel(state, letters, workspace.prior)
    for g in range(G):
        value += math.log(state.weights[g])
    if letters.noise:
        value += math.log(noise_proportion(state))
    for g in range(0, G, count_sharing(letters.volume, G)):
        value += math.log(state.volumes[g])
    for g in range(0, G if eigenvalues else 0, count_sharing(letters.shape, G)):
        for i in range(p):
            for j in range(i):
                value += math.log(abs(math.log(state.shapes[g, i] / state.shapes[g, j])))
    return value


@kernel("the likelihood of draws")
def score_priors(
    workspace: Workspace, points: KernelPoints, eigenvalues: bool, values: Floats
) -> None:
    """Values (N,) ← `log_prior`."""
    state = view_state(workspace.flat, workspace.layout)
    for t in range(len(values)):
        load_point(points, t, state)
        values[t] = log_prior(workspace, state, eigenvalues)


@kernel("the likelihood of draws")
def check_points(workspace: Workspace, points: KernelPoints, above: Booleans) -> None:
    """Above (N,) ← whether every covariance of a point exceeds the floor."""
    state = view_state(workspace.flat, workspace.layout)
    for t in range(len(above)):
        load_point(points, t, state)
        above[t] = is_mixture_above(state, workspace.floor)
