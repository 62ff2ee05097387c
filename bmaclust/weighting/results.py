"""What averaging needs to know of any way to weight models, and the record of an evidence."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from bmaclust.data.dataset import Dataset
from bmaclust.em.results import FittedGrid
from bmaclust.model.draws import KeptDraws
from bmaclust.model.points import Points
from bmaclust.model.prior import Prior
from bmaclust.model.spec import FAMILIES, ModelSpec
from bmaclust.support.alerts import listing, warn
from bmaclust.support.arguments import check_weight
from bmaclust.support.arrays import Floats
from bmaclust.support.kinds import Kind
from bmaclust.weighting.contention import Contention, weight_limits
from bmaclust.weighting.estimates import Estimate, Known, estimates_of

PREDICTIVE_METHODS = ("stacking", "pseudo-bma")

SAMPLED_METHODS = ("bridge", "smc", "wbic")

# An evidence keeps only so many draws of a model that takes no weight, to keep its file small.
SCREENED_DRAWS = 32

POLICIES = ("bound", "drop", "keep", "raise")

# Imprecise estimates are warned of if they leave some P(G) with an interval as wide as this.
WIDE_INTERVAL = 0.5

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
        return _log(
            sum(check_weight(f"model_prior for {model}", each) for each in given) / len(given)
        )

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


def apply_policy(policy: str, message: str, has_value: bool) -> None:
    """Warn of, or refuse, an unreliable estimate that might have taken weight."""
    if policy == "raise":
        raise RuntimeError(f'{message} Pass unreliable="bound" to go on with what is known.')
    if policy == "keep" and has_value:
        warn(
            Kind.UNRELIABLE_EVIDENCE,
            f"{message} It is kept, as asked, so the weights may be wrong.",
        )
    else:
        warn(
            Kind.UNRELIABLE_EVIDENCE,
            f"{message} It is left out of the weights, and might have mattered.",
        )


@dataclass(frozen=True, eq=False)
class GridEvidence:
    """What later stages know of an `Evidence`. `policy` is what becomes of unreliable estimates.

    `samples` is None unless some models are the caller's own. It then holds their posterior draws,
    and for them `prior` only gives a mode to a model that has no fit. `draws` are those behind the
    estimates of the other models, under the prior without any separation.
    """

    method: str
    data: Dataset
    prior: Prior
    estimates: Mapping[ModelSpec, Estimate]
    statuses: Mapping[ModelSpec, tuple[str, str]]
    policy: str
    samples: Mapping[ModelSpec, KeptDraws] | None = None
    draws: Mapping[ModelSpec, Points] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        method: str,
        data: Dataset,
        prior: Prior,
        known: Known,
        policy: str,
        screened: Collection[ModelSpec] = (),
    ) -> "GridEvidence":
        """The evidence that some attempts have given, with a status and a reason for each model."""
        statuses = {m: _status(own.estimate, m in screened) for m, own in known.items()}
        draws = {model: own.sample for model, own in known.items() if own.sample is not None}
        for model in draws.keys() & screened:
            draws[model] = draws[model].take(
                np.linspace(0, draws[model].size - 1, SCREENED_DRAWS, dtype=int)
            )
        return cls(method, data, prior, estimates_of(known), statuses, policy, None, draws)

    @property
    def uses_prior(self) -> bool:
        """Whether any of its models has `prior`, as none has if all are of one caller's build."""
        return self.samples is None or any(model.build for model in self.estimates)

    def ranked(self) -> list[ModelSpec]:
        """The models that take weight, by their weight; then the others, by their evidence."""
        scores = self.scores(self.policy).by_model
        order = np.argsort([-score.log_value for score in scores.values()], kind="stable")
        models = list(scores)
        return sorted((models[k] for k in order), key=lambda model: -scores[model].log_weight)

    def probabilities(
        self, policy: str, contention: Contention
    ) -> tuple[list[ModelSpec], Floats, Floats]:
        """The models that take weight, their probabilities, and draws (draw, model) of those."""
        scores, offsets = self.scores(policy).by_model, contention.offsets
        logs = {
            model: score.log_weight + offsets.get(model, 0.0) for model, score in scores.items()
        }
        if not (models := [model for model, log in logs.items() if log > -np.inf]):
            return [], np.zeros(0), np.zeros((1, 0))
        estimates = {model: _with_finite_bounds(self.estimates[model]) for model in models}
        return models, softmax([logs[model] for model in models]), contention.draw(estimates)[0]

    def unresolved(self, policy: str, contention: Contention) -> list[ModelSpec]:
        """The models that lack an estimate which the `policy` trusts, and might matter."""
        statuses = {model: status for model, (status, _) in self.statuses.items()}
        found = contention._replace(drops_doubted=policy != "bound").unresolved(
            self.estimates, statuses
        )
        return [model for model in self.ranked() if model in found]

    def review(self, policy: str, contention: Contention) -> None:
        """Warn of, or refuse, the `unresolved` models, and imprecise ones that leave G open."""
        unresolved = self.unresolved(policy, contention)
        screened = [model for model in unresolved if self.statuses[model][0] == "screened"]
        unreliable = [model for model in unresolved if model not in screened]
        for has_value in (True, False):
            if models := [
                m for m in unreliable if np.isfinite(self.estimates[m].value) == has_value
            ]:
                apply_policy(policy, self._unreliable(models), has_value)
        if screened:
            warn(
                Kind.SCREENED_OUT,
                f"{listing(screened)} {'were' if screened[1:] else 'was'} screened out of this "
                "evidence, but might matter under these settings. Pass "
                f'weights="{self.method}" to screen with them in view.',
            )
        if policy == "bound" and (models := self._imprecise(contention)):
            warn(
                Kind.IMPRECISE_EVIDENCE,
                f"{self._unreliable(models)} Such an estimate takes weight at its lower bound, so "
                "report the intervals with the weights, or narrow them with more effort: effort=4.",
            )

    def _unreliable(self, models: list[ModelSpec]) -> str:
        causes = " ".join(dict.fromkeys(self.estimates[model].doubt for model in models[:2]))
        return f"The {self.method} evidence of {listing(models, most=12)} is unreliable. {causes}"

    def _imprecise(self, contention: Contention) -> list[ModelSpec]:
        """The estimates at a lower bound that were asked for by name, or leave some P(G) open."""
        models, weights, draws = self.probabilities("bound", contention)
        G = np.array([model.n_components for model in models])
        by_size = G[:, None] == np.unique(G)
        widths = np.diff(weight_limits(draws @ by_size, weights @ by_size), axis=0)
        might_lead = (weight_limits(draws, weights)[1] > WIDE_INTERVAL) & (
            widths > WIDE_INTERVAL
        ).any()
        named = {model for group in contention.groups if len(group) == 1 for model in group}
        return [
            m
            for m, leads in zip(models, might_lead, strict=True)
            if self.estimates[m].doubt and (leads or m in named)
        ]

    def scores(self, policy: str) -> Scores:
        """What averaging takes from it."""
        by_model = {}
        for model, estimate in self.estimates.items():
            (status, reason), discount = self.statuses[model], 0.0
            if status == "unreliable" and policy != "keep":
                discount = estimate.value - estimate.lower_bound if policy == "bound" else np.inf
            counts = bool(np.isfinite(estimate.value - discount)) and status != "screened"
            bounds = {"lower": estimate.lower_bound, "upper": estimate.upper_bound}
            bounds = dict.fromkeys(bounds, np.nan) if status == "skipped" else bounds
            if (found := estimate.diagnostics) is not None:
                bounds |= {
                    f"bridge_{k}" if k == "overlap" else k: v for k, v in found._asdict().items()
                }
            by_model[model] = Score(
                estimate.value, estimate.mcse, status, reason, counts, discount, bounds
            )
        return Scores(self.method, by_model, None if self.method == "bic" else self.prior)


def _with_finite_bounds(estimate: Estimate) -> Estimate:
    """An estimate that is kept although it lacks a bound is taken as it stands on that side."""
    lower, upper = (
        b if np.isfinite(b) else estimate.value
        for b in (estimate.lower_bound, estimate.upper_bound)
    )
    return estimate._replace(lower_bound=lower, upper_bound=upper)


def _status(estimate: Estimate, is_screened: bool) -> tuple[str, str]:
    if is_screened:
        source = "A few short chains put" if np.isnan(estimate.value) else "A quick run puts"
        return "screened", f"{source} its log evidence below {estimate.upper_bound:.1f}."
    return "unreliable" if estimate.doubt else "ok", f"{estimate.doubt} {estimate.note}".strip()


def describe_scale(log_jacobian: float) -> str:
    """Sentences that name the scale of a log evidence, given the constant to the data's units."""
    if not log_jacobian:
        return "The log evidence is in the data's own units."
    return (
        f"The log evidence is on the working scale of standardised columns. Add {log_jacobian:.2f} "
        "(log_jacobian) for the data's own units, which az.loo uses."
    )
