"""Estimate the evidence of a grid by any method, from any source of draws."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bmaclust.custom.built_models import Build, bridge_built
from bmaclust.custom.supplied_draws import estimate_by_nuts, estimate_from_traces
from bmaclust.em.results import FittedGrid
from bmaclust.model.prior import Prior
from bmaclust.model.spec import ModelSpec, require_support
from bmaclust.support.parallel.workers import Workers, count_threads
from bmaclust.weighting.attempts import Estimate, EvidenceData, no_estimate
from bmaclust.weighting.refinement import Refinement
from bmaclust.weighting.results import GridEvidence, bic_scores, name_statuses
from bmaclust.weighting.screening import (
    SCREEN_GAP,
    TARGET_MCSE,
    Contention,
    Screening,
    evidence_data,
)


class SamplingOptions(NamedTuple):
    """The checked arguments that every sampled weight takes.

    `deadline` is on the clock of `time.monotonic`. `every_model` asks for an estimate even of
    those that a bound screens out. Without a `target_mcse`, a grid is refined until its weights are
    precise enough, and models that are asked for by name until their error is `TARGET_MCSE`.
    """

    prior: Prior
    seed: int
    n_jobs: int | None = -1
    executor: Any = None
    progressbar: bool = True
    target_mcse: float | None = None
    deadline: float = np.inf
    every_model: bool = False

    def workers(self, shared: Any) -> Workers:
        """Workers that share `shared`."""
        return Workers(shared, self.n_jobs, self.executor, self.progressbar)


def candidate_models(grid: FittedGrid) -> list[ModelSpec]:
    """The grid, less what `max_parameters` excluded, and what the rows or columns cannot hold."""
    limit, data = grid.settings.get("max_parameters") or np.inf, grid.data
    return [
        model
        for model in grid.outcomes
        if model.n_parameters <= limit
        and model.n_components <= data.size
        and not model.family.why_unidentified(model)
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
    require_support(candidates, f'method="{method}"')
    with open_screening(grid, sampling) as screening:
        if method == "laplace" or (method == "bridge" and sampler == "gibbs"):
            estimates, screened = _refine(screening, method, candidates, sampling, screen)
        else:
            estimates, screened = _after_screening(screening, method, candidates, sampling, screen)
    statuses = name_statuses(estimates, screened)
    for model in [] if models else [m for m in grid.outcomes if m not in estimates]:
        estimates[model] = no_estimate("skipped")._replace(upper_bound=-np.inf)
        statuses[model] = "skipped", grid.outcomes[model].reason
    return GridEvidence(method, grid.data, sampling.prior, estimates, statuses, policy)


def estimate_with_draws(
    grid: FittedGrid, traces: Mapping[ModelSpec, Any], sampling: SamplingOptions, policy: str
) -> GridEvidence:
    """The evidence by a bridge on the caller's own draws."""
    shared = evidence_data(grid, sampling.prior, sampling.seed)
    with sampling.workers(shared) as workers:
        estimates = _pay_for_powers(estimate_from_traces(grid, traces, shared, workers), shared)
    statuses = name_statuses(estimates, ())
    return GridEvidence("bridge", grid.data, sampling.prior, estimates, statuses, policy)


def estimate_built(
    grid: FittedGrid, builds: Mapping[ModelSpec, Build], sampling: SamplingOptions, policy: str
) -> GridEvidence:
    """The evidence of the caller's own models, with draws from each."""
    sampling = sampling._replace(prior=Prior())
    with open_screening(grid, sampling) as screening:
        error, deadline = sampling.target_mcse or TARGET_MCSE, sampling.deadline
        estimates, samples = bridge_built(screening, builds, error, deadline, sampling.progressbar)
    statuses = name_statuses(estimates, ())
    return GridEvidence("bridge", grid.data, sampling.prior, estimates, statuses, policy, samples)


def beside_grid(of_grid: GridEvidence, built: GridEvidence) -> GridEvidence:
    """One evidence of the grid's models and a caller's named ones."""
    estimates = {**of_grid.estimates, **built.estimates}
    statuses = {**of_grid.statuses, **built.statuses}
    return replace(of_grid, estimates=estimates, statuses=statuses, samples=built.samples)


def _pay_for_powers(
    estimates: Mapping[ModelSpec, Estimate], shared: EvidenceData
) -> dict[ModelSpec, Estimate]:
    """For estimates that were not made through a `Screening`, which does this itself."""
    return {m: estimate.shifted(-shared.price_of_powers(m)) for m, estimate in estimates.items()}


def _from_bic(
    grid: FittedGrid, models: list[ModelSpec] | None
) -> tuple[dict[ModelSpec, Estimate], dict[ModelSpec, tuple[str, str]]]:
    scores = bic_scores(grid).by_model
    if absent := [model for model in models or () if model not in scores]:
        raise ValueError(f"{absent[0]} is not in the grid, so it has no BIC. Fit it first.")
    chosen = {model: scores[model] for model in models or scores}
    estimates = {m: Estimate(s.log_value, np.nan, s.log_value) for m, s in chosen.items()}
    return estimates, {model: (score.status, score.reason) for model, score in chosen.items()}


def _refine(
    screening: Screening,
    method: str,
    models: list[ModelSpec],
    sampling: SamplingOptions,
    screen: Contention | None,
) -> tuple[dict[ModelSpec, Estimate], list[ModelSpec]]:
    refinement = Refinement(screening, method, models, sampling.target_mcse, screen)
    refinement.run(sampling.deadline, sampling.every_model)
    return refinement.estimates, refinement.screened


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
        estimates = _refine(screening, "bridge", models, sampling, screen)[0]
        gaps, reach = screen.gaps(estimates), SCREEN_GAP + screen.widening
        models = [model for model in models if gaps[model] <= reach]
        screened = [m for m, e in estimates.items() if gaps[m] > reach and not e.final]
    if method == "bridge":
        by_nuts = estimate_by_nuts(screening, models, count_threads(sampling.n_jobs))
        return estimates | _pay_for_powers(by_nuts, screening.shared), screened
    return estimates | _refine(screening, method, models, sampling, None)[0], screened
