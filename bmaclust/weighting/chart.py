"""A model's parameters as ρ unconstrained coordinates, with the prior's density in them.

The coordinates are, in order: contrasts of log π; the means; log λ; log A as contrasts, or
log(D A Dᵀ) where that matrix is free; and Cayley coordinates where D is explicit. Means, matrices
and rotations are taken in fixed frames near the posterior, where they are nearly uncorrelated.
"""

import math
from itertools import accumulate, pairwise

import numpy as np
from scipy.special import softmax

from bmaclust.model.coordinates import (
    cayley,
    contrasts,
    log_haar_constant,
    pack_skew,
    pack_symmetric,
    unpack_skew,
    unpack_symmetric,
)
from bmaclust.posterior.points import Points
from bmaclust.posterior.target import Target
from bmaclust.support.arrays import Floats


class Chart:
    """Coordinates for one target, around `frames` (K, p, p) with K as in `Points`."""

    def __init__(self, target: Target, frames: Floats) -> None:
        self.target, self.frames = target, frames
        self.letters = letters = target.model.letters
        self.G, self.p = G, p = target.model.n_components, target.n_columns
        n_volumes, n_shapes, n_orientations = target.model.copies
        planes = p * (p - 1) // 2
        self.blocks = [
            (G - 1 + target.model.noise,),
            (G, p),
            (n_volumes,),
            (n_shapes, p - 1 + planes * letters.has_free_matrix),
            (n_orientations * letters.has_explicit_orientation, planes),
        ]
        self._spans = list(pairwise([0, *accumulate(map(math.prod, self.blocks))]))
        self.mean_frames = frames if len(frames) else np.eye(p)[None]

    def split(self, vectors: Floats) -> list[Floats]:
        """The five blocks of coordinates (N, ρ)."""
        return [
            vectors[:, start:end].reshape(len(vectors), *block)
            for (start, end), block in zip(self._spans, self.blocks, strict=True)
        ]

    @staticmethod
    def join(parts: list[Floats]) -> Floats:
        """Undo `split`."""
        return np.concatenate([a.reshape(len(a), math.prod(a.shape[1:])) for a in parts], axis=1)

    def to_frames(self, means: Floats) -> Floats:
        """Vectors (N, G, p), each in its component's frame."""
        return (means.swapaxes(0, 1) @ self.mean_frames).swapaxes(0, 1)

    def from_frames(self, means: Floats) -> Floats:
        """Undo `to_frames`."""
        return (means.swapaxes(0, 1) @ self.mean_frames.mT).swapaxes(0, 1)

    def proportions(self, points: Points) -> Floats:
        """Of the components, and of any noise."""
        return self.target.model.proportions(points.weights)

    def encode(self, points: Points) -> Floats:
        """Coordinates (N, ρ). Explicit orientations must be rotations of their frames."""
        log_shapes = points.log_shapes[:, : self.blocks[3][0]]
        shapes, rotations = log_shapes @ contrasts(self.p).T, np.zeros((points.size, 0))
        relative = self.frames.mT @ points.orientations
        if self.letters.has_free_matrix:
            shapes = pack_symmetric((relative * log_shapes[:, :, None]) @ relative.mT)
        elif self.letters.has_explicit_orientation:
            rotations = pack_skew(cayley(relative))
        logits = np.log(self.proportions(points)) @ contrasts(self.blocks[0][0] + 1).T
        log_volumes = np.log(points.volumes[:, : self.blocks[2][0]])
        return self.join([logits, self.to_frames(points.means), log_volumes, shapes, rotations])

    def decode(self, vectors: Floats) -> Points:
        """The points at coordinates (N, ρ)."""
        logits, means, log_volumes, shapes, rotations = self.split(vectors)
        N, G, p = len(vectors), self.G, self.p
        if self.letters.has_free_matrix:
            log_shapes, relative = np.linalg.eigh(unpack_symmetric(shapes, p))
        else:
            log_shapes = shapes @ contrasts(p) if shapes.size else np.zeros((N, 1, p))
            relative = cayley(unpack_skew(rotations, p))
        return Points(
            softmax(logits @ contrasts(logits.shape[1] + 1), axis=1)[:, :G],
            self.from_frames(means),
            np.full((N, G), np.exp(log_volumes)),
            np.full((N, G, p), log_shapes),
            self.frames @ relative,
        )

    def log_prior(self, vectors: Floats, points: Points) -> Floats:
        """The normalised density of one copy of the parameters, which `vectors` encode."""
        value, p = self.target.log_prior(points), self.p
        if self.letters.has_explicit_orientation:
            determinants = np.linalg.slogdet(np.eye(p) + unpack_skew(self.split(vectors)[4], p))[1]
            value += (log_haar_constant(p) - (p - 1) * determinants).sum(axis=1)
        return value
