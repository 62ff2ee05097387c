"""Compiled parts of making starts: k-means, and the moments of a partition."""

import numpy as np

from bmaclust.mixture.kernels.records import square_row
from bmaclust.support.arrays import Floats, Integers
from bmaclust.support.jit import kernel, step


@step
def claim_rows(points: Floats, centre: Floats, label: int, gaps: Floats, labels: Integers) -> None:
    """Give `label` to the points (p, n) nearer to `centre` than gaps[0]; gaps[1] is scratch."""
    p, n = points.shape
    for i in range(n):
        gaps[1, i] = 0.0
    for j in range(p):
        for i in range(n):
            gap = points[j, i] - centre[j]
            gaps[1, i] += gap * gap
    for i in range(n):
        nearer = label == 0 or gaps[1, i] < gaps[0, i]
        labels[i] = label if nearer else labels[i]
        gaps[0, i] = gaps[1, i] if nearer else gaps[0, i]


@step
def pick_distant(gaps: Floats, uniform: float) -> int:
    """A row, with probability proportional to its squared distance from the centres so far."""
    remaining = 0.0
    for gap in gaps:
        remaining += uniform * gap
    for i in range(len(gaps)):
        remaining -= gaps[i]
        if remaining < 0.0:
            return i
    return len(gaps) - 1


def partition_by_centres(points: Floats, uniforms: Floats, distant: bool, passes: int) -> Integers:
    """Label points (p, n) by the nearest of random centres, after `passes` of Lloyd's update.

    There is a centre for each of `uniforms`, seeded as in k-means++ if `distant`.
    """
    (p, n), G = points.shape, len(uniforms)
    labels = np.zeros(n, dtype=np.int64)
    _run_k_means(points, uniforms, distant, passes, np.zeros((G, p + 1)), np.zeros((2, n)), labels)
    return labels


@kernel("EM")
def _run_k_means(
    points: Floats,
    uniforms: Floats,
    distant: bool,
    passes: int,
    centres: Floats,
    gaps: Floats,
    labels: Integers,
) -> None:
    """The last column of `centres` counts each one's rows."""
    (p, n), G = points.shape, len(uniforms)
    for g in range(G):
        row = pick_distant(gaps[0], uniforms[g]) if distant and g > 0 else int(uniforms[g] * n)
        for j in range(p):
            centres[g, j] = points[j, row]
        claim_rows(points, centres[g], g, gaps, labels)
    for _ in range(passes):
        for g in range(G):
            centres[g, p] = 0.0
        for i in range(n):
            g = labels[i]
            centres[g, p] += 1.0
            for j in range(p):
                centres[g, j] += (points[j, i] - centres[g, j]) / centres[g, p]
        for g in range(G):
            claim_rows(points, centres[g], g, gaps, labels)


@kernel("EM")
def add_moments(values: Floats, labels: Integers, moments: Floats) -> None:
    """Add each row of `values` (n, p) to its label's moments."""
    n, p = values.shape
    compact = moments.shape[1] <= p
    for i in range(n):
        g = labels[i]
        moments[g, -1, p] += 1.0
        for j in range(p):
            moments[g, -1, j] += values[i, j]
            row = square_row(moments, j)
            for k in range(j if compact else 0, j + 1):
                moments[g, row, k] += values[i, j] * values[i, k]
