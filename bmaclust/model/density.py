"""The density and memberships of a Gaussian mixture, and of a weighted set of mixtures."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bmaclust.model.parameters import Parameters
from bmaclust.support.arrays import CHUNK_FLOATS, Floats, Integers
from bmaclust.support.parallel.interrupt import check_stop

LOG_TWO_PI = math.log(2 * math.pi)
# Rows handled at once, so that temporaries stay in cache whatever n, G and p are.
LEAST_CHUNK_ROWS, MOST_CHUNK_ROWS = 64, 8192


def evaluate(values: Floats, parameters: Parameters) -> tuple[Floats, Floats]:
    """Memberships (n, G) and log density (n,) of rows (n, p) under one mixture."""
    weights, means, covariances = parameters
    whiten: np.ufunc
    if parameters.is_compact:
        deviations = np.sqrt(covariances)
        whiten, whiteners = np.multiply, 1 / deviations[:, None, :]
    else:
        roots = np.linalg.cholesky(covariances)
        deviations = np.diagonal(roots, axis1=1, axis2=2)
        whiten, whiteners = np.matmul, np.linalg.inv(roots).mT
    with np.errstate(divide="ignore"):
        constants = np.log(weights) - np.log(deviations).sum(axis=1)
    constants -= 0.5 * values.shape[1] * LOG_TWO_PI
    memberships = np.empty((len(values), len(weights)))
    log_density = np.empty(len(values))
    size = int(np.clip(CHUNK_FLOATS // means.size, LEAST_CHUNK_ROWS, MOST_CHUNK_ROWS))
    for start in range(0, len(values), size):
        check_stop()
        rows = slice(start, start + size)
        whitened = whiten(values[rows] - means[:, None, :], whiteners)
        terms = constants[:, None] - 0.5 * np.einsum("gij,gij->gi", whitened, whitened)
        largest = terms.max(axis=0)
        if not np.isfinite(largest).all():
            raise ValueError(
                f"Row {start + np.isfinite(largest).argmin()} is so far from every component "
                "that its density cannot be computed. Check its values and units."
            )
        terms = np.exp(terms - largest)
        totals = terms.sum(axis=0)
        memberships[rows] = (terms / totals).T
        log_density[rows] = largest + np.log(totals)
    return memberships, log_density


def simulate(
    parameters: Parameters, n_rows: int, rng: np.random.Generator
) -> tuple[Floats, Integers]:
    """Rows (n, p) drawn from one mixture, and the component that gave each."""
    weights, means, covariances = parameters
    labels = rng.choice(len(weights), size=n_rows, p=weights / weights.sum())
    values = rng.standard_normal((n_rows, means.shape[1]))
    for component, root in enumerate(np.linalg.cholesky(covariances)):
        rows = labels == component
        values[rows] = means[component] + values[rows] @ root.T
    return values, labels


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
