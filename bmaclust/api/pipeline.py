"""From fits and checked options to an averaged result: weight, select, align, average, describe."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bmaclust.averaging.alignment import MATCHES, Clustering
from bmaclust.averaging.averages import average_clusterings, average_parameters
from bmaclust.averaging.window import Selection, check_occam, check_reference, select
from bmaclust.data.dataset import Dataset
from bmaclust.em.grid import posterior_modes
from bmaclust.em.results import FittedGrid, Outcome
from bmaclust.model.density import gather
from bmaclust.model.parameters import Parameters
from bmaclust.model.prior import Prior, check_prior, resolve_prior
from bmaclust.model.spec import ModelSpec
from bmaclust.posterior.sampling import Member, draw_ensemble
from bmaclust.posterior.target import centre_data
from bmaclust.report.assembly import Averaged, assemble, cluster_draws, clustering_of
from bmaclust.report.inference_data import Result, describe, pareto_smoother
from bmaclust.support.arguments import check_choice, check_count
from bmaclust.support.arrays import Floats
from bmaclust.support.limits import require_draws, require_memory
from bmaclust.support.parallel.workers import interruptibly
from bmaclust.weighting.methods import (
    SamplingOptions,
    candidate_models,
    estimate_grid,
    open_screening,
)
from bmaclust.weighting.predictive import predictive_scores
from bmaclust.weighting.results import (
    POLICIES,
    PREDICTIVE_METHODS,
    TITLES,
    Evidence,
    Score,
    Scores,
    bic_scores,
    grid_evidence,
    log_model_prior,
    supplied_scores,
)
from bmaclust.weighting.screening import Contention

WEIGHTS = (*TITLES, *PREDICTIVE_METHODS)


NOT_WEIGHTED = Score(np.nan, np.nan, "not weighed", "", counts=False)


class AverageOptions(NamedTuple):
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

    def checked(self) -> "AverageOptions":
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


class ModelWeights(NamedTuple):
    """Every model of the grid, with its score and its unnormalised log weight."""

    models: list[ModelSpec]
    scores: Scores
    log_priors: Floats
    log_weights: Floats


def choose_prior(grid: FittedGrid, prior: Any, weights: Any = None) -> Prior:
    """The caller's prior, or else the one behind the weights or the grid, or else the default."""
    if isinstance(weights, Evidence) and weights.method != "bic":
        if prior is not None and prior != weights.prior:
            raise ValueError("prior is not the one that this evidence assumed. Leave prior out.")
        return weights.prior
    return check_prior(grid.prior if prior is None else prior)


def models_to_weight(grid: FittedGrid, weights: Any) -> list[ModelSpec]:
    """The grid, and any further models that an `Evidence` holds."""
    further = grid_evidence(weights).ranked() if isinstance(weights, Evidence) else []
    return list(dict.fromkeys([*grid.outcomes, *further]))


def model_weights(
    grid: FittedGrid, weights: Any, options: AverageOptions, sampling: SamplingOptions
) -> ModelWeights:
    """Combine the scores with the model prior."""
    models = models_to_weight(grid, weights)
    offsets = log_model_prior(grid, models, options.model_prior)
    H, groups = options.reference, []
    if isinstance(H, int):
        groups = [
            [m for m in models if m.n_components >= H],
            [m for m in models if m.n_components == H],
        ]
    contention = Contention(offsets, groups, float(np.log(options.occam)))
    scores = _score_models(grid, weights, sampling, contention, options.unreliable)
    scores = scores._replace(by_model={m: scores.by_model.get(m, NOT_WEIGHTED) for m in models})
    if not any(score.counts for score in scores.by_model.values()):
        raise ValueError(
            f"No model has a reliable {scores.method} estimate, so there is nothing to average. "
            'See bc.evidence(...).table; unreliable="keep" uses the estimates all the same.'
        )
    values = [score.log_value if score.counts else -np.inf for score in scores.by_model.values()]
    log_priors = np.array(list(offsets.values()))
    return ModelWeights(models, scores, log_priors, log_priors + values)


def _score_models(
    grid: FittedGrid,
    weights: Any,
    sampling: SamplingOptions,
    contention: Contention,
    policy: str | None,
) -> Scores:
    """Scores from a method's name, an `Evidence` or a mapping."""
    if policy is not None:
        check_choice("unreliable", policy, POLICIES)
    if isinstance(weights, str):
        if check_choice("weights", weights, WEIGHTS) == "bic":
            return bic_scores(grid)
        if weights in PREDICTIVE_METHODS:
            with open_screening(grid, sampling) as screening:
                scores = predictive_scores(
                    weights, screening, candidate_models(grid), pareto_smoother()
                )
            return Scores(weights, scores, sampling.prior)
        weights = Evidence(estimate_grid(grid, weights, sampling, contention, policy or "drop"))
    if isinstance(weights, Evidence):
        record = grid_evidence(weights)
        if not record.data.same_as(grid.data):
            raise ValueError(
                "This evidence is of other data, or of another working scale, than these fits. "
                "Compute it from them: bc.evidence(fits)."
            )
        record.review(policy or record.policy, contention)
        return record.scores(policy or record.policy)
    if isinstance(weights, Mapping) or hasattr(weights, "items"):
        return supplied_scores(grid, dict(weights.items()))
    raise TypeError(
        f"weights must be the name of a method, the result of bc.evidence, or a mapping such as "
        f'{{("VEV", 3): 0.7}}, not {type(weights).__name__}.'
    )


