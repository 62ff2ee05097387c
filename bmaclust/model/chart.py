"""A model's parameters as unconstrained coordinates, with the prior's density in them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bmaclust.model.points import Points
from bmaclust.model.target import Target
from bmaclust.support.arrays import Booleans, Floats
from bmaclust.support.lanes import aligned_zeros, padded


class Objective(NamedTuple):
    """What multiplies prior × likelihood.

    `haar` is 1 to include the Jacobian of the rotations, and 0 to leave it out. `barrier` is the
    power of Π_g det(I − Σ_g⁻¹F), which falls to zero at the floor F.
    """

    haar: float
    barrier: float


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


FRAME_DRAWS = 250


def stack_features(parts: Sequence[Floats]) -> Floats:
    """Features (N, G, k) side by side, padded with zeros and aligned as the kernels need them."""
    joined = np.concatenate(parts, axis=2)
    features = aligned_zeros(*joined.shape[:2], padded(joined.shape[2]))
    features[..., : joined.shape[2]] = joined
    return features
