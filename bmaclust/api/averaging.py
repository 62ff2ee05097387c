"""Average a grid of fits, or any membership matrices, into one clustering."""

import inspect
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bmaclust.api.fitting import fit
from bmaclust.data.dataset import prepare
from bmaclust.data.labels import check_same_index, read_memberships, read_weights
from bmaclust.data.views import TRANSFORMS
from bmaclust.em.results import FittedGrid
from bmaclust.model.prior import Prior
from bmaclust.pipeline.average import average_fits, count_robust_clusters
from bmaclust.pipeline.options import BEST, EFFORT, OCCAM, OVERLAP, AverageOptions, warn_of_unused
from bmaclust.pipeline.supplied import average_supplied
from bmaclust.pipeline.weights import choose_prior
from bmaclust.result.fits import Fits, fitted_grid
from bmaclust.result.groups import with_attributes
from bmaclust.result.inference_data import Result, findings_of, wrap
from bmaclust.support.alerts import announce
from bmaclust.support.arguments import check_seed
from bmaclust.support.parallel.workers import interruptibly
from bmaclust.weighting.methods import SamplingOptions

# What `robust=True` stands for.
ROBUST = {"transforms": TRANSFORMS, "weights": "tempered", "reference": "consensus"}


def average(
    fits: Fits,
    weights: Any = "bic",
    *,
    method: str = "memberships",
    reference: Any = BEST,
    occam: float | None = OCCAM,
    match: str = OVERLAP,
    model_prior: Any = None,
    draws: int = 0,
    log_likelihood: bool = False,
    posterior_predictive: bool = False,
    prior: Prior | None = None,
    unreliable: str | None = None,
    effort: float = EFFORT,
    target_mcse: float | None = None,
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
        A method of `evidence`; ``"bicc"``, which is BIC with a correction for few rows;
        ``"tempered"``, for clusters that are not exactly Gaussian; the
        predictive ``"stacking"`` or ``"pseudo-bma"``; a result of `evidence`; or your own,
        ``{("VEV", 3): 0.7, ...}``, where models not named get none. Predictive weights are used
        whole, with the consensus as the reference, unless you pass `reference` or `occam`.
    method : {"memberships", "parameters"}, default "memberships"
        Average the aligned memberships, or the matched parameters of the models that have the
        reference's number of components.
    reference : {"best", "fewest", "consensus", "posterior"}, int or (str, int), default "best"
        What defines the clusters. It may be a model: the heaviest, and models with fewer
        components are dropped; the heaviest of those in the window with fewest; or the heaviest
        with this many, and the window is taken among models with at least as many. Or it may be a
        partition that all models are aligned to, whatever their size: the consensus of their fits,
        or the posterior partition, which has the least expected variation of information over 200
        draws of a model and its parameters. The memberships are then the mean over those draws.
        With a number, as in ``("posterior", 3)``, the partition has that many clusters.

        If you pass none, the weights are a sampled evidence, and "best" would leave out over a
        tenth of the weight, then memberships are averaged with ``"posterior"``. The result says so
        in ``attrs["reference"]`` and ``attrs["best_leaves_out"]``.
    occam : float or None, default 20
        The window holds models with at least 1/`occam` of the largest weight. None holds all.
        A partition, and tempered or predictive weights, have no window unless you pass one.
    match : {"overlap", "means"}, default "overlap"
        Match clusters by shared membership, or by the distance between their means.
    model_prior : mapping or callable, optional
        Relative prior probabilities; equal by default. Keys are models, structures or numbers of
        components, entries that apply multiply, and a model with none has 1. A function gets
        ``(structure, n_components)``.
    draws : int, default 0
        Draws from the model-averaged posterior. With any, the clustering is their mean, and so
        includes the uncertainty of the parameters; with none, it is computed at the fits, unless
        the reference is the posterior partition. With the evidence of your own models, they are
        those models' draws.
    log_likelihood, posterior_predictive : bool, default False
        With `draws`, add the group of that name, in the user's units: each row's log density, for
        ``az.loo``, or a new table, for predictive checks. They take 8 bytes a draw for each row,
        or for each cell.
    prior : Prior, optional
        For the evidence, for `draws` and for the posterior partition. Like any option that nothing
        uses, it otherwise draws a warning.
    unreliable : {"bound", "drop", "keep", "raise"}, optional
        As in `evidence`. By default what the evidence was given, or "bound". Predictive weights
        have no bounds, and by default drop a model whose draws are unreliable.
    effort, target_mcse
        As in `evidence`, where `weights` names a sampled method.
    random_seed, n_jobs, executor, progressbar
        As in `fit`.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        With the groups ``clustering``, ``models``, ``posterior``, ``observed_data`` and
        ``predictor``. It is enough for `summary`, `predict` and the plots.
    """
    grid = fitted_grid(fits)
    averaging = AverageOptions(
        method=method,
        reference=reference,
        occam=occam,
        match=match,
        model_prior=model_prior,
        draws=draws,
        log_likelihood=log_likelihood,
        posterior_predictive=posterior_predictive,
        unreliable=unreliable,
        effort=effort,
        target_mcse=target_mcse,
    ).checked(weights)
    warn_of_unused([(weights, averaging)], prior)
    prior = choose_prior(grid, prior, weights)
    sampling = SamplingOptions(prior, check_seed(random_seed), n_jobs, executor, progressbar)
    return wrap(_average(grid, weights, averaging, sampling))


def _average(
    grid: FittedGrid, weights: Any, options: AverageOptions, sampling: SamplingOptions
) -> Result:
    """Average, and warn. The paper's average also records how many clusters the robust one has."""
    result = average_fits(grid, weights, options, sampling)
    announce(finding for finding in findings_of(result) if finding not in grid.findings)
    is_papers = result.attrs["weights"] == "bic" and options.reference == "best"
    if is_papers and len({model.n_components for model in grid.fitted}) > 1:
        count = interruptibly(count_robust_clusters, grid)
        return with_attributes(result, {"robust_n_clusters": count})
    return result


def cluster(X: Any, *, robust: bool = False, **options: Any) -> Any:
    """Fit the grid of mixtures and average it: ``average(fit(X, ...), ...)``.

    Parameters
    ----------
    X : array_like, or pandas or Polars data, of shape (n, p) or (n,)
    robust : bool, default False
        Seek clusters that need not be Gaussian. It stands for ``transforms=("none", "power")``,
        ``weights="tempered"`` and ``reference="consensus"``, where you pass no others. A number
        as ``reference`` then asks for the consensus with that many clusters.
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
    return wrap(fit_and_average(X, options | {"robust": robust})[1])


def fit_and_average(X: Any, options: dict[str, Any]) -> tuple[Fits, Result]:
    """The fits that `cluster` makes, and its result before that is wrapped for ArviZ."""
    options = {**options, "random_seed": check_seed(options.get("random_seed", 0))}
    if options.get("method") in ("ml", "map") and "fit_method" not in options:
        options["fit_method"] = options.pop("method")
    if not isinstance(robust := options.pop("robust", False), bool | np.bool_):
        raise ValueError(f"robust must be True or False, not {robust!r}.")
    if robust:
        options = ROBUST | options
        if isinstance(options["reference"], Integral):
            options["reference"] = "consensus", options["reference"]
    weights = options.pop("weights", "bic")
    given = {name: options.pop(name) for name in AverageOptions._fields if name in options}
    averaging = AverageOptions(**given).checked(weights)
    if unknown := set(options) - {*inspect.signature(fit).parameters, "fit_method"}:
        raise TypeError(f"Neither bc.fit nor bc.average has the option {sorted(unknown)[0]!r}.")
    method = options.pop("fit_method", "ml")
    grid = fitted_grid(fits := fit(X, method=method, **options))
    warn_of_unused([(weights, averaging)], grid.prior if method == "ml" else None)
    shared = {key: options[key] for key in ("n_jobs", "executor", "progressbar") if key in options}
    sampling = SamplingOptions(choose_prior(grid, None, weights), options["random_seed"], **shared)
    return fits, _average(grid, weights, averaging, sampling)


def average_memberships(
    memberships: Iterable[Any] | Mapping[str, Any],
    weights: Any = None,
    *,
    X: Any = None,
    reference: str | int = "best",
    occam: float | None = None,
    match: str = OVERLAP,
) -> Any:
    """Average membership matrices from any models, with the merging and matching of `average`.

    Parameters
    ----------
    memberships : sequence of array_like of shape (n, G_k), or mapping of names to them
        For example ``GaussianMixture.predict_proba(X)``. Rows must sum to one.
    weights : sequence of float, or mapping by name, optional
        Equal by default. They need not sum to one.
    X : array_like or data frame of shape (n, p), optional
        The data. It gives the result its index and cluster means, and ``match="means"`` needs it.
    reference, match
        As in `average`, but for the posterior partition, which needs parameters.
    occam : float, optional
        By default there is no window.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        As from `average`, but without the models' parameters, so it cannot `predict`.
    """
    averaging = AverageOptions(reference=reference, occam=occam, match=match).checked()
    warn_of_unused([(weights, averaging)])
    if not isinstance(memberships, Mapping):
        memberships = {f"model {k}": matrix for k, matrix in enumerate(memberships)}
    is_by_name = isinstance(weights, pd.Series) and weights.index.isin(list(memberships)).any()
    if is_by_name or isinstance(weights, Mapping):
        if set(weights.keys()) != set(memberships):
            raise ValueError(f"weights must name exactly the models {list(memberships)}.")
        weights = [weights[name] for name in memberships]
    matrices = [read_memberships(z, f"The memberships of {k}") for k, z in memberships.items()]
    check_same_index([X, *memberships.values()], "data and memberships")
    data = None if X is None else prepare(X)
    lengths = {len(matrix) for matrix in matrices} | ({data.n_rows} if data else set())
    if len(lengths) != 1 or not matrices:
        raise ValueError(
            f"Give one or more membership matrices, all for the same rows as the data; these have "
            f"{sorted(lengths)} rows."
        )
    if data is None and match == "means":
        raise ValueError('match="means" needs the data. Pass X, or use match="overlap".')
    (n,), first = lengths, next(iter(memberships.values()))
    index = first.index if isinstance(first, pd.DataFrame) else pd.RangeIndex(n)
    named = dict(zip(map(str, memberships), matrices, strict=True))
    result = average_supplied(named, read_weights(weights, len(matrices)), data or index, averaging)
    announce(findings_of(result))
    return wrap(result)
