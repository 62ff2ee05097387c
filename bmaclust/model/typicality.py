"""Whether a row could have come from any component of a mixture."""

import numpy as np

from bmaclust.data.moments import patterns_of
from bmaclust.model.parameters import Parameters
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import Booleans, Floats


def tail_probability(
    values: Floats, mixture: Parameters, fitted: tuple[ModelSpec, float] | None
) -> Floats:
    """For each row (n, p), the largest chance that a component gives a row further from its mean.

    With known parameters the squared Mahalanobis distance is χ²(p). If they are those of a model
    `fitted` to so many rows, new rows lie further out, by Hotelling's law. That is exact for free
    covariances; for other structures it takes the rows that have as many to each parameter.

    A row with missing cells is judged by the others, and an empty one gets NaN.
    """
    missing, chances = np.isnan(values), np.full(len(values), np.nan)
    for rows in [np.flatnonzero(~missing.any(axis=1)), *patterns_of(missing)]:
        if len(rows) and (seen := ~missing[rows[0]]).any():
            chances[rows] = _largest_tail(values[rows], seen, mixture, fitted)
    return chances


def _largest_tail(
    values: Floats, seen: Booleans, mixture: Parameters, fitted: tuple[ModelSpec, float] | None
) -> Floats:
    from scipy import linalg, special

    p, q, best = len(seen), int(seen.sum()), np.zeros(len(values))
    for weight, mean, covariance in zip(*mixture, strict=True):
        root = np.linalg.cholesky(covariance[np.ix_(seen, seen)])
        scores = linalg.solve_triangular(root, (values - mean)[:, seen].T, lower=True)
        distances = np.square(scores).sum(axis=0)
        if fitted is None:
            chances = special.chdtrc(q, distances)
        else:
            model, own = fitted[0], max(weight * fitted[1], 1.0)
            sizes = zip(model.copies, (1, p - 1, p * (p - 1) / 2), strict=True)
            share = weight / mixture.weights.sum()
            borne = sum(size * (share if copies == 1 else 1) for copies, size in sizes if copies)
            rows = max(own * p * (p + 1) / 2 / borne, p + 1)
            ratio = distances / (1 + 1 / own) * (rows - q) / (rows * q)
            chances = special.fdtrc(q, rows - q, ratio)
        best = np.maximum(best, chances)
    return best
