"""The tests that keep collapsed and spurious fits from taking weight."""

from typing import NamedTuple

from bmaclust.families.gaussian.kernels.state import Matrices, State, square_row
from bmaclust.model.runs import COLLAPSED, SPURIOUS, STATUS
from bmaclust.support.algebra import dot_rows, eliminate, multiply
from bmaclust.support.arrays import Floats
from bmaclust.support.jit import step

# A component of few rows must have this share of the variance within components in every direction.
THINNESS = 1e-2


class Floors(NamedTuple):
    """What every component must exceed.

    Attributes
    ----------
    covariance : (p, P)
        Σ_g minus this must be positive definite.
    columns : (p,)
        The least variance in each column, which stands for it in structures with no orientation.
    variance : float
        The least in any direction, for a quick test at each iteration.
    few_rows : float
        A component with fewer distinct rows must also exceed `THINNESS` times the covariance
        pooled over the components.
    """

    covariance: Floats
    columns: Floats
    variance: float
    few_rows: float = 0.0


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
def pool_covariance(state: State, j: int, k: int) -> float:
    """Entry (j, k), for k ≤ j, of Σ_g W_g / n."""
    scatter = n_rows = 0.0
    for g in range(len(state.weights)):
        mass, sums = state.moments[g, -1, -1], state.moments[g, -1, j] * state.moments[g, -1, k]
        scatter += state.moments[g, square_row(state.compact, j), k] - sums / mass
        n_rows += mass
    return scatter / n_rows


@step
def check_column_floors(state: State, floors: Floors) -> float:
    """The same as `check_matrix_floors`, for diagonal covariances."""
    G, p = state.means.shape
    status = state.score[STATUS]
    for j in range(p):
        thinnest = THINNESS * pool_covariance(state, j, j)
        for g in range(G):
            variance = state.volumes[g] * state.shapes[g, j]
            if not variance > floors.columns[j]:
                return COLLAPSED
            if state.support[g] < floors.few_rows and not variance > thinnest:
                status = SPURIOUS
    return status


@step
def check_matrix_floors(state: State, floors: Floors, matrices: Matrices) -> float:
    """The status of a run that has ended: unchanged, or the floor that a covariance breaks."""
    thinnest = matrices.product[0]
    for j in range(len(thinnest)):
        for k in range(j + 1):
            thinnest[j, k] = thinnest[k, j] = THINNESS * pool_covariance(state, j, k)
    for g in range(len(state.weights)):
        if not exceeds(state, g, floors.covariance, matrices):
            return COLLAPSED
        if state.support[g] < floors.few_rows and not exceeds(state, g, thinnest, matrices):
            return SPURIOUS
    return state.score[STATUS]
