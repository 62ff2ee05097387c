"""Estimate the evidence of models, and turn any kind of weights into scores."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from bmaclust.mixture.collection import Fits, check_fits
from bmaclust.mixture.prior import Prior, check_prior
from bmaclust.mixture.structures import Model, read_model
from bmaclust.report.arviz_lines import pareto_smooth, unwrap
from bmaclust.support.options import check_choice, check_positive, check_seed
from bmaclust.support.workers import Workers, count_threads
from bmaclust.weighting import predictive
from bmaclust.weighting.estimate import Estimate
from bmaclust.weighting.evidence import POLICIES, TITLES, Evidence, name_statuses
from bmaclust.weighting.external import estimate_by_nuts, estimate_from_traces
from bmaclust.weighting.scores import PREDICTIVE_METHODS, Scores, bic_scores, supplied_scores
from bmaclust.weighting.survey import SCREEN_GAP, TARGET_MCSE, Focus, Survey, make_setting

WEIGHTS = (*TITLES, *PREDICTIVE_METHODS)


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


def choose_prior(fits: Fits, prior: Any, weights: Any = None) -> Prior:
    """The caller's prior, or else the one behind the weights or the fits, or else the default."""
    if isinstance(weights, Evidence) and weights.method != "bic":
        if prior is not None and prior != weights.prior:
            raise ValueError("prior is not the one that this evidence assumed. Leave prior out.")
        return weights.prior
    return check_prior(fits._prior if prior is None else prior)


def evidence(
    fits: Fits,
    method: str = "bridge",
    *,
    models: Iterable[tuple[str, int]] | None = None,
    prior: Prior | None = None,
    sampler: str = "gibbs",
    draws: Any = None,
    target_mcse: float = TARGET_MCSE,
    unreliable: str = "drop",
    random_seed: Any = 0,
    n_jobs: int | None = -1,
    executor: Any = None,
    progressbar: bool = True,
) -> Evidence:
    """Estimate the log marginal likelihood of each model.

    Parameters
    ----------
    fits : Fits
        Its data, and its optima as starts. A model that EM could not fit still has evidence.
    method : {"bridge", "laplace", "smc", "wbic", "bic"}, default "bridge"
        Folded bridge sampling; Laplace's approximation; sequential Monte Carlo from the prior, a
        slow but independent check; or the asymptotic approximations WBIC and −BIC/2.
    models : list of (structure, n_components), optional
        Exactly these, each at full effort. By default the whole grid, which the sampled methods
        first screen with a quick bridge.
    prior : Prior, optional
        By default the prior given to `fit`, or else ``Prior()``.
    sampler : {"gibbs", "nuts"}, default "gibbs"
        Where a bridge's draws come from. NUTS compiles each PyMC model, runs on this machine, and
        explores only the mode that it starts in.
    draws : InferenceData or dict, optional
        Your own draws from `build_model` or `sample` to bridge on: ``{("VEV", 3): idata}``, or one
        trace with one model in `models`.
    target_mcse : float, default 0.05
        Effort on a model that may take weight is raised, up to a limit, until its error is this.
    unreliable : {"drop", "keep", "raise"}, default "drop"
        What becomes of an estimate that fails its checks. If it might have mattered, the first
        two warn and the last raises.
    random_seed, n_jobs, executor, progressbar
        As in `fit`.

    Returns
    -------
    Evidence
    """
    check_fits(fits)
    check_choice("method", method, list(TITLES))
    check_choice("sampler", sampler, ("gibbs", "nuts"))
    check_choice("unreliable", unreliable, POLICIES)
    if method != "bridge" and (sampler == "nuts" or draws is not None):
        raise ValueError(f'sampler="nuts" and draws serve method="bridge", not {method!r}.')
    error, seed = check_positive("target_mcse", target_mcse), check_seed(random_seed)
    sampling = Sampling(choose_prior(fits, prior), seed, n_jobs, executor, progressbar, error)
    chosen = None if models is None else _read_models(models, fits)
    if draws is None:
        result = estimate(fits, method, sampling, Focus(), unreliable, chosen, sampler)
    else:
        traces = _read_traces(draws, chosen, fits)
        setting = make_setting(fits, sampling.prior, seed)
        with sampling.workers(setting) as workers:
            estimates = estimate_from_traces(fits, setting, traces, workers)
        statuses = name_statuses(estimates, ())
        result = Evidence(method, fits, sampling.prior, estimates, statuses, unreliable)
    # Models that were asked for by name all matter, however far behind they are.
    result._review(unreliable, Focus(groups=[[model] for model in chosen or ()]))
    return result


def _read_models(models: Any, fits: Fits) -> list[Model]:
    keys = [models] if isinstance(models, str) else list(models)
    if len(keys) == 2 and isinstance(keys[0], str) and not isinstance(keys[1], str | tuple | list):
        keys = [keys]
    if not keys:
        raise ValueError('models is empty. Name some, as in [("VEV", 3)], or leave it out.')
    return list(dict.fromkeys(read_model(key, fits._data.n_columns) for key in keys))


