"""Estimate the evidence of a grid by any method, from any source of draws."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bmaclust.em.results import FittedGrid
from bmaclust.model.prior import Prior
from bmaclust.model.spec import Feature, ModelSpec, require_support
from bmaclust.support.alerts import Kind, listing, warn
from bmaclust.support.parallel.workers import Workers, count_threads
from bmaclust.weighting.bridge.nuts import estimate_by_nuts
from bmaclust.weighting.contention import Contention
from bmaclust.weighting.effort import (
    TARGET_MCSE,
    EachError,
    Ladder,
    Weights,
    WeightsToError,
    default_budget,
)
from bmaclust.weighting.estimates import Estimate, Known, estimates_of, no_estimate
from bmaclust.weighting.jobs import evidence_data
from bmaclust.weighting.results import GridEvidence
from bmaclust.weighting.runner import ESTIMATORS, Limits, Runner, refine
from bmaclust.weighting.scores import bic_scores

# A smaller grid takes a second or two, and is not worth bounds in place of estimates.
LEAST_BOUNDED_MODELS = 30

# Up to so many of BIC's best always get an estimate: those that it gives weight, which a reader
# will look for, and all of them under a time limit.
FIRST_MODELS = 4


class SamplingOptions(NamedTuple):
    """The checked arguments that every sampled weight takes.

    `deadline` is on the clock of `time.monotonic`. `every_model` asks for an estimate even of
    those that a bound screens out. Without a `target_mcse`, a grid is refined until its weights are
    precise enough for its `effort`, within a limit on the work.
    """

    prior: Prior
    seed: int
    n_jobs: int | None = -1
    executor: Any = None
    progressbar: bool = True
    target_mcse: float | None = None
    deadline: float = np.inf
    every_model: bool = False
    effort: float = 1.0

    @property
    def named_error(self) -> float:
        """The error to which a model that is asked for by name is brought."""
        return self.target_mcse or TARGET_MCSE / self.effort**0.5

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
    contention = contention._replace(drops_doubted=policy != "bound")
    if method == "wbic":
        require_support(candidates, Feature.WBIC)
    with open_runner(grid, sampling) as runner:
        if models:
            known, screened = _each(runner, method, sampler, models, sampling), list[ModelSpec]()
            for model in models if sampler == "gibbs" else ():
                earlier = runner.refined.get((method, model), -1)
                runner.refined[method, model] = max(known[model].level, earlier)
        else:
            known, screened = _screen(runner, method, sampler, candidates, sampling, contention)
    found = GridEvidence.of(method, grid.data, sampling.prior, known, policy, screened)
    skipped = [] if models else [model for model in grid.outcomes if model not in known]
    absent = dict.fromkeys(skipped, no_estimate("skipped")._replace(upper_bound=-np.inf))
    reasons = {model: ("skipped", grid.outcomes[model].reason) for model in skipped}
    return replace(
        found, estimates={**found.estimates, **absent}, statuses={**found.statuses, **reasons}
    )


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
    estimates = {m: Estimate.within(s.log_value, np.nan) for m, s in chosen.items()}
    return estimates, {model: (score.status, score.reason) for model, score in chosen.items()}


def _each(
    runner: Runner, method: str, sampler: str, models: list[ModelSpec], sampling: SamplingOptions
) -> Known:
    """Bring each of these models to the error that was asked for."""
    if method == "bridge" and sampler == "nuts":
        return estimate_by_nuts(runner, models, count_threads(sampling.n_jobs))
    ladder, limits = _ladder(method, sampling), Limits(deadline=sampling.deadline)
    first = _first(runner, method, models, sampling)
    known = refine(runner, method, ladder, models, EachError(sampling.named_error), limits, first)
    allowed = dict.fromkeys(models, sampling.named_error * ladder.error_factor)
    return note_missed(known, allowed, sampling)


def _screen(
    runner: Runner,
    method: str,
    sampler: str,
    models: list[ModelSpec],
    sampling: SamplingOptions,
    contention: Contention,
) -> tuple[Known, list[ModelSpec]]:
    """What the weights need to know of each model, and the models that were screened out.

    SMC, WBIC and a bridge on NUTS are slow, so they take only what a Gibbs bridge leaves in view.
    """
    if method != "laplace" and (method, sampler) != ("bridge", "gibbs"):
        plain = sampling._replace(target_mcse=None, effort=1.0)
        quick, screened = _screen(runner, "bridge", "gibbs", models, plain, contention)
        in_view = contention.in_view(estimates_of(quick)) - set(screened)
        slow = _each(runner, method, sampler, [m for m in models if m in in_view], sampling)
        slow = {m: own._replace(sample=own.sample or quick[m].sample) for m, own in slow.items()}
        screened = [m for m in models if m not in slow and not quick[m].estimate.final]
        return {**quick, **slow}, screened
    data, ladder = runner.grid.data, _ladder(method, sampling)
    every_model = sampling.every_model or len(models) < LEAST_BOUNDED_MODELS
    goal, budget = Weights(contention, every_model, sampling.effort), np.inf
    first = _first(runner, method, models, sampling)
    if sampling.target_mcse is None:
        budget = sampling.effort * default_budget(data.size, data.n_columns)
        budget += sum(ladder.charge(model, level) for model, level in first.items())
    else:
        goal = WeightsToError(contention, every_model, sampling.effort, sampling.target_mcse)
    known = refine(runner, method, ladder, models, goal, Limits(budget, sampling.deadline), first)
    if isinstance(goal, WeightsToError):
        known = note_missed(known, goal.allowed_errors(known), sampling)
    return known, goal.screened(known, ladder)


def _ladder(method: str, sampling: SamplingOptions) -> Ladder:
    """An error that the caller asked for is worth the bridge's last level, however near it is."""
    ladder = ESTIMATORS[method].ladder
    return ladder._replace(slack=1.0) if sampling.target_mcse and method == "bridge" else ladder


def _first(
    runner: Runner, method: str, models: list[ModelSpec], sampling: SamplingOptions
) -> dict[ModelSpec, int]:
    """The levels that are reached whatever the limits: those refined by name, and BIC's best."""
    grid = runner.grid
    reach = 2 * Contention().width if sampling.deadline == np.inf else np.inf
    best = [m for m in grid.fitted if m in models and grid.bic(m) - grid.bic(grid.best) <= reach]
    refined = {m: runner.refined[method, m] for m in models if (method, m) in runner.refined}
    return dict.fromkeys(best[:FIRST_MODELS], ESTIMATORS[method].ladder.quick) | refined


def note_missed(
    known: Known, allowed: Mapping[ModelSpec, float], sampling: SamplingOptions
) -> Known:
    """Say of each estimate that has more error than is `allowed`, if the caller set the target."""
    missed = [model for model, error in allowed.items() if known[model].estimate.mcse > error]
    if not missed or sampling.target_mcse is None:
        return known
    errors = listing(f"{model} ({known[model].estimate.mcse:.2g})" for model in missed)
    cause = "the time limit" if sampling.deadline < np.inf else "the highest level of effort"
    warn(
        Kind.TARGET_MISSED,
        f"target_mcse={sampling.target_mcse:g} was missed for {errors}, within {cause}. Report the "
        "errors that were reached.",
    )
    note = f"Its error is above what target_mcse={sampling.target_mcse:g} asks for."
    return {**known, **{model: known[model].noting(note) for model in missed}}
