"""The floor on covariances, to which the posterior of rounded data is restricted.

On values that are recorded in steps of h, a component can sit on one value, and its density then
grows without bound. At a standard deviation of h/2 or more, the density times h sums to 1 over the
steps to within 1.5%, so a tie earns nothing. The likelihood is therefore taken to be zero unless
every covariance exceeds diag(h²/4). The prior is not renormalised, so a model whose posterior stays
clear of the floor keeps the evidence that it has without one.
"""

import numpy as np

from bmaclust.data.dataset import Dataset
from bmaclust.data.moments import weighted_covariance
from bmaclust.model.resolution import ROUNDING_VARIANCE, ScaleRows, measure_ties
from bmaclust.support.arrays import Floats

# The floor h²/4, as a multiple of the variance of rounding, h²/12.
ROUNDING_MULTIPLE = 3.0

# The floor never exceeds this share of the data's variance in a direction, since columns that
# nearly copy each other were not rounded independently.
MOST_SHARE = 0.25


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
