"""A model's parameters as unconstrained coordinates, with the prior's density in them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache
from typing import Generic, NamedTuple

import numpy as np

from bmaclust.model.parameters import P
from bmaclust.model.target import Target
from bmaclust.support.arrays import Booleans, Floats, read_only
from bmaclust.support.lanes import aligned_zeros, padded


class DensityTerms(NamedTuple):
    """The further factors by which `Chart.log_posterior` multiplies prior × likelihood.

    `haar` is 1 to include the Jacobian of the rotations, and 0 to leave it out. `barrier` is the
    power of Π_g det(I − Σ_g⁻¹F), which falls to zero at the floor F.
    """

    haar: float
    barrier: float


# Where a density falls exponentially from the floor, a barrier of power c gives its integral times
# exp(−c)·√(2πc). That is 1.07 at this power, and above 0.7 for any from 0.1 to 1.
BARRIER_POWER = 0.5


class Chart(ABC, Generic[P]):
    """Coordinates for one target. Laplace's method bars its floor with `barrier_power`."""

    target: Target[P]
    barrier_power: float = BARRIER_POWER

    def fold(self, points: P) -> P:
        """The copy of each point, with its labels kept, that the coordinates cover."""
        return points

    def covers(self, points: P) -> Booleans:
        """Whether each point is the copy that `fold` chooses."""
        return np.ones(points.size, dtype=bool)

    @abstractmethod
    def encode(self, points: P) -> Floats:
        """Coordinates (N, ρ) of folded points."""

    @abstractmethod
    def decode(self, vectors: Floats) -> P:
        """The points at coordinates (N, ρ)."""

    @abstractmethod
    def log_prior(self, vectors: Floats, points: P) -> Floats:
        """The normalised density of one copy of the parameters, which `vectors` encode."""

    @abstractmethod
    def log_posterior(
        self, vectors: Floats, objective: DensityTerms, expected: Floats | None = None
    ) -> tuple[Floats, Floats, Floats]:
        """The log of prior × likelihood × the factors of `objective`, at coordinates (N, ρ).

        Returns the values (N,), their gradients (N, ρ), and the barrier's part of the values. In a
        model with a further block, that block makes the E-step, and `expected` is what it left.
        """

    @abstractmethod
    def rough_scales(self, point: P) -> Floats:
        """How far each coordinate may move before one row's density changes much."""

    def has_loose_axes(self, root: Floats) -> bool:
        """Whether some rotation is restrained more by the chart's Jacobian than by the data.

        `root` is a square root of the covariance of a normal approximation to the posterior.
        """
        return False


# A chart is fitted to about this many of the points that it must suit.
FRAME_DRAWS = 250


def stack_features(parts: Sequence[Floats]) -> Floats:
    """Features (N, G, k) side by side, padded with zeros and aligned as the kernels need them."""
    joined = np.concatenate(parts, axis=2)
    features = aligned_zeros(*joined.shape[:2], padded(joined.shape[2]))
    features[..., : joined.shape[2]] = joined
    return features


@cache
def contrasts(size: int) -> Floats:
    """An orthonormal basis (size − 1, size) of the vectors that sum to zero."""
    from scipy.linalg import helmert

    return read_only(helmert(size))
