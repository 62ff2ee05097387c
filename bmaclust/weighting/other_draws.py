"""The bridge on draws that are not Gibbs's: NUTS's, a caller's, and those of a caller's model."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from bmaclust.em.results import FittedGrid
from bmaclust.model.parameters import Parameters
from bmaclust.model.spec import ModelSpec
from bmaclust.posterior.pymc.nuts import run_nuts
from bmaclust.posterior.pymc.traces import as_draws, check_origin, other_density, read_trace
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
from bmaclust.weighting.bridge.invariance import find_drift
from bmaclust.weighting.bridge.normalisation import prior_constant
from bmaclust.weighting.bridge.sampling import BRIDGE_STREAM, LEAST_DRAWS, bridge_attempt
from bmaclust.weighting.bridge.user_prior import UserTarget
from bmaclust.weighting.screening import Screening
from bmaclust.weighting.separated import SeparatedTarget, separate

if TYPE_CHECKING:
    from bmaclust.posterior.pymc.user_model import UserModel

Build: TypeAlias = Callable[[Any, str, int], Any]

NUTS_CHAINS, NUTS_TUNE = 4, 1000

# Draws a chain and cells. A caller's model gets the second effort if the first falls short.
NUTS_EFFORTS = ((2000, 1), (8000, 5))

# Past this share of divergent transitions, NUTS may have missed part of the posterior.
MOST_DIVERGENT = 0.02

ONLY_VISITED = "It counts only the modes that these draws visit."


def _plan(seed: int, draws: int, cores: int) -> ChainPlan:
    return ChainPlan(
        draws=draws, tune=NUTS_TUNE, chains=NUTS_CHAINS, seed=seed, cores=cores, progressbar=False
    )


def _start(screening: Screening, model: ModelSpec) -> Parameters:
    """The model's fit, or else a point that suits another model's partition."""
    if model in screening.grid.fitted:
        return screening.grid.fitted[model].expanded()
    target, rng = Job(model, ()).begin(screening.shared, BRIDGE_STREAM)
    point = interruptibly(start_chains, target, distinct_optima(screening.grid, model), 1, rng)
    return Parameters(*(array[0] for array in point.to_parameters(target.data.centre)))


def _concluded(attempt: Attempt, draws: Draws, model: ModelSpec, separation: float) -> Estimate:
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
    return _concluded(attempt, draws, model, prior.separation)


def estimate_by_nuts(
    screening: Screening, models: Sequence[ModelSpec], cores: int
) -> dict[ModelSpec, Estimate]:
    """One model at a time, on this machine."""
    grid, shared, workers = screening.grid, screening.shared, screening.workers
    estimates, plan = {}, _plan(shared.seed, NUTS_EFFORTS[0][0], cores)
    for done, model in enumerate(models):
        workers.report(f"NUTS on {model}", done, len(models))
        data, prior = grid.views[model.view], shared.views[model.view].prior
        draws = run_nuts(data, model, prior, _start(screening, model), plan)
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


def bridge_built(
    screening: Screening, build: Build, models: Sequence[ModelSpec], error: float
) -> dict[ModelSpec, Attempt]:
    """The estimate and draws of each of a caller's models. All are checked before any is run."""
    from bmaclust.posterior.pymc.user_model import UserModel

    data, shared, users = screening.grid.data, screening.shared, []
    for model in models:
        if model.view.powers is not None:
            raise ValueError(f"build gives no model of transformed columns. Leave out {model}.")
        table = data.table
        X = pd.DataFrame(table.values.copy(), table.index, table.columns)
        built = build(X if table.named else X.to_numpy(), model.structure, model.n_components)
        users.append(UserModel(built, data, model, shared.views[model.view].prior, shared.seed))
    constants = [prior_constant(user, np.random.default_rng(shared.seed)) for user in users]
    attempts = {}
    for done, user in enumerate(users):
        screening.workers.report(f"NUTS on {user.model}", done, len(users))
        for level in range(len(NUTS_EFFORTS)):
            attempts[user.model] = attempt = _bridge_user(screening, user, level)
            if attempt.estimate.final or (
                attempt.estimate.mcse <= error and not attempt.estimate.doubt
            ):
                break
        attempts[user.model] = attempt._replace(estimate=constants[done].divide(attempt.estimate))
    return attempts


def _bridge_user(screening: Screening, user: "UserModel", level: int) -> Attempt:
    model, shared, (length, cells) = user.model, screening.shared, NUTS_EFFORTS[level]
    plain, rng = shared.views[model.view], Job(model, (), level).begin(shared, BRIDGE_STREAM)[1]
    values, statistics = user.sample(_start(screening, model), _plan(shared.seed, length, cores=1))
    user.check_symmetry({name: drawn[:: length // 20] for name, drawn in values.items()}, user.own)
    draws = as_draws(user.mixtures(values), statistics, user.data, model)
    draws = draws._replace(n_chains=NUTS_CHAINS)
    training = np.tile(np.arange(length) < length // 2, NUTS_CHAINS)
    target = UserTarget(plain, user, draws.points, values, training, rng)
    by_chain = target.log_likelihood_at(draws.points, values).reshape(NUTS_CHAINS, length)
    attempt = interruptibly(
        bridge_attempt, target, plain.floor, draws.points, by_chain, cells, 1, rng, by_chain.size
    )
    sample = attempt.sample
    if attempt.separations is not None and sample is not None:
        attempt = attempt._replace(
            separations=attempt.separations._replace(prior=user.prior_separations())
        )
        sample = sample.take(separations(sample) >= user.separation)
    return Attempt(_concluded(attempt, draws, model, user.separation), sample=sample)
