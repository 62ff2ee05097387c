"""Average a grid of fits into one clustering."""

import inspect
from typing import Any

from bmaclust.api.fitting import fit
from bmaclust.api.pipeline import average_result
from bmaclust.api.recipe import Recipe
from bmaclust.api.weighing import WEIGHTS, choose_prior
from bmaclust.mixture.collection import Fits, check_fits
from bmaclust.mixture.prior import Prior
from bmaclust.report.arviz_lines import Result, wrap
from bmaclust.support.options import check_choice, check_seed
from bmaclust.weighting.estimation import Sampling


def average(
    fits: Fits,
    weights: Any = "bic",
    *,
    method: str = "memberships",
    reference: str | int = "best",
    occam: float | None = 20,
    match: str = "overlap",
    model_prior: Any = None,
    draws: int = 0,
    prior: Prior | None = None,
    unreliable: str | None = None,
    random_seed: Any = 0,
    n_jobs: int | None = -1,
    executor: Any = None,
    progressbar: bool = True,
) -> Any:
    """Average the models in Occam's window into one clustering.

    Parameters
    ----------
    fits : Fits
    weights : str, Evidence or mapping, default "bic"
        A method of `evidence`; the predictive ``"stacking"`` or ``"pseudo-bma"``; a result of
        `evidence`; or your own, ``{("VEV", 3): 0.7, ...}``, where models not named get none.
    method : {"memberships", "parameters"}, default "memberships"
        Average the aligned memberships, or the matched parameters of the models that have the
        reference's number of components.
    reference : {"best", "fewest"} or int, default "best"
        The model whose components are the clusters: the heaviest, and models with fewer
        components are dropped; the heaviest of those in the window with fewest; or the heaviest
        with this many, and the window is taken among models with at least as many.
    occam : float or None, default 20
        The window holds models with at least 1/`occam` of the largest weight. None holds all.
    match : {"overlap", "means"}, default "overlap"
        Match clusters by shared membership, or by the distance between their means.
    model_prior : mapping or callable, optional
        Relative prior probabilities; equal by default. Keys are models, structures or numbers of
        components, entries that apply multiply, and a model with none has 1. A function gets
        ``(structure, n_components)``.
    draws : int, default 0
        Draws from the model-averaged posterior. With any, the clustering is their mean, and so
        includes the uncertainty of the parameters; with none, it is computed at the fits.
    prior : Prior, optional
        For sampled weights and for `draws`.
    unreliable : {"drop", "keep", "raise"}, optional
        As in `evidence`. By default what the evidence was given, or "drop".
    random_seed, n_jobs, executor, progressbar
        As in `fit`.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        With the groups ``clustering``, ``models``, ``posterior``, ``observed_data`` and
        ``predictor``. It is enough for `summary`, `predict` and the plots.
    """
    check_fits(fits)
    recipe = Recipe(method, reference, occam, match, model_prior, draws, unreliable).checked()
    prior = choose_prior(fits, prior, weights)
    sampling = Sampling(prior, check_seed(random_seed), n_jobs, executor, progressbar)
    return wrap(average_result(fits, weights, recipe, sampling))


def cluster(X: Any, **options: Any) -> Any:
    """Fit the grid of mixtures and average it: ``average(fit(X, ...), ...)``.

    Parameters
    ----------
    X : array_like, or pandas or Polars data, of shape (n, p) or (n,)
    **options
        Any argument of `fit` or `average`. ``method`` takes a value of either, and
        ``fit_method`` names the one for `fit` when you need both.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        As from `average`.

    Examples
    --------
    >>> import bmaclust as bc
    >>> from sklearn.datasets import load_iris
    >>> idata = bc.cluster(load_iris().data)
    >>> idata.clustering.membership.shape
    (150, 3)
    """
    return wrap(cluster_result(X, options))


def cluster_result(X: Any, options: dict[str, Any]) -> Result:
    """`cluster`, before the result is wrapped for ArviZ."""
    options = {**options, "random_seed": check_seed(options.get("random_seed", 0))}
    if options.get("method") in ("ml", "map") and "fit_method" not in options:
        options["fit_method"] = options.pop("method")
    recipe = Recipe(**{name: options.pop(name) for name in Recipe._fields if name in options})
    recipe, weights = recipe.checked(), options.pop("weights", "bic")
    if isinstance(weights, str):
        check_choice("weights", weights, WEIGHTS)
    if unknown := set(options) - {*inspect.signature(fit).parameters, "fit_method"}:
        raise TypeError(f"Neither bc.fit nor bc.average has the option {sorted(unknown)[0]!r}.")
    fits = fit(X, method=options.pop("fit_method", "ml"), **options)
    shared = {name: options[name] for name in Sampling._fields[2:] if name in options}
    sampling = Sampling(choose_prior(fits, None, weights), options["random_seed"], **shared)
    return average_result(fits, weights, recipe, sampling)
