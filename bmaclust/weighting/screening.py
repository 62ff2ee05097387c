"""Attempts at the evidence of a grid's models, and how far behind a model may be and contend."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import softmax

from bmaclust.em.results import FittedGrid
from bmaclust.model.prior import Prior, resolve_prior
from bmaclust.model.spec import ModelSpec
from bmaclust.model.target import centre_data
from bmaclust.posterior.floor import posterior_floor
from bmaclust.support.limits import require_memory
from bmaclust.support.parallel.workers import Workers, interruptibly
from bmaclust.weighting.attempts import (
    Attempt,
    Estimate,
    EvidenceData,
    Job,
    ViewData,
    distinct_optima,
)
from bmaclust.weighting.bridge.sampling import EFFORTS, bridge_bytes, bridge_level
from bmaclust.weighting.laplace import laplace_level
from bmaclust.weighting.likelihood_bound import likelihood_bound
from bmaclust.weighting.separated import separate
from bmaclust.weighting.smc import PARTICLES, smc_level
from bmaclust.weighting.wbic import SWEEPS_PER_BATCH, wbic_level

# The error to which a model that is asked for by name is brought.
TARGET_MCSE = 0.05

# A model is screened out when even its upper bound is this far behind: under 1/2,900 of the weight.
SCREEN_GAP = 8.0

# Further behind than this a model has under 1% of the weight, and gets no more than a quick look.
MINOR_GAP = 5.0

# A model with less of the weight cannot move an average, whichever mode its draws are from.
NOTABLE_SHARE = 0.02

# A gap is measured from the total evidence, but never from more than this above the best model's.
# So a model that is `MINOR_GAP` behind is also outside the default Occam's window.
MOST_POOLED = 2.0


class Estimator(NamedTuple):
    """A function that makes an attempt at a level, each level's cost, and the first to trust.

    The error wanted of it is `error_factor` times the caller's. Its last level is slow, and is
    kept for estimates with `slack` times that.
    """

    attempt: Callable[[EvidenceData, Job], Attempt]
    costs: Sequence[float]
    first_trusted: int = 0
    error_factor: float = 1.0
    slack: float = 2.0


BOUND = "likelihood bound"

ESTIMATORS = {
    BOUND: Estimator(likelihood_bound, [1]),
    "laplace": Estimator(laplace_level, [1]),
    "bridge": Estimator(bridge_level, [e.cost for e in EFFORTS], first_trusted=1),
    "smc": Estimator(smc_level, PARTICLES, slack=4.0),
    "wbic": Estimator(wbic_level, SWEEPS_PER_BATCH, error_factor=20.0),
}


class Contention(NamedTuple):
    """What the evidence is for, which decides whom screening must keep.

    A model contends if it comes near the best of all, or of any of `groups` that it is in, once
    `offsets` (log prior probabilities) are added. `width` is the log of Occam's c.
    """

    offsets: Mapping[ModelSpec, float] = {}
    groups: Sequence[Sequence[ModelSpec]] = ()
    width: float = float(np.log(20))

    @property
    def widening(self) -> float:
        """How much further behind than by default a model may be, and still be in the window."""
        return max(self.width - Contention().width, 0)

    def gaps(self, estimates: Mapping[ModelSpec, Estimate]) -> dict[ModelSpec, float]:
        """How far each upper bound is behind the reliable estimates that it competes with."""
        gaps = dict.fromkeys(estimates, np.inf)
        for group in (list(estimates), *self.groups):
            members = {m: self.offsets.get(m, 0.0) for m in group if m in estimates}
            values = [estimates[m].value + o for m, o in members.items() if not estimates[m].doubt]
            reliable = [value for value in values if value > -np.inf]  # A failed fit has NaN.
            best = max(reliable, default=-np.inf)
            mark = min(float(np.logaddexp.reduce(reliable)), best + MOST_POOLED)
            for model, offset in members.items():
                if (upper_bound := estimates[model].upper_bound + offset) > -np.inf:
                    gaps[model] = min(gaps[model], mark - upper_bound)
        return gaps

    def shares(self, estimates: Mapping[ModelSpec, Estimate]) -> dict[ModelSpec, float]:
        """The most weight that each reliable estimate has among any that it competes with."""
        logs = {m: e.value + self.offsets.get(m, 0.0) for m, e in estimates.items() if not e.doubt}
        shares = dict.fromkeys(estimates, 0.0)
        for group in (logs, *self.groups):
            members = [model for model in group if logs.get(model, -np.inf) > -np.inf]
            total = np.logaddexp.reduce([logs[model] for model in members])
            shares |= {m: max(shares[m], float(np.exp(logs[m] - total))) for m in members}
        return shares

    def variance_parts(
        self, estimates: Mapping[ModelSpec, Estimate]
    ) -> Iterator[dict[ModelSpec, float]]:
        """For each weight and each P(G), what each reliable estimate adds to its variance.

        By the delta method, the weight W of a set of models moves by w (1 − W) for each unit of log
        evidence of a member with weight w, and by −w W for any other model.
        """
        logs = {m: e.value + self.offsets.get(m, 0.0) for m, e in estimates.items() if not e.doubt}
        for group in (logs, *self.groups):
            if not (members := [model for model in group if logs.get(model, -np.inf) > -np.inf]):
                continue
            weights, G = softmax([logs[m] for m in members]), [m.n_components for m in members]
            errors = np.nan_to_num([estimates[model].mcse for model in members])
            sets = np.vstack([np.eye(len(members)), np.unique(G)[:, None] == G])
            for slopes in weights * (sets - (sets @ weights)[:, None]):
                yield dict(zip(members, np.square(slopes * errors).tolist(), strict=True))


def evidence_data(grid: FittedGrid, prior: Prior, seed: int) -> EvidenceData:
    """What the tasks share."""
    grid.data.require_likelihood(
        "The evidence and predictive weights", 'Use weights="bic" or "bicc", or robust=True.'
    )
    views = {}
    for view, data in grid.views.items():
        floor = interruptibly(posterior_floor, data)
        views[view] = ViewData(centre_data(data), resolve_prior(prior, data), floor)
    return EvidenceData(views, seed)


def _run_job(shared: EvidenceData, task: tuple[str, Job]) -> Attempt:
    method, job = task
    attempt = ESTIMATORS[method].attempt(shared, job)
    offset = job.model.log_jacobian - shared.price_of_powers(job.model)
    return attempt._replace(estimate=attempt.estimate.shifted(offset))


class Remembered(NamedTuple):
    """The attempts on one grid, by method, model and level, under the latest prior and seed."""

    prior: Prior
    seed: int
    attempts: dict[tuple[str, ModelSpec, int], Attempt]


REMEMBERED: WeakKeyDictionary[FittedGrid, Remembered] = WeakKeyDictionary()


class Screening:
    """The attempts made on one grid under one prior and seed, by workers that share `shared`.

    They are remembered while the grid lives. An attempt depends only on its model, method and
    level, so reuse saves time and never changes an answer. Priors that differ only in their
    separation share their attempts.
    """

    def __init__(
        self, grid: FittedGrid, prior: Prior, shared: EvidenceData, workers: Workers
    ) -> None:
        self.grid, self.prior, self.shared, self.workers = grid, prior, shared, workers
        self.separation, prior = prior.separation, replace(prior, separation=0)
        known = REMEMBERED.get(grid)
        if known is None or (known.prior, known.seed) != (prior, shared.seed):
            known = REMEMBERED[grid] = Remembered(prior, shared.seed, attempts={})
        self._attempts = known.attempts

    def job(self, method: str, model: ModelSpec, level: int) -> Job:
        """The job for an attempt whose earlier levels have been made."""
        resume = self._attempts[method, model, level - 1].resume if level else None
        return Job(model, distinct_optima(self.grid, model), level, resume)

    def attempt(
        self, method: str, levels: Mapping[ModelSpec, int], stage: str
    ) -> dict[ModelSpec, Attempt]:
        """Make or recall an attempt for each model at its level."""
        attempts = bridges = self._plain_attempt(method, levels, stage)
        if not self.separation:
            return attempts
        if method != "bridge":  # Only a bridge weighs the modes of its draws.
            for level in range(ESTIMATORS["bridge"].first_trusted + 1):
                bridges = self._plain_attempt("bridge", dict.fromkeys(levels, level), stage)
        return {
            m: own._replace(
                estimate=separate(own.estimate, bridges[m].separations, self.separation)
            )
            for m, own in attempts.items()
        }

    def is_known(self, key: tuple[str, ModelSpec, int]) -> bool:
        """Whether the attempt by this method, on this model and at this level, has been made."""
        if (attempt := self._attempts.get(key)) is None:
            return False
        needs_separations = self.separation and key[0] == "bridge" and attempt.sample is not None
        return not needs_separations or attempt.separations is not None

    def _plain_attempt(
        self, method: str, levels: Mapping[ModelSpec, int], stage: str
    ) -> dict[ModelSpec, Attempt]:
        keys = [(method, model, level) for model, level in levels.items()]
        new = [key for key in keys if not self.is_known(key)]
        new.sort(key=lambda key: (-key[2], -key[1].n_parameters))
        if new:
            sizes = {key[1]: bridge_bytes(key[1], key[2] * (method == "bridge")) for key in new}
            largest, n_bytes = max(sizes.items(), key=lambda item: item[1])
            require_memory(n_bytes, f"Sampling {largest}", "Choose smaller models with models=.")
        results = self.workers.map(_run_job, [(method, self.job(*key)) for key in new], stage)
        self._attempts.update(zip(new, results, strict=True))
        return {key[1]: self._attempts[key] for key in keys}

    def posterior_samples(
        self, shares: Mapping[ModelSpec, float], stage: str
    ) -> dict[ModelSpec, Attempt]:
        """Bridges, for their draws from each mode by its mass.

        A quick one serves a model with a small share of the weight. Others get more effort if that
        failed or may have missed a mode.
        """
        attempts = self.attempt("bridge", dict.fromkeys(shares, 0), stage)
        for level in range(1, len(EFFORTS) - 1):
            raised = {
                model: level
                for model, (estimate, *_) in attempts.items()
                if shares[model] >= NOTABLE_SHARE
                and not estimate.final
                and (estimate.doubt or (estimate.multimodal and level == 1))
            }
            attempts |= self.attempt("bridge", raised, stage)
        return attempts
