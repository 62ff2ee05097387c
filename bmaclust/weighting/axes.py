"""Choose one of the copies that reordering and flipping the axes of an orientation makes."""

import numpy as np

from bmaclust.mixture.structures import Structure
from bmaclust.posterior.coordinates import orient_axes
from bmaclust.posterior.kernels.assignment import assign
from bmaclust.posterior.points import Points
from bmaclust.support.arrays import Floats, Integers

FRAME_DRAWS = 500
FRAME_PASSES = 3


def fold_axes(letters: Structure, points: Points, frames: Floats) -> Points:
    """The copy of each point that is nearest to `frames` (K, p, p).

    A shared shape orders the axes by length. A shared orientation has no such order, so its
    axes are matched to the frame's.
    """
    if not letters.has_explicit_orientation:
        return points
    if letters.shape == "E":
        order: Integers = np.argsort(points.log_shapes[:, 0], axis=1)
    else:
        order = assign(-np.square(points.orientations[:, 0].mT @ frames[0]))[0]
    axes = np.take_along_axis(points.orientations, order[:, None, None], axis=3)
    log_shapes = np.take_along_axis(points.log_shapes, order[:, None], axis=2)
    return points._replace(log_shapes=log_shapes, orientations=orient_axes(axes, frames))


def mean_frames(letters: Structure, points: Points) -> Floats:
    """Typical orientations (K, p, p) of points whose components are in a common order."""
    points = points.take(slice(None, None, max(points.size // FRAME_DRAWS, 1)))
    frames = points.orientations[-1]
    if letters.has_free_matrix or letters.orientation == "V":
        frames = np.linalg.eigh(points.log_matrices().mean(axis=0)[: len(frames)])[1]
    for _ in range(FRAME_PASSES if letters.has_explicit_orientation else 0):
        left, _, right = np.linalg.svd(fold_axes(letters, points, frames).orientations.mean(axis=0))
        frames = left @ right
    return frames
