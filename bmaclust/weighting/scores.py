"""What averaging needs to know of any way to weight models."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from bmaclust.mixture.collection import Fits
from bmaclust.mixture.prior import Prior
from bmaclust.mixture.structures import STRUCTURES, Model, read_model
from bmaclust.support.options import check_weight

PREDICTIVE_METHODS = ("stacking", "pseudo-bma")


class Score(NamedTuple):
    """One model's log evidence or log weight, with its Monte Carlo error (NaN if not sampled).

    A model takes weight only if it `counts`; otherwise `reason` says why not.
    """

    log_value: float
    mcse: float
    status: str
    reason: str
    counts: bool


class Scores(NamedTuple):
    """A method's score for each model of the grid, and the prior that they assume, if any."""

    method: str
    by_model: dict[Model, Score]
    prior: Prior | None = None

    @property
    def is_evidence(self) -> bool:
        """Whether the scores estimate the log marginal likelihood."""
        return self.method != "supplied" and not self.is_predictive

    @property
    def is_predictive(self) -> bool:
        """Whether the weights measure prediction, and so are not model probabilities."""
        return self.method in PREDICTIVE_METHODS


def bic_scores(fits: Fits) -> Scores:
    """Log evidence approximated by −BIC/2."""
    shape = fits._data.n_rows, fits._data.n_columns
    by_model = {
        model: Score(
            -outcome.bic(*shape) / 2, np.nan, outcome.status, outcome.reason, model in fits
        )
        for model, outcome in fits._outcomes.items()
    }
    return Scores("bic", by_model, fits._prior)


def supplied_scores(fits: Fits, weights: Mapping[Any, Any]) -> Scores:
    """The caller's weights. Models that are not named get none."""
    by_model = {m: s._replace(log_value=-np.inf) for m, s in bic_scores(fits).by_model.items()}
    for model, weight in _by_model(fits, weights, "weights").items():
        if weight > 0 and model not in fits:
            raise ValueError(
                f"weights names {model}, which has no fit. {fits._outcomes[model].reason} "
                "Leave it out."
            )
        by_model[model] = by_model[model]._replace(log_value=_log(weight))
    return Scores("supplied", by_model, fits._prior)


def log_model_prior(fits: Fits, models: list[Model], model_prior: Any) -> dict[Model, float]:
    """Unnormalised log prior probabilities, from None, a function, or a mapping.

    A mapping's keys are models, structures or numbers of components. A model's probability is the
    product of the entries that apply to it, and 1 if none does.
    """
    if model_prior is None:
        return dict.fromkeys(models, 0.0)
    if callable(model_prior):
        return {m: _log(check_weight(f"model_prior for {m}", model_prior(*m))) for m in models}
    if not hasattr(model_prior, "items"):
        raise TypeError(
            'model_prior must be a mapping, such as {("VEV", 3): 2, "VVV": 0.5, 1: 0}, or a '
            "function of structure and n_components."
        )
    entries = dict(model_prior.items())
    broad = {
        key: entries.pop(key)
        for key in list(entries)
        if isinstance(key, Integral) or key in STRUCTURES
    }
    factors: dict[Any, float] = {
        key: check_weight(f"model_prior for {key}", value) for key, value in broad.items()
    }
    factors |= _by_model(fits, entries, "model_prior", also=models)
    return {m: sum(_log(factors.get(key, 1.0)) for key in (m, *m)) for m in models}


def _log(weight: float) -> float:
    return float(np.log(weight)) if weight > 0 else -np.inf


def _by_model(
    fits: Fits, mapping: Mapping[Any, Any], name: str, also: list[Model] | None = None
) -> dict[Model, float]:
    values: dict[Model, float] = {}
    for key, given in mapping.items():
        model = read_model(key, fits._data.n_columns)
        if model not in fits._outcomes and model not in (also or ()):
            raise ValueError(f"{name} names {model}, which is not in the grid. See fits.table.")
        value = check_weight(f"{name} for {model}", given)
        if values.setdefault(model, value) != value:
            raise ValueError(f"{name} gives two values to aliases of {model}. Name it once.")
    return values
