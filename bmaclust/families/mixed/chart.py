"""The coordinates of a model with categorical columns: its numeric part's, and then the levels'."""

from dataclasses import replace

import numpy as np

from bmaclust.families.categorical.chart import LevelChart
from bmaclust.families.mixed.gibbs import MixedTarget
from bmaclust.families.mixed.parameters import MixedPoints
from bmaclust.model.chart import FRAME_DRAWS, Chart, DensityTerms
from bmaclust.support.arrays import Booleans, Floats


class MixedChart(Chart[MixedPoints]):
    """Coordinates near some points, which extend those of a `numeric` chart."""

    target: MixedTarget

    def __init__(self, target: MixedTarget, near: MixedPoints, numeric: Chart) -> None:
        self.target, self.numeric, self.barrier_power = target, numeric, numeric.barrier_power
        some = near.take(slice(None, None, max(near.size // FRAME_DRAWS, 1)))
        typical, masses = some.probabilities.mean(axis=0), target.n_rows * some.weights.mean(axis=0)
        self.levels = LevelChart(target.sizes, target.prior.level_concentration, typical, masses)

    def _split(self, vectors: Floats) -> tuple[Floats, Floats]:
        return vectors[:, : -self.levels.size], vectors[:, -self.levels.size :]

    def fold(self, points: MixedPoints) -> MixedPoints:
        """The points with their numeric part folded. The levels have only one copy."""
        return replace(points, numeric=self.numeric.fold(points.numeric))

    def covers(self, points: MixedPoints) -> Booleans:
        return self.numeric.covers(points.numeric)

    def has_loose_axes(self, root: Floats) -> bool:
        return self.numeric.has_loose_axes(root[: -self.levels.size])

    def rough_scales(self, point: MixedPoints) -> Floats:
        """A unit of z is about a posterior standard deviation, whatever the number of rows."""
        own = np.full(self.levels.size, np.sqrt(self.target.n_rows))
        return np.append(self.numeric.rough_scales(point.numeric), own)

    def encode(self, points: MixedPoints) -> Floats:
        own = self.levels.encode(points.probabilities)
        return np.hstack([self.numeric.encode(points.numeric), own])

    def decode(self, vectors: Floats) -> MixedPoints:
        numeric, own = self._split(vectors)
        return MixedPoints(self.numeric.decode(numeric), self.levels.decode(own))

    def log_prior(self, vectors: Floats, points: MixedPoints) -> Floats:
        numeric, own = self._split(vectors)
        levels = self.levels.log_prior(own, points.probabilities)
        return self.numeric.log_prior(numeric, points.numeric) + levels

    def log_posterior(
        self, vectors: Floats, objective: DensityTerms, expected: Floats | None = None
    ) -> tuple[Floats, Floats, Floats]:
        """By Fisher's identity, both parts take their gradients from one E-step."""
        (numeric, own), points = self._split(vectors), self.decode(vectors)
        expected, counts = self.target.expect(points)
        values, slopes, barrier = self.numeric.log_posterior(numeric, objective, expected)
        slopes = np.hstack([slopes, self.levels.slopes(own, counts)])
        return values + self.levels.log_prior(own, points.probabilities), slopes, barrier
