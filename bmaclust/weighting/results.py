"""What averaging needs to know of any way to weight models, and the `Evidence` that users see."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bmaclust.data.dataset import Dataset
from bmaclust.em.results import SHOWN_MODELS, FittedGrid, model_keys
from bmaclust.model.draws import KeptDraws
from bmaclust.model.prior import Prior
from bmaclust.model.spec import FAMILIES, ModelSpec
from bmaclust.support.alerts import listing, warn
from bmaclust.support.arguments import check_weight
from bmaclust.support.display import Block, Displayable, with_error
from bmaclust.support.kinds import Kind
from bmaclust.weighting.bounds import BY_LIKELIHOOD
from bmaclust.weighting.contention import Contention
from bmaclust.weighting.estimates import Estimate

PREDICTIVE_METHODS = ("stacking", "pseudo-bma")

POLICIES = ("drop", "keep", "raise")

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

    A model takes weight only if it `counts`; otherwise `reason` says why not.
    """

    log_value: float
    mcse: float
    status: str
    reason: str
    counts: bool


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
        raise RuntimeError(f'{message} Pass unreliable="drop" to go on without.')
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
    and for them `prior` only gives a mode to a model that has no fit.
    """

    method: str
    data: Dataset
    prior: Prior
    estimates: Mapping[ModelSpec, Estimate]
    statuses: Mapping[ModelSpec, tuple[str, str]]
    policy: str
    samples: Mapping[ModelSpec, KeptDraws] | None = None

    @property
    def uses_prior(self) -> bool:
        """Whether any of its models has `prior`, as none has if all are of one caller's build."""
        return self.samples is None or any(model.build for model in self.estimates)

    def ranked(self) -> list[ModelSpec]:
        """The models that take weight and then the others, each by their evidence."""
        scores = self.scores(self.policy).by_model
        order = np.argsort([-score.log_value for score in scores.values()], kind="stable")
        models = list(scores)
        return sorted((models[k] for k in order), key=lambda model: not scores[model].counts)

    def probabilities(self) -> dict[ModelSpec, float]:
        """Under equal prior probabilities, among the models that take weight; 0 for the others."""
        logs = {m: s.log_value for m, s in self.scores(self.policy).by_model.items() if s.counts}
        total = np.logaddexp.reduce(list(logs.values()))
        shares = {model: float(np.exp(log - total)) for model, log in logs.items()}
        return dict.fromkeys(self.estimates, 0.0) | shares

    def unresolved(self, contention: Contention) -> list[ModelSpec]:
        """The models that lack a reliable estimate and might matter, in order of their evidence."""
        estimates = {  # Older files mark an unknown bound as −∞.
            model: e if e.upper_bound > -np.inf else e._replace(upper_bound=np.inf)
            for model, e in self.estimates.items()
        }
        found = contention.unresolved(estimates, {m: own[0] for m, own in self.statuses.items()})
        return [model for model in self.ranked() if model in found]

    def review(self, policy: str, contention: Contention) -> None:
        """Warn of, or refuse, the `unresolved` models."""
        unresolved = self.unresolved(contention)
        screened = [model for model in unresolved if self.statuses[model][0] == "screened"]
        unreliable = [model for model in unresolved if model not in screened]
        for has_value in (True, False):
            if models := [
                m for m in unreliable if np.isfinite(self.estimates[m].value) == has_value
            ]:
                causes = " ".join(dict.fromkeys(self.estimates[m].doubt for m in models[:2]))
                message = f"The {self.method} evidence of {listing(models, most=12)} is unreliable."
                apply_policy(policy, f"{message} {causes}", has_value)
        if screened:
            warn(
                Kind.SCREENED_OUT,
                f"{listing(screened)} {'were' if screened[1:] else 'was'} screened out of this "
                "evidence, but might matter under these settings. Pass "
                f'weights="{self.method}" to screen with them in view.',
            )

    def scores(self, policy: str) -> Scores:
        """What averaging takes from it."""
        left_out = ("screened",) if policy == "keep" else ("screened", "unreliable")
        by_model = {}
        for model, estimate in self.estimates.items():
            status, reason = self.statuses[model]
            counts = bool(np.isfinite(estimate.value)) and status not in left_out
            by_model[model] = Score(estimate.value, estimate.mcse, status, reason, counts)
        return Scores(self.method, by_model, None if self.method == "bic" else self.prior)


