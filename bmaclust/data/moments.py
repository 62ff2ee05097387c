"""Means and covariances of weighted rows, and a first guess at their missing cells."""

import numpy as np

from bmaclust.support.arrays import Booleans, Floats, Integers

# The guess only starts EM and sets its floors, so a few passes of regression are enough.
FILLING_PASSES = 3
# Added to a correlation matrix, so that columns that copy each other can still be regressed on.
RIDGE = 1e-3


def column_moments(values: Floats, weights: Floats | None = None) -> tuple[Floats, Floats]:
    """Each column's mean and variance over its observed cells, with divisor Σw − 1."""
    observed = ~np.isnan(values)
    # Summing differences from one cell keeps the digits of a column with a large offset.
    origin = values[observed.argmax(axis=0), np.arange(values.shape[1])]
    gaps = values - origin
    if weights is None and observed.all():
        return origin + gaps.mean(axis=0), gaps.var(axis=0, ddof=1)
    cells = observed * (1.0 if weights is None else weights[:, None])
    gaps, totals = np.nan_to_num(gaps), cells.sum(axis=0)
    mean = (cells * gaps).sum(axis=0) / totals
    squares = (cells * (gaps - mean) ** 2).sum(axis=0)
    return origin + mean, squares / np.maximum(totals - 1, totals / 2)


def weighted_covariance(values: Floats, weights: Floats) -> Floats:
    """The covariance matrix of complete rows (n, p), with divisor Σw − 1."""
    gaps = values - weights @ values / weights.sum()
    return (gaps.T * weights) @ gaps / (weights.sum() - 1)


def patterns_of(missing: Booleans) -> list[Integers]:
    """The positions of the incomplete rows, grouped by which of their cells are missing."""
    rows = np.flatnonzero(missing.any(axis=1))
    if not len(rows):
        return []
    keys = np.packbits(missing[rows], axis=1)
    order = np.lexsort(keys.T)
    return np.split(rows[order], np.flatnonzero(np.diff(keys[order], axis=0).any(axis=1)) + 1)


def fill_missing(values: Floats, weights: Floats) -> Floats:
    """Rows with each missing cell regressed on the row's other cells, within its column's range."""
    missing = np.isnan(values)
    if not missing.any():
        return values
    mean, variance = column_moments(values, weights)
    scores, (_, p) = np.nan_to_num((values - mean) / np.sqrt(variance)), values.shape
    patterns = patterns_of(missing)
    for _ in range(FILLING_PASSES if weights.sum() > 2 * p else 0):
        precision = np.linalg.inv(weighted_covariance(scores, weights) + RIDGE * np.eye(p))
        for rows in patterns:
            lost = missing[rows[0]]
            pulls = scores[rows] @ precision[:, lost]
            scores[np.ix_(rows, lost)] -= np.linalg.solve(precision[lost][:, lost], pulls.T).T
    guesses = np.clip(mean + scores * np.sqrt(variance), np.nanmin(values, 0), np.nanmax(values, 0))
    return np.where(missing, guesses, values)
