"""Means and covariances of groups, and how those of parts add up to those of a whole."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bmaclust.data.cases import Cases
from bmaclust.support.arrays import TINY, Floats


class Moments(NamedTuple):
    """The masses (..., K), means (..., K, p + L) and covariances (..., K, p, p) of K groups.

    The means of the p numeric columns are followed by the probabilities of any L levels, which are
    the means of their indicators.
    """

    masses: Floats
    means: Floats
    covariances: Floats

    def pool(self, shares: Floats) -> "Moments":
        """The moments of H groups that take these `shares` (..., K, H) of each group's mass.

        By the law of total covariance, the spread between the means adds to that within groups.
        """
        weights = self.masses[..., None] * shares
        p = self.covariances.shape[-1]
        masses, means, between = weighted_moments(self.means[..., :p], weights)
        parts = (weights / np.maximum(masses, TINY)[..., None, :]).mT
        within = parts @ self.covariances.reshape(*self.masses.shape, p * p)
        means = np.concatenate([means, parts @ self.means[..., p:]], axis=-1)
        return Moments(masses, means, between + within.reshape(between.shape))


def case_moments(cases: Cases, weights: Floats) -> Moments:
    """`weighted_moments` of complete rows, with the shares of their levels."""
    masses, means, covariances = weighted_moments(cases.values, weights)
    shares = cases.codes.totals(weights) / np.maximum(masses, TINY)[:, None]
    return Moments(masses, np.hstack([means, shares]), covariances)


def weighted_moments(values: Floats, weights: Floats) -> Moments:
    """The moments of complete rows (..., n, p) under each column of `weights` (..., n, H)."""
    masses = weights.sum(axis=-2)
    shares = (weights / np.maximum(masses, TINY)[..., None, :]).mT
    # Summing differences from one row keeps the digits of a column with a large offset.
    origin = values[..., :1, :].sum(axis=-2, keepdims=True)
    means = origin + shares @ (values - origin)
    gaps = (values - means[..., [h], :] for h in range(masses.shape[-1]))
    covariances = [(gap.mT * shares[..., [h], :]) @ gap for h, gap in enumerate(gaps)]
    return Moments(masses, means, np.stack(covariances, axis=-3))


def combine(parts: Sequence[Moments]) -> Moments:
    """The moments of H groups, given the moments of several parts of each."""
    stacked = Moments(*(np.stack(arrays, axis=1) for arrays in zip(*parts, strict=True)))
    return Moments(*(array[:, 0] for array in stacked.pool(np.ones((len(parts), 1)))))
