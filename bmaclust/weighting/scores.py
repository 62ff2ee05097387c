"""What averaging needs to know of any way to weight models: their scores, and the model prior."""

from collections.abc import Callable, Collection, Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from bmaclust.em.results import FittedGrid
from bmaclust.model.prior import Prior
from bmaclust.model.spec import FAMILIES, ModelSpec
from bmaclust.support.arguments import check_weight

PREDICTIVE_METHODS = ("stacking", "pseudo-bma")
SAMPLED_METHODS = ("bridge", "smc", "wbic")

TITLES = {
    "bic": "−BIC/2, an asymptotic approximation to the log evidence",
    "laplace": "Log evidence by Laplace's approximation",
    "bridge": "Log evidence by folded bridge sampling",
    "smc": "Log evidence by sequential Monte Carlo",
    "wbic": "WBIC, an asymptotic approximation to the log evidence",
}

WEIGHTS = (*TITLES, *PREDICTIVE_METHODS, "tempered", "bicc")

# These weights follow from the fits alone, with no prior and no sampling.
FROM_FITS = ("bic", "bicc", "tempered")


class Score(NamedTuple):
    """One model's log evidence or log weight, with its Monte Carlo error (NaN if not sampled).

    A model takes weight only if it `counts`; otherwise `reason` says why not. It takes that of
    `log_value`, less any `discount`, which is the way to its lower bound. `facts` are further
    variables for a result, such as the interval.
    """

    log_value: float
    mcse: float
    status: str
    reason: str
    counts: bool
    discount: float = 0.0
    facts: Mapping[str, float] = {}

    @property
    def log_weight(self) -> float:
        """What it takes weight by."""
        return self.log_value - self.discount if self.counts else -np.inf


class Scores(NamedTuple):
    """A method's score for each model of the grid, and the prior that they assume, if any.

    The `unresolved` models take no weight for want of a reliable estimate, and might matter.
    """

    method: str
    by_model: dict[ModelSpec, Score]
    prior: Prior | None = None
    unresolved: Collection[ModelSpec] = ()

    @property
    def is_evidence(self) -> bool:
        """Whether the scores estimate the log marginal likelihood."""
        return self.method != "supplied" and self.is_probability

    @property
    def is_probability(self) -> bool:
        """Whether the weights are model probabilities, as predictive and tempered ones are not."""
        return self.method not in (*PREDICTIVE_METHODS, "tempered")


def bic_scores(grid: FittedGrid) -> Scores:
    """Log evidence approximated by −BIC/2."""
    by_model = {
        model: Score(
            -grid.bic(model) / 2, np.nan, outcome.status, outcome.reason, model in grid.fitted
        )
        for model, outcome in grid.outcomes.items()
    }
    return Scores("bic", by_model)


def supplied_scores(grid: FittedGrid, weights: Mapping[Any, Any]) -> Scores:
    """The caller's weights. Models that are not named get none."""
    by_model = {m: s._replace(log_value=-np.inf) for m, s in bic_scores(grid).by_model.items()}
    for model, weight in _by_model(grid, weights, "weights").items():
        if weight > 0 and model not in grid.fitted:
            raise ValueError(
                f"weights names {model}, which has no fit. {grid.outcomes[model].reason} "
                "Leave it out."
            )
        by_model[model] = by_model[model]._replace(log_value=_log(weight))
    return Scores("supplied", by_model)


def log_model_prior(
    grid: FittedGrid, models: list[ModelSpec], model_prior: Any
) -> dict[ModelSpec, float]:
    """Unnormalised log prior probabilities, from None, a function, or a mapping.

    A mapping's keys are models, structures or numbers of components. A model's probability is the
    product of the entries that apply to it, and 1 if none does. A model whose own structure was
    not asked for, such as EEE 1 for VVV, takes the mean over the structures that it stands for.
    """
    if model_prior is None:
        return dict.fromkeys(models, 0.0)

    def mean_over_aliases(model: ModelSpec, factor: Callable[[str, int], Any]) -> float:
        names = set(grid.aliases.get(model.unnamed, ()))
        names = names if names and model.structure not in names else {model.structure}
        given = [factor(name, model.n_components) for name in sorted(names)]
        checked = [check_weight(f"model_prior for {model}", each) for each in given]
        return _log(sum(checked) / len(checked))

    if callable(model_prior):
        return {model: mean_over_aliases(model, model_prior) for model in models}
    if not hasattr(model_prior, "items"):
        raise TypeError(
            'model_prior must be a mapping, such as {("VEV", 3): 2, "VVV": 0.5, 1: 0}, or a '
            "function of structure and n_components."
        )
    entries = dict(model_prior.items())
    broad = {
        key: entries.pop(key)
        for key in list(entries)
        if isinstance(key, Integral) or key in FAMILIES
    }
    factors: dict[Any, float] = {
        key: check_weight(f"model_prior for {key}", value) for key, value in broad.items()
    }
    factors |= _by_model(grid, entries, "model_prior", also=models)

    def broad_factor(structure: str, n_components: int) -> float:
        return factors.get(structure, 1.0) * factors.get(n_components, 1.0)

    return {m: _log(factors.get(m, 1.0)) + mean_over_aliases(m, broad_factor) for m in models}


def _log(weight: float) -> float:
    return float(np.log(weight)) if weight > 0 else -np.inf


def _by_model(
    grid: FittedGrid, mapping: Mapping[Any, Any], name: str, also: list[ModelSpec] | None = None
) -> dict[ModelSpec, float]:
    values: dict[ModelSpec, float] = {}
    for key, given in mapping.items():
        model = grid.find(key, {model.build for model in also or () if model.build})
        if model not in grid.outcomes and model not in (also or ()):
            raise ValueError(f"{name} names {model}, which is not in the grid. See fits.table.")
        value = check_weight(f"{name} for {model}", given)
        if values.setdefault(model, value) != value:
            raise ValueError(f"{name} gives two values to aliases of {model}. Name it once.")
    return values
