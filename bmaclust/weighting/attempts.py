"""What every estimator of the evidence is given and returns, and where its chains start."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bmaclust.data.views import View
from bmaclust.em.degeneracy import breaks_floor
from bmaclust.em.kernels.partitions import partition_by_centres
from bmaclust.em.results import FittedGrid
from bmaclust.em.starts import LLOYD_PASSES, distinct_partitions
from bmaclust.model.parameters import Parameters
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.spec import ModelSpec
from bmaclust.posterior.points import Points, join_points
from bmaclust.posterior.target import Centred, Target
from bmaclust.support.arrays import Floats

# The evidence is taken to lie below its estimate plus this many errors.
ERRORS_TO_BOUND = 3.0


# This many evenly spaced points are checked, and this share of them may be below the floor.
COLLAPSE_CHECKS = 20
MOST_COLLAPSED_SHARE = 0.2


class Estimate(NamedTuple):
    """A log evidence and its Monte Carlo error, which is NaN if nothing was sampled.

    `upper_bound` is a value that the log evidence is unlikely to exceed, even if the estimate is
    not to be trusted. `doubt` is empty, or says why it is not; `note` is any other remark.
    `final` says that more effort would not help, and `multimodal` that modes may be missing.
    """

    value: float
    mcse: float
    upper_bound: float
    doubt: str = ""
    note: str = ""
    final: bool = False
    multimodal: bool = False

    def shifted(self, offset: float) -> "Estimate":
        """With a constant, such as a view's log Jacobian, added to the log evidence."""
        return self._replace(value=self.value + offset, upper_bound=self.upper_bound + offset)


def no_estimate(doubt: str) -> Estimate:
    """What stands for an evidence that more effort would not give."""
    return Estimate(value=np.nan, mcse=np.nan, upper_bound=-np.inf, doubt=doubt, final=True)


DEGENERATE_POSTERIOR = no_estimate(
    "The posterior collapses onto tied or repeated values, so its evidence would reflect the "
    "rounding of the data and not its clusters."
)


class Separations(NamedTuple):
    """Those of posterior draws (chain, draw), which have these `weights`, and of prior draws."""

    posterior: Floats
    weights: Floats
    prior: Floats


class Attempt(NamedTuple):
    """An estimate, points for the next level to resume from, and a sample of the posterior.

    All are under the plain prior. If a separated one was asked for, `separations` lead to it.
    """

    estimate: Estimate
    resume: Points | None = None
    sample: Points | None = None
    separations: Separations | None = None


class ViewData(NamedTuple):
    """One view's data and prior. `floor` (p, p) is the least covariance that has not collapsed."""

    data: Centred
    prior: Hyperparameters
    floor: Floats


class EvidenceData(NamedTuple):
    """What the tasks of all models share."""

    views: dict[View, ViewData]
    seed: int

    def target(self, model: ModelSpec) -> Target:
        """A model's posterior."""
        return Target(self.views[model.view].data, model, self.views[model.view].prior)

    def floor(self, model: ModelSpec) -> Floats:
        """Of the model's view."""
        return self.views[model.view].floor


class Job(NamedTuple):
    """Estimate one model's evidence, at a level of effort from 0.

    `optima` are mixtures with its G, of any structure, the most promising first. `resume` are
    points where the level before left off.
    """

    model: ModelSpec
    optima: tuple[Parameters, ...]
    level: int = 0
    resume: Points | None = None

    def begin(self, shared: EvidenceData, stream: int) -> tuple[Target, np.random.Generator]:
        """The model's posterior, and random numbers that belong to this job and estimator."""
        rng = np.random.default_rng([shared.seed, stream, self.level, *self.model.seed])
        return shared.target(self.model), rng


def relative_variance(terms: Floats) -> float:
    """The variance of the log of the mean of independent terms, to first order."""
    return float(terms.var(ddof=1) / len(terms) / terms.mean() ** 2)


def distinct_optima(grid: FittedGrid, model: ModelSpec) -> tuple[Parameters, ...]:
    """The model's optimum, then by turns other structures' with its G and its own lesser ones."""
    own = [grid.fitted[model]] if model in grid.fitted else []
    lesser = grid.outcomes[model].other_optima if own else ()
    peers = [
        fit
        for peer, fit in grid.fitted.items()
        if peer.seed[1:] == model.seed[1:] and peer != model
    ]
    optima = [*own, *peers[:2], *lesser, *peers[2:]]
    if not optima:
        return ()
    parts = zip(*((fit.weights, fit.means, fit.variances) for fit in optima), strict=True)
    return tuple(optima[k] for k in distinct_partitions(*map(np.array, parts)))


def start_chains(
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
