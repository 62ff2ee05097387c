"""A weight that keeps NUTS on one copy of each rotation.

Flipping two axes leaves a covariance as it is, so the posterior of a rotation has copies, and some
lie at infinity in Cayley's chart. Where two axes are nearly equal in length a chain drifts toward
those and stalls. Each copy is therefore weighted by exp(κ tr R), normalised over the copies. The
weights of a covariance's copies sum to one, so its posterior is unchanged.
"""

import math

import numpy as np

from bmaclust.support.arrays import Floats
from bmaclust.support.jit import allocating


@allocating
def weigh_copy(
    turn: Floats, logarithm: Floats, spectral: bool, sharpness: float
) -> tuple[float, Floats, Floats]:
    """The log weight of a rotation, and its slopes in the rotation and in `logarithm`.

    The axes u_j that flip are the eigenvectors of `logarithm` if it is `spectral`, or else the
    columns. With t_j = exp(−2κ u_jᵀ R u_j), the weight is 2 / (Π(1 + t_j) + Π(1 − t_j)).
    """
    p = len(turn)
    lengths, axes = np.zeros(p), np.eye(p)
    if spectral and abs(logarithm.sum()) < math.inf:
        lengths, vectors = np.linalg.eigh(logarithm)
        axes = np.ascontiguousarray(vectors)
    cosines, odds = np.zeros((p, p)), np.zeros(p)
    for j in range(p):
        for a in range(p):
            along = 0.0
            for b in range(p):
                along += 0.5 * (turn[a, b] + turn[b, a]) * axes[b, j]
            for k in range(p):
                cosines[k, j] += axes[a, k] * along
        odds[j] = math.exp(-2.0 * sharpness * cosines[j, j])
    total, by_turn, by_logarithm = 1.0, np.zeros((p, p)), np.zeros((p, p))
    for j in range(p):
        plus = minus = 1.0
        for k in range(p):
            if k != j:
                plus, minus = plus * (1.0 + odds[k]), minus * (1.0 - odds[k])
        total = plus * (1.0 + odds[j]) + minus * (1.0 - odds[j])
        slope = 2.0 * sharpness * odds[j] * (plus - minus) / total
        for a in range(p):
            drift = 0.0
            for k in range(p):
                if lengths[k] != lengths[j]:
                    drift += 2.0 * cosines[k, j] * axes[a, k] / (lengths[j] - lengths[k])
            for b in range(p):
                by_turn[a, b] += slope * axes[a, j] * axes[b, j]
                by_logarithm[a, b] += slope * drift * axes[b, j]
    return math.log(2.0 / total), by_turn, by_logarithm
