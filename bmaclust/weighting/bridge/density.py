"""The density that a bridge integrates."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from bmaclust.model.chart import Chart, DensityTerms
from bmaclust.model.parameters import Points
from bmaclust.model.target import Target
from bmaclust.support.arrays import Floats

# From coordinates (N, ρ) to the log density (N,) and its gradient (N, ρ).
Gradient: TypeAlias = Callable[[Floats], tuple[Floats, Floats]]


class Density(NamedTuple):
    """The target's prior times a factor, summed over all symmetric copies, and zero below `floor`.

    The factor is the target's likelihood. A caller's own prior or components, or a separation,
    replace it by `own_factor`: their log posterior, less the log of the target's prior.
    """

    target: Target
    floor: Floats
    own_factor: Callable[[Points], Floats] | None = None

    def log_factor(self, points: Points) -> Floats:
        """The log of the factor, which is the same in every chart."""
        return (self.own_factor or self.target.log_likelihood)(points)

    def log_density(
        self, chart: Chart, vectors: Floats, points: Points, log_factors: Floats
    ) -> Floats:
        """The log density of coordinates above the floor, given their points and `log_factor`."""
        return log_factors + chart.log_prior(vectors, points) + self.target.model.log_symmetries

    def gradient(self, chart: Chart) -> Gradient | None:
        """The same density with its gradient, or None if the factor is not the likelihood."""
        if self.own_factor is not None:
            return None

        def with_gradient(vectors: Floats) -> tuple[Floats, Floats]:
            values, slopes, _ = chart.log_posterior(vectors, DensityTerms(1.0, 0.0))
            values = np.where(np.isfinite(values + slopes.sum(axis=1)), values, -np.inf)
            return values + self.target.model.log_symmetries, slopes

        return with_gradient
