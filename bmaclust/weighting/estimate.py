"""An estimate of one model's evidence, and what every estimator is given."""

from typing import NamedTuple

import numpy as np

from bmaclust.mixture.parameters import Parameters
from bmaclust.mixture.prior import Hyperparameters
from bmaclust.mixture.structures import Model
from bmaclust.posterior.points import Points
from bmaclust.posterior.target import Centred, Target
from bmaclust.support.arrays import Floats

# The evidence is taken to lie below its estimate plus this many errors.
ERRORS_TO_CEILING = 3.0


class Estimate(NamedTuple):
    """A log evidence and its Monte Carlo error, which is NaN if nothing was sampled.

    `ceiling` is a value that the log evidence is unlikely to exceed, even if the estimate is
    not to be trusted. `doubt` is empty, or says why it is not; `note` is any other remark.
    `final` says that more effort would not help, and `multimodal` that modes may be missing.
    """

    value: float
    mcse: float
    ceiling: float
    doubt: str = ""
    note: str = ""
    final: bool = False
    multimodal: bool = False


class Attempt(NamedTuple):
    """An estimate, points for the next level to resume from, and a sample of the posterior."""

    estimate: Estimate
    resume: Points | None = None
    sample: Points | None = None


class Setting(NamedTuple):
    """What the tasks of all models share. `floor` (p, p) is the least covariance not collapsed."""

    data: Centred
    prior: Hyperparameters
    floor: Floats
    seed: int


class Job(NamedTuple):
    """Estimate one model's evidence, at a level of effort from 0.

    `optima` are mixtures with its G, of any structure, the most promising first. `resume` are
    points where the level before left off.
    """

    model: Model
    optima: tuple[Parameters, ...]
    level: int = 0
    resume: Points | None = None

    def begin(self, setting: Setting, stream: int) -> tuple[Target, np.random.Generator]:
        """The model's posterior, and random numbers that belong to this job and estimator."""
        rng = np.random.default_rng([setting.seed, stream, self.level, *self.model.seed_words()])
        return Target(setting.data, self.model, setting.prior), rng


def relative_variance(terms: Floats) -> float:
    """The variance of the log of the mean of independent terms, to first order."""
    return float(terms.var(ddof=1) / len(terms) / terms.mean() ** 2)
