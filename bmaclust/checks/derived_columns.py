"""Find the columns that are computed from others, such as an area beside a length and a width.

Such columns put the rows on a curved sheet, which a mixture tiles with components.
"""

import numpy as np

from bmaclust.support.arrays import Floats, Integers

# Some column is computed if the others leave this share of its variance unexplained. Measurements
# of one animal's size leave more: 0.2% among crabs.
SURELY_DERIVED = 1e-3
# Once that is known, the columns to drop are those that leave this share.
DERIVED = 1e-2
# Groups that lie far apart also explain a column, but not its variance within them. So at most
# this share of that variance may be left.
LEFT_WITHIN = 0.1
# A column is regressed on powers of the others up to this degree, with so many rows for each term.
MOST_DEGREE, ROWS_PER_TERM = 3, 3
# Added to the correlations, so that exact relations can be inverted.
RIDGE = 1e-9


def derived_columns(values: Floats, labels: Integers) -> list[int]:
    """Columns of distinct, complete rows (n, p) to drop, so that none follows from the rest.

    `labels` are the rows' components. Later columns go first, as computed ones usually come last.
    """
    (n, p), positive = values.shape, values.min(axis=0) > 0
    degree = min(MOST_DEGREE, n // (ROWS_PER_TERM * p))
    if p < 2 or not degree:
        return []
    scales = [values]
    if positive.any():
        scales.append(np.log(values, out=values.copy(), where=positive))
    described = [_describe(own, labels, degree) for own in scales]

    def unexplained(kept: Integers) -> Floats:
        shares = [(_unexplained(terms, kept, n), within[kept]) for terms, within in described]
        kept_shares = [np.where(left < LEFT_WITHIN * own, left, 1) for left, own in shares]
        return np.array(kept_shares, dtype=float).min(axis=0)

    kept = np.arange(p)
    if (left := unexplained(kept)).min() < SURELY_DERIVED:
        while left.min() < DERIVED:
            kept = np.delete(kept, np.flatnonzero(left < DERIVED)[-1])
            left = unexplained(kept)
    return [j for j in range(p) if j not in kept]


def _describe(values: Floats, labels: Integers, degree: int) -> tuple[Floats, Floats]:
    """The correlations (p, degree, p, degree) of powers, and each column's share within groups."""
    n, p = values.shape
    scores = (values - values.mean(axis=0)) / values.std(axis=0)
    terms = np.cumprod(np.repeat(scores[:, :, None], degree, axis=2), axis=2).reshape(n, -1)
    terms -= terms.mean(axis=0)
    terms /= np.maximum(np.linalg.norm(terms, axis=0), RIDGE)
    correlations = terms.T @ terms + RIDGE * np.eye(p * degree)
    groups = np.eye(labels.max() + 1)[labels]
    between = (1 / groups.sum(axis=0).clip(1)) @ np.square(groups.T @ scores) / n
    return correlations.reshape(p, degree, p, degree), 1 - between


def _unexplained(correlations: Floats, kept: Integers, n: int) -> Floats:
    """1 − R², adjusted, of each kept column on the powers of the other kept ones.

    A diagonal block of the inverse is the inverse covariance of one column's residuals.
    """
    p, degree = len(kept), correlations.shape[1]
    inverse = np.linalg.inv(correlations[kept][:, :, kept].reshape(p * degree, -1))
    blocks = np.einsum("jajb->jab", inverse.reshape(p, degree, p, degree))
    return np.linalg.inv(blocks)[:, 0, 0] * (n - 1) / (n - 1 - (p - 1) * degree)
