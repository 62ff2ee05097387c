"""The prior of a factor mixture.

Proportions, means and Ψ have the prior of the diagonal Gaussian structures. The loadings are
independent normals about zero, so the prior is the same under every rotation of the factors.
"""

import numpy as np

from bmaclust.families.factor.kernels.state import Law
from bmaclust.families.factor.parameters import FactorPoints
from bmaclust.families.factor.structures import count_loadings
from bmaclust.families.shared.parameters import NormalPoints
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import Floats
from bmaclust.support.lanes import aligned_zeros, padded

# The factors together are expected to give a column this share of the prior variance of a mean,
# which by default is the column's own variance.
COMMON_SHARE = 0.5

# For maximum likelihood, this share of a column's precision keeps every regression solvable.
FLAT_PRECISION = 1e-9


def loading_deviations(prior: Hyperparameters, n_factors: int) -> Floats:
    """The prior standard deviation (p,) of each column's loadings."""
    return prior.mean_sd * np.sqrt(COMMON_SHARE / n_factors)


def encode_law(prior: Hyperparameters, q: int, floor: Floats) -> Law:
    """A prior of centred data as the kernels take it, with a floor (p,) on the uniquenesses."""
    p = len(floor)
    centres, precisions = aligned_zeros(2, q + 1, padded(p))
    centres[q, :p], precisions[:] = prior.mean, 1.0
    precisions[:q, :p], precisions[q, :p] = loading_deviations(prior, q) ** -2, prior.mean_sd**-2
    numbers = prior.concentration - 1, prior.volume_shape, prior.volume_scale, prior.shape_sd**-2
    return Law(centres, precisions, np.log(floor), np.zeros(p), *map(float, numbers))


def flat_law(deviations: Floats, q: int, floor: Floats, least_variances: Floats) -> Law:
    """What stands for the prior in maximum likelihood."""
    flat = Hyperparameters(1.0, 0 * deviations, deviations / FLAT_PRECISION**0.5, 0.0, 0.0, np.inf)
    return encode_law(flat, q, floor)._replace(least_variances=least_variances)


def add_loadings(
    diagonal: NormalPoints, model: ModelSpec, prior: Hyperparameters, rng: np.random.Generator
) -> FactorPoints:
    """The points with diagonal covariances, each with loadings drawn from the prior."""
    shape = diagonal.size, count_loadings(model), model.n_columns, model.n_factors
    loadings = loading_deviations(prior, model.n_factors)[:, None] * rng.standard_normal(shape)
    return FactorPoints(**vars(diagonal), loadings=loadings)
