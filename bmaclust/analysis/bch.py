"""Means of an outside variable by cluster, corrected for misclassification.

Bolck, Croon and Hagenaars weight each row by its assignment times the inverse of the matrix of
classification errors. With proportional assignment that matrix is diag(1ᵀZ)⁻¹ ZᵀZ, and the weighted
means are (ZᵀZ)⁻¹ Zᵀ y: the regression of y on the memberships Z. Under sampling weights, it is the
weighted regression.
"""

from typing import NamedTuple

import numpy as np

from bmaclust.support.arrays import TINY, Floats

# A cluster whose mean has more variance than one row would give cannot be described.
LEAST_EFFECTIVE_ROWS = 1.5


class Corrected(NamedTuple):
    """The means (H, L) of L outcomes, and their covariances (L, H, H) given the memberships.

    `loadings` (n, H) are each row's weight in each mean, and `freedom` (H,) Satterthwaite's degrees
    of freedom. Under certain memberships, these are 1/n_h and n_h − 1. The `residuals` (n, L) are
    enlarged for their leverage.
    """

    means: Floats
    covariances: Floats
    loadings: Floats
    freedom: Floats
    residuals: Floats

    @property
    def effective_rows(self) -> Floats:
        """How many rows of certain membership would give each cluster's mean the same variance."""
        return 1 / np.square(self.loadings).sum(axis=0)


class Test(NamedTuple):
    """A test that the variable has one distribution in all clusters."""

    name: str
    statistic: float
    df: float
    df_denominator: float
    p_value: float


def effective_rows(memberships: Floats, weights: Floats) -> Floats:
    """Each cluster's effective number of rows, near 0 if its memberships follow from others'."""
    weighted, ridge = memberships * weights[:, None], 1e-12
    sizes, axes = np.linalg.eigh(weighted.T @ memberships)
    inverse = axes / np.maximum(sizes, ridge) @ axes.T
    return 1 / (np.square(weighted @ inverse).sum(axis=0) + ridge * np.square(inverse).sum(axis=0))


def corrected_means(memberships: Floats, outcomes: Floats, weights: Floats) -> Corrected:
    """The means of `outcomes` (n, L), with the sandwich covariance adjusted for leverage (HC2).

    If a group was left out, so that memberships sum to less than 1, it has the overall mean.
    """
    weighted = memberships.T * weights
    loadings = np.asarray(np.linalg.solve(weighted @ memberships, weighted).T, float)
    centre = np.average(outcomes, axis=0, weights=weights)
    means = centre + loadings.T @ (outcomes - centre)
    room = np.maximum(1 - (loadings * memberships).sum(axis=1, keepdims=True), TINY)
    residuals = (outcomes - centre - memberships @ (means - centre)) / np.sqrt(room)
    covariances = np.array([(loadings.T * column**2) @ loadings for column in residuals.T])
    counts = np.square(np.square(loadings).sum(axis=0)) / (loadings**4).sum(axis=0)
    return Corrected(means, covariances, loadings, np.maximum(counts - 1, 1), residuals)


def welch_test(corrected: Corrected) -> Test:
    """Wald's test of equal means, with Welch's allowance for small clusters.

    If the means are equal, errors in the memberships do not move them, so none is counted.
    """
    from scipy import stats

    means, covariance = corrected.means[:, 0], corrected.covariances[0]
    H = len(means)
    precisions = 1 / np.maximum(np.diagonal(covariance), 1e-30 * np.var(means) + TINY)
    contrasts = np.eye(H)[1:] - np.eye(H)[0]
    gaps, spread = contrasts @ means, contrasts @ covariance @ contrasts.T
    # Clusters in which the variable is constant have no variance, and differ for certain.
    spread += np.eye(H - 1) * 1e-14 * (np.trace(spread) + gaps @ gaps * 1e-14)
    wald = gaps @ np.linalg.solve(spread, gaps)
    excess = (np.square(1 - precisions / precisions.sum()) / corrected.freedom).sum()
    statistic = wald / (H - 1) / (1 + 2 * (H - 2) * excess / (H**2 - 1))
    below = (H**2 - 1) / (3 * excess)
    p_value = float(stats.f.sf(statistic, H - 1, below))
    return Test("Welch's F", float(statistic), H - 1, float(below), p_value)


def score_test(memberships: Floats, indicators: Floats, corrected: Corrected) -> Test:
    """The score test of equal proportions, which is Pearson's χ² under certain memberships."""
    from scipy import stats

    overall = indicators.mean(axis=0)
    statistic = (np.square(memberships @ (corrected.means - overall)) / overall).sum()
    freedom = (memberships.shape[1] - 1) * (len(overall) - 1)
    p_value = float(stats.chi2.sf(statistic, freedom))
    return Test("chi-squared", float(statistic), freedom, np.nan, p_value)


def rao_scott_test(memberships: Floats, indicators: Floats, weights: Floats) -> Test:
    """The score test under sampling weights, with Rao and Scott's second-order correction.

    The statistic is the squared length of a sum of scores, whose covariance V is estimated from
    the rows. It is referred to the multiple of a χ² law with mean tr V and variance 2 tr V².
    """
    from scipy import stats

    overall = weights @ indicators / weights.sum()
    residuals = (np.eye(len(overall)) - overall) / np.sqrt(overall)  # Of a row at each level.
    centred = (memberships - weights @ memberships / weights.sum())[:, 1:]
    pulls = np.linalg.qr(centred * np.sqrt(weights)[:, None])[0] * np.sqrt(weights)[:, None]
    statistic = np.square(pulls.T @ indicators @ residuals).sum()
    # V = Σ_l blocks_l ⊗ residuals_l residuals_lᵀ
    blocks = np.array([(pulls.T * own) @ pulls for own in indicators.T])
    inner = residuals @ residuals.T
    trace = np.einsum("lhh,ll->", blocks, inner)
    trace_of_square = np.einsum("lhj,khj,lk->", blocks, blocks, inner**2)
    statistic, freedom = statistic * trace / trace_of_square, trace**2 / trace_of_square
    p_value = float(stats.chi2.sf(statistic, freedom))
    return Test("Rao-Scott chi-squared", float(statistic), float(freedom), np.nan, p_value)


def wilson_interval(
    shares: Floats, variances: Floats, counts: Floats, quantile: float
) -> tuple[Floats, Floats]:
    """Wilson's interval from `counts` rows, widened by any variance beyond the binomial one."""
    beyond = np.maximum(variances - shares * (1 - shares) / np.maximum(counts - 1, TINY), 0)
    k = quantile**2 / counts
    centre = (shares + k / 2) / (1 + k)
    half = np.sqrt(k * shares * (1 - shares) + k**2 / 4 + (1 + k) * quantile**2 * beyond) / (1 + k)
    return np.clip(centre - half, 0, shares), np.clip(centre + half, shares, 1)
