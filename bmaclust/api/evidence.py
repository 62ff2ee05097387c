"""Estimate the evidence of models."""

from collections.abc import Iterable
from typing import Any

from bmaclust.api.weighing import choose_prior
from bmaclust.mixture.collection import Fits, check_fits
from bmaclust.mixture.prior import Prior
from bmaclust.mixture.structures import Model, read_model
from bmaclust.report.arviz_lines import unwrap
from bmaclust.support.options import check_choice, check_positive, check_seed
from bmaclust.weighting.estimation import (
    Sampling,
    estimate,
    estimate_with_draws,
)
from bmaclust.weighting.evidence import POLICIES, TITLES, Evidence
from bmaclust.weighting.survey import TARGET_MCSE, Focus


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
        result = estimate_with_draws(fits, _read_traces(draws, chosen, fits), sampling, unreliable)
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
