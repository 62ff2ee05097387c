"""The tests that keep collapsed and spurious fits from taking weight."""

from typing import NamedTuple

from bmaclust.mixture.kernels.algebra import dot_rows, eliminate, multiply
from bmaclust.mixture.kernels.records import STATUS, Matrices, State
from bmaclust.support.arrays import Floats
from bmaclust.support.jit import step

# The statuses of a run. From `COLLAPSED` on, it is rejected.
FRESH, RUNNING, ABANDONED, CONVERGED, COLLAPSED, STARVED, SPURIOUS = range(7)

# A component that plainly holds k rows still leaks a trace of them to its neighbours.
MASS_LEAK = 1e-4


class Floors(NamedTuple):
    """What every component must exceed.

    Attributes
    ----------
    covariance : (p, P)
        Σ_g minus this must be positive definite.
    variance : float
        Its smallest eigenvalue, for a quick test at each iteration.
    rows : float
        The fewest distinct rows.
    few_rows, thinness : float
        A component with fewer distinct rows than `few_rows` must also exceed `thinness` times
        the covariance pooled over the components.
    """

    covariance: Floats
    variance: float
    rows: float
    few_rows: float
    thinness: float


@step
def has_variance(state: State, floors: Floors) -> bool:
    """Whether every variance along an axis is above the floor. NaN is not."""
    G, p = state.means.shape
    for g in range(G):
        for j in range(p):
            if not state.volumes[g] * state.shapes[g, j] > floors.variance:
                return False
    return True


@step
def has_rows(state: State, least: float) -> bool:
    """Whether every component holds at least `least` distinct rows."""
    fewest = least
    for g in range(len(state.support)):
        fewest = min(fewest, state.support[g])
    return fewest >= least


@step
def exceeds(state: State, g: int, floor: Floats, matrices: Matrices) -> bool:
    """Whether Σ_g − floor is positive definite, tested along the component's own axes."""
    p = state.means.shape[1]
    multiply(state.axes[g], floor, matrices.factor)
    for j in range(p):
        for k in range(p):
            matrices.square[j, k] = -dot_rows(matrices.factor, j, state.axes[g], k)
        matrices.square[j, j] += state.volumes[g] * state.shapes[g, j]
    return eliminate(matrices.square, matrices.factor)


@step
def pool_covariances(state: State, scale: float, diagonal: bool, pooled: Floats) -> None:
    """Pooled ← scale · Σ_g W_g / n, or only its diagonal."""
    G, p = state.means.shape
    n_rows = 0.0
    for g in range(G):
        n_rows += state.moments[g, p, p]
    for j in range(p):
        for k in range(j + 1):
            entry = 0.0
            for g in range(0 if diagonal and k < j else G):
                sums = state.moments[g, p, j] * state.moments[g, p, k]
                entry += state.moments[g, j, k] - sums / state.moments[g, p, p]
            pooled[j, k] = pooled[k, j] = scale * entry / n_rows


@step
def judge(state: State, floors: Floors, diagonal: bool, matrices: Matrices) -> float:
    """The status of a run that has ended: unchanged, or the floor that it breaks."""
    if not has_rows(state, floors.rows - MASS_LEAK):
        return STARVED
    pooled = matrices.product[0]
    pool_covariances(state, floors.thinness, diagonal, pooled)
    for g in range(len(state.weights)):
        if not exceeds(state, g, floors.covariance, matrices):
            return COLLAPSED
        if state.support[g] < floors.few_rows and not exceeds(state, g, pooled, matrices):
            return SPURIOUS
    return state.score[STATUS]
