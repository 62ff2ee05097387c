"""From fits and checked options to an averaged result: weigh, select, align, average, describe."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bmaclust.api.recipe import Recipe
from bmaclust.api.weighing import Weighed, models_to_weigh, weigh
from bmaclust.averaging.alignment import Clustering
from bmaclust.averaging.averages import average_clusterings, average_parameters
from bmaclust.averaging.window import Selection, select
from bmaclust.data.dataset import Dataset
from bmaclust.mixture.collection import Fits
from bmaclust.mixture.ensemble import gather
from bmaclust.mixture.fitted import Outcome
from bmaclust.mixture.modes import posterior_modes
from bmaclust.mixture.parameters import Parameters
from bmaclust.mixture.prior import resolve_prior
from bmaclust.mixture.structures import Model
from bmaclust.posterior.averaged import Member, draw_ensemble
from bmaclust.posterior.target import centre_data
from bmaclust.report.arviz_lines import Result
from bmaclust.report.assembly import Averaged, assemble
from bmaclust.report.cluster_draws import cluster_draws, clustering_of
from bmaclust.report.provenance import describe
from bmaclust.support.limits import require_draws, require_memory
from bmaclust.support.workers import interruptibly
from bmaclust.weighting.estimation import Sampling


def average_result(fits: Fits, weights: Any, recipe: Recipe, sampling: Sampling) -> Result:
    """`average`, before the result is wrapped for ArviZ."""
    data, by_parameters = fits._data, recipe.method == "parameters"
    require_draws(recipe.draws, _bytes_to_stack(models_to_weigh(fits, weights), data))
    weighed = weigh(fits, weights, recipe, sampling)
    models, sizes = weighed.models, np.array([model.n_components for model in weighed.models])
    selection = select(weighed.log_weights, sizes, recipe.reference, recipe.occam, by_parameters)
    used, shares = [models[k] for k in selection.used], selection.weights[selection.used]
    require_memory(
        len(used) * _bytes_to_stack(used, data),
        f"The covariances of {len(used):,} mixtures in {data.n_columns:,} columns",
        "Narrow the window with a smaller occam.",
    )
    mixtures = mixtures_for(fits, [*used, models[selection.reference]], sampling)

    def clustering_at(position: int) -> Clustering:
        return clustering_of(data.working, mixtures[models[position]])

    mean = interruptibly(average_clusterings, clustering_at, selection, recipe.match)
    members = [mixtures[model].expanded() for model in used]
    maps = [alignment.clusters for alignment in mean.alignments]
    predictor = gather(shares, members, maps)
    facts, selection = _describe_models(fits, weighed, selection)
    averaged = Averaged(facts, selection, mean, predictor.parameters.to_user(data.scale), predictor)
    if by_parameters:
        averaged = _with_blend(averaged, average_parameters(members, mean.alignments, shares), data)
    elif recipe.draws:
        sources = list(map(Member, used, members, maps, shares))
        averaged = _with_draws(averaged, sources, recipe.draws, data, sampling)
    return assemble(averaged, data.table, data.scale, _attributes(fits, weighed, recipe, sampling))


def mixtures_for(fits: Fits, models: list[Model], sampling: Sampling) -> dict[Model, Parameters]:
    """Each model's fit as stored, or its posterior mode if it has no maximum-likelihood fit."""
    unfitted = [model for model in models if model not in fits]
    modes = posterior_modes(fits, unfitted, sampling.prior, sampling.seed) if unfitted else {}
    return {model: modes[model] if model in modes else fits[model]._stored for model in models}


def _bytes_to_stack(models: Iterable[Model], data: Dataset) -> int:
    """The memory for one mixture in a stack, which is padded to the largest G and copied thrice."""
    return 32 * max(model.n_components for model in models) * (data.n_columns + 1) ** 2


def _with_blend(averaged: Averaged, blend: Parameters, data: Dataset) -> Averaged:
    """The clustering and the predictions of the one averaged mixture."""
    return averaged._replace(
        average=averaged.average._replace(clustering=clustering_of(data.working, blend)),
        predictor=gather(np.ones(1), [blend], [np.arange(len(blend.weights))]),
    )


def _with_draws(
    averaged: Averaged, sources: list[Member], count: int, data: Dataset, sampling: Sampling
) -> Averaged:
    """The clustering and the predictions of draws from the model-averaged posterior."""
    prior, mean = resolve_prior(sampling.prior, data), averaged.average
    with sampling.workers(centre_data(data.working)) as workers:
        predictor, drawn = draw_ensemble(sources, prior, count, sampling.seed, workers)
    models = averaged.selection.used[drawn]
    draws, clustering = cluster_draws(predictor, models, data.working, mean.clustering.memberships)
    mean = mean._replace(clustering=clustering)
    return averaged._replace(average=mean, predictor=predictor, draws=draws)


def _attributes(fits: Fits, weighed: Weighed, recipe: Recipe, sampling: Sampling) -> dict[str, Any]:
    settings = {
        **{f"fit_{name}": value for name, value in fits._settings.items()},
        **recipe.settings(),
        "weights": weighed.scores.method,
        "standardize": fits._data.standardized,
        "random_seed": sampling.seed,
    }
    return describe("average", settings, sampling.prior if recipe.draws else weighed.scores.prior)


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
