"""A weighted set of mixtures whose components are shared out among common clusters."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bmaclust.data.cases import Cases
from bmaclust.model.mixture import Mixture
from bmaclust.model.moments import Moments, case_moments, combine
from bmaclust.support.arrays import TINY, Floats


class Ensemble(NamedTuple):
    """M mixtures, their `shares` (M,), and for each its components' shares (C, H) in the clusters.

    If any mixture has noise, that is the last of the H clusters.
    """

    shares: Floats
    mixtures: Sequence[Mixture]
    alignments: Sequence[Floats]

    @classmethod
    def of(cls, mixture: Mixture) -> "Ensemble":
        """One mixture, with each component as a cluster."""
        return cls(np.ones(1), [mixture], [np.eye(len(mixture.proportions))])

    def aligned_memberships(self, cases: Cases) -> Iterator[Floats]:
        """The memberships (n, H) of the clusters under each mixture."""
        for mixture, alignment in zip(self.mixtures, self.alignments, strict=True):
            yield mixture.memberships(cases) @ alignment

    def memberships(self, cases: Cases) -> Floats:
        """The weighted mean of the aligned memberships."""
        terms = zip(self.shares, self.aligned_memberships(cases), strict=True)
        return np.asarray(sum(share * own for share, own in terms))

    def log_density(self, cases: Cases) -> Floats:
        """The log of the weighted mean density of each row, in the user's units."""
        total = np.full(len(cases), -np.inf)
        for share, mixture in zip(self.shares, self.mixtures, strict=True):
            total = np.logaddexp(total, np.log(share) + mixture.log_density(cases))
        return total

    def impute(self, cases: Cases) -> tuple[Floats, Floats]:
        """The mean (n, p + L) and variance (n, p) of every cell, over mixtures and components.

        As in `Moments`, the means end with the probabilities of any levels.
        """
        (n, p), codes, total = cases.values.shape, cases.codes, 0.0
        mean, spread = np.zeros((n, p + sum(codes.sizes))), np.zeros((n, p))
        for share, mixture in zip(self.shares, self.mixtures, strict=True):
            total += share
            for rows, laws in mixture.conditionals(cases):
                _, means, covariances = laws.pool(np.ones((len(mixture.proportions), 1)))
                # West's update of a weighted mean and its sum of squares.
                own, gaps = covariances[:, 0].diagonal(0, 1, 2), means[:, 0] - mean[rows]
                mean[rows] += share / total * gaps
                spread[rows] += share * (own + (gaps * (means[:, 0] - mean[rows]))[:, :p])
        given = np.hstack([cases.values, codes.expected(np.array(np.nan))[:, 0]])
        missing = np.isnan(given)
        return np.where(missing, mean, given), missing[:, :p] * np.maximum(spread, 0)

    def row_moments(self, cases: Cases, weights: Floats) -> Moments:
        """Each cluster's moments in the user's units, if rows count in it by `weights` (n, H).

        An incomplete row enters a cluster with its conditional moments under that cluster's own
        components. Filling it in once, for all clusters, would put it between them.
        """
        complete = np.delete(np.arange(len(cases)), cases.incomplete)
        moments = case_moments(cases.take(complete), weights[complete])
        if len(complete) == len(cases):
            return moments
        some, weights = cases.take(cases.incomplete), weights[cases.incomplete]
        factors = weights / np.maximum(self.memberships(some), TINY)
        for share, mixture, alignment in zip(*self, strict=True):
            for rows, laws in mixture.conditionals(some) if alignment.any() else ():
                shares = share * alignment * factors[rows, None]
                flat = Moments(*(a.reshape(laws.masses.size, *a.shape[2:]) for a in laws))
                moments = combine([moments, flat.pool(shares.reshape(-1, shares.shape[2]))])
        return moments


def component_moments(mixture: Mixture, cases: Cases) -> Moments:
    """The proportions, means and covariances of a mixture's G components, in the user's units.

    After powers, a component is not Gaussian in those units. It is then described by the mean and
    covariance of its rows, which is what maximum likelihood gives in the plain view too. So is a
    component whose law is the caller's own.
    """
    if (exact := mixture.exact_moments()) is not None:
        return exact
    weights = cases.weights[:, None] * mixture.memberships(cases)
    moments = Ensemble.of(mixture).row_moments(cases, weights)._replace(masses=mixture.proportions)
    return Moments(*(array[: mixture.n_components].copy() for array in moments))