def average_result(
    grid: FittedGrid, weights: Any, options: AverageOptions, sampling: SamplingOptions
) -> Result:
    """`average`, before the result is wrapped for ArviZ."""
    data, by_parameters = grid.data, options.method == "parameters"
    require_draws(options.draws, _bytes_to_stack(models_to_weight(grid, weights), data))
    weighted = model_weights(grid, weights, options, sampling)
    models, sizes = weighted.models, np.array([model.n_components for model in weighted.models])
    selection = select(weighted.log_weights, sizes, options.reference, options.occam, by_parameters)
    used, shares = [models[k] for k in selection.used], selection.weights[selection.used]
    require_memory(
        len(used) * _bytes_to_stack(used, data),
        f"The covariances of {len(used):,} mixtures in {data.n_columns:,} columns",
        "Narrow the window with a smaller occam.",
    )
    mixtures = mixtures_for(grid, [*used, models[selection.reference]], sampling)

    def clustering_at(position: int) -> Clustering:
        return clustering_of(data.working, mixtures[models[position]])

    mean = interruptibly(average_clusterings, clustering_at, selection, options.match)
    members = [mixtures[model].expanded() for model in used]
    maps = [alignment.clusters for alignment in mean.alignments]
    predictor = gather(shares, members, maps)
    facts, selection = _describe_models(grid, weighted, selection)
    averaged = Averaged(facts, selection, mean, predictor.parameters.to_user(data.scale), predictor)
    if by_parameters:
        averaged = _with_mean_parameters(
            averaged, average_parameters(members, mean.alignments, shares), data
        )
    elif options.draws:
        sources = list(map(Member, used, members, maps, shares))
        averaged = _with_draws(averaged, sources, options.draws, data, sampling)
    return assemble(
        averaged, data.table, data.scale, _attributes(grid, weighted, options, sampling)
    )


def mixtures_for(
    grid: FittedGrid, models: list[ModelSpec], sampling: SamplingOptions
) -> dict[ModelSpec, Parameters]:
    """Each model's fit as stored, or its posterior mode if it has no maximum-likelihood fit."""
    unfitted = [model for model in models if model not in grid.fitted]
    modes = posterior_modes(grid, unfitted, sampling.prior, sampling.seed) if unfitted else {}
    return {model: modes[model] if model in modes else grid.fitted[model] for model in models}


def _bytes_to_stack(models: Iterable[ModelSpec], data: Dataset) -> int:
    """The memory for one mixture in a stack, which is padded to the largest G and copied thrice."""
    return 32 * max(model.n_components for model in models) * (data.n_columns + 1) ** 2


def _with_mean_parameters(averaged: Averaged, mixture: Parameters, data: Dataset) -> Averaged:
    """The clustering and the predictions of the one averaged mixture."""
    return averaged._replace(
        average=averaged.average._replace(clustering=clustering_of(data.working, mixture)),
        predictor=gather(np.ones(1), [mixture], [np.arange(len(mixture.weights))]),
    )


def _with_draws(
    averaged: Averaged, sources: list[Member], count: int, data: Dataset, sampling: SamplingOptions
) -> Averaged:
    """The clustering and the predictions of draws from the model-averaged posterior."""
    prior, mean = resolve_prior(sampling.prior, data), averaged.average
    with sampling.workers(centre_data(data.working)) as workers:
        predictor, drawn = draw_ensemble(sources, prior, count, sampling.seed, workers)
    models = averaged.selection.used[drawn]
    draws, clustering = cluster_draws(predictor, models, data.working, mean.clustering.memberships)
    mean = mean._replace(clustering=clustering)
    return averaged._replace(average=mean, predictor=predictor, draws=draws)


def _attributes(
    grid: FittedGrid, weighted: ModelWeights, options: AverageOptions, sampling: SamplingOptions
) -> dict[str, Any]:
    settings = {
        **{f"fit_{name}": value for name, value in grid.settings.items()},
        **options.settings(),
        "weights": weighted.scores.method,
        "standardize": grid.data.standardized,
        "random_seed": sampling.seed,
    }
    return describe("average", settings, sampling.prior if options.draws else weighted.scores.prior)


def _describe_models(
    grid: FittedGrid, weighted: ModelWeights, selection: Selection
) -> tuple[pd.DataFrame, Selection]:
    """A row of facts for each model, and the selection with each score's reason for no weight."""
    models, scores = weighted.models, weighted.scores
    outcomes = [grid.outcomes.get(model, Outcome(model, "")) for model in models]
    values, errors, statuses, reasons, counts = zip(*scores.by_model.values(), strict=True)
    priors = np.exp(weighted.log_priors)
    columns = {
        "structure": [model.structure for model in models],
        "n_components": [model.n_components for model in models],
        "n_parameters": [model.n_parameters for model in models],
        "log_likelihood": [outcome.log_likelihood for outcome in outcomes],
        "bic": [grid.bic(model) for model in models],
        "log_evidence": values if scores.is_evidence else np.nan,
        "mcse": errors,
        "status": statuses,
        "reason": reasons,
        "prior_probability": priors / priors.sum(),
        "probability": np.nan if scores.is_predictive else selection.shares,
    }
    why = [w if c else s for w, c, s in zip(selection.why_unused, counts, statuses, strict=True)]
    return pd.DataFrame(columns, [str(m) for m in models]), selection._replace(why_unused=why)
