"""Estimate the evidence of a grid by any method, from any source of draws."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from bmaclust.mixture.collection import Fits
from bmaclust.mixture.prior import Prior
from bmaclust.mixture.structures import Model
from bmaclust.support.workers import Workers, count_threads
from bmaclust.weighting.estimate import Estimate
from bmaclust.weighting.evidence import Evidence, name_statuses
from bmaclust.weighting.external import estimate_by_nuts, estimate_from_traces
from bmaclust.weighting.scores import bic_scores
from bmaclust.weighting.survey import SCREEN_GAP, TARGET_MCSE, Focus, Survey, make_setting


class Sampling(NamedTuple):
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


def candidate_models(fits: Fits) -> list[Model]:
    """The grid, less what `max_parameters` excluded and what has more components than rows."""
    limit, data = fits._settings.get("max_parameters") or np.inf, fits._data
    return [
        model
        for model in fits._outcomes
        if model.count_parameters(data.n_columns) <= limit and model.n_components <= data.n_rows
    ]


@contextmanager
def open_survey(fits: Fits, sampling: Sampling) -> Iterator[Survey]:
    """A survey of the grid, with workers that have its data."""
    setting = make_setting(fits, sampling.prior, sampling.seed)
    with sampling.workers(setting) as workers:
        yield Survey(fits, sampling.prior, setting, workers)


def estimate(
    fits: Fits,
    method: str,
    sampling: Sampling,
    focus: Focus,
    policy: str,
    models: list[Model] | None = None,
    sampler: str = "gibbs",
) -> Evidence:
    """The evidence of `models`, or of the grid, screened with `focus` in view; not yet reviewed."""
    if method == "bic":
        return Evidence(method, fits, sampling.prior, *_from_bic(fits, models), policy)
    candidates, screen = models or candidate_models(fits), None if models else focus
    with open_survey(fits, sampling) as survey:
        if method == "laplace" or (method == "bridge" and sampler == "gibbs"):
            estimates, screened = survey.refine(method, candidates, sampling.target_mcse, screen)
        else:
            estimates, screened = _after_screening(survey, method, candidates, sampling, screen)
    statuses = name_statuses(estimates, screened)
    for model in [] if models else [m for m in fits._outcomes if m not in estimates]:
        estimates[model] = Estimate(np.nan, np.nan, -np.inf, "skipped")
        statuses[model] = "skipped", fits._outcomes[model].reason
    return Evidence(method, fits, sampling.prior, estimates, statuses, policy)


def estimate_with_draws(
    fits: Fits, traces: Mapping[Model, Any], sampling: Sampling, policy: str
) -> Evidence:
    """The evidence by a bridge on the caller's own draws."""
    setting = make_setting(fits, sampling.prior, sampling.seed)
    with sampling.workers(setting) as workers:
        estimates = estimate_from_traces(fits._data, traces, setting.prior, workers)
    statuses = name_statuses(estimates, ())
    return Evidence("bridge", fits, sampling.prior, estimates, statuses, policy)


def _from_bic(
    fits: Fits, models: list[Model] | None
) -> tuple[dict[Model, Estimate], dict[Model, tuple[str, str]]]:
    scores = bic_scores(fits).by_model
    if absent := [model for model in models or () if model not in scores]:
        raise ValueError(f"{absent[0]} is not in the grid, so it has no BIC. Fit it first.")
    chosen = {model: scores[model] for model in models or scores}
    estimates = {m: Estimate(s.log_value, np.nan, s.log_value) for m, s in chosen.items()}
    return estimates, {model: (score.status, score.reason) for model, score in chosen.items()}


def _after_screening(
    survey: Survey, method: str, models: list[Model], sampling: Sampling, screen: Focus | None
) -> tuple[dict[Model, Estimate], list[Model]]:
    """SMC, WBIC or a bridge on NUTS, which are slow, for the models that a Gibbs bridge keeps."""
    estimates: dict[Model, Estimate] = {}
    screened: list[Model] = []
    if screen is not None:
        estimates = survey.refine("bridge", models, sampling.target_mcse, screen)[0]
        gaps = screen.gaps(estimates)
        models = [model for model in models if gaps[model] <= SCREEN_GAP]
        screened = [m for m, e in estimates.items() if gaps[m] > SCREEN_GAP and not e.final]
    if method == "bridge":
        return estimates | estimate_by_nuts(
            survey, models, count_threads(sampling.n_jobs)
        ), screened
    return estimates | survey.refine(method, models, sampling.target_mcse, None)[0], screened
