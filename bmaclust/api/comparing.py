"""Ask whether the choice of weights, or of prior, matters."""

from collections.abc import Iterable, Mapping
from typing import Any

from bmaclust.api.pipeline import average_result
from bmaclust.api.recipe import Recipe
from bmaclust.api.weighing import WEIGHTS, choose_prior
from bmaclust.mixture.collection import Fits, check_fits
from bmaclust.mixture.prior import Prior, check_prior
from bmaclust.report.comparison import Comparison
from bmaclust.support.options import check_choice, check_seed
from bmaclust.weighting.estimation import Sampling


def compare_weights(
    fits: Fits,
    methods: Iterable[Any] | Mapping[str, Any] = ("bic", "laplace", "bridge"),
    *,
    prior: Prior | None = None,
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
    prior, random_seed, n_jobs, executor, progressbar
        As in `evidence`.
    **options
        Further arguments of `average`, such as ``occam`` and ``reference``.

    Returns
    -------
    Comparison
        Printed, it says whether the choice matters on this data.
    """
    check_fits(fits)
    if not isinstance(methods, Mapping):
        given = [methods] if isinstance(methods, str) else list(methods)
        names = [m if isinstance(m, str) else getattr(m, "method", "supplied") for m in given]
        methods = dict(zip(names, given, strict=True))
        if len(methods) < len(given):
            raise ValueError('Two of the methods have one name. Name them: {"first": ..., ...}.')
    for weights in methods.values():
        if isinstance(weights, str):
            check_choice("methods", weights, WEIGHTS)
    seed = check_seed(random_seed)
    runs = {
        name: (
            weights,
            Sampling(choose_prior(fits, prior, weights), seed, n_jobs, executor, progressbar),
        )
        for name, weights in methods.items()
    }
    return _compare(fits, runs, options, "weighting method")


def compare_priors(
    fits: Fits,
    priors: Iterable[Prior] | Mapping[str, Prior],
    weights: str = "bridge",
    *,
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
        Two or more. A sequence is named ``prior_0``, ``prior_1``, ...
    weights : str, default "bridge"
        Any method of `average` but ``"bic"``, which uses no prior.
    random_seed, n_jobs, executor, progressbar
        As in `evidence`.
    **options
        Further arguments of `average`.

    Returns
    -------
    Comparison
    """
    check_fits(fits)
    check_choice("weights", weights, [name for name in WEIGHTS if name != "bic"])
    if not isinstance(priors, Mapping):
        given = [priors] if isinstance(priors, Prior) else priors
        priors = {f"prior_{k}": prior for k, prior in enumerate(given)}
    seed = check_seed(random_seed)
    runs = {
        name: (weights, Sampling(check_prior(prior), seed, n_jobs, executor, progressbar))
        for name, prior in priors.items()
    }
    return _compare(fits, runs, options, "prior")


def _compare(
    fits: Fits, runs: Mapping[str, tuple[Any, Sampling]], options: dict[str, Any], subject: str
) -> Comparison:
    if len(runs) < 2:
        raise ValueError(f"A comparison needs at least two {subject}s, and has {len(runs)}.")
    if unknown := set(options) - set(Recipe._fields):
        raise TypeError(f"bc.average has no option {sorted(unknown)[0]!r}.")
    recipe = Recipe(**options).checked()
    results = {
        str(name): average_result(fits, weights, recipe, sampling)
        for name, (weights, sampling) in runs.items()
    }
    return Comparison(results, subject)
