"""Where chains start, and whether they have collapsed."""

from collections.abc import Sequence

import numpy as np

from bmaclust.mixture.collection import Fits
from bmaclust.mixture.floors import breaks_floor
from bmaclust.mixture.kernels.partitions import partition_by_centres
from bmaclust.mixture.parameters import Parameters
from bmaclust.mixture.starts import LLOYD_PASSES
from bmaclust.mixture.structures import Model
from bmaclust.posterior.points import Points, join_points
from bmaclust.posterior.target import Target
from bmaclust.support.arrays import Floats
from bmaclust.weighting.estimate import Estimate

# Optima whose sorted proportions all agree to within this are taken to be the same.
SAME_PROPORTIONS = 0.015

# This many evenly spaced points are checked, and this share of them may be below the floor.
COLLAPSE_CHECKS = 20
MOST_COLLAPSED_SHARE = 0.2

COLLAPSED = Estimate(
    value=np.nan,
    mcse=np.nan,
    ceiling=-np.inf,
    doubt="The posterior collapses onto tied or repeated values, so its evidence would reflect "
    "the rounding of the data and not its clusters.",
    final=True,
)


def distinct_optima(fits: Fits, model: Model) -> tuple[Parameters, ...]:
    """The model's own optimum, then by turns other structures' with its G and its own rivals."""
    peers = [fit for fit in fits if fit.n_components == model.n_components]
    own = [fit for fit in peers if fit._model == model]
    others = [fit._stored for fit in peers if fit._model != model]
    rivals = [rival for fit in own for rival in fit._outcome.rivals]
    kept: list[Parameters] = []
    for optimum in [*(fit._stored for fit in own), *others[:2], *rivals, *others[2:]]:
        sizes = np.sort(optimum.weights)
        if all(np.abs(sizes - np.sort(seen.weights)).max() > SAME_PROPORTIONS for seen in kept):
            kept.append(optimum)
    return tuple(kept)


def launch(
    target: Target, optima: Sequence[Parameters], count: int, rng: np.random.Generator
) -> Points:
    """`count` starts: one from each optimum, and the rest from k-means partitions."""
    starts = [target.start_from_mixture(optimum, rng) for optimum in optima[:count]]
    while len(starts) < count:
        uniforms = rng.random(target.model.n_components)
        columns = np.ascontiguousarray(target.data.values.T)
        labels = partition_by_centres(columns, uniforms, True, LLOYD_PASSES)
        starts.append(target.start_from_labels(labels, rng))
    return join_points(starts)


def has_collapsed(points: Points, floor: Floats) -> bool:
    """Whether a chain or a population sits on tied values for more than a passing moment."""
    checked = points.take(np.linspace(0, points.size - 1, COLLAPSE_CHECKS).astype(int))
    covariances = checked.to_parameters(np.zeros(len(floor))).covariances
    return bool(breaks_floor(covariances, floor).mean() > MOST_COLLAPSED_SHARE)
