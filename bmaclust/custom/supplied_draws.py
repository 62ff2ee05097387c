"""The bridge on draws from NUTS, and on a caller's own draws."""

from collections.abc import Mapping, Sequence
from typing import Any

from bmaclust.custom.invariance import find_drift
from bmaclust.em.results import FittedGrid
from bmaclust.model.parameters import Parameters
from bmaclust.model.spec import ModelSpec
from bmaclust.posterior.pymc.traces import check_origin, other_density, read_trace
from bmaclust.posterior.sampling import ChainPlan, Draws
from bmaclust.posterior.separation import separations
from bmaclust.support.parallel.workers import Workers, interruptibly
from bmaclust.weighting.attempts import (
    Attempt,
    Estimate,
    EvidenceData,
    Job,
    distinct_optima,
    start_chains,
)
from bmaclust.weighting.bridge.sampling import BRIDGE_STREAM, LEAST_DRAWS, bridge_attempt
from bmaclust.weighting.screening import Screening
from bmaclust.weighting.separated import SeparatedTarget, separate

NUTS_DRAWS, NUTS_TUNE, CHAINS = 2000, 1000, 4

# Past this share of divergent transitions, NUTS may have missed part of the posterior.
MOST_DIVERGENT = 0.02

ONLY_VISITED = "It counts only the modes that these draws visit."


def start_of(screening: Screening, model: ModelSpec) -> Parameters:
    """The model's fit, or else a point that suits another model's partition."""
    if model in screening.grid.fitted:
        return screening.grid.fitted[model]
    target, rng = Job(model, ()).begin(screening.shared, BRIDGE_STREAM)
    point = interruptibly(start_chains, target, distinct_optima(screening.grid, model), 1, rng)
    stack = point.to_parameters(target.data.centre)
    return type(stack)(*(array[0] for array in stack))


def conclude(attempt: Attempt, draws: Draws, model: ModelSpec, separation: float) -> Estimate:
    """The estimate under a separation and in the data's units, doubted if NUTS often diverged."""
    estimate = separate(attempt.estimate, attempt.separations, separation)
    share = draws.statistics["diverging"].mean() if "diverging" in draws.statistics else 0
    if share > MOST_DIVERGENT and not estimate.doubt:
        estimate = estimate._replace(doubt=f"{share:.1%} of NUTS's transitions diverged.")
    return estimate._replace(note=estimate.note or ONLY_VISITED).shifted(model.log_jacobian)


def _bridge_draws(shared: EvidenceData, task: tuple[ModelSpec, Draws, bool]) -> Estimate:
    """A caller's draws are `supplied`: they are tested, and already obey any separation."""
    model, draws, supplied = task
    target, rng = Job(model, ()).begin(shared, BRIDGE_STREAM)
    data, prior, floor = shared.views[model.view]
    if supplied and prior.separation:
        target = SeparatedTarget(data, model, prior)
        if (separations(draws.points) < prior.separation).any():
            raise other_density(model, f"have components less than {prior.separation:g} apart")
    elif supplied and (moved := find_drift(target, draws, rng.spawn(1)[0])):
        fault = f"are not from this posterior, or have not converged to it: their {moved} are off"
        raise other_density(model, fault)
    by_chain = target.log_likelihood(draws.points).reshape(draws.n_chains, -1)
    attempt = bridge_attempt(target, floor, draws.points, by_chain, 1, 1, rng)
    return conclude(attempt, draws, model, prior.separation)


def estimate_by_nuts(
    screening: Screening, models: Sequence[ModelSpec], cores: int
) -> dict[ModelSpec, Estimate]:
    """One model at a time, on this machine."""
    grid, shared, workers = screening.grid, screening.shared, screening.workers
    estimates = {}
    plan = ChainPlan(NUTS_DRAWS, NUTS_TUNE, CHAINS, shared.seed, cores, progressbar=False)
    for done, model in enumerate(models):
        workers.report(f"NUTS on {model}", done, len(models))
        data, prior = grid.views[model.view], shared.views[model.view].prior
        draws = model.family.run_nuts(data, model, prior, start_of(screening, model), plan)
        estimates[model] = workers.map(_bridge_draws, [(model, draws, False)], "Bridging")[0]
    return estimates


def estimate_from_traces(
    grid: FittedGrid, traces: Mapping[ModelSpec, Any], shared: EvidenceData, workers: Workers
) -> dict[ModelSpec, Estimate]:
    """`traces` holds the groups and attributes of an InferenceData for each model."""
    tasks = []
    for model, (groups, _) in traces.items():
        data = grid.views[model.view]
        check_origin(groups, data, model, shared.views[model.view].prior)
        draws = interruptibly(read_trace, groups, data, model)
        if draws.points.size < LEAST_DRAWS * draws.n_chains:
            raise ValueError(
                f"A bridge needs at least {LEAST_DRAWS} draws a chain, and {model} has "
                f"{draws.points.size // draws.n_chains}. Take a thousand or more."
            )
        tasks.append((model, draws, True))
    return dict(zip(traces, workers.map(_bridge_draws, tasks, "Bridging"), strict=True))
