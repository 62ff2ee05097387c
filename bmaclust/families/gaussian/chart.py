"""A model's parameters as ρ unconstrained coordinates, with the prior's density in them.

For the 14 structures they are, in order: contrasts of log π; the means; log λ; log A as contrasts,
or log(D A Dᵀ) where that matrix is free; and Cayley coordinates where D is explicit. Means,
matrices and rotations are taken in fixed frames near the posterior, where they are nearly
uncorrelated.
"""

from collections.abc import Callable
from functools import partial
from itertools import accumulate

import numpy as np

from bmaclust.families.gaussian.coordinates import log_haar_constant
from bmaclust.families.gaussian.gibbs import GaussianTarget
from bmaclust.families.gaussian.kernels.axes import fill_features, fold_points
from bmaclust.families.gaussian.kernels.chart import (
    KernelChart,
    Starts,
    add_log_haar,
    decode_points,
    encode_points,
)
from bmaclust.families.gaussian.kernels.gradient import score_vectors
from bmaclust.families.gaussian.kernels.likelihood import encode_arrays
from bmaclust.families.gaussian.parameters import GaussianPoints, empty_points
from bmaclust.families.gaussian.structures import Structure, copies_of, letters_of
from bmaclust.model.chart import BARRIER_POWER, FRAME_DRAWS, Chart, DensityTerms
from bmaclust.support.arrays import Booleans, Floats
from bmaclust.support.assignment import new_assignment
from bmaclust.support.lanes import aligned_zeros, padded
from bmaclust.support.parallel.interrupt import check_stop

FRAME_PASSES = 3


class GaussianChart(Chart[GaussianPoints]):
    """Coordinates around `frames` (K, p, p), with K as in `GaussianPoints`."""

    target: GaussianTarget

    def __init__(self, target: GaussianTarget, frames: Floats) -> None:
        self.target, self.frames = target, frames
        self.letters = letters = letters_of(target.model)
        self.G, self.p = G, p = target.model.n_components, target.n_columns
        # Lower where one parameter brings many variances to the floor at once.
        components = 1 if "V" in (letters.volume, letters.shape) else G
        variances = components * (p if letters.shape == "I" else 1)
        self.barrier_power = min(BARRIER_POWER, 1 / variances)
        n_volumes, n_shapes, n_orientations = copies_of(target.model)
        planes, free = p * (p - 1) // 2, letters.has_free_matrix
        n_rotations, shape_size = n_orientations * (not free), p - 1 + planes * free
        n_proportions = G + target.workspace.letters.noise
        sizes = n_proportions - 1, G * p, n_volumes, n_shapes * shape_size, n_rotations * planes
        self.starts = Starts(*accumulate(sizes))
        self._log_haar_constant = n_rotations * log_haar_constant(p) if n_rotations else 0.0
        frames = frames if len(frames) else np.eye(p)[None]
        stacks = aligned_zeros(3, len(frames), p, padded(p))
        left, right, spare = aligned_zeros(3, p, padded(p))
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

    def fold(self, points: GaussianPoints) -> GaussianPoints:
        """Give explicit axes the order and the signs that are nearest to the frames."""
        return fold_axes(self.letters, points, self.frames)

    def covers(self, points: GaussianPoints) -> Booleans:
        """Whether folding leaves each point's axes as they are."""
        if not self.letters.has_explicit_orientation:
            return super().covers(points)
        unchanged = self.fold(points).orientations == points.orientations
        return np.asarray(unchanged.all(axis=(1, 2, 3)))

    def rough_scales(self, point: GaussianPoints) -> Floats:
        """A mean moves by the root of its component's volume, and any other coordinate by 1."""
        rough = np.ones(self.starts.end)
        rough[self.starts.means : self.starts.volumes] = np.sqrt(point.volumes).repeat(self.p)
        return rough

    def has_loose_axes(self, root: Floats) -> bool:
        """Whether the Jacobian, of curvature 2(p − 1), restrains a turn more than the data."""
        turns = root[self.starts.rotations :]
        return bool(turns.size and 2 * (self.p - 1) * np.linalg.eigvalsh(turns @ turns.T)[-1] > 0.5)

    def encode(self, points: GaussianPoints) -> Floats:
        """Coordinates (N, ρ). Explicit orientations must be rotations of their frames."""
        vectors = np.empty((points.size, self.starts.end))
        encode_points(self.target.workspace, self._chart, encode_arrays(points), vectors)
        return vectors

    def decode(self, vectors: Floats) -> GaussianPoints:
        points = empty_points(self.target.model, len(vectors))
        vectors = np.ascontiguousarray(vectors)
        decode_points(self.target.workspace, self._chart, vectors, encode_arrays(points))
        check_stop()
        return points

    def log_prior(self, vectors: Floats, points: GaussianPoints) -> Floats:
        values = self.target.log_prior(points) + self._log_haar_constant
        if self.letters.has_explicit_orientation:
            add_log_haar(self._chart, np.ascontiguousarray(vectors), values)
        return values

    def log_posterior(
        self, vectors: Floats, objective: DensityTerms, expected: Floats | None = None
    ) -> tuple[Floats, Floats, Floats]:
        target, results = self.target, np.zeros((len(vectors), self.starts.end + 2))
        vectors = np.ascontiguousarray(vectors)
        given = np.zeros((0, 0)) if expected is None else expected
        score_vectors(target.workspace, self._chart, objective, vectors, given, results)
        check_stop()
        constant = target.log_prior_constant + self._log_haar_constant
        return results[:, -2] + constant, results[:, :-2], results[:, -1]


