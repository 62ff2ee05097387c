"""The settings of a fit."""

from typing import Any, NamedTuple

from bmaclust.mixture.floors import MIN_VARIANCE
from bmaclust.mixture.prior import Hyperparameters

N_STARTS = 6
TOLERANCE = 1e-8


class Options(NamedTuple):
    """The checked arguments of `fit`. `prior` is None for maximum likelihood."""

    n_starts: int
    tolerance: float
    seed: int
    prior: Hyperparameters | None = None
    min_variance: float = MIN_VARIANCE
    max_parameters: int | None = None
    n_jobs: int | None = -1
    executor: Any = None
    progressbar: bool = False
