"""Sample one model by either sampler, and relabel the draws to its fit."""

from typing import NamedTuple, TypeAlias

import numpy as np

from bmaclust.mixture.fitted import Fit
from bmaclust.mixture.parameters import Parameters
from bmaclust.mixture.prior import Hyperparameters
from bmaclust.mixture.structures import Model
from bmaclust.posterior.draws import ChainPlan, Draws, draw_chain, relabel
from bmaclust.posterior.nuts import run_nuts
from bmaclust.posterior.points import Points, join_points
from bmaclust.posterior.target import Centred, Target, centre_data
from bmaclust.support.arrays import Floats
from bmaclust.support.workers import Workers

# A Gibbs sweep is cheap, and five of them give about one independent draw.
GIBBS_THIN = 5

_Shared: TypeAlias = tuple[Centred, Model, Hyperparameters, Parameters]


class Sampled(NamedTuple):
    """Relabelled draws, the log-likelihood of each, and its terms (N, n) if they were wanted."""

    draws: Draws
    log_likelihood: Floats
    pointwise: Floats | None


def sample_fit(
    fit: Fit, prior: Hyperparameters, sampler: str, plan: ChainPlan, pointwise: bool
) -> Sampled:
    """Run chains that start at the fit."""
    data, model, start = fit._data, fit._model, fit._parameters
    draws = run_nuts(data, model, prior, start, plan) if sampler == "nuts" else None
    shared = centre_data(data.working), model, prior, start
    with Workers(shared, plan.cores, None, plan.progressbar) as workers:
        if draws is None:
            parts = workers.map(_run_chain, [(plan, k) for k in range(plan.chains)], "Sampling")
            draws = Draws(join_points(parts), plan.chains, {})
        return workers.map(_finish, [(draws, pointwise)], "Relabelling")[0]


def _run_chain(shared: _Shared, task: tuple[ChainPlan, int]) -> Points:
    plan, chain = task
    rng = np.random.default_rng([plan.seed, chain, *shared[1].seed_words()])
    return draw_chain(Target(*shared[:3]), shared[3], rng, plan.draws, plan.tune, GIBBS_THIN)


def _finish(shared: _Shared, task: tuple[Draws, bool]) -> Sampled:
    (draws, pointwise), target = task, Target(*shared[:3])
    points = relabel(target, draws.points, shared[3])
    terms = target.pointwise(points) if pointwise else None
    return Sampled(draws._replace(points=points), target.log_likelihood(points), terms)
