"""A model's parameters as ρ unconstrained coordinates, with the prior's density in them.

For the 14 structures they are, in order: contrasts of log π; the means; log λ; log A as contrasts,
or log(D A Dᵀ) where that matrix is free; and Cayley coordinates where D is explicit. Means,
matrices and rotations are taken in fixed frames near the posterior, where they are nearly
uncorrelated.
"""

from abc import ABC, abstractmethod
from itertools import accumulate

import numpy as np

from bmaclust.model.coordinates import log_haar_constant
from bmaclust.posterior.points import Points, contiguous, empty_points
from bmaclust.posterior.target import GaussianTarget, Target
from bmaclust.support.arrays import Booleans, Floats
from bmaclust.support.lanes import aligned_zeros, padded
from bmaclust.support.parallel.interrupt import check_stop
from bmaclust.weighting.bridge.folding import fold_axes
from bmaclust.weighting.kernels.chart import (
    KernelChart,
    Starts,
    add_log_haar,
    decode_points,
    encode_points,
)
from bmaclust.weighting.kernels.gradient import Objective, score_vectors

# Where a density falls exponentially from the floor, a barrier of power c gives its integral times
# exp(−c)·√(2πc). That is 1.07 at this power, and above 0.7 for any from 0.1 to 1.
BARRIER_POWER = 0.5


class Chart(ABC):
    """Coordinates for one target. `barrier_power` is what Laplace's method takes for its floor."""

    target: Target
    barrier_power: float = BARRIER_POWER

    def fold(self, points: Points) -> Points:
        """The copy of each point, with its labels kept, that the coordinates cover."""
        return points

    def covers(self, points: Points) -> Booleans:
        """Whether each point is the copy that `fold` chooses."""
        return np.ones(points.size, dtype=bool)

    @abstractmethod
    def encode(self, points: Points) -> Floats:
        """Coordinates (N, ρ) of folded points."""

    @abstractmethod
    def decode(self, vectors: Floats) -> Points:
        """The points at coordinates (N, ρ)."""

    @abstractmethod
    def log_prior(self, vectors: Floats, points: Points) -> Floats:
        """The normalised density of one copy of the parameters, which `vectors` encode."""

    @abstractmethod
    def log_posterior(
        self, vectors: Floats, objective: Objective, expected: Floats | None = None
    ) -> tuple[Floats, Floats, Floats]:
        """The log of prior × likelihood × the factors of `objective`, at coordinates (N, ρ).

        Returns the values (N,), their gradients (N, ρ), and the barrier's part of the values. In a
        model with a further block, that block makes the E-step, and `expected` is what it left.
        """

    @abstractmethod
    def rough_scales(self, point: Points) -> Floats:
        """How far each coordinate may move before one row's density changes much."""

    def has_loose_axes(self, root: Floats) -> bool:
        """Whether the chart's Jacobian holds a normal law with this root more than the data do."""
        return False


class GaussianChart(Chart):
    """Coordinates around `frames` (K, p, p), with K as in `Points`."""

    target: GaussianTarget

    def __init__(self, target: GaussianTarget, frames: Floats) -> None:
        self.target, self.frames = target, frames
        self.letters = letters = target.model.letters
        self.G, self.p = G, p = target.model.n_components, target.n_columns
        # Lower where one parameter brings many variances to the floor at once.
        components = 1 if "V" in (letters.volume, letters.shape) else G
        self.barrier_power = min(
            BARRIER_POWER, 1 / (components * (p if letters.shape == "I" else 1))
        )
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

    def fold(self, points: Points) -> Points:
        """With explicit axes in the order, and with the signs, that are nearest to the frames."""
        return fold_axes(self.letters, points, self.frames)

    def covers(self, points: Points) -> Booleans:
        """Whether folding leaves each point's axes as they are."""
        if not self.letters.has_explicit_orientation:
            return super().covers(points)
        return np.asarray(
            (self.fold(points).orientations == points.orientations).all(axis=(1, 2, 3))
        )

    def rough_scales(self, point: Points) -> Floats:
        """The root of its volume for a mean, and 1 for the rest."""
        rough = np.ones(self.starts.end)
        rough[self.starts.means : self.starts.volumes] = np.sqrt(point.volumes).repeat(self.p)
        return rough

    def has_loose_axes(self, root: Floats) -> bool:
        """Whether the Jacobian, of curvature 2(p − 1), holds a turn more than the data do."""
        turns = root[self.starts.rotations :]
        return bool(turns.size and 2 * (self.p - 1) * np.linalg.eigvalsh(turns @ turns.T)[-1] > 0.5)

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

    def log_posterior(
        self, vectors: Floats, objective: Objective, expected: Floats | None = None
    ) -> tuple[Floats, Floats, Floats]:
        """The log of prior × likelihood × the factors of `objective`, at coordinates (N, ρ)."""
        target, results = self.target, np.zeros((len(vectors), self.starts.end + 2))
        vectors = np.ascontiguousarray(vectors)
        given = np.zeros((0, 0)) if expected is None else expected
        score_vectors(
            target.workspace, self._chart, target.kernel_prior, objective, vectors, given, results
        )
        check_stop()
        constant = target.log_prior_constant + self._log_haar_constant
        return results[:, -2] + constant, results[:, :-2], results[:, -1]
