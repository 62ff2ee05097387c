"""The parameters of a model with categorical columns, and many values of them.

Each record holds a numeric family's record, and the probabilities of the levels. The numeric part
of latent classes has diagonal covariances in no columns.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bmaclust.data.views import Scale
from bmaclust.families.categorical.block import Categorical
from bmaclust.model.block import ClusterBlock
from bmaclust.model.parameters import Parameters, Points
from bmaclust.support.arrays import TINY, Floats, Integers


@dataclass(frozen=True, eq=False)
class MixedParameters(Parameters):
    """The `numeric` parameters, and the `probabilities` (..., G, L) of the levels."""

    numeric: Parameters
    probabilities: Floats

    @property
    def weights(self) -> Floats:
        return self.numeric.weights

    @property
    def means(self) -> Floats:
        return self.numeric.means

    @property
    def profiles(self) -> tuple[Floats, Floats]:
        """The means and variances of the numeric columns, and then of the levels' indicators."""
        own = self.probabilities, self.probabilities * (1 - self.probabilities)
        means, variances = map(np.hstack, zip(self.numeric.profiles, own, strict=True))
        return means, variances

    def block(self) -> ClusterBlock:
        return self.numeric.block()

    def level_block(self) -> Categorical:
        return Categorical(self.probabilities)

    def shifted(self, offset: Floats) -> Self:
        return replace(self, numeric=self.numeric.shifted(offset))

    def take_columns(self, columns: Integers) -> Self:
        return replace(self, numeric=self.numeric.take_columns(columns))

    def expanded(self) -> Self:
        return replace(self, numeric=self.numeric.expanded())

    def to_user(self, scale: Scale) -> Self:
        return replace(self, numeric=self.numeric.to_user(scale))


@dataclass(frozen=True, eq=False)
class MixedPoints(Points):
    """The `numeric` points, and the `probabilities` (N, G, L) of the levels."""

    numeric: Points
    probabilities: Floats

    @property
    def weights(self) -> Floats:
        return self.numeric.weights

    @property
    def means(self) -> Floats:
        return self.numeric.means

    def to_parameters(self, centre: Floats) -> MixedParameters:
        return MixedParameters(self.numeric.to_parameters(centre), self.probabilities)

    def divergences(self, centre: Floats, fit: Parameters) -> Floats:
        """The divergences of the two parts add up."""
        assert isinstance(fit, MixedParameters)
        own = -np.log(np.maximum(self.probabilities, TINY)) @ fit.probabilities.T
        return np.asarray(self.numeric.divergences(centre, fit.numeric) + fit.weights * own)

    def label_free(self) -> dict[str, Floats]:
        """The mean entropy of the levels, and any quantities of the numeric part."""
        entropies = -(self.probabilities * np.log(np.maximum(self.probabilities, TINY))).sum(axis=2)
        own = {"the mean entropy of the levels": (self.weights * entropies).sum(axis=1)}
        return own | self.numeric.label_free()

    def squared_separations(self) -> Floats:
        return self.numeric.squared_separations()
