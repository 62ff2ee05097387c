"""The floor on covariances, to which the posterior of rounded data is restricted.

On values that are recorded in steps of h, a component can sit on one value, and its density then
grows without bound. At a standard deviation of h/2 or more, the density times h sums to 1 over the
steps to within 1.5%, so a tie earns nothing. The likelihood is therefore taken to be zero unless
every covariance exceeds diag(h²/4). The prior is not renormalised, so a model whose posterior stays
clear of the floor keeps the evidence that it has without one.
"""

import numpy as np
from scipy.special import gammainc, gammaincinv

from bmaclust.data.dataset import Dataset
from bmaclust.data.moments import weighted_covariance
from bmaclust.model.points import Points, draw_prior
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.resolution import ROUNDING_VARIANCE, ScaleRows, measure_ties
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import TINY, Floats

# The floor h²/4, as a multiple of the variance of rounding, h²/12.
ROUNDING_MULTIPLE = 3.0

# The floor never exceeds this share of the data's variance in a direction, since columns that
# nearly copy each other were not rounded independently.
MOST_SHARE = 0.25

# A start that lies below the floor is lifted to this multiple of it.
HEADROOM = 1.05


def posterior_floor(data: Dataset) -> Floats:
    """The matrix (p, p) that every covariance must exceed, on the working scale.

    Where a row ties with t < 1 others on average, the typical gap between values spans about 1/t
    steps, so h is t times that gap. Without ties, only the resolution of floats remains.
    """
    rows = ScaleRows.of(data)
    rounding, chances = measure_ties(rows)
    tied = ROUNDING_MULTIPLE * rounding * np.minimum(chances * (data.size - 1), 1) ** 2
    return _limit_to_data(tied, rows) + np.diag(rows.variances()[1])


def _limit_to_data(variances: Floats, rows: ScaleRows) -> Floats:
    """diag(variances), lowered in the directions where it exceeds `MOST_SHARE` of the data's."""
    covariance = weighted_covariance(rows.typical, rows.weights)
    deviations = np.sqrt(np.diag(covariance))
    scaled = np.sqrt(variances) / deviations
    if not scaled.any():
        return np.diag(variances)
    spreads, axes = np.linalg.eigh(covariance / np.outer(deviations, deviations))
    spreads = np.sqrt(np.maximum(spreads, 0) + ROUNDING_VARIANCE)
    directions, sizes, _ = np.linalg.svd((axes / spreads).T * scaled)
    if sizes[0] ** 2 <= MOST_SHARE:
        return np.diag(variances)
    root = deviations[:, None] * (axes * spreads) @ directions * np.minimum(sizes, MOST_SHARE**0.5)
    return root @ root.T


def least_volumes(model: ModelSpec, points: Points, floor: Floats) -> Floats:
    """The volumes (N, copies) at which the points, with their shapes and axes, touch the floor."""
    axes = points.orientations if points.orientations.size else np.eye(len(floor))
    whitener = axes * np.exp(-0.5 * points.log_shapes)[..., None, :]
    least = np.linalg.eigvalsh(whitener.mT @ floor @ whitener)[..., -1]
    return least.reshape(points.size, model.copies.volumes, -1).max(axis=2)


def lift_volumes(model: ModelSpec, points: Points, floor: Floats) -> Points:
    """The points, with each volume raised as far as the floor requires."""
    least = HEADROOM * least_volumes(model, points, floor)
    return points._replace(volumes=np.maximum(points.volumes, least))


def draw_prior_above(
    model: ModelSpec, prior: Hyperparameters, floor: Floats, count: int, rng: np.random.Generator
) -> tuple[Points, Floats]:
    """Weighted draws from the prior above the floor, and the logarithms of their weights.

    Each volume is drawn from its law cut off at the floor, and the weight is the mass that the
    cuts leave. So the mean weight estimates the prior's mass above the floor, without bias.
    """
    points = draw_prior(model, prior, count, rng)
    least = np.maximum(least_volumes(model, points, floor), TINY)
    masses = np.maximum(gammainc(prior.volume_shape, prior.volume_scale / least), TINY)
    gammas = gammaincinv(prior.volume_shape, masses * rng.random(masses.shape))
    points.volumes[:] = np.maximum(prior.volume_scale / np.maximum(gammas, TINY), least)
    return points, np.log(masses).sum(axis=1)
