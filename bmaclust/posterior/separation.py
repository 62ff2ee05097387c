"""The separation of a mixture's components, by which a non-local prior restricts the posterior.

The separated prior is the plain one times an indicator, over that indicator's mean. So its
posterior draws are the plain posterior's that are separated.
"""

import numpy as np

from bmaclust.model.family import family_of
from bmaclust.model.parameters import Points, point_bytes
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import CHUNK_FLOATS, Floats
from bmaclust.support.parallel.interrupt import check_stop

# Points are measured in pieces of this many floats.
PIECE_FLOATS = 2**18


def separations(points: Points) -> Floats:
    """Each mixture's least √((μ_g − μ_h)ᵀ ((Σ_g + Σ_h)/2)⁻¹ (μ_g − μ_h)); ∞ with one component."""
    N, G, p = points.means.shape
    least, size = np.full(N, np.inf), max(PIECE_FLOATS // (G * p * p), 1)
    for start in range(0, N if G > 1 else 0, size):
        rows = slice(start, start + size)
        with np.errstate(all="ignore"):
            least[rows] = points.take(rows).squared_separations()
        check_stop()
    return np.sqrt(np.maximum(least, 0))


def prior_separations(
    model: ModelSpec, prior: Hyperparameters, count: int, rng: np.random.Generator
) -> Floats:
    """The separations of `count` draws from the plain prior."""
    size = max(8 * CHUNK_FLOATS // point_bytes(model), 1)
    sizes = [min(size, count - start) for start in range(0, count, size)]
    draws = (family_of(model).draw_prior(model, prior, n, rng) for n in sizes)
    return np.concatenate([separations(points) for points in draws])
