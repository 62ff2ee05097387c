"""A model's parameters as ρ unconstrained coordinates, with the prior's density in them.

The coordinates are, in order: contrasts of log π; the means; log λ; log A as contrasts, or
log(D A Dᵀ) where that matrix is free; and Cayley coordinates where D is explicit. Means, matrices
and rotations are taken in fixed frames near the posterior, where they are nearly uncorrelated.
"""

from itertools import accumulate

import numpy as np

from bmaclust.model.coordinates import log_haar_constant
from bmaclust.posterior.points import Points, contiguous, empty_points
from bmaclust.posterior.target import Target
from bmaclust.support.arrays import Floats
from bmaclust.support.lanes import aligned_zeros, padded
from bmaclust.support.parallel.interrupt import check_stop
from bmaclust.weighting.kernels.chart import (
    KernelChart,
    Starts,
    add_log_haar,
    decode_points,
    encode_points,
)
from bmaclust.weighting.kernels.gradient import Objective, score_vectors


class Chart:
    """Coordinates for one target, around `frames` (K, p, p) with K as in `Points`."""

    def __init__(self, target: Target, frames: Floats) -> None:
        self.target, self.frames = target, frames
        self.letters = letters = target.model.letters
        self.G, self.p = G, p = target.model.n_components, target.n_columns
        n_volumes, n_shapes, n_orientations = target.model.copies
        planes, free = p * (p - 1) // 2, letters.has_free_matrix
        n_rotations, shape_size = n_orientations * (not free), p - 1 + planes * free
        n_proportions = G + target.workspace.letters.noise
        sizes = n_proportions - 1, G * p, n_volumes, n_shapes * shape_size, n_rotations * planes
        self.starts = Starts(*accumulate(sizes))
        self._log_haar_constant = n_rotations * log_haar_constant(p) if n_rotations else 0.0
        frames = frames if len(frames) else np.eye(p)[None]
        stacks, (left, right, spare) = (
            aligned_zeros(3, len(frames), p, padded(p)),
            aligned_zeros(3, p, padded(p)),
        )
        stacks[:2, ..., :p] = frames, frames.mT
        self._chart = KernelChart(
            starts=self.starts,
            shape_size=shape_size,
            free=free,
            explicit=letters.has_explicit_orientation,
            frames=stacks[0],
            transposed=stacks[1],
            relative=stacks[2],
            left=left,
            right=right,
            spare=spare,
            values=np.zeros(max(G + 1, p)),
        )

    def encode(self, points: Points) -> Floats:
        """Coordinates (N, ρ). Explicit orientations must be rotations of their frames."""
        vectors = np.empty((points.size, self.starts.end))
        encode_points(self.target.workspace, self._chart, contiguous(points), vectors)
        return vectors

    def decode(self, vectors: Floats) -> Points:
        """The points at coordinates (N, ρ)."""
        points = empty_points(self.target.model, len(vectors))
        decode_points(self.target.workspace, self._chart, np.ascontiguousarray(vectors), points)
        check_stop()
        return points

    def log_prior(self, vectors: Floats, points: Points) -> Floats:
        """The normalised density of one copy of the parameters, which `vectors` encode."""
        values = self.target.log_prior(points) + self._log_haar_constant
        if self.letters.has_explicit_orientation:
            add_log_haar(self._chart, np.ascontiguousarray(vectors), values)
        return values

    def log_posterior(self, vectors: Floats, objective: Objective) -> tuple[Floats, Floats, Floats]:
        """The log of prior × likelihood × the factors of `objective`, at coordinates (N, ρ).

        Returns the values (N,), their gradients (N, ρ), and the barrier's part of the values.
        """
        target, results = self.target, np.zeros((len(vectors), self.starts.end + 2))
        vectors = np.ascontiguousarray(vectors)
        score_vectors(
            target.workspace, self._chart, target.kernel_prior, objective, vectors, results
        )
        check_stop()
        constant = target.log_prior_constant + self._log_haar_constant
        return results[:, -2] + constant, results[:, :-2], results[:, -1]
