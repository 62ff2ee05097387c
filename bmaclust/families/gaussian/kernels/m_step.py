"""The M-step, one for all 14 structures: orientation, then shape, then volume.

Each part is maximised given the others, so one pass never lowers the objective (ECM). With
``prior=None`` the objective is the likelihood, and numba drops the other branches.
"""

import math

from bmaclust.families.gaussian.kernels.conditionals import (
    KernelPrior,
    centre_scatter,
    count_sharing,
    factor_mean,
    gather_shape,
    gather_volume,
    project_scatter,
    set_mean,
    set_shape,
    sweep_planes,
    triangulate,
)
from bmaclust.families.gaussian.kernels.state import IDENTITY, Letters, Matrices, State
from bmaclust.model.runs import FIRST_NOISE, TOTAL
from bmaclust.support.algebra import set_identity
from bmaclust.support.arrays import Floats, Integers
from bmaclust.support.jit import step

# From a start, the axes are swept until no sine exceeds this. EM refines them from there.
ROUGH_SINE = 0.1
MOST_FIRST_SWEEPS = 8

MOST_NEWTON_STEPS = 60
NEWTON_TOLERANCE = 1e-10


@step
def reset_covariances(state: State) -> None:
    """Start from spheres, tilted just enough for a sweep to find sorted eigenvectors."""
    G, p = state.means.shape
    for g in range(G):
        state.volumes[g] = 1.0
        set_identity(state.axes[g], 1.0)
        for j in range(p):
            state.shapes[g, j] = 1.0 + 1e-3 * (0.5 * (p - 1) - j) / p


@step
def update_centres(
    state: State, letters: Letters, prior: KernelPrior | None, matrices: Matrices, fresh: bool
) -> None:
    """Proportions and means."""
    G, p = state.means.shape
    extra = 0.0
    if prior is not None:
        extra = prior.concentration - 1.0
    total = 0.0
    for g in range(G):
        total += state.moments[g, -1, p] + extra
    if letters.noise:
        total = total / (1.0 - FIRST_NOISE) if fresh else max(state.score[TOTAL] + G * extra, total)
    for g in range(G):
        state.weights[g] = (state.moments[g, -1, p] + extra) / total
        for j in range(p):
            state.means[g, j] = state.moments[g, -1, j] / state.moments[g, -1, p]
        if prior is not None:  # noqa: SIM102  (numba prunes only a test that stands alone.)
            if not fresh:
                factor_mean(state, prior, g, matrices)
                set_mean(state, g, matrices)


@step
def solve_shape(totals: Floats, precision: float, shape: Floats, logs: Floats) -> None:
    """Minimise ½ Σ t_j e^{−a_j} + ½ precision · Σ a_j² over Σ a_j = 0, by Newton's method.

    It starts from `shape`, and leaves e^a in `totals`. A step of at most one keeps the
    curvature within a factor e of its estimate, which makes the iteration safe from any start.
    """
    p = len(shape)
    for j in range(p):
        logs[j] = math.log(shape[j])
    for _ in range(MOST_NEWTON_STEPS):
        weighted = weight = offset = 0.0
        for j in range(p):
            pull = 0.5 * max(totals[j], 0.0) * math.exp(-logs[j])
            weighted += (precision * logs[j] - pull) / (precision + pull)
            weight += 1.0 / (precision + pull)
            offset += logs[j]
        multiplier = (weighted - offset) / weight
        longest = 0.0
        for j in range(p):
            pull = 0.5 * max(totals[j], 0.0) * math.exp(-logs[j])
            shape[j] = (multiplier + pull - precision * logs[j]) / (precision + pull)
            longest = max(longest, abs(shape[j]))
        for j in range(p):
            logs[j] += shape[j] / max(longest, 1.0)
        if longest < NEWTON_TOLERANCE:
            break
    for j in range(p):
        totals[j] = math.exp(logs[j])


@step
def update_shapes(
    state: State, letters: Letters, prior: KernelPrior | None, matrices: Matrices
) -> None:
    """A ∝ the spread along each axis, scaled to determinant one, or shrunk by the prior."""
    G, p = state.means.shape
    count = count_sharing(letters.shape, G)
    for first in range(0, G, count):
        totals = matrices.vectors[1]
        gather_shape(state, matrices, first, count, totals)
        if letters.shape == IDENTITY:
            for j in range(p):
                totals[j] = 1.0
        elif prior is not None:
            solve_shape(totals, prior.shape_precision, state.shapes[first], matrices.vectors[2])
        log_product = 0.0
        for j in range(p):
            log_product += math.log(totals[j])
        set_shape(state, first, count, totals, math.exp(-log_product / p))


@step
def update_volumes(
    state: State, letters: Letters, prior: KernelPrior | None, matrices: Matrices
) -> None:
    """λ = the mean squared distance in the metric of the shape."""
    G = len(state.weights)
    count = count_sharing(letters.volume, G)
    for first in range(0, G, count):
        power, squares = gather_volume(state, matrices, first, count)
        if prior is not None:
            power += prior.volume_shape + 1.0
            squares += prior.volume_scale
        for g in range(first, first + count):
            state.volumes[g] = squares / power


@step
def add_rounding(state: State, rounding: Floats, matrices: Matrices) -> None:
    """Add the scatter of a rounding error with variance `rounding` in each column."""
    G, p = state.means.shape
    for g in range(G):
        for j in range(p):
            matrices.spread[g, j] += state.moments[g, -1, p] * rounding[j]
            matrices.scatter[g, j, j] = matrices.spread[g, j]


@step
def maximize(
    state: State,
    letters: Letters,
    prior: KernelPrior | None,
    rounding: Floats,
    matrices: Matrices,
    stop: Integers,
    fresh: bool,
) -> bool:
    """Update the parameters from the moments; `fresh` if there are none yet.

    Returns False if a scatter matrix that had to be inverted was singular.
    """
    if fresh:
        reset_covariances(state)
    update_centres(state, letters, prior, matrices, fresh)
    centre_scatter(state, letters, matrices)
    if prior is not None:
        add_rounding(state, rounding, matrices)
    if fresh:
        update_volumes(state, letters, prior, matrices)
    if letters.triangular:
        if not triangulate(state, letters, matrices):
            return False
    elif letters.orientation != IDENTITY:
        project_scatter(state, matrices)
        for _ in range(MOST_FIRST_SWEEPS if fresh else 1):
            if sweep_planes(state, letters, matrices, stop, fresh) < ROUGH_SINE:
                break
        if fresh:
            project_scatter(state, matrices)
    update_shapes(state, letters, prior, matrices)
    update_volumes(state, letters, prior, matrices)
    return True
