"""Fit the grid of mixtures, or take mixtures that were fitted elsewhere."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import chain, product
from typing import Any

import numpy as np

from bmaclust.checks.fits import check_grid
from bmaclust.checks.narrow_groups import MANY_VALUES, Projections
from bmaclust.data.dataset import Dataset, prepare
from bmaclust.data.labels import check_same_index, read_init
from bmaclust.data.views import PLAIN, read_transforms
from bmaclust.em.grid import N_STARTS, TOLERANCE, FitOptions, fit_grid
from bmaclust.em.results import FittedGrid, rank_outcomes
from bmaclust.families.gaussian.structures import STRUCTURES
from bmaclust.families.gaussian.supplied import score_supplied
from bmaclust.model.family import family_of
from bmaclust.model.prior import Prior, check_prior, resolve_prior
from bmaclust.model.resolution import MIN_VARIANCE
from bmaclust.model.spec import ModelSpec, check_room_for_classes, model_grid
from bmaclust.result.fits import Fits
from bmaclust.support.alerts import announce, listing
from bmaclust.support.arguments import (
    DefaultFloat,
    check_choice,
    check_count,
    check_positive,
    check_seed,
    warn_unused,
    was_given,
)
from bmaclust.support.arrays import Floats
from bmaclust.support.parallel.workers import interruptibly

DEFAULT_MIN_VARIANCE = DefaultFloat(MIN_VARIANCE)


def fit(
    X: Any,
    n_components: int | Iterable[int] = range(1, 10),
    structures: str | Iterable[str] = STRUCTURES,
    *,
    n_factors: int | Iterable[int] | None = None,
    categorical: Any = None,
    standardize: bool = True,
    transforms: str | Iterable[str] = ("none",),
    method: str = "ml",
    prior: Prior | None = None,
    n_starts: int = N_STARTS,
    init: Any = None,
    tol: float = TOLERANCE,
    min_variance: float = DEFAULT_MIN_VARIANCE,
    max_parameters: int | None = None,
    missing: str = "raise",
    sample_weight: Any = None,
    sampling_weight: Any = None,
    known_labels: Any = None,
    noise: bool | Iterable[bool] = False,
    random_seed: Any = 0,
    n_jobs: int | None = -1,
    executor: Any = None,
    progressbar: bool = True,
) -> Fits:
    """Fit a grid of mixtures by EM.

    Parameters
    ----------
    X : array_like, or pandas or Polars data, of shape (n, p) or (n,)
        Numbers, except in the `categorical` columns. It is copied, never changed.
    n_components : int or iterable of int, default range(1, 10)
        The values of G. One number means that G alone.
    structures : str or iterable of str, default STRUCTURES
        Any of `STRUCTURES` and `FACTOR_STRUCTURES`. Aliases at G = 1 or p = 1 are fitted once.
    n_factors : int or iterable of int, optional
        The numbers of factors for those of `FACTOR_STRUCTURES`; by default ``range(1, 6)``. A
        number that the columns cannot identify is skipped.
    categorical : bool, "all" or list of column names, optional
        The columns whose values are levels; True takes every column of text, booleans or
        categories, and ``"all"`` takes numbers too. Within a component they are independent of all
        other columns. With no numeric column the models are latent classes, named ``"LCA"``.
    standardize : bool, default True
        Centre the columns and divide by their standard deviations. Likelihoods and BIC are then
        those of the standardised data.
    transforms : str or iterable of str, default ("none",)
        The views of the data to fit the grid to. ``"power"`` gives each column the Box-Cox or
        Manly power that suits one Gaussian. Its likelihood includes the Jacobian, and its BIC
        counts the powers.
    method : {"ml", "map"}, default "ml"
        Maximum likelihood, or the posterior mode under `prior`. For a mode, BIC uses the
        likelihood there, without the prior.
    prior : Prior, optional
        For ``method="map"``, and the default for `evidence` and `sample` on these fits.
    n_starts : int, default 6
        Fresh starts for each G. Above 1, models also start from each other's partitions, and
        contenders get several times as many. With 1, each model is one run from a Ward partition.
    init : array_like, or list of them, optional
        Labels (n,) or memberships (n, G), in the order of the rows of `X`. Each is a start for
        the models with its G, and counts toward `n_starts`: with ``n_starts=1`` it is the only one.
    tol : float, default 1e-8
        EM has converged when an iteration gains less than ``tol * (1 + |log L|)``.
    min_variance : float, default 1e-6
        A fit is degenerate if a component's variance in some direction is below this share of
        the data's variance in that direction. Unless you pass it, it is lowered for data with a
        narrower group of many distinct values, such as a burst of time stamps.
    max_parameters : int, optional
        Skip models with more free parameters.
    missing : {"raise", "drop", "model"}, default "raise"
        What to do with rows that have missing cells. Dropped rows are recorded. ``"model"``
        maximises the likelihood of the observed cells, which assumes that they are missing at
        random. The masked cells of a NumPy array are missing.
    sample_weight : array_like of shape (n,), optional
        Frequency weights: a row counts as that many observations, and the n of BIC is their sum.
    sampling_weight : array_like of shape (n,), optional
        Survey weights, on any scale. They are scaled to sum to the effective sample size,
        (Σw)²/Σw², which is the n of BIC. The evidence and posterior draws are then refused.
    known_labels : array_like of shape (n,), optional
        Each row's class, or a missing value where it is unknown. Such a row stays in its class,
        and components beyond the classes may find new ones. Smaller G are left out of the grid,
        and so are larger ones if every class is known.
    noise : bool or iterable of bool, default False
        Add a uniform component for outliers. ``(False, True)`` fits every model both ways.
    random_seed : int, numpy.random.Generator or None, default 0
    n_jobs : int, default -1
        Threads; -1 is all cores. It never changes the answer.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Run there instead of in local threads. A task is one model, or on small data one G, which
        bounds the number of workers that help.
    progressbar : bool, default True
        Shown in a terminal or notebook once the work has taken half a second.

    Returns
    -------
    Fits
        With a row in ``.table`` for every requested model, fitted or not.

    Warns
    -----
    BMAWarning
        Of what would mislead a mixture, such as far values, ties or skew. See ``.findings``.

    Raises
    ------
    ValueError
        If the data is unusable, or no model could be fitted.
    """
    check_choice("method", method, ("ml", "map"))
    if method == "map":
        prior = check_prior(prior)
        if prior.concentration < 1:
            raise ValueError(
                f"With concentration={prior.concentration:g} the posterior density is unbounded as "
                "a component empties, so it has no mode. Use a concentration of at least 1."
            )
        if prior.level_concentration < 1 and categorical is not None:
            raise ValueError(
                f"With level_concentration={prior.level_concentration:g} the posterior density is "
                "unbounded as a level's probability nears 0, so it has no mode. Use at least 1."
            )
    elif prior is not None:
        prior = check_prior(prior)
    if max_parameters is not None:
        max_parameters = check_count("max_parameters", max_parameters)
    if check_positive("min_variance", min_variance) >= 1:
        raise ValueError(f"min_variance is a share, so it must be below 1, not {min_variance!r}.")
    data = prepare(
        X, standardize, missing, sample_weight, known_labels, sampling_weight, categorical
    )
    noises, names = _read_noise(noise), read_transforms(transforms)
    names = names if data.n_columns else [PLAIN]  # Levels have no powers.
    requested = _possible_models(model_grid(structures, n_components, data.view, n_factors), data)
    if not data.n_columns and {*chain(*requested.values())} not in ({*STRUCTURES}, {"LCA"}):
        warn_unused("no column is numeric, so the models are latent classes", structures=structures)
    projections = interruptibly(Projections, data)
    narrow = not was_given(min_variance) and projections.narrowest_group(min_variance, MANY_VALUES)
    min_variance = narrow.min_variance if narrow else min_variance
    options = FitOptions(
        n_starts=check_count("n_starts", n_starts),
        tolerance=check_positive("tol", tol),
        seed=check_seed(random_seed),
        min_variance=float(min_variance),
        max_parameters=max_parameters,
        n_jobs=n_jobs,
        executor=executor,
        progressbar=progressbar,
    )
    starts, outcomes = _user_starts(init, X, data, list(requested)), []
    aliases: dict[ModelSpec, tuple[str, ...]] = {}
    datasets = [interruptibly(data.transformed, name) for name in names]
    datasets = [seen.with_noise_box() if any(noises) else seen for seen in datasets]
    views = {seen.view: seen for seen in datasets}
    for (view, seen), noisy in product(views.items(), noises):
        models = requested
        if noisy or view is not data.view:
            models = {replace(m, view=view, noise=noisy): asked for m, asked in requested.items()}
        resolved = resolve_prior(prior, seen) if method == "map" else None
        outcomes += fit_grid(seen, list(models), options._replace(prior=resolved), starts)
        aliases |= models
    settings = {
        "method": method,
        "transforms": ",".join(names),
        "missing": missing,
        "noise": ",".join(map(str, noises)),
        "n_starts": options.n_starts,
        "tol": options.tolerance,
        "min_variance": options.min_variance,
        "max_parameters": max_parameters,
        "random_seed": options.seed,
        "init": init is not None,
    }
    grid = FittedGrid(rank_outcomes(outcomes, data.size), data, views, settings, prior, aliases)
    grid = replace(grid, findings=tuple(interruptibly(check_grid, grid, projections)))
    announce(grid.findings)
    return Fits(grid)


def _read_noise(noise: Any) -> list[bool]:
    given = list(noise) if isinstance(noise, Iterable) else [noise]
    if not given or not all(isinstance(each, bool | np.bool_) for each in given):
        raise ValueError(f"noise must be True, False or (False, True), not {noise!r}.")
    return sorted(set(map(bool, given)))


def _possible_models(
    requested: dict[ModelSpec, tuple[str, ...]], data: Dataset
) -> dict[ModelSpec, tuple[str, ...]]:
    """The models with a component for each known class, and no more if every row's is known."""
    for family in dict.fromkeys(map(family_of, requested)):
        family.fitting.check_data([model for model in requested if model.family is family], data)
    counts, K = sorted({model.n_components for model in requested}), data.n_known
    check_room_for_classes(counts[-1], K)
    if data.table.classes is not None and (data.table.classes >= 0)[data.weights > 0].all():
        if K not in counts:
            raise ValueError(
                f"Every row is in one of {K} known classes, so a further component would have no "
                f"rows. Pass n_components={K}."
            )
        counts = [K]
    return {
        replace(model, n_known=K) if K else model: asked
        for model, asked in requested.items()
        if model.n_components >= K and model.n_components in counts
    }


