"""Estimate the evidence of models, and ask whether the choice of weights or prior matters."""

import math
import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from bmaclust.custom.built_models import Build, estimate_built
from bmaclust.custom.supplied_draws import estimate_with_draws
from bmaclust.custom.traces import Trace
from bmaclust.em.results import FittedGrid
from bmaclust.model.prior import Prior, check_prior
from bmaclust.model.spec import (
    Feature,
    ModelSpec,
    check_build_name,
    require_identified,
    require_support,
)
from bmaclust.pipeline.average import average_fits
from bmaclust.pipeline.options import EFFORT, AverageOptions, warn_of_unused
from bmaclust.pipeline.weights import NoEstimateError, choose_prior
from bmaclust.report.comparison import Comparison, missing_estimates
from bmaclust.result.evidence import Evidence
from bmaclust.result.fits import Fits, fitted_grid
from bmaclust.result.inference_data import findings_of, unwrap
from bmaclust.support.alerts import Finding, Kind, announce, holding_warnings
from bmaclust.support.arguments import (
    DefaultFloat,
    DefaultText,
    check_choice,
    check_positive,
    check_seed,
    warn_unused,
    was_given,
)
from bmaclust.weighting.contention import Contention
from bmaclust.weighting.effort import TARGET_MCSE
from bmaclust.weighting.methods import SamplingOptions, beside_grid, estimate_grid
from bmaclust.weighting.results import POLICIES
from bmaclust.weighting.runner import ESTIMATORS
from bmaclust.weighting.scores import FROM_FITS, PREDICTIVE_METHODS, TITLES, WEIGHTS

DEFAULT_MCSE, BOUND = DefaultFloat(TARGET_MCSE), DefaultText("bound")


