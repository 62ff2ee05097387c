"""A weighted set of mixtures whose components are mapped to common clusters."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bmaclust.mixture.density import evaluate
from bmaclust.mixture.parameters import Parameters
from bmaclust.support.arrays import Floats, Integers


class Ensemble(NamedTuple):
    """M mixtures, padded to the largest G with NaN parameters and cluster −1.

    Attributes
    ----------
    shares : ndarray of shape (M,)
    parameters : Parameters
        With leading axes (M, G).
    clusters : ndarray of shape (M, G)
    """

    shares: Floats
    parameters: Parameters
    clusters: Integers

    @property
    def n_clusters(self) -> int:
        """H."""
        return int(self.clusters.max()) + 1

    def members(self) -> Iterator[tuple[Parameters, Integers]]:
        """Each mixture, without padding, and the cluster of each of its components."""
        for position, clusters in enumerate(self.clusters):
            real = clusters >= 0
            yield Parameters(*(array[position, real] for array in self.parameters)), clusters[real]

    def evaluate(self, values: Floats) -> tuple[Floats, Floats]:
        """The mean memberships (n, H) of rows, and the log of their mean density (n,)."""
        indicator = np.eye(self.n_clusters)
        memberships = np.zeros((len(values), self.n_clusters))
        log_density = np.full(len(values), -np.inf)
        for share, (parameters, clusters) in zip(self.shares, self.members(), strict=True):
            own_memberships, own_log_density = evaluate(values, parameters)
            memberships += own_memberships @ (share * indicator[clusters])
            log_density = np.logaddexp(log_density, np.log(share) + own_log_density)
        return memberships, log_density


def pad_clusters(clusters: Sequence[Integers]) -> Integers:
    """Stack maps from components to clusters, padding with −1."""
    stacked = np.full((len(clusters), max(map(len, clusters))), -1)
    for row, own in zip(stacked, clusters, strict=True):
        row[: len(own)] = own
    return stacked


def gather(
    shares: Floats, mixtures: Sequence[Parameters], clusters: Sequence[Integers]
) -> Ensemble:
    """Stack mixtures with different numbers of components."""
    padded = pad_clusters(clusters)
    stacked = []
    for arrays in zip(*mixtures, strict=True):
        stacked.append(np.full((*padded.shape, *arrays[0].shape[1:]), np.nan))
        stacked[-1][padded >= 0] = np.concatenate(arrays)
    return Ensemble(shares, Parameters(*stacked), padded)
