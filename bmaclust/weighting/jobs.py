"""What every estimator of the evidence is given, and where its chains start."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bmaclust.data.views import View
from bmaclust.em.kernels.partitions import partition_by_centres
from bmaclust.em.results import FittedGrid
from bmaclust.em.starts import LLOYD_PASSES, distinct_partitions
from bmaclust.model.family import family_of
from bmaclust.model.parameters import Parameters, Points, join_points
from bmaclust.model.prior import Hyperparameters, Prior, resolve_prior
from bmaclust.model.resolution import ROUNDING_VARIANCE
from bmaclust.model.spec import ModelSpec
from bmaclust.model.target import Centred, Target, centre_data
from bmaclust.posterior.floor import posterior_floor
from bmaclust.support.arrays import Floats
from bmaclust.support.parallel.workers import interruptibly
from bmaclust.weighting.estimates import Estimate, no_estimate

# A posterior presses on the floor if more than `PRESSED_SHARE` of it is within this factor of it.
NEAR_FLOOR, PRESSED_SHARE = 1.2, 0.2

ON_THE_FLOOR = (
    "The posterior presses on the floor that the rounding of the data sets on covariances, so this "
    "value depends on that floor."
)


SINGULAR = no_estimate(
    "A covariance shrinks to the resolution of floating point, as when one column is an exact "
    "function of others, so the evidence has no meaningful value. Drop such a column."
)


class ViewData(NamedTuple):
    """One view's data and prior. `floor` (p, p) is what every covariance must exceed."""

    data: Centred
    prior: Hyperparameters
    floor: Floats


class EvidenceData(NamedTuple):
    """What the tasks of all models share."""

    views: dict[View, ViewData]
    seed: int

    def target(self, model: ModelSpec) -> Target:
        """A model's posterior."""
        data, prior, floor = self.views[model.view]
        return family_of(model).target(data, model, prior, floor)

    @property
    def n_rows(self) -> int:
        """The rows of the table, each counted as often as its weight says."""
        return len(next(iter(self.views.values())).data.values)


def price_of_powers(model: ModelSpec, n_rows: float) -> float:
    """What a log evidence pays for the fitted powers of its view: ½ log n each, as in BIC."""
    return 0.5 * model.view.n_parameters * float(np.log(n_rows))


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
    parts = zip(*((fit.weights, *fit.profiles) for fit in optima), strict=True)
    return tuple(optima[k] for k in distinct_partitions(*map(np.array, parts)))


def start_chains(
    target: Target, optima: Sequence[Parameters], count: int, rng: np.random.Generator
) -> Points:
    """`count` starts: one from each optimum, and the rest from k-means partitions."""
    starts = [target.start_from_mixture(optimum, rng) for optimum in optima[:count]]
    while len(starts) < count:
        uniforms = rng.random(target.model.n_components)
        columns = np.ascontiguousarray(target.start_coordinates().T)
        labels = partition_by_centres(columns, uniforms, True, LLOYD_PASSES)
        starts.append(target.start_from_labels(labels, rng))
    return join_points(starts)


def check_floor(estimate: Estimate, target: Target, sample: Points, floor: Floats) -> Estimate:
    """The estimate, with a note if its posterior, of which this is a sample, presses on the floor.

    Where that floor is only the resolution of floats, the estimate is withdrawn.
    """

    def presses(limit: Floats) -> bool:
        return bool(target.exceeds(sample, NEAR_FLOOR * limit).mean() < 1 - PRESSED_SHARE)

    if not presses(floor):
        return estimate
    if presses(3 * ROUNDING_VARIANCE * np.diag(target.data.values.var(axis=0))):
        return SINGULAR
    return estimate.noting(ON_THE_FLOOR)


def evidence_data(grid: FittedGrid, prior: Prior, seed: int) -> EvidenceData:
    """What the tasks share."""
    grid.data.require_likelihood(
        "The evidence and predictive weights", 'Use weights="bic" or "bicc", or robust=True.'
    )
    views = {}
    for view, data in grid.views.items():
        floor = interruptibly(posterior_floor, data)
        views[view] = ViewData(centre_data(data), resolve_prior(prior, data), floor)
    return EvidenceData(views, seed)
