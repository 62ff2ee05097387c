"""How probable it is that two rows share a cluster. This needs no reference and no matching."""

from collections.abc import Iterable
from itertools import islice

import numpy as np

from bmaclust.support.arrays import Floats
from bmaclust.support.limits import require_memory, require_within

# The matrix of this many rows takes 3.2 GB.
MAX_COCLUSTERING_ROWS = 20_000
# It is filled in bands of rows, and from batches of models, since there may be thousands of draws.
BAND_ROWS, BATCH_MODELS = 256, 128


def coclustering_matrix(memberships: Iterable[Floats], weights: Floats, n_rows: int) -> Floats:
    """Σ_k w_k Z_k Z_kᵀ, with ones on the diagonal."""
    remedy = "Choose some with rows=, or use bc.consensus, which needs no such matrix."
    n_bytes, band = 8 * n_rows**2, 8 * n_rows * BAND_ROWS
    require_within(n_rows, MAX_COCLUSTERING_ROWS, "rows of a co-clustering matrix", n_bytes, remedy)
    require_memory(n_bytes + band, f"The co-clustering matrix of {n_rows:,} rows", remedy)
    roots = (np.sqrt(w) * z for w, z in zip(weights, memberships, strict=True))
    matrix = np.zeros((n_rows, n_rows))
    while batch := list(islice(roots, BATCH_MODELS)):
        stacked = np.hstack(batch)
        stacked[stacked < 1e-30] = 0  # Their products would be subnormal, which is slow.
        for start in range(0, n_rows, BAND_ROWS):
            matrix[start : start + BAND_ROWS] += stacked[start : start + BAND_ROWS] @ stacked.T
    np.minimum(matrix, 1, out=matrix)
    np.fill_diagonal(matrix, 1)
    return matrix
