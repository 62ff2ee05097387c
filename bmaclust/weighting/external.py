"""Bridge on draws from the PyMC model: ours by NUTS, or the caller's."""

from collections.abc import Mapping, Sequence
from typing import Any

from bmaclust.data.dataset import Dataset
from bmaclust.mixture.parameters import Parameters
from bmaclust.mixture.prior import Hyperparameters
from bmaclust.mixture.structures import Model
from bmaclust.posterior.draws import ChainPlan, Draws
from bmaclust.posterior.nuts import run_nuts
from bmaclust.posterior.traces import check_origin, read_trace
from bmaclust.support.workers import Workers, interruptibly
from bmaclust.weighting.bridge import LEAST_DRAWS, STREAM, bridge_draws
from bmaclust.weighting.estimate import Estimate, Job
from bmaclust.weighting.launching import distinct_optima, launch
from bmaclust.weighting.survey import Survey

NUTS_CHAINS, NUTS_DRAWS, NUTS_TUNE = 4, 2000, 1000

# Past this share of divergent transitions, NUTS may have missed part of the posterior.
MOST_DIVERGENT = 0.02

ONLY_VISITED = "It counts only the modes that these draws visit."


def _bridge(all_draws: Mapping[Model, Draws], workers: Workers) -> dict[Model, Estimate]:
    attempts = workers.map(bridge_draws, list(all_draws.items()), "Bridging")
    estimates = {}
    for (model, draws), (estimate, *_) in zip(all_draws.items(), attempts, strict=True):
        share = draws.statistics["diverging"].mean() if "diverging" in draws.statistics else 0
        if share > MOST_DIVERGENT and not estimate.doubt:
            estimate = estimate._replace(doubt=f"{share:.1%} of NUTS's transitions diverged.")
        estimates[model] = estimate._replace(note=estimate.note or ONLY_VISITED)
    return estimates


def estimate_by_nuts(survey: Survey, models: Sequence[Model], cores: int) -> dict[Model, Estimate]:
    """One model at a time, because PyTensor compiles in one thread."""
    fits, setting, workers = survey.fits, survey.setting, survey.workers
    plan = ChainPlan(NUTS_DRAWS, NUTS_TUNE, NUTS_CHAINS, setting.seed, cores, progressbar=False)
    estimates: dict[Model, Estimate] = {}
    for done, model in enumerate(models):
        workers.report(f"NUTS on {model}", done, len(models))
        if model in fits:
            start = fits[model]._parameters
        else:
            target, rng = Job(model, ()).begin(setting, STREAM)
            point = interruptibly(launch, target, distinct_optima(fits, model), 1, rng)
            start = Parameters(*(array[0] for array in point.to_parameters(setting.data.centre)))
        draws = run_nuts(fits._data, model, setting.prior, start, plan)
        estimates |= _bridge({model: draws}, workers)
    return estimates


def estimate_from_traces(
    data: Dataset, traces: Mapping[Model, Any], prior: Hyperparameters, workers: Workers
) -> dict[Model, Estimate]:
    """`traces` holds the groups and attributes of an InferenceData for each model."""
    all_draws = {}
    for model, (groups, _) in traces.items():
        check_origin(groups, data, model, prior)
        all_draws[model] = draws = interruptibly(read_trace, groups, data, model)
        if draws.points.size < LEAST_DRAWS * draws.n_chains:
            raise ValueError(
                f"A bridge needs at least {LEAST_DRAWS} draws a chain, and {model} has "
                f"{draws.points.size // draws.n_chains}. Take a thousand or more."
            )
    return _bridge(all_draws, workers)
