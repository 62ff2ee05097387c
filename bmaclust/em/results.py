"""What came of fitting: one mixture, and a whole grid of them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bmaclust.data.dataset import Dataset
from bmaclust.data.views import PLAIN, View
from bmaclust.model.mixture import Mixture
from bmaclust.model.parameters import Parameters
from bmaclust.model.prior import Prior
from bmaclust.model.resolution import MIN_VARIANCE
from bmaclust.model.runs import Cause
from bmaclust.model.spec import ModelSpec, read_model
from bmaclust.support.alerts import Finding
from bmaclust.support.arrays import Floats

SHOWN_MODELS = 5

# A lead in BIC is clear if it puts the other model outside Occam's window: 2 log 20.
CLEAR_LEAD = 2 * np.log(20)


class Outcome(NamedTuple):
    """What came of fitting one model. `parameters` is on the working scale, or None if it failed.

    `log_certainty` is Σ_i log max_g z_ig, which turns BIC into ICL. `other_optima` are the good
    ones that the search met, best first. `causes` says in typed form what `reason` says in words,
    and is not saved.
    """

    model: ModelSpec
    status: str
    reason: str = ""
    parameters: Parameters | None = None
    log_likelihood: float = np.nan
    log_certainty: float = np.nan
    other_optima: tuple[Parameters, ...] = ()
    causes: Mapping[Cause, str] = {}

    def bic(self, size: float) -> float:
        """−2 log L + ρ log n, for n observations."""
        penalty = self.model.n_parameters * np.log(size)
        return float(penalty - 2 * self.log_likelihood)


class FittedModel(NamedTuple):
    """What later stages know of a `Fit`: its outcome, its data, and the prior given to `fit`."""

    outcome: Outcome
    data: Dataset
    prior: Prior | None

    @property
    def model(self) -> ModelSpec:
        """What was fitted."""
        return self.outcome.model

    @property
    def mixture(self) -> Parameters:
        """The parameters on the working scale."""
        assert self.outcome.parameters is not None
        return self.outcome.parameters


@dataclass(frozen=True, eq=False)
class FittedGrid:
    """What later stages know of a `Fits`.

    Attributes
    ----------
    outcomes : dict of ModelSpec to Outcome
        Every requested model, best BIC first.
    data : Dataset
        In the plain view.
    views : dict of View to Dataset
        The data in each view that was fitted.
    settings : dict
        The arguments of `fit` that a result records.
    prior : Prior or None
    aliases : dict of ModelSpec to tuple of str
        The structures that were asked for and that a model stands for.
    findings : tuple of Finding
    """

    outcomes: dict[ModelSpec, Outcome]
    data: Dataset
    views: dict[View, Dataset]
    settings: dict[str, Any]
    prior: Prior | None = None
    aliases: Mapping[ModelSpec, tuple[str, ...]] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()

    @cached_property
    def fitted(self) -> dict[ModelSpec, Parameters]:
        """The models that have a fit, best first."""
        return {m: o.parameters for m, o in self.outcomes.items() if o.parameters is not None}

    @property
    def best(self) -> ModelSpec:
        """The model with the smallest BIC."""
        return next(iter(self.fitted))

    @property
    def first_view_best(self) -> ModelSpec:
        """The best model of the data as it is, or with powers if that is the only view."""
        return next(model for view in self.views for model in self.fitted if model.view == view)

    @property
    def min_variance(self) -> float:
        """The floor on variance under which the grid was fitted."""
        return float(self.settings.get("min_variance", MIN_VARIANCE))

    def find(self, key: Any, builds: Collection[str] = ()) -> ModelSpec:
        """The model that a caller's key names, whether or not it is in the grid."""
        return read_model(key, self._kinds, builds)

    @cached_property
    def _kinds(self) -> list[ModelSpec]:
        """A model with each view and noise, the plain and noiseless first."""
        kinds = {model.variant: model for model in self.outcomes}.values()
        return sorted(kinds, key=lambda model: (model.noise, model.view.name != PLAIN))

    def has_kind_of(self, model: ModelSpec) -> bool:
        """Whether models were fitted that differ from this one in structure and G alone."""
        return any(kind.variant == model.variant for kind in self._kinds)

    @property
    def has_noise(self) -> bool:
        """Whether any model has a noise component."""
        return any(model.noise for model in self._kinds)

    def bic(self, model: ModelSpec) -> float:
        """A model's BIC, or NaN if it has no fit."""
        return self.outcomes[model].bic(self.data.size) if model in self.outcomes else np.nan

    def mixture(self, model: ModelSpec) -> Mixture:
        """A model's fit, ready to be evaluated."""
        return Mixture.of(model, self.fitted[model])

    def memberships(self, model: ModelSpec) -> Floats:
        """The memberships (n, G) of a fit's components without its noise, as a start for others."""
        return self.mixture(model).memberships(self.data.cases)[:, : model.n_components]


def rank_outcomes(outcomes: Sequence[Outcome], size: float) -> dict[ModelSpec, Outcome]:
    """Best BIC first. It is an error if there is no fit among them."""
    if all(outcome.parameters is None for outcome in outcomes):
        first_of_kind = {outcome.status: outcome for outcome in reversed(outcomes)}
        examples = " ".join(f"{first.model}: {first.reason}" for first in first_of_kind.values())
        raise ValueError(
            f"None of the {len(outcomes)} requested models could be fitted. {examples} "
            'Try fewer components, simpler structures such as "EII", or method="map".'
        )
    order = np.argsort([outcome.bic(size) for outcome in outcomes], kind="stable")
    return {outcomes[k].model: outcomes[k] for k in order}


def model_keys(models: Collection[ModelSpec]) -> dict[str, list[Any]]:
    """The columns that name models in a table. Those after the first two only if one needs them."""
    columns: dict[str, list[Any]] = {
        "structure": [model.structure for model in models],
        "n_components": [model.n_components for model in models],
    }
    if any(model.n_factors for model in models):
        columns["n_factors"] = [model.n_factors for model in models]
    if any(model.view.name != PLAIN for model in models):
        columns["transform"] = [model.view.name for model in models]
    if any(model.noise for model in models):
        columns["noise"] = [model.noise for model in models]
    if any(model.build for model in models):
        columns["build"] = [model.build for model in models]
    return columns
