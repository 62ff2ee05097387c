"""The weighted average of aligned clusterings, of matched parameters, and of co-clustering."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from bmaclust.averaging.alignment import Alignment, Clustering, align, pool
from bmaclust.averaging.window import Selection
from bmaclust.model.parameters import Parameters
from bmaclust.support.arrays import Floats
from bmaclust.support.limits import require_memory, require_within

# The matrix of this many rows takes 3.2 GB.
MAX_COCLUSTERING_ROWS = 20_000

BAND_ROWS = 1024


class Average(NamedTuple):
    """An averaged clustering, with what went into it from each of the M models used.

    Attributes
    ----------
    clustering : Clustering
    alignments : list of Alignment
    aligned : ndarray of shape (M, n, H)
    disagreement : ndarray of shape (n,)
    """

    clustering: Clustering
    alignments: list[Alignment]
    aligned: Floats
    disagreement: Floats


def average_clusterings(
    clustering_of: Callable[[int], Clustering], selection: Selection, match: str
) -> Average:
    """Align each model used to the reference, and take the weighted mean."""
    reference = clustering_of(selection.reference)
    used, (n, H) = selection.used, reference.memberships.shape
    what = f"The memberships of {n:,} rows in {H} clusters under {len(used)} models"
    require_memory(8 * n * H * (len(used) + 4), what, "Narrow the window with a smaller occam.")
    aligned, alignments = np.empty((len(used), n, H)), []
    proportions, means = np.zeros(H), np.zeros_like(reference.means)
    for slot, position in enumerate(used):
        if position == selection.reference:
            clustering, alignment = reference, Alignment(np.arange(H), 1.0, exact=True)
        else:
            clustering = clustering_of(int(position))
            alignment = align(clustering, reference, match)
        pooled = pool(clustering, alignment.clusters, H)
        aligned[slot] = pooled.memberships
        proportions += selection.weights[position] * pooled.proportions
        means += selection.weights[position] * pooled.means
        alignments.append(alignment)
    weights = selection.weights[used]
    averaged = Clustering(np.tensordot(weights, aligned, 1), proportions, means)
    return Average(averaged, alignments, aligned, disagreement(aligned, weights))


def disagreement(aligned: Floats, weights: Floats) -> Floats:
    """The average's uncertainty, 1 − max z, less the models' own mean uncertainty.

    It is zero for a row on whose most probable cluster all models agree, and never negative.
    """
    own = weights @ aligned.max(axis=2)
    return np.maximum(own - np.tensordot(weights, aligned, 1).max(axis=1), 0)


def average_parameters(
    mixtures: Sequence[Parameters], alignments: Sequence[Alignment], weights: Floats
) -> Parameters:
    """The weighted mean of matched proportions, means and covariances."""
    orders = [np.argsort(alignment.clusters) for alignment in alignments]
    matched = (
        [array[order] for array, order in zip(arrays, orders, strict=True)]
        for arrays in zip(*mixtures, strict=True)
    )
    return Parameters(*(np.tensordot(weights, np.array(arrays), 1) for arrays in matched))


def coclustering_matrix(memberships: Iterable[Floats], weights: Floats, n_rows: int) -> Floats:
    """Σ_k w_k Z_k Z_kᵀ, with ones on the diagonal."""
    remedy = "Choose some with rows=, or use bc.consensus, which needs no such matrix."
    n_bytes = 8 * n_rows**2
    require_within(n_rows, MAX_COCLUSTERING_ROWS, "rows of a co-clustering matrix", n_bytes, remedy)
    require_memory(n_bytes, f"The co-clustering matrix of {n_rows:,} rows", remedy)
    stacked = np.hstack([np.sqrt(w) * z for w, z in zip(weights, memberships, strict=True)])
    matrix = np.empty((n_rows, n_rows))
    for start in range(0, n_rows, BAND_ROWS):
        band = matrix[start : start + BAND_ROWS]
        np.minimum(stacked[start : start + BAND_ROWS] @ stacked.T, 1, out=band)
    np.fill_diagonal(matrix, 1)
    return matrix
