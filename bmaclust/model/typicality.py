"""Whether a row could have come from any component of a mixture."""

import numpy as np

from bmaclust.model.parameters import Parameters
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import Floats


def tail_probability(
    values: Floats, mixture: Parameters, fitted: tuple[ModelSpec, int] | None
) -> Floats:
    """For each row (n, p), the largest chance that a component gives a row further from its mean.

    With known parameters the squared Mahalanobis distance is χ²(p). If they are those of a model
    `fitted` to so many rows, new rows lie further out, by Hotelling's law. That is exact for free
    covariances; for other structures it takes the rows that have as many to each parameter.
    """
    from scipy import linalg, special

    p, best = values.shape[1], np.zeros(len(values))
    for weight, mean, covariance in zip(*mixture, strict=True):
        scores = linalg.solve_triangular(
            np.linalg.cholesky(covariance), (values - mean).T, lower=True
        )
        distances = np.square(scores).sum(axis=0)
        if fitted is None:
            chances = special.chdtrc(p, distances)
        else:
            model, own = fitted[0], max(weight * fitted[1], 1.0)
            sizes = zip(model.copies, (1, p - 1, p * (p - 1) / 2), strict=True)
            borne = sum(size * (weight if copies == 1 else 1) for copies, size in sizes if copies)
            rows = max(own * p * (p + 1) / 2 / borne, p + 1)
            ratio = distances / (1 + 1 / own) * (rows - p) / (rows * p)
            chances = special.fdtrc(p, rows - p, ratio)
        best = np.maximum(best, chances)
    return best
