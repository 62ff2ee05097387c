"""Estimate the evidence of a grid by any method, from any source of draws."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from bmaclust.em.results import FittedGrid
from bmaclust.model.parameters import Parameters
from bmaclust.model.prior import Prior
from bmaclust.model.spec import ModelSpec
from bmaclust.posterior.pymc.nuts import run_nuts
from bmaclust.posterior.pymc.traces import check_origin, read_trace
from bmaclust.posterior.sampling import ChainPlan, Draws
from bmaclust.support.parallel.workers import Workers, count_threads, interruptibly
from bmaclust.weighting.attempts import (
    Estimate,
    EvidenceData,
    Job,
    distinct_optima,
    no_estimate,
    start_chains,
)
from bmaclust.weighting.bridge.sampling import BRIDGE_STREAM, LEAST_DRAWS, bridge_draws
from bmaclust.weighting.results import GridEvidence, bic_scores, name_statuses
from bmaclust.weighting.screening import (
    SCREEN_GAP,
    TARGET_MCSE,
    Contention,
    Screening,
    evidence_data,
)

NUTS_CHAINS, NUTS_DRAWS, NUTS_TUNE = 4, 2000, 1000

# Past this share of divergent transitions, NUTS may have missed part of the posterior.
MOST_DIVERGENT = 0.02

ONLY_VISITED = "It counts only the modes that these draws visit."


class SamplingOptions(NamedTuple):
    """The checked arguments that every sampled weight takes."""

    prior: Prior
    seed: int
    n_jobs: int | None = -1
    executor: Any = None
    progressbar: bool = True
    target_mcse: float = TARGET_MCSE

    def workers(self, shared: Any) -> Workers:
        """Workers that share `shared`."""
        return Workers(shared, self.n_jobs, self.executor, self.progressbar)


def candidate_models(grid: FittedGrid) -> list[ModelSpec]:
    """The grid, less what `max_parameters` excluded and what has more components than rows."""
    limit, data = grid.settings.get("max_parameters") or np.inf, grid.data
    return [
        model
        for model in grid.outcomes
        if model.n_parameters <= limit and model.n_components <= data.size
    ]


@contextmanager
def open_screening(grid: FittedGrid, sampling: SamplingOptions) -> Iterator[Screening]:
    """A screening of the grid, with workers that have its data."""
    shared = evidence_data(grid, sampling.prior, sampling.seed)
    with sampling.workers(shared) as workers:
        yield Screening(grid, sampling.prior, shared, workers)


def estimate_grid(
    grid: FittedGrid,
    method: str,
    sampling: SamplingOptions,
    contention: Contention,
    policy: str,
    models: list[ModelSpec] | None = None,
    sampler: str = "gibbs",
) -> GridEvidence:
    """The evidence of `models`, or of the grid, screened by `contention`; not yet reviewed."""
    if method == "bic":
        return GridEvidence(method, grid.data, sampling.prior, *_from_bic(grid, models), policy)
    candidates, screen = models or candidate_models(grid), None if models else contention
    with open_screening(grid, sampling) as screening:
        if method == "laplace" or (method == "bridge" and sampler == "gibbs"):
            estimates, screened = screening.refine(method, candidates, sampling.target_mcse, screen)
        else:
            estimates, screened = _after_screening(screening, method, candidates, sampling, screen)
    statuses = name_statuses(estimates, screened)
    for model in [] if models else [m for m in grid.outcomes if m not in estimates]:
        estimates[model] = no_estimate("skipped")
        statuses[model] = "skipped", grid.outcomes[model].reason
    return GridEvidence(method, grid.data, sampling.prior, estimates, statuses, policy)


def estimate_with_draws(
    grid: FittedGrid, traces: Mapping[ModelSpec, Any], sampling: SamplingOptions, policy: str
) -> GridEvidence:
    """The evidence by a bridge on the caller's own draws."""
    shared = evidence_data(grid, sampling.prior, sampling.seed)
    with sampling.workers(shared) as workers:
        estimates = estimate_from_traces(grid, traces, shared, workers)
    statuses = name_statuses(estimates, ())
    return GridEvidence("bridge", grid.data, sampling.prior, estimates, statuses, policy)


