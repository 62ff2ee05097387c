"""Average a grid of fits into one clustering."""

import inspect
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bmaclust.api.fitting import fit
from bmaclust.api.weighing import WEIGHTS, Sampling, choose_prior, score_models
from bmaclust.averaging.alignment import MATCHES, Clustering
from bmaclust.averaging.averages import average_clusterings, average_parameters
from bmaclust.averaging.window import Selection, check_occam, check_reference, select
from bmaclust.mixture.collection import Fits, check_fits
from bmaclust.mixture.density import evaluate
from bmaclust.mixture.ensemble import gather
from bmaclust.mixture.fitted import Outcome
from bmaclust.mixture.modes import posterior_modes
from bmaclust.mixture.parameters import Parameters
from bmaclust.mixture.prior import Prior, resolve_prior
from bmaclust.mixture.structures import Model
from bmaclust.posterior.averaged import Member, draw_ensemble
from bmaclust.posterior.target import centre_data
from bmaclust.report.arviz_lines import Result, wrap
from bmaclust.report.assembly import Averaged, assemble, cluster_draws
from bmaclust.report.provenance import describe
from bmaclust.support.arrays import Floats
from bmaclust.support.limits import require_draws
from bmaclust.support.options import check_choice, check_count, check_seed
from bmaclust.weighting.scores import Score, Scores, log_model_prior
from bmaclust.weighting.survey import Focus

NOT_WEIGHED = Score(np.nan, np.nan, "not weighed", "", counts=False)


class Recipe(NamedTuple):
    """The arguments of `average` that say how to average."""

    method: str = "memberships"
    reference: Any = "best"
    occam: Any = 20
    match: str = "overlap"
    model_prior: Any = None
    draws: int = 0
    unreliable: str | None = None

    def settings(self) -> dict[str, Any]:
        """What a result records of it."""
        names = ("method", "reference", "occam", "match", "draws")
        return {name: getattr(self, name) for name in names}

    def checked(self) -> "Recipe":
        """With each argument checked, and in its plain form."""
        check_choice("method", self.method, ("memberships", "parameters"))
        check_choice("match", self.match, MATCHES)
        if check_count("draws", self.draws, least=0) and self.method == "parameters":
            raise ValueError(
                "A parameter average is one mixture, and has no posterior. "
                'Use method="memberships" with draws.'
            )
        return self._replace(
            reference=check_reference(self.reference), occam=check_occam(self.occam)
        )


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


class Weighed(NamedTuple):
    """Every model of the grid, with its score and its unnormalised log weight."""

    models: list[Model]
    scores: Scores
    log_priors: Floats
    log_weights: Floats


def weigh(fits: Fits, weights: Any, recipe: Recipe, sampling: Sampling) -> Weighed:
    """Combine the scores with the model prior."""
    models = list(dict.fromkeys([*fits._outcomes, *getattr(weights, "_estimates", ())]))
    offsets = log_model_prior(fits, models, recipe.model_prior)
    H, groups = recipe.reference, []
    if isinstance(H, int):
        groups = [[m for m in models if m[1] >= H], [m for m in models if m[1] == H]]
    focus = Focus(offsets, groups, float(np.log(recipe.occam)))
    scores = score_models(fits, weights, sampling, focus, recipe.unreliable)
    scores = scores._replace(by_model={m: scores.by_model.get(m, NOT_WEIGHED) for m in models})
    if not any(score.counts for score in scores.by_model.values()):
        raise ValueError(
            f"No model has a reliable {scores.method} estimate, so there is nothing to average. "
            'See bc.evidence(...).table; unreliable="keep" uses the estimates all the same.'
        )
    values = [score.log_value if score.counts else -np.inf for score in scores.by_model.values()]
    log_priors = np.array(list(offsets.values()))
    return Weighed(models, scores, log_priors, log_priors + values)


def mixtures_for(fits: Fits, models: list[Model], sampling: Sampling) -> dict[Model, Parameters]:
    """Each model's fit, or its posterior mode if it has weight but no maximum-likelihood fit."""
    unfitted = [model for model in models if model not in fits]
    modes = posterior_modes(fits, unfitted, sampling.prior, sampling.seed) if unfitted else {}
    return {model: modes[model] if model in modes else fits[model]._parameters for model in models}


