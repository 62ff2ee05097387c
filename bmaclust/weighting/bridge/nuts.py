"""The bridge on draws from NUTS, or from any sampler that knows nothing of the floor."""

from collections.abc import Sequence

import numpy as np

from bmaclust.model.draws import ChainPlan, Draws
from bmaclust.model.family import family_of
from bmaclust.model.parameters import Parameters
from bmaclust.model.spec import ModelSpec
from bmaclust.support.parallel.workers import interruptibly
from bmaclust.weighting.bridge.density import Density
from bmaclust.weighting.bridge.levels import BRIDGE_STREAM
from bmaclust.weighting.bridge.sampling import BridgePlan, bridge_attempt
from bmaclust.weighting.estimates import Attempt, Estimate, Progress
from bmaclust.weighting.jobs import (
    EvidenceData,
    Job,
    distinct_optima,
    price_of_powers,
    start_chains,
)
from bmaclust.weighting.runner import Runner
from bmaclust.weighting.separated import separate

NUTS_DRAWS, NUTS_TUNE, CHAINS = 2000, 1000, 4

# Past this share of divergent transitions, NUTS may have missed part of the posterior.
MOST_DIVERGENT = 0.02

# Chains that never leave their modes need one cell for each, and annealing if the model is large.
PLAN = BridgePlan(particles=48, steps=150)

ONLY_VISITED = "It counts only the modes that these draws visit."


def start_of(runner: Runner, model: ModelSpec) -> Parameters:
    """The model's fit, or else a point that suits another model's partition."""
    if model in runner.grid.fitted:
        return runner.grid.fitted[model]
    target, rng = Job(model, ()).begin(runner.shared, BRIDGE_STREAM)
    point = interruptibly(start_chains, target, distinct_optima(runner.grid, model), 1, rng)
    return point.to_parameters(target.data.centre).take(0)


def conclude(attempt: Attempt, draws: Draws, model: ModelSpec, separation: float) -> Estimate:
    """The estimate under a separation and in the data's units, doubted if NUTS often diverged."""
    estimate = separate(attempt.estimate, attempt.separations, separation)
    share = draws.statistics["diverging"].mean() if "diverging" in draws.statistics else 0
    if share > MOST_DIVERGENT and not estimate.doubt:
        estimate = estimate._replace(doubt=f"{share:.1%} of NUTS's transitions diverged.")
    return estimate._replace(note=estimate.note or ONLY_VISITED).shifted(model.log_jacobian)


def bridge_draws(density: Density, draws: Draws, rng: np.random.Generator) -> Progress:
    """The evidence from the draws of any sampler, with the price of its view's powers paid."""
    target, model = density.target, density.target.model
    by_chain = density.log_factor(draws.points).reshape(draws.n_chains, -1)
    attempt = bridge_attempt(density, draws.points, by_chain, PLAN, rng)[0]
    estimate = conclude(attempt, draws, model, target.prior.separation)
    return Progress(0, estimate.shifted(-price_of_powers(model, target.n_rows)), attempt.sample)


def _bridge_nuts(shared: EvidenceData, task: tuple[ModelSpec, Draws]) -> Progress:
    target, rng = Job(task[0], ()).begin(shared, BRIDGE_STREAM)
    return bridge_draws(Density(target, target.floor), task[1], rng)


def estimate_by_nuts(
    runner: Runner, models: Sequence[ModelSpec], cores: int
) -> dict[ModelSpec, Progress]:
    """One model at a time, on this machine."""
    grid, shared, workers = runner.grid, runner.shared, runner.workers
    estimates = {}
    plan = ChainPlan(NUTS_DRAWS, NUTS_TUNE, CHAINS, shared.seed, cores, progressbar=False)
    for done, model in enumerate(models):
        workers.report(f"NUTS on {model}", done, len(models))
        data, prior = grid.views[model.view], shared.views[model.view].prior
        draws = family_of(model).run_nuts(data, model, prior, start_of(runner, model), plan)
        estimates[model] = workers.map(_bridge_nuts, [(model, draws)], "Bridging")[0]
    return estimates
