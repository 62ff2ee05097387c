"""Estimate the evidence of a grid by any method, from any source of draws."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bmaclust.em.results import FittedGrid
from bmaclust.model.prior import Prior
from bmaclust.model.spec import Feature, ModelSpec, require_support
from bmaclust.support.parallel.workers import Workers, count_threads
from bmaclust.weighting.bounds import Bounds
from bmaclust.weighting.bridge.nuts import estimate_by_nuts
from bmaclust.weighting.contention import Contention
from bmaclust.weighting.effort import (
    TARGET_MCSE,
    EachError,
    Weights,
    WeightsToError,
    default_budget,
)
from bmaclust.weighting.estimates import Estimate, no_estimate
from bmaclust.weighting.jobs import evidence_data
from bmaclust.weighting.results import GridEvidence, bic_scores, name_statuses
from bmaclust.weighting.runner import ESTIMATORS, Limits, Runner, refine

# A smaller grid takes a second or two, and is not worth bounds in place of estimates.
LEAST_BOUNDED_MODELS = 30

# So many of BIC's best go first, to set the mark that the rest must approach.
FIRST_MODELS = 4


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
def open_runner(grid: FittedGrid, sampling: SamplingOptions) -> Iterator[Runner]:
    """A runner for the grid, with workers that have its data."""
    shared = evidence_data(grid, sampling.prior, sampling.seed)
    with sampling.workers(shared) as workers:
        yield Runner(grid, sampling.prior, shared, workers)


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
    candidates = models or candidate_models(grid)
    if method == "wbic":
        require_support(candidates, Feature.WBIC)
    with open_runner(grid, sampling) as runner:
        if models:
            estimates, screened = (
                _each(runner, method, sampler, models, sampling),
                list[ModelSpec](),
            )
        else:
            estimates, screened = _screen(runner, method, sampler, candidates, sampling, contention)
    statuses = name_statuses(estimates, screened)
    for model in [] if models else [m for m in grid.outcomes if m not in estimates]:
        estimates[model] = no_estimate("skipped")._replace(upper_bound=-np.inf)
        statuses[model] = "skipped", grid.outcomes[model].reason
    return GridEvidence(method, grid.data, sampling.prior, estimates, statuses, policy)


def beside_grid(of_grid: GridEvidence, built: GridEvidence) -> GridEvidence:
    """One evidence of the grid's models and a caller's named ones."""
    estimates = {**of_grid.estimates, **built.estimates}
    statuses = {**of_grid.statuses, **built.statuses}
    return replace(of_grid, estimates=estimates, statuses=statuses, samples=built.samples)


def _from_bic(
    grid: FittedGrid, models: list[ModelSpec] | None
) -> tuple[dict[ModelSpec, Estimate], dict[ModelSpec, tuple[str, str]]]:
    scores = bic_scores(grid).by_model
    if absent := [model for model in models or () if model not in scores]:
        raise ValueError(f"{absent[0]} is not in the grid, so it has no BIC. Fit it first.")
    chosen = {model: scores[model] for model in models or scores}
    estimates = {m: Estimate(s.log_value, np.nan, s.log_value) for m, s in chosen.items()}
    return estimates, {model: (score.status, score.reason) for model, score in chosen.items()}


def _each(
    runner: Runner, method: str, sampler: str, models: list[ModelSpec], sampling: SamplingOptions
) -> dict[ModelSpec, Estimate]:
    """Bring each of these models to the error that was asked for."""
    if method == "bridge" and sampler == "nuts":
        return estimate_by_nuts(runner, models, count_threads(sampling.n_jobs))
    goal, limits = (
        EachError(sampling.target_mcse or TARGET_MCSE),
        Limits(deadline=sampling.deadline),
    )
    first = _best_fitted(runner.grid, models) if sampling.deadline < np.inf else []
    known = refine(runner, method, ESTIMATORS[method].ladder, models, goal, limits, first)
    return {model: progress.estimate for model, progress in known.items()}


def _screen(
    runner: Runner,
    method: str,
    sampler: str,
    models: list[ModelSpec],
    sampling: SamplingOptions,
    contention: Contention,
) -> tuple[dict[ModelSpec, Estimate], list[ModelSpec]]:
    """The estimates that the weights need, and the models that were screened out.

    SMC, WBIC and a bridge on NUTS are slow, so they take only what a Gibbs bridge leaves in view.
    """
    if method != "laplace" and (method, sampler) != ("bridge", "gibbs"):
        quick = _screen(runner, "bridge", "gibbs", models, sampling, contention)[0]
        in_view = contention.in_view(quick)
        slow = _each(runner, method, sampler, [m for m in models if m in in_view], sampling)
        return quick | slow, [m for m, e in quick.items() if m not in in_view and not e.final]
    grid, ladder = runner.grid, ESTIMATORS[method].ladder
    # The bounds rest on the likelihood, which a prior in conflict with the data can overrule.
    is_bounded = runner.prior == Prior() and len(models) >= LEAST_BOUNDED_MODELS
    bounds, limits = Bounds(grid, models if is_bounded else []), Limits(deadline=sampling.deadline)
    if sampling.target_mcse is None:
        goal = Weights(contention, bounds, sampling.every_model)
        limits = limits._replace(budget=default_budget(grid.data.size, grid.data.n_columns))
    else:
        goal = WeightsToError(contention, bounds, sampling.every_model, sampling.target_mcse)
    first = _best_fitted(grid, models) if is_bounded or sampling.deadline < np.inf else []
    known = refine(runner, method, ladder, models, goal, limits, first)
    return bounds.apply(known), goal.screened(known, ladder)


def _best_fitted(grid: FittedGrid, models: list[ModelSpec]) -> list[ModelSpec]:
    return [model for model in grid.fitted if model in models][:FIRST_MODELS]
