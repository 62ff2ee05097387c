"""Turn any kind of weights, and the model prior, into a log weight for each model."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bmaclust.api.recipe import Recipe
from bmaclust.mixture.collection import Fits
from bmaclust.mixture.prior import Prior, check_prior
from bmaclust.mixture.structures import Model
from bmaclust.report.arviz_lines import pareto_smoother
from bmaclust.support.arrays import Floats
from bmaclust.support.options import check_choice
from bmaclust.weighting.estimation import (
    Sampling,
    candidate_models,
    estimate,
    open_survey,
)
from bmaclust.weighting.evidence import POLICIES, TITLES, Evidence
from bmaclust.weighting.predictive import predictive_scores
from bmaclust.weighting.scores import (
    PREDICTIVE_METHODS,
    Score,
    Scores,
    bic_scores,
    log_model_prior,
    supplied_scores,
)
from bmaclust.weighting.survey import Focus

WEIGHTS = (*TITLES, *PREDICTIVE_METHODS)


NOT_WEIGHED = Score(np.nan, np.nan, "not weighed", "", counts=False)


class Weighed(NamedTuple):
    """Every model of the grid, with its score and its unnormalised log weight."""

    models: list[Model]
    scores: Scores
    log_priors: Floats
    log_weights: Floats


def choose_prior(fits: Fits, prior: Any, weights: Any = None) -> Prior:
    """The caller's prior, or else the one behind the weights or the fits, or else the default."""
    if isinstance(weights, Evidence) and weights.method != "bic":
        if prior is not None and prior != weights.prior:
            raise ValueError("prior is not the one that this evidence assumed. Leave prior out.")
        return weights.prior
    return check_prior(fits._prior if prior is None else prior)


def models_to_weigh(fits: Fits, weights: Any) -> list[Model]:
    """The grid, and any further models that an `Evidence` holds."""
    return list(dict.fromkeys([*fits._outcomes, *getattr(weights, "_estimates", ())]))


def weigh(fits: Fits, weights: Any, recipe: Recipe, sampling: Sampling) -> Weighed:
    """Combine the scores with the model prior."""
    models = models_to_weigh(fits, weights)
    offsets = log_model_prior(fits, models, recipe.model_prior)
    H, groups = recipe.reference, []
    if isinstance(H, int):
        groups = [[m for m in models if m[1] >= H], [m for m in models if m[1] == H]]
    focus = Focus(offsets, groups, float(np.log(recipe.occam)))
    scores = _score_models(fits, weights, sampling, focus, recipe.unreliable)
    scores = scores._replace(by_model={m: scores.by_model.get(m, NOT_WEIGHED) for m in models})
    if not any(score.counts for score in scores.by_model.values()):
        raise ValueError(
            f"No model has a reliable {scores.method} estimate, so there is nothing to average. "
            'See bc.evidence(...).table; unreliable="keep" uses the estimates all the same.'
        )
    values = [score.log_value if score.counts else -np.inf for score in scores.by_model.values()]
    log_priors = np.array(list(offsets.values()))
    return Weighed(models, scores, log_priors, log_priors + values)


def _score_models(
    fits: Fits, weights: Any, sampling: Sampling, focus: Focus, policy: str | None
) -> Scores:
    """Scores from a method's name, an `Evidence` or a mapping."""
    if policy is not None:
        check_choice("unreliable", policy, POLICIES)
    if isinstance(weights, str):
        if check_choice("weights", weights, WEIGHTS) == "bic":
            return bic_scores(fits)
        if weights in PREDICTIVE_METHODS:
            with open_survey(fits, sampling) as survey:
                scores = predictive_scores(
                    weights, survey, candidate_models(fits), pareto_smoother()
                )
            return Scores(weights, scores, sampling.prior)
        weights = estimate(fits, weights, sampling, focus, policy or "drop")
    if isinstance(weights, Evidence):
        if not weights._data.same_as(fits._data):
            raise ValueError(
                "This evidence is of other data, or of another working scale, than these fits. "
                "Compute it from them: bc.evidence(fits)."
            )
        weights._review(policy or weights._policy, focus)
        return weights._scores(policy or weights._policy)
    if isinstance(weights, Mapping) or hasattr(weights, "items"):
        return supplied_scores(fits, dict(weights.items()))
    raise TypeError(
        f"weights must be the name of a method, the result of bc.evidence, or a mapping such as "
        f'{{("VEV", 3): 0.7}}, not {type(weights).__name__}.'
    )