def average_result(fits: Fits, weights: Any, recipe: Recipe, sampling: Sampling) -> Result:
    """`average`, with checked arguments, before the result is wrapped for ArviZ."""
    data, by_parameters = fits._data, recipe.method == "parameters"
    G = max(model.n_components for model in fits._outcomes)
    require_draws(recipe.draws, 24 * G * (data.n_columns + 1) ** 2)
    weighed = weigh(fits, weights, recipe, sampling)
    models, sizes = weighed.models, np.array([model.n_components for model in weighed.models])
    selection = select(weighed.log_weights, sizes, recipe.reference, recipe.occam, by_parameters)
    used, shares = [models[k] for k in selection.used], selection.weights[selection.used]
    mixtures = mixtures_for(fits, [*used, models[selection.reference]], sampling)

    def clustering_of(parameters: Parameters) -> Clustering:
        return Clustering(evaluate(data.working, parameters)[0], *parameters[:2])

    mean = average_clusterings(
        lambda k: clustering_of(mixtures[models[k]]), selection, recipe.match
    )
    members = [mixtures[model] for model in used]
    maps = [alignment.clusters for alignment in mean.alignments]
    predictor, draws = gather(shares, members, maps), None
    stacked = predictor.parameters.to_user(data.scale)._replace(
        weights=predictor.parameters.weights.copy()
    )
    if by_parameters:
        blend = average_parameters(members, mean.alignments, shares)
        predictor = gather(np.ones(1), [blend], [np.arange(len(blend.weights))])
        mean = mean._replace(clustering=clustering_of(blend))
    elif recipe.draws:
        prior = resolve_prior(sampling.prior, data)
        with sampling.workers(centre_data(data.working)) as workers:
            sources = list(map(Member, used, members, maps, shares))
            predictor, drawn = draw_ensemble(sources, prior, recipe.draws, sampling.seed, workers)
        draws, clustering = cluster_draws(
            predictor, selection.used[drawn], data.working, mean.clustering.memberships
        )
        mean = mean._replace(clustering=clustering)
    facts, selection = _describe_models(fits, weighed, selection)
    settings = {f"fit_{name}": value for name, value in fits._settings.items()}
    settings |= recipe.settings()
    settings |= {
        "weights": weighed.scores.method,
        "standardize": data.standardized,
        "random_seed": sampling.seed,
    }
    prior_used = sampling.prior if recipe.draws else weighed.scores.prior
    averaged = Averaged(facts, selection, mean, stacked, predictor, draws)
    return assemble(averaged, data.table, data.scale, describe("average", settings, prior_used))


def _describe_models(
    fits: Fits, weighed: Weighed, selection: Selection
) -> tuple[pd.DataFrame, Selection]:
    """A row of facts for each model, and the selection with each score's reason for no weight."""
    models, scores, (n, p) = weighed.models, weighed.scores, fits._data.working.shape
    outcomes = [fits._outcomes.get(model, Outcome(model, "")) for model in models]
    values, errors, statuses, reasons, counts = zip(*scores.by_model.values(), strict=True)
    priors = np.exp(weighed.log_priors)
    columns = {
        "structure": [model.structure for model in models],
        "n_components": [model.n_components for model in models],
        "n_parameters": [model.count_parameters(p) for model in models],
        "log_likelihood": [outcome.log_likelihood for outcome in outcomes],
        "bic": [outcome.bic(n, p) for outcome in outcomes],
        "log_evidence": values if scores.is_evidence else np.nan,
        "mcse": errors,
        "status": statuses,
        "reason": reasons,
        "prior_probability": priors / priors.sum(),
        "probability": np.nan if scores.is_predictive else selection.shares,
    }
    why = [w if c else s for w, c, s in zip(selection.why_unused, counts, statuses, strict=True)]
    return pd.DataFrame(columns, [str(m) for m in models]), selection._replace(why_unused=why)