def evidence(
    fits: Fits,
    method: str = "bridge",
    *,
    models: Iterable[tuple[Any, ...]] | None = None,
    prior: Prior | None = None,
    sampler: str = "gibbs",
    draws: Any = None,
    build: Build | Mapping[str, Build] | None = None,
    effort: float = EFFORT,
    target_mcse: float = DEFAULT_MCSE,
    time_limit: float | None = None,
    unreliable: str = BOUND,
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
    models : list of keys, such as ``("VEV", 3)`` or ``("CUU", 3, 4)``, optional
        Exactly these, each at full effort. The fits remember that work, so a later evidence of the
        whole grid has these precise estimates too. By default the whole grid, which the sampled
        methods first screen with a quick bridge.
    prior : Prior, optional
        By default the prior given to `fit`, or else ``Prior()``.
    sampler : {"gibbs", "nuts"}, default "gibbs"
        Where a bridge's draws come from. NUTS runs on this machine, and explores only the mode that
        it starts in.
    draws : InferenceData or dict, optional
        Your own draws from `build_model` or `sample` to bridge on: ``{("VEV", 3): idata}``, or one
        trace with one model in `models`. They are refused if they come from another density.
        For an edited model, pass its `build` too.
    build : callable, or mapping of str to callable, optional
        ``build(X, structure, n_components)`` returns your own PyMC model for each of `models`, as
        from `build_model` with ``priors`` or ``component``. It is sampled on this machine, by
        reweighting Gibbs draws or else by NUTS, and bridged on its own density. The prior must be
        proper, and treat all components alike. With names, as in ``{"t": f, "skew": g}``, your
        models stand beside the whole grid, under keys such as ``("VEV", 3, "t")``. `models` then
        lists only yours, and a key without a name stands for every name. `prior` and `sampler`
        serve the grid.
    effort : float, default 1
        A multiple of the default work. It multiplies the limit on the work for a grid, and divides
        the variance that is aimed at.
    target_mcse : float, default 0.05
        Effort on each of `models` is raised, up to a limit, until its error is this. A whole grid
        is by default refined only until every weight and P(G) is within ±0.02. If you pass a value,
        a model with a quarter of the weight is brought to it, and a lighter one is allowed more
        error in proportion. There is then no limit on the work, and a miss draws a warning.
    time_limit : float, optional
        Seconds after which to return what is known, with its errors and statuses. It is kept to
        within one attempt on one model. The result then depends on the machine's speed.
    unreliable : {"bound", "drop", "keep", "raise"}, default "bound"
        What becomes of an estimate that fails its checks: it takes weight at the lower end of its
        interval, takes none, takes weight as it stands, or raises an error. The last three speak up
        only if it might have mattered.
    random_seed, n_jobs, executor, progressbar
        As in `fit`.

    Returns
    -------
    Evidence
    """
    grid = fitted_grid(fits)
    check_choice("method", method, list(TITLES))
    check_choice("sampler", sampler, ("gibbs", "nuts"))
    check_choice("unreliable", unreliable, POLICIES)
    if method == "bic":
        reason = "BIC needs no prior and no sampling"
        limits = {"target_mcse": target_mcse, "time_limit": time_limit}
        warn_unused(reason, prior=prior, **limits, unreliable=unreliable, effort=effort)
    elif draws is not None or (method == "laplace" and not choose_prior(grid, prior).separation):
        reason = "no draws are made here, so effort cannot be raised"
        warn_unused(reason, target_mcse=target_mcse, effort=effort)
    unreliable = str(unreliable)
    if method != "bridge" and (sampler == "nuts" or draws is not None):
        raise ValueError(f'sampler="nuts" and draws serve method="bridge", not {method!r}.')
    error, seed = check_positive("target_mcse", target_mcse), check_seed(random_seed)
    if time_limit is not None and (sampler == "nuts" or draws is not None):
        raise ValueError('time_limit cannot shorten sampler="nuts" or draws. Leave it out.')
    sampling = SamplingOptions(choose_prior(grid, prior), seed, n_jobs, executor, progressbar)
    halfway, deadline = _deadlines(time_limit, 2)
    sampling = sampling._replace(
        target_mcse=error if was_given(target_mcse) else None,
        deadline=deadline,
        every_model=True,
        effort=check_positive("effort", effort),
    )
    names = list(build) if isinstance(build, Mapping) else []
    for name in names:
        check_build_name(name)
    chosen = None if models is None else _read_models(models, grid, names)
    if build is not None:
        traces = {} if draws is None else _read_traces(draws, chosen, grid, names)
        _check_build(build, method, chosen := chosen or list(traces), prior)
        builds = _assign_builds(build, chosen)
        if traces and set(traces) != set(builds):
            raise ValueError('Name the build of each trace: draws={("VEV", 3, "t"): idata}.')
        chosen, first, of_grid = list(builds), sampling._replace(deadline=halfway), None
        if names:
            of_grid = estimate_grid(grid, method, first, Contention(), unreliable, None, sampler)
        result = estimate_built(grid, builds, traces, sampling, unreliable)
        result = result if of_grid is None else beside_grid(of_grid, result)
    elif draws is None:
        result = estimate_grid(grid, method, sampling, Contention(), unreliable, chosen, sampler)
    else:
        traces = _read_traces(draws, chosen, grid, [])
        result = estimate_with_draws(grid, traces, sampling, unreliable)
    # Models that were asked for by name all matter, however far behind they are.
    result.review(unreliable, Contention(groups=[[model] for model in chosen or ()]))
    return Evidence(result)


def _deadlines(time_limit: Any, count: int) -> list[float]:
    """For `count` runs in turn: each has an equal part, and what those before it leave."""
    seconds = math.inf if time_limit is None else check_positive("time_limit", time_limit)
    return [time.monotonic() + seconds * (run + 1) / count for run in range(count)]


def _check_build(build: Any, method: str, models: Any, prior: Any) -> None:
    for function in build.values() if build and isinstance(build, Mapping) else [build]:
        if not callable(function):
            raise TypeError(
                "build must be a function of X, structure and n_components that returns a "
                f"pm.Model, or a mapping of names to such functions, not {function!r}."
            )
    if method != "bridge":
        raise ValueError(f'build serves method="bridge", not {method!r}.')
    if prior is not None and callable(build):
        raise ValueError("With build, the prior is the model's. Give it to bc.build_model.")
    if not models:
        raise ValueError('build is slow for each model, so name them: models=[("VEV", 3)].')
    require_support(models, Feature.BUILD)


def _assign_builds(build: Any, models: list[ModelSpec]) -> dict[ModelSpec, Build]:
    """The function for each of a caller's models. A model without a name takes every name."""
    if not isinstance(build, Mapping):
        return dict.fromkeys(models, build)
    builds = {
        replace(model, build=name): function
        for name, function in build.items()
        for model in models
        if model.build in ("", name)
    }
    if unused := set(build) - {model.build for model in builds}:
        name = min(unused)
        raise ValueError(
            f'No key of models uses the build {name!r}. Add one: ("VEV", 3, {name!r}).'
        )
    return builds


def _read_models(models: Any, grid: FittedGrid, names: list[str]) -> list[ModelSpec]:
    keys = [models] if isinstance(models, str) else list(models)
    if len(keys) == 2 and isinstance(keys[0], str) and not isinstance(keys[1], str | tuple | list):
        keys = [keys]
    if not keys:
        raise ValueError('models is empty. Name some, as in [("VEV", 3)], or leave it out.')
    return list(dict.fromkeys(require_identified(grid.find(key, names)) for key in keys))


def _read_traces(
    draws: Any, models: list[ModelSpec] | None, grid: FittedGrid, names: list[str]
) -> dict[ModelSpec, Trace]:
    if not isinstance(draws, dict):
        if models is None or len(models) != 1:
            raise ValueError('Say which model the draws are of: draws={("VEV", 3): idata}.')
        draws = {models[0].key: draws}
    found = {grid.find(key, names): unwrap(item).groups for key, item in draws.items()}
    traces = {model: Trace(groups, model) for model, groups in found.items()}
    if not traces or (models is not None and set(models) != set(traces)):
        raise ValueError("draws must hold one trace for each of models. Leave models out.")
    require_support(traces, Feature.DRAWS)
    return traces


def compare_weights(
    fits: Fits,
    methods: Iterable[Any] | Mapping[str, Any] = ("bic", "laplace", "bridge"),
    *,
    prior: Prior | None = None,
    effort: float = EFFORT,
    target_mcse: float | None = None,
    time_limit: float | None = None,
    random_seed: Any = 0,
    n_jobs: int | None = -1,
    executor: Any = None,
    progressbar: bool = True,
    **options: Any,
) -> Comparison:
    """Average one grid under several kinds of weights, and set the results side by side.

    Parameters
    ----------
    fits : Fits
    methods : sequence or mapping, default ("bic", "laplace", "bridge")
        Two or more values of `average`'s ``weights``. A mapping gives them names of your own.
    prior, effort, target_mcse, time_limit, random_seed, n_jobs, executor, progressbar
        As in `evidence`. The methods share the time limit.
    **options
        Further arguments of `average`, such as ``occam`` and ``reference``.

    Returns
    -------
    Comparison
        Printed, it says whether BIC's weights can be trusted on this data.
    """
    grid = fitted_grid(fits)
    if not isinstance(methods, Mapping):
        given = [methods] if isinstance(methods, str) else list(methods)
        names = [m if isinstance(m, str) else getattr(m, "method", "supplied") for m in given]
        methods = dict(zip(names, given, strict=True))
        if len(methods) < len(given):
            raise ValueError('Two of the methods have one name. Name them: {"first": ..., ...}.')
    for weights in methods.values():
        if isinstance(weights, str):
            check_choice("methods", weights, WEIGHTS)
    shared = check_seed(random_seed), n_jobs, executor, progressbar
    runs = {
        name: (weights, SamplingOptions(choose_prior(grid, prior, weights), *shared))
        for name, weights in methods.items()
    }
    options |= {"effort": effort, "target_mcse": target_mcse}
    return _compare(grid, runs, options, "weighting method", time_limit, prior)


def compare_priors(
    fits: Fits,
    priors: Iterable[Prior] | Mapping[str, Prior],
    weights: str = "bridge",
    *,
    effort: float = EFFORT,
    target_mcse: float | None = None,
    time_limit: float | None = None,
    random_seed: Any = 0,
    n_jobs: int | None = -1,
    executor: Any = None,
    progressbar: bool = True,
    **options: Any,
) -> Comparison:
    """Average one grid under several priors, and set the results side by side.

    Parameters
    ----------
    fits : Fits
    priors : mapping of str to Prior, or sequence of Prior
        Two or more. A sequence is named ``prior_0``, ``prior_1``, ... Priors that differ only in
        their separation are weighed on one set of draws.
    weights : str, default "bridge"
        Any method of `average` but ``"bic"``, ``"bicc"`` and ``"tempered"``, which use no prior.
    effort, target_mcse, time_limit, random_seed, n_jobs, executor, progressbar
        As in `evidence`. The priors share the time limit.
    **options
        Further arguments of `average`.

    Returns
    -------
    Comparison
    """
    grid = fitted_grid(fits)
    check_choice("weights", weights, [name for name in WEIGHTS if name not in FROM_FITS])
    if not isinstance(priors, Mapping):
        given = [priors] if isinstance(priors, Prior) else priors
        priors = {f"prior_{k}": prior for k, prior in enumerate(given)}
    shared = check_seed(random_seed), n_jobs, executor, progressbar
    runs = {name: (weights, SamplingOptions(check_prior(p), *shared)) for name, p in priors.items()}
    options |= {"effort": effort, "target_mcse": target_mcse}
    return _compare(grid, runs, options, "prior", time_limit)


def _compare(
    grid: FittedGrid,
    runs: Mapping[str, tuple[Any, SamplingOptions]],
    options: dict[str, Any],
    subject: str,
    time_limit: float | None,
    prior: Prior | None = None,
) -> Comparison:
    if len(runs) < 2:
        raise ValueError(f"A comparison needs at least two {subject}s, and has {len(runs)}.")
    if unknown := set(options) - set(AverageOptions._fields):
        raise TypeError(f"bc.average has no option {sorted(unknown)[0]!r}.")
    checked = {name: AverageOptions(**options).checked(run[0]) for name, run in runs.items()}
    warn_of_unused([(runs[name][0], own) for name, own in checked.items()], prior)
    # Draws that are made for a separated prior serve the plain one too, so those go first.
    order = sorted(runs, key=lambda name: not runs[name][1].prior.separation)
    methods = {name: weights for name, (weights, _) in runs.items() if isinstance(weights, str)}
    if time_limit is not None and (slow := set(methods.values()) & set(PREDICTIVE_METHODS)):
        raise ValueError(f"time_limit cannot shorten {min(slow)!r}, which samples every model.")
    timed = [name for name in order if methods.get(name) in ESTIMATORS]
    warn_unused("none of these weights is sampled here", time_limit=None if timed else time_limit)
    deadlines = dict(zip(timed, _deadlines(time_limit, len(timed)), strict=True))
    made, failed, held = {}, {}, list[Finding]()
    for name in order:
        sampling = runs[name][1]._replace(deadline=deadlines.get(name, math.inf))
        try:
            with holding_warnings(held):
                made[name] = average_fits(grid, runs[name][0], checked[name], sampling)
        except NoEstimateError as error:
            failed[str(name)] = str(error)
            if len(failed) == len(runs):
                raise
    results = {str(name): made[name] for name in runs if name in made}
    comparison = Comparison(results, subject, failed)
    by_kind = {f.kind: f for result in reversed(results.values()) for f in findings_of(result)}
    announce(finding for finding in by_kind.values() if finding not in grid.findings)
    # Which estimates are missed is known only from all sides together, so the comparison says it.
    is_kept = options.get("unreliable") == "keep"
    restated = (Kind.IMPRECISE_EVIDENCE, *[Kind.UNRELIABLE_EVIDENCE] * (not is_kept))
    announce(finding for finding in held if finding.kind not in restated)
    announce(missing_estimates(comparison))
    return comparison