def _from_bic(
    grid: FittedGrid, models: list[ModelSpec] | None
) -> tuple[dict[ModelSpec, Estimate], dict[ModelSpec, tuple[str, str]]]:
    scores = bic_scores(grid).by_model
    if absent := [model for model in models or () if model not in scores]:
        raise ValueError(f"{absent[0]} is not in the grid, so it has no BIC. Fit it first.")
    chosen = {model: scores[model] for model in models or scores}
    estimates = {m: Estimate(s.log_value, np.nan, s.log_value) for m, s in chosen.items()}
    return estimates, {model: (score.status, score.reason) for model, score in chosen.items()}


def _after_screening(
    screening: Screening,
    method: str,
    models: list[ModelSpec],
    sampling: SamplingOptions,
    screen: Contention | None,
) -> tuple[dict[ModelSpec, Estimate], list[ModelSpec]]:
    """SMC, WBIC or a bridge on NUTS, which are slow, for the models that a Gibbs bridge keeps."""
    estimates: dict[ModelSpec, Estimate] = {}
    screened: list[ModelSpec] = []
    if screen is not None:
        estimates = screening.refine("bridge", models, sampling.target_mcse, screen)[0]
        gaps, reach = screen.gaps(estimates), SCREEN_GAP + screen.widening
        models = [model for model in models if gaps[model] <= reach]
        screened = [m for m, e in estimates.items() if gaps[m] > reach and not e.final]
    if method == "bridge":
        return estimates | estimate_by_nuts(
            screening, models, count_threads(sampling.n_jobs)
        ), screened
    return estimates | screening.refine(method, models, sampling.target_mcse, None)[0], screened


def _bridge_all(
    all_draws: Mapping[ModelSpec, Draws], workers: Workers
) -> dict[ModelSpec, Estimate]:
    attempts = workers.map(bridge_draws, list(all_draws.items()), "Bridging")
    estimates = {}
    for (model, draws), attempt in zip(all_draws.items(), attempts, strict=True):
        estimate = attempt.estimate.shifted(model.log_jacobian)
        share = draws.statistics["diverging"].mean() if "diverging" in draws.statistics else 0
        if share > MOST_DIVERGENT and not estimate.doubt:
            estimate = estimate._replace(doubt=f"{share:.1%} of NUTS's transitions diverged.")
        estimates[model] = estimate._replace(note=estimate.note or ONLY_VISITED)
    return estimates


def estimate_by_nuts(
    screening: Screening, models: Sequence[ModelSpec], cores: int
) -> dict[ModelSpec, Estimate]:
    """One model at a time, because PyTensor compiles in one thread."""
    grid, shared, workers = screening.grid, screening.shared, screening.workers
    plan = ChainPlan(
        draws=NUTS_DRAWS,
        tune=NUTS_TUNE,
        chains=NUTS_CHAINS,
        seed=shared.seed,
        cores=cores,
        progressbar=False,
    )
    estimates: dict[ModelSpec, Estimate] = {}
    for done, model in enumerate(models):
        workers.report(f"NUTS on {model}", done, len(models))
        if model in grid.fitted:
            start = grid.fitted[model].expanded()
        else:
            target, rng = Job(model, ()).begin(shared, BRIDGE_STREAM)
            point = interruptibly(start_chains, target, distinct_optima(grid, model), 1, rng)
            start = Parameters(*(array[0] for array in point.to_parameters(target.data.centre)))
        draws = run_nuts(grid.views[model.view], model, shared.views[model.view].prior, start, plan)
        estimates |= _bridge_all({model: draws}, workers)
    return estimates


def estimate_from_traces(
    grid: FittedGrid, traces: Mapping[ModelSpec, Any], shared: EvidenceData, workers: Workers
) -> dict[ModelSpec, Estimate]:
    """`traces` holds the groups and attributes of an InferenceData for each model."""
    all_draws = {}
    for model, (groups, _) in traces.items():
        data = grid.views[model.view]
        check_origin(groups, data, model, shared.views[model.view].prior)
        all_draws[model] = draws = interruptibly(read_trace, groups, data, model)
        if draws.points.size < LEAST_DRAWS * draws.n_chains:
            raise ValueError(
                f"A bridge needs at least {LEAST_DRAWS} draws a chain, and {model} has "
                f"{draws.points.size // draws.n_chains}. Take a thousand or more."
            )
    return _bridge_all(all_draws, workers)