def gaussian_features(draws: GaussianPoints) -> Callable[[GaussianPoints], Floats]:
    """`component_features`, with means measured against the typical covariance in the draws."""
    some = draws.take(slice(None, None, max(draws.size // 50, 1)))
    p = some.means.shape[2]
    logs = some.log_matrices() if some.orientations.size else some.log_shapes[..., None] * np.eye(p)
    log_shape, axes = np.linalg.eigh(np.tensordot(some.weights, logs, 2) / some.size)
    whitener = axes * np.exp(-0.5 * (log_shape + np.median(np.log(some.volumes))))
    return partial(component_features, whitener=np.ascontiguousarray(whitener))


def component_features(points: GaussianPoints, whitener: Floats) -> Floats:
    """Features (N, G, k) of each component; `whitener` (p, p) decorrelates the means.

    They are padded with zeros, which are alike in every template and so decide nothing.
    """
    N, G, p = points.means.shape
    shape_size = p * (p + 1) // 2 if points.orientations.shape[1] else p
    features = aligned_zeros(N, G, padded(2 + p + shape_size))
    fill_features(encode_arrays(points), whitener, features)
    check_stop()
    return features


def fold_axes(letters: Structure, points: GaussianPoints, frames: Floats) -> GaussianPoints:
    """The copy of each point that is nearest to `frames` (K, p, p).

    A shared shape orders the axes by length. A shared orientation has no such order, so its
    axes are matched to the frame's.
    """
    if not letters.has_explicit_orientation:
        return points
    given, p = encode_arrays(points), frames.shape[1]
    folded = given._replace(
        log_shapes=np.empty_like(given.log_shapes), orientations=np.empty_like(given.orientations)
    )
    frames, matrices = np.array(frames, order="C"), aligned_zeros(2, p, padded(p))
    handedness, by_length = np.linalg.det(frames), letters.shape == "E"
    fold_points(given, frames, handedness, by_length, new_assignment(p), matrices, folded)
    check_stop()
    return GaussianPoints(*folded)


def mean_frames(letters: Structure, points: GaussianPoints) -> Floats:
    """Typical orientations (K, p, p) of points whose components are in a common order."""
    points = points.take(slice(None, None, max(points.size // FRAME_DRAWS, 1)))
    frames = points.orientations[-1]
    if letters.has_free_matrix or letters.orientation == "V":
        frames = np.linalg.eigh(points.log_matrices().mean(axis=0)[: len(frames)])[1]
    for _ in range(FRAME_PASSES if letters.has_explicit_orientation else 0):
        left, _, right = np.linalg.svd(fold_axes(letters, points, frames).orientations.mean(axis=0))
        frames = left @ right
    return frames
