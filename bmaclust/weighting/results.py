"""The record of an evidence, and what becomes of the estimates in it that are unreliable."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.special import softmax

from bmaclust.data.dataset import Dataset
from bmaclust.model.draws import KeptDraws
from bmaclust.model.parameters import Points
from bmaclust.model.prior import Prior
from bmaclust.model.spec import ModelSpec
from bmaclust.support.alerts import Kind, listing, warn
from bmaclust.support.arrays import Floats
from bmaclust.weighting.contention import Contention, weight_limits
from bmaclust.weighting.estimates import Estimate, Known, estimates_of
from bmaclust.weighting.scores import Score, Scores

# An evidence keeps only so many draws of a model that takes no weight, to keep its file small.
SCREENED_DRAWS = 32

POLICIES = ("bound", "drop", "keep", "raise")

# Imprecise estimates are warned of if they leave some P(G) with an interval as wide as this.
WIDE_INTERVAL = 0.5


def apply_policy(policy: str, message: str, has_value: bool) -> None:
    """Warn of, or refuse, an unreliable estimate that might have taken weight."""
    if policy == "raise":
        raise RuntimeError(f'{message} Pass unreliable="bound" to go on with what is known.')
    outcome = "It is left out of the weights, and might have mattered."
    if policy == "keep" and has_value:
        outcome = "It is kept, as asked, so the weights may be wrong."
    warn(Kind.UNRELIABLE_EVIDENCE, f"{message} {outcome}")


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
            evenly = np.linspace(0, draws[model].size - 1, SCREENED_DRAWS, dtype=int)
            draws[model] = draws[model].take(evenly)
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
        logs = {m: score.log_weight + offsets.get(m, 0.0) for m, score in scores.items()}
        if not (models := [model for model, log in logs.items() if log > -np.inf]):
            return [], np.zeros(0), np.zeros((1, 0))
        estimates = {model: self.estimates[model] for model in models}
        return models, softmax([logs[model] for model in models]), contention.draw(estimates)[0]

    def unresolved(self, policy: str, contention: Contention) -> list[ModelSpec]:
        """The models that lack an estimate which the `policy` trusts, and might matter."""
        statuses = {model: status for model, (status, _) in self.statuses.items()}
        contention = contention._replace(drops_doubted=policy != "bound")
        found = contention.unresolved(self.estimates, statuses)
        return [model for model in self.ranked() if model in found]

    def review(self, policy: str, contention: Contention) -> None:
        """Warn of, or refuse, the `unresolved` models, and imprecise ones that leave G open."""
        unresolved = self.unresolved(policy, contention)
        screened = [model for model in unresolved if self.statuses[model][0] == "screened"]
        unreliable = [model for model in unresolved if model not in screened]
        for has_value in (True, False):
            models = [m for m in unreliable if np.isfinite(self.estimates[m].value) == has_value]
            if models:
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
        is_open = bool((widths > WIDE_INTERVAL).any())
        might_lead = is_open & (weight_limits(draws, weights)[1] > WIDE_INTERVAL)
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
            facts = _facts(estimate, is_weighed=status != "skipped")
            value, error = estimate.value, estimate.mcse
            by_model[model] = Score(value, error, status, reason, counts, discount, facts)
        return Scores(self.method, by_model, None if self.method == "bic" else self.prior)


def _facts(estimate: Estimate, is_weighed: bool) -> dict[str, float]:
    """Its interval and diagnostics, as a result names them. There, ``overlap`` is of clusters."""
    lower, upper = (estimate.lower_bound, estimate.upper_bound) if is_weighed else (np.nan, np.nan)
    checks = {} if estimate.diagnostics is None else estimate.diagnostics._asdict()
    checks = {"bridge_overlap" if name == "overlap" else name: own for name, own in checks.items()}
    return {"lower": lower, "upper": upper} | checks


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