class Evidence(Displayable):
    """Log marginal likelihoods of models, as returned by `evidence`.

    Pass it to `average` as ``weights``.

    Attributes
    ----------
    method : str
    prior : Prior or None
        None if ``build`` was one function. If it named several, the prior of the grid's models.
    log_jacobian : float
        Every log evidence is a density of the data on the working scale, which is standardised by
        default. Add this constant for one in the data's own units, which ``az.loo`` uses. It is the
        same for all models, so it changes no probability.
    """

    def __init__(self, record: GridEvidence) -> None:
        self._record, self.method = record, record.method
        self.prior = record.prior if record.uses_prior else None
        self._estimates = {model: record.estimates[model] for model in record.ranked()}
        self._statuses, self._probabilities = record.statuses, record.probabilities()
        self.log_jacobian = record.data.cases.log_jacobian(record.data.view)

    @property
    def table(self) -> pd.DataFrame:
        """One row for each model: those that take weight first, by their evidence.

        ``structure``, ``n_components``, ``log_evidence`` (on the working scale) and ``mcse``, its
        Monte Carlo standard error, which is NaN where nothing was sampled. ``probability`` is the
        model's posterior probability under equal prior ones, and 0 if it takes no weight.
        ``build``, if some were named, is empty for the grid's models. ``reason`` explains the
        ``status``:

        - ``"ok"``.
        - ``"screened"``: a cheap estimate, the one shown, put it too far behind to refine. It
          takes no weight.
        - ``"unreliable"``: the estimate failed its checks at the most effort that it was due.

        With ``method="bic"``, status and reason are those of `Fits.table`.
        """
        rows = [
            (estimate.value, estimate.mcse, self._probabilities[model], *self._statuses[model])
            for model, estimate in self._estimates.items()
        ]
        table = pd.DataFrame(
            rows, columns=["log_evidence", "mcse", "probability", "status", "reason"]
        )
        return pd.DataFrame(model_keys(self._estimates)).join(table)

    def _blocks(self) -> list[Block]:
        leaders = pd.DataFrame(
            {
                "model": str(model),
                "log evidence": with_error(estimate.value, estimate.mcse),
                "probability": f"{self._probabilities[model]:.3f}",
                "status": self._statuses[model][0],
            }
            for model, estimate in list(self._estimates.items())[: SHOWN_MODELS + 3]
        )
        counts = Counter(status for status, _ in self._statuses.values())
        statuses = listing(f"{count} {status}" for status, count in counts.most_common())
        scale = describe_scale(self.log_jacobian)
        remarks = [f"Status: {statuses}. Every model is in .table.", scale]
        if unresolved := self._record.unresolved(Contention()):
            remarks.insert(1, f"No reliable estimate of {listing(unresolved)}, which might matter.")
        return [TITLES[self.method], leaders, *remarks]


def describe_scale(log_jacobian: float) -> str:
    """Sentences that name the scale of a log evidence, given the constant to the data's units."""
    if not log_jacobian:
        return "The log evidence is in the data's own units."
    return (
        f"The log evidence is on the working scale of standardised columns. Add {log_jacobian:.2f} "
        "(log_jacobian) for the data's own units, which az.loo uses."
    )


def grid_evidence(evidence: Evidence) -> GridEvidence:
    """The record behind an `Evidence`."""
    return evidence._record


def name_statuses(
    estimates: Mapping[ModelSpec, Estimate], screened: Collection[ModelSpec]
) -> dict[ModelSpec, tuple[str, str]]:
    """A status and a reason for each estimate."""
    statuses = {}
    for model, estimate in estimates.items():
        if model in screened:
            source = "A quick run puts"
            if estimate.doubt == BY_LIKELIHOOD:
                source = "Its likelihood puts"
            elif np.isnan(estimate.value):
                source = "Those with fewer components put"
            reason = f"{source} its log evidence below {estimate.upper_bound:.1f}."
            statuses[model] = "screened", reason
        else:
            status = "unreliable" if estimate.doubt else "ok"
            statuses[model] = status, f"{estimate.doubt} {estimate.note}".strip()
    return statuses
