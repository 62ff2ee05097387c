"""The parameters of a model with a categorical block, and many values of them.

Each record is that of the numeric family, with the level probabilities as one more field. Latent
classes have the records of diagonal Gaussians in no columns.
"""

from typing import Any, NamedTuple

import numpy as np

from bmaclust.data.views import Scale
from bmaclust.families.categorical.block import Categorical
from bmaclust.families.factor.parameters import FactorParameters
from bmaclust.families.factor.prior import FactorPoints
from bmaclust.model.block import ClusterBlock
from bmaclust.model.parameters import CompactParameters, Parameters
from bmaclust.model.points import Points
from bmaclust.support.arrays import TINY, Floats, Integers


class MixedParameters(NamedTuple):
    """`Parameters`, and the `probabilities` (..., G, L) of the levels."""

    weights: Floats
    means: Floats
    covariances: Floats
    probabilities: Floats

    @property
    def numeric(self) -> Any:
        """Without the categorical block."""
        return next(kind for kind, own in MIXED.items() if own is type(self))(*self[:-1])

    @property
    def is_compact(self) -> bool:
        """As the numeric parameters are."""
        return bool(self.numeric.is_compact)

    @property
    def profiles(self) -> tuple[Floats, Floats]:
        """Those of the numeric columns, and then of the levels' indicators."""
        own = self.probabilities, self.probabilities * (1 - self.probabilities)
        means, variances = map(np.hstack, zip(self.numeric.profiles, own, strict=True))
        return means, variances

    def block(self) -> ClusterBlock:
        """The laws of the numeric columns."""
        return self.numeric.block()  # type: ignore[no-any-return]

    def level_block(self) -> Categorical:
        """The laws of the categorical columns."""
        return Categorical(self.probabilities)

    def expanded(self) -> Any:
        """The same mixture with whole covariance matrices."""
        return with_levels(self.numeric.expanded(), self.probabilities)

    def to_user(self, scale: Scale) -> Any:
        """The same mixture in the user's units."""
        return with_levels(self.numeric.to_user(scale), self.probabilities)


class MixedCompactParameters(MixedParameters):
    """With `CompactParameters`."""


class MixedFactorParameters(MixedParameters):
    """With `FactorParameters`."""


MIXED: dict[type, Any] = {
    Parameters: MixedParameters,
    CompactParameters: MixedCompactParameters,
    FactorParameters: MixedFactorParameters,
}


def with_levels(numeric: Parameters, probabilities: Floats) -> Any:
    """The mixture with a categorical block."""
    return MIXED[type(numeric)](*numeric, probabilities)


class MixedPoints(NamedTuple):
    """`Points`, and the `probabilities` (N, G, L) of the levels."""

    weights: Floats
    means: Floats
    volumes: Floats
    log_shapes: Floats
    orientations: Floats
    probabilities: Floats

    @property
    def numeric(self) -> Points:
        """Without the categorical block."""
        return Points(*self[:-1])

    @property
    def size(self) -> int:
        """N."""
        return len(self.weights)

    def take(self, which: Any) -> "MixedPoints":
        """Some of the points."""
        return type(self)(*(array[which] for array in self))

    def reorder(self, orders: Integers) -> "MixedPoints":
        """Component h of the result is component ``orders[:, h]``."""
        own = self.probabilities[np.arange(self.size)[:, None], orders]
        return type(self)(*self.numeric.reorder(orders), own)

    def to_parameters(self, centre: Floats) -> Any:
        """With means on the working scale."""
        return with_levels(self.numeric.to_parameters(centre), self.probabilities)

    def divergences(self, centre: Floats, fit: Any) -> Floats:
        """Those of the two blocks add up."""
        own = -np.log(np.maximum(self.probabilities, TINY)) @ fit.probabilities.T
        return self.numeric.divergences(centre, fit.numeric) + fit.weights * own  # type: ignore[no-any-return]

    def label_free(self) -> dict[str, Floats]:
        """Any of the numeric block's, and one of the levels."""
        entropies = -(self.probabilities * np.log(np.maximum(self.probabilities, TINY))).sum(axis=2)
        own = {"the mean entropy of the levels": (self.weights * entropies).sum(axis=1)}
        return own | (self.numeric.label_free() if self.means.size else {})


class MixedFactorPoints(MixedPoints):
    """With `FactorPoints`."""

    @property
    def numeric(self) -> Points:
        """Without the categorical block."""
        return FactorPoints(*self[:-1])


def only_proportions(weights: Floats) -> Points:
    """The numeric part of points (N, G) that have no numeric columns."""
    none = np.zeros((*weights.shape, 0))
    return Points(weights, none, np.ones(weights.shape), none, np.zeros((len(weights), 0, 0, 0)))
