"""Draw from the posterior of one model."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bmaclust.em.results import FittedModel
from bmaclust.model.parameters import Parameters
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.spec import ModelSpec
from bmaclust.posterior.points import Points, as_points, join_points
from bmaclust.posterior.relabelling import relabel
from bmaclust.posterior.target import Centred, Target, centre_data
from bmaclust.support.arrays import Floats, Integers
from bmaclust.support.parallel.workers import Workers

# A Gibbs sweep is cheap, and five of them give about one independent draw.
GIBBS_THIN = 5


class Draws(NamedTuple):
    """Draws, chain after chain, as every sampler returns them.

    `statistics` are the sampler's own, of shape (chain, draw), under ArviZ's names.
    """

    points: Points
    n_chains: int
    statistics: dict[str, NDArray[Any]]


class ChainPlan(NamedTuple):
    """How much to sample, and how."""

    draws: int
    tune: int
    chains: int
    seed: int
    cores: int
    progressbar: bool


def systematic_choices(weights: Floats, count: int, rng: np.random.Generator) -> Integers:
    """`count` positions in order, each as often as its weight implies, to within one."""
    edges = np.cumsum(weights / weights.sum())
    ticks = (rng.random() + np.arange(count)) / count
    return np.minimum(np.searchsorted(edges, ticks, side="right"), len(weights) - 1)


def draw_chain(
    target: Target, fit: Parameters, rng: np.random.Generator, draws: int, tune: int, thin: int
) -> Points:
    """One Gibbs chain that starts at a fit."""
    start = as_points(target.model, fit, target.data.centre)
    return target.gibbs(start, rng, draws=draws, burn=tune, thin=thin)[0]


class Sampled(NamedTuple):
    """Relabelled draws, the log-likelihood of each, and its terms (N, n) if they were wanted."""

    draws: Draws
    log_likelihood: Floats
    pointwise: Floats | None


class _Posterior(NamedTuple):
    data: Centred
    model: ModelSpec
    prior: Hyperparameters
    fit: Parameters

    def target(self) -> Target:
        return Target(self.data, self.model, self.prior)


def sample_fit(
    fitted: FittedModel,
    prior: Hyperparameters,
    plan: ChainPlan,
    pointwise: bool,
    draws: Draws | None = None,
) -> Sampled:
    """Relabel and score `draws`, or else those of Gibbs chains that start at the fit."""
    data = centre_data(fitted.data)
    shared = _Posterior(data, fitted.model, prior, fitted.mixture.expanded())
    with Workers(shared, plan.cores, None, plan.progressbar) as workers:
        if draws is None:
            parts = workers.map(_run_chain, [(plan, k) for k in range(plan.chains)], "Sampling")
            draws = Draws(join_points(parts), plan.chains, {})
        return workers.map(_finish, [(draws, pointwise)], "Relabelling")[0]


def _run_chain(shared: _Posterior, task: tuple[ChainPlan, int]) -> Points:
    plan, chain = task
    rng = np.random.default_rng([plan.seed, chain, *shared.model.seed])
    return draw_chain(shared.target(), shared.fit, rng, plan.draws, plan.tune, GIBBS_THIN)


def _finish(shared: _Posterior, task: tuple[Draws, bool]) -> Sampled:
    (draws, pointwise), target = task, shared.target()
    points = relabel(shared.model, shared.data.centre, draws.points, shared.fit)
    terms = target.pointwise(points) if pointwise else None
    return Sampled(draws._replace(points=points), target.log_likelihood(points), terms)