def _read_traces(draws: Any, models: list[Model] | None, fits: Fits) -> dict[Model, Any]:
    if not isinstance(draws, dict):
        if models is None or len(models) != 1:
            raise ValueError('Say which model the draws are of: draws={("VEV", 3): idata}.')
        draws = {models[0]: draws}
    traces = {read_model(key, fits._data.n_columns): unwrap(item) for key, item in draws.items()}
    if not traces or (models is not None and set(models) != set(traces)):
        raise ValueError("draws must hold one trace for each of models. Leave models out.")
    return traces


def _candidates(fits: Fits) -> list[Model]:
    """The grid, less what `max_parameters` excluded and what has more components than rows."""
    limit, data = fits._settings.get("max_parameters") or np.inf, fits._data
    return [
        model
        for model in fits._outcomes
        if model.count_parameters(data.n_columns) <= limit and model.n_components <= data.n_rows
    ]


def estimate(
    fits: Fits,
    method: str,
    sampling: Sampling,
    focus: Focus,
    policy: str,
    models: list[Model] | None = None,
    sampler: str = "gibbs",
) -> Evidence:
    """`evidence`, with checked arguments and without its warnings."""
    if method == "bic":
        scores = bic_scores(fits).by_model
        if absent := [model for model in models or () if model not in scores]:
            raise ValueError(f"{absent[0]} is not in the grid, so it has no BIC. Fit it first.")
        chosen = {model: scores[model] for model in models or scores}
        estimates = {m: Estimate(s.log_value, np.nan, s.log_value) for m, s in chosen.items()}
        statuses = {model: (score.status, score.reason) for model, score in chosen.items()}
        return Evidence(method, fits, sampling.prior, estimates, statuses, policy)
    setting, error = make_setting(fits, sampling.prior, sampling.seed), sampling.target_mcse
    candidates, screen = models or _candidates(fits), None if models else focus
    with sampling.workers(setting) as workers:
        survey = Survey(fits, sampling.prior, sampling.seed, workers)
        if method == "laplace" or (method == "bridge" and sampler == "gibbs"):
            estimates, screened = survey.refine(method, candidates, error, screen)
        else:
            estimates, screened = {}, []
            if screen is not None:
                estimates = survey.refine("bridge", candidates, error, screen)[0]
                gaps = screen.gaps(estimates)
                candidates = [model for model in candidates if gaps[model] <= SCREEN_GAP]
                screened = [m for m, e in estimates.items() if gaps[m] > SCREEN_GAP and not e.final]
            if method == "bridge":
                cores = count_threads(sampling.n_jobs)
                estimates |= estimate_by_nuts(fits, setting, candidates, cores, workers)
            else:
                estimates |= survey.refine(method, candidates, error, None)[0]
    statuses = name_statuses(estimates, screened)
    for model in set() if models else set(fits._outcomes) - set(estimates):
        estimates[model] = Estimate(np.nan, np.nan, -np.inf, "skipped")
        statuses[model] = "skipped", fits._outcomes[model].reason
    return Evidence(method, fits, sampling.prior, estimates, statuses, policy)


def score_models(
    fits: Fits, weights: Any, sampling: Sampling, focus: Focus, policy: str | None
) -> Scores:
    """Scores from a method's name, an `Evidence` or a mapping."""
    if policy is not None:
        check_choice("unreliable", policy, POLICIES)
    if isinstance(weights, str):
        if check_choice("weights", weights, WEIGHTS) == "bic":
            return bic_scores(fits)
        if weights in PREDICTIVE_METHODS:
            return _predictive(fits, weights, sampling)
        weights = estimate(fits, weights, sampling, focus, policy or "drop")
    if isinstance(weights, Evidence):
        if not weights._data.same_as(fits._data):
            raise ValueError(
                "This evidence is of other data, or of another working scale, than these fits. "
                "Compute it from them: bc.evidence(fits)."
            )
        weights._review(policy or weights._policy, focus)
        return weights._scores(policy or weights._policy)
    if isinstance(weights, Mapping) or hasattr(weights, "items"):
        return supplied_scores(fits, dict(weights.items()))
    raise TypeError(
        f"weights must be the name of a method, the result of bc.evidence, or a mapping such as "
        f'{{("VEV", 3): 0.7}}, not {type(weights).__name__}.'
    )


def _predictive(fits: Fits, method: str, sampling: Sampling) -> Scores:
    models, n = _candidates(fits), fits._data.n_rows
    with sampling.workers(make_setting(fits, sampling.prior, sampling.seed)) as workers:
        survey = Survey(fits, sampling.prior, sampling.seed, workers)
        scores = predictive.predictive_scores(method, survey, models, workers, pareto_smooth, n)
    return Scores(method, scores, sampling.prior)
