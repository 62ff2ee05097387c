"""Turn any kind of weights, and the model prior, into a log weight for each model."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bmaclust.averaging.window import normalize
from bmaclust.custom.components import own_fits
from bmaclust.em.grid import FitOptions, fit_grid
from bmaclust.em.results import FittedGrid, Outcome, model_keys
from bmaclust.model.draws import KeptDraws
from bmaclust.model.parameters import Parameters, Points
from bmaclust.model.prior import Prior, check_prior, resolve_prior
from bmaclust.model.spec import ModelSpec
from bmaclust.pipeline.options import AverageOptions
from bmaclust.result.evidence import Evidence, grid_evidence
from bmaclust.result.inference_data import pareto_smoother
from bmaclust.support.alerts import Kind, listing, warn
from bmaclust.support.arrays import Floats
from bmaclust.support.parallel.workers import interruptibly
from bmaclust.weighting.contention import Contention, is_far_behind
from bmaclust.weighting.corrected_bic import corrected_bic_scores
from bmaclust.weighting.methods import SamplingOptions, candidate_models, estimate_grid, open_runner
from bmaclust.weighting.predictive import predictive_scores
from bmaclust.weighting.results import GridEvidence
from bmaclust.weighting.runner import ESTIMATORS
from bmaclust.weighting.scores import (
    Score,
    Scores,
    bic_scores,
    log_model_prior,
    supplied_scores,
)
from bmaclust.weighting.tempered import tempered_scores

NOT_WEIGHTED = Score(np.nan, np.nan, "not weighed", "", counts=False)


class NoEstimateError(ValueError):
    """A method gives no model any weight."""


class ModelWeights(NamedTuple):
    """Every model of the grid, with its score and its unnormalised log weight.

    If an evidence with models of the caller's own gave the weights, `samples` are their draws.
    `uses_prior` and `draws` are as in `GridEvidence`. `sampling` serves any further fits and draws.
    """

    grid: FittedGrid
    sampling: SamplingOptions
    models: list[ModelSpec]
    scores: Scores
    log_priors: Floats
    log_weights: Floats
    samples: Mapping[ModelSpec, KeptDraws] | None
    uses_prior: bool
    draws: Mapping[ModelSpec, Points]

    def log_probabilities(self, models: Iterable[ModelSpec]) -> Floats:
        """How far to trust each of these models as a density, which tempered weights do not say."""
        if self.scores.method == "tempered":
            return np.array([-self.grid.bic(model) / 2 for model in models])
        return self.log_weights[[self.models.index(model) for model in models]]

    def table(self) -> pd.DataFrame:
        """A row of facts for each model, indexed by its name."""
        grid, models, scores = self.grid, self.models, self.scores
        own = own_fits(self.samples)
        fitted = {model: outcome for model, outcome in grid.outcomes.items() if model not in own}
        outcomes = [fitted.get(model, Outcome(model, "")) for model in models]
        each = scores.by_model.values()
        values, errors, statuses, reasons, counts, _, facts = zip(*each, strict=True)
        sizes = [m.n_parameters + (own[m].n_further if m in own else 0) for m in models]
        columns = {
            **model_keys(models),
            "n_parameters": sizes,
            "log_likelihood": [outcome.log_likelihood for outcome in outcomes],
            "bic": [outcome.bic(grid.data.size) for outcome in outcomes],
            "log_evidence": values if scores.is_evidence else np.nan,
            "mcse": errors,
            "status": statuses,
            "reason": reasons,
            "prior_probability": normalize(self.log_priors),
            "probability": normalize(self.log_weights) if scores.is_probability else np.nan,
            "unresolved": [model in scores.unresolved for model in models],
            "why_unused": np.where(counts, "", statuses).tolist(),
        }
        further = pd.DataFrame(facts, names := [str(model) for model in models], dtype=float)
        if scores.is_evidence and "lower" not in further:
            further = further.assign(lower=values, upper=values)
        return pd.DataFrame(columns, names).join(further)


def choose_prior(grid: FittedGrid, prior: Any, weights: Any = None) -> Prior:
    """The caller's prior, or else the one behind the weights or the grid, or else the default."""
    if isinstance(weights, Evidence) and weights.method != "bic":
        if prior is not None and prior != weights.prior:
            raise ValueError("prior is not the one that this evidence assumed. Leave prior out.")
        return grid_evidence(weights).prior
    return check_prior(grid.prior if prior is None else prior)


def models_to_weight(grid: FittedGrid, weights: Any) -> list[ModelSpec]:
    """The grid, and any further models that an `Evidence` holds."""
    further = grid_evidence(weights).ranked() if isinstance(weights, Evidence) else []
    further = [model for model in further if model.view in grid.views]
    return list(dict.fromkeys([*grid.outcomes, *further]))