def _user_starts(init: Any, X: Any, data: Dataset, models: list[ModelSpec]) -> list[Floats]:
    if init is None:
        return []
    check_same_index([X, init], "data and init")
    n_given = data.n_rows + len(data.table.dropped_positions)
    kept = np.delete(np.arange(n_given), data.table.dropped_positions)
    starts = read_init(init, n_given, kept)
    counts = sorted({model.n_components for model in models})
    for start in starts:
        if start.shape[1] not in counts:
            raise ValueError(
                f"init has {start.shape[1]} groups, but n_components holds {listing(counts)}, so "
                f"it would go unused. Add {start.shape[1]} to n_components."
            )
    return starts


def from_parameters(
    X: Any, models: Iterable[Mapping[str, Any]], *, standardize: bool = True, missing: str = "raise"
) -> Fits:
    """Score mixtures that were fitted elsewhere, so that they can be averaged.

    Parameters
    ----------
    X : array_like or data frame of shape (n, p)
    models : iterable of dict
        Each has ``structure``, ``weights`` (G,), ``means`` (G, p) and ``covariances``
        (G, p, p), in the units of `X`. The parameters are not refitted.
    standardize : bool, default True
        Whether the structures hold on the standardised columns. Use False for fits that mclust
        or scikit-learn made on `X` as it is.
    missing : {"raise", "drop", "model"}, default "raise"

    Returns
    -------
    Fits
    """
    data = prepare(X, standardize, missing)
    descriptions = [models] if isinstance(models, Mapping) else list(models)
    if not descriptions:
        raise ValueError("models is empty. Give a list with one dict for each mixture.")
    outcomes = interruptibly(score_supplied, descriptions, data)
    named = zip(outcomes, descriptions, strict=True)
    aliases = {outcome.model: (given["structure"].upper(),) for outcome, given in named}
    ranked = rank_outcomes(outcomes, data.size)
    settings = {"method": "supplied", "missing": missing}
    return Fits(FittedGrid(ranked, data, {data.view: data}, settings, aliases=aliases))