def weigh_models(
    grid: FittedGrid, weights: Any, options: AverageOptions, sampling: SamplingOptions
) -> ModelWeights:
    """Combine the scores with the model prior."""
    models = models_to_weight(grid, weights)
    offsets = log_model_prior(grid, models, options.model_prior)
    H, groups = options.reference, []
    if isinstance(H, int):
        groups.append([model for model in models if model.n_components >= H])
        groups.append([model for model in models if model.n_components == H])
    contention = Contention(offsets, groups, float(np.log(options.screened_to)))
    weighing = sampling._replace(effort=options.effort, target_mcse=options.target_mcse)
    if isinstance(weights, str) and weights in ESTIMATORS:
        policy = options.unreliable or "bound"
        weights = Evidence(estimate_grid(grid, weights, weighing, contention, policy))
    record = grid_evidence(weights) if isinstance(weights, Evidence) else None
    if record is not None:
        scores = _evidence_scores(grid, record, contention, options.unreliable or record.policy)
    else:
        scores = _other_scores(grid, weights, weighing, options.unreliable or "drop")
    scores = scores._replace(by_model={m: scores.by_model.get(m, NOT_WEIGHTED) for m in models})
    if not any(score.counts for score in scores.by_model.values()):
        if scores.method == "bicc":
            raise NoEstimateError(
                f"Every fitted model has about as many parameters as the data has values "
                f"({grid.data.n_cells:g}), or more, so none has a corrected BIC. Give more rows, "
                'or fit a smaller model, such as "EII" with one component.'
            )
        raise NoEstimateError(
            f"No model has a reliable {scores.method} estimate, so there is nothing to average. "
            'See bc.evidence(...).table; unreliable="keep" uses the estimates all the same.'
        )
    values = [score.log_weight for score in scores.by_model.values()]
    log_priors = np.array(list(offsets.values()))
    own = (record.samples, record.uses_prior, record.draws) if record else (None, True, {})
    return ModelWeights(grid, sampling, models, scores, log_priors, log_priors + values, *own)


def _other_scores(grid: FittedGrid, weights: Any, sampling: SamplingOptions, policy: str) -> Scores:
    """Scores that rest on no estimate of the evidence, from a method's name or from a mapping."""
    if isinstance(weights, str):
        if weights in ("bic", "bicc"):
            return bic_scores(grid) if weights == "bic" else corrected_bic_scores(grid)
        if weights == "tempered":
            return interruptibly(tempered_scores, grid)
        with open_runner(grid, sampling) as runner:
            models = candidate_models(grid)
            scores = predictive_scores(weights, runner, models, pareto_smoother(), policy)
        return Scores(weights, scores, sampling.prior)
    if isinstance(weights, Mapping) or hasattr(weights, "items"):
        return supplied_scores(grid, dict(weights.items()))
    raise TypeError(
        f"weights must be the name of a method, the result of bc.evidence, or a mapping such as "
        f'{{("VEV", 3): 0.7}}, not {type(weights).__name__}.'
    )


def _evidence_scores(
    grid: FittedGrid, record: GridEvidence, contention: Contention, policy: str
) -> Scores:
    """The scores of an evidence, with the models that take no weight and yet might matter.

    A model that it never weighed is ruled out only by its likelihood, which no evidence can exceed.
    """
    _check_same_models(record, grid)
    record.review(policy, contention)
    scores, offsets = record.scores(policy), contention.offsets
    best = max(score.log_weight + offsets.get(m, -np.inf) for m, score in scores.by_model.items())
    unresolved = set(record.unresolved(policy, contention))
    for model in set(candidate_models(grid)) - set(scores.by_model):
        bound = grid.outcomes[model].log_likelihood + offsets[model]
        if offsets[model] > -np.inf and not is_far_behind(bound, best):
            unresolved.add(model)
    counted = {model for model, score in scores.by_model.items() if score.counts}
    return scores._replace(unresolved=unresolved - counted)


def _check_same_models(record: GridEvidence, grid: FittedGrid) -> None:
    """Refuse an evidence that is not about these fits, and say what part of one goes unused."""
    remedy = "Compute it from these fits: bc.evidence(fits)."
    if not record.data.same_as(grid.data):
        raise ValueError(
            f"This evidence is of other data, or of another working scale, than the fits. {remedy}"
        )
    foreign = [model for model in record.estimates if not grid.has_kind_of(model)]
    is_all = len(foreign) == len(record.estimates)
    if foreign and (is_all or any(model.view in grid.views for model in foreign)):
        raise ValueError(
            f"This evidence weighs {listing(foreign, most=3)}, but the fits were made with other "
            f"values of noise or transforms, and hold no such model. {remedy}"
        )
    if foreign:
        warn(
            Kind.VIEW_NOT_FITTED,
            f"The fits lack the view of {listing(foreign, most=3)}, which therefore take no "
            "weight.",
        )


def posterior_modes(weighted: ModelWeights, models: list[ModelSpec]) -> dict[ModelSpec, Parameters]:
    """MAP fits, to stand in for models that have weight but no maximum-likelihood fit.

    Each is started also from the best fit with as many components.
    """
    grid, (prior, seed, n_jobs, executor, progressbar) = weighted.grid, weighted.sampling[:5]
    options = FitOptions(seed=seed, n_jobs=n_jobs, executor=executor, progressbar=progressbar)
    best = {model.n_components: model for model in reversed(grid.fitted)}
    modes = {}
    for view, noise in dict.fromkeys((model.view, model.noise) for model in models):
        own = [m for m in dict.fromkeys(models) if (m.view, m.noise) == (view, noise)]
        data = grid.views[view]
        resolved = resolve_prior(prior, data)
        # Below a concentration of one the density has no mode.
        resolved = resolved._replace(
            concentration=max(resolved.concentration, 1.0),
            level_concentration=max(resolved.level_concentration, 1.0),
        )
        init = [grid.memberships(best[G]) for G in {m.n_components for m in own} & set(best)]
        options = options._replace(prior=resolved, min_variance=grid.min_variance)
        for outcome in fit_grid(data, own, options, init):
            if outcome.parameters is None:
                raise ValueError(
                    f"{outcome.model} has weight, but no mixture can stand for it. "
                    f"{outcome.reason} Leave it out: model_prior={{{outcome.model.key}: 0}}."
                )
            modes[outcome.model] = outcome.parameters
    return modes
