"""Make the attempts that `effort` chooses, within any time limit, and remember them."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple, Protocol
from weakref import WeakKeyDictionary

import numpy as np

from bmaclust.em.results import FittedGrid
from bmaclust.model.prior import Prior
from bmaclust.model.spec import ModelSpec
from bmaclust.support.limits import require_memory
from bmaclust.support.parallel.workers import Workers
from bmaclust.weighting.bridge.levels import LEVELS, bridge_bytes, bridge_level, bridge_sweeps
from bmaclust.weighting.effort import CUT_SHORT, STOPPED, Goal, Ladder, Modes, next_jobs
from bmaclust.weighting.estimates import NOT_REACHED, Attempt, Known, Progress
from bmaclust.weighting.jobs import EvidenceData, Job, distinct_optima, price_of_powers
from bmaclust.weighting.laplace import laplace_level
from bmaclust.weighting.separated import separate
from bmaclust.weighting.smc import PARTICLES, smc_level
from bmaclust.weighting.wbic import SWEEPS_PER_BATCH, wbic_level


class Estimator(NamedTuple):
    """A function that makes one attempt, and its levels of effort."""

    attempt: Callable[[EvidenceData, Job], Attempt]
    ladder: Ladder


# Laplace's method takes the bridge's first level as its own, to bound the models that it can skip.
ESTIMATORS = {
    "laplace": Estimator(laplace_level, Ladder(2, bridge_sweeps, quick=1, trusted=1)),
    "bridge": Estimator(bridge_level, Ladder(len(LEVELS), bridge_sweeps, quick=1, trusted=2)),
    "smc": Estimator(smc_level, Ladder(len(PARTICLES), lambda _, k: PARTICLES[k], slack=4.0)),
    "wbic": Estimator(
        wbic_level,
        Ladder(len(SWEEPS_PER_BATCH), lambda _, k: SWEEPS_PER_BATCH[k], error_factor=20.0),
    ),
}


class Source(Protocol):
    """Whatever makes attempts: a `Runner`, or the sampler of a caller's own models."""

    def attempt(
        self, method: str, levels: Mapping[ModelSpec, int], stage: str
    ) -> dict[ModelSpec, Attempt]:
        """Make or recall an attempt for each model at its level."""

    def is_known(self, method: str, model: ModelSpec, level: int) -> bool:
        """Whether this attempt would only be recalled."""


class Limits(NamedTuple):
    """The `budget` of `next_jobs`, and a deadline on a clock."""

    budget: float = np.inf
    deadline: float = np.inf
    clock: Callable[[], float] = time.monotonic


class _Pace:
    """The seconds that attempts take, as measured so far."""

    def __init__(self, limits: Limits) -> None:
        self._limits, self.timings = limits, list[tuple[float, float]]()

    def seconds(self, cost: float) -> float:
        """The first attempts are left out once there are others, since they may have compiled."""
        seconds, spent = np.sum(self.timings[1:] or self.timings or [(0.0, 1.0)], axis=0)
        return float(cost * seconds / spent)

    def in_time(self, costs: Mapping[ModelSpec, float]) -> list[ModelSpec]:
        """The first that fit in half the time left, so that the pace is checked; or else one."""
        left = self._limits.deadline - self._limits.clock()
        totals = accumulate(map(self.seconds, costs.values()))
        chosen = [model for model, total in zip(costs, totals, strict=True) if total <= left / 2]
        return chosen or [m for m, cost in costs.items() if self.seconds(cost) <= max(left, 0)][:1]


def refine(
    source: Source,
    method: str,
    ladder: Ladder,
    models: Sequence[ModelSpec],
    goal: Goal,
    limits: Limits = Limits(),  # noqa: B008
    first: Mapping[ModelSpec, int] = {},
) -> Known:
    """Raise the models' levels until the goal is met, or a limit is reached.

    The `first` models are brought to these levels whatever the limits.
    """
    known, pace = dict.fromkeys(models, Progress()), _Pace(limits)

    def new_costs(chosen: Sequence[ModelSpec]) -> dict[ModelSpec, float]:
        levels = {model: known[model].level + 1 for model in chosen}
        return {
            model: ladder.cost(model, level) * (not source.is_known(method, model, level))
            for model, level in levels.items()
        }

    def raised(chosen: Sequence[ModelSpec], wanting: Sequence[ModelSpec]) -> Known:
        stage, began = f"Evidence by {method}", limits.clock()
        cost = sum(new_costs(chosen).values())
        if left := round(pace.seconds(sum(new_costs(wanting).values()))):
            stage += f", {left} s or more to go"
        made = source.attempt(method, {model: known[model].level + 1 for model in chosen}, stage)
        if cost:
            pace.timings.append((limits.clock() - began, cost))
        return {
            m: Progress(known[m].level + 1, own.estimate, own.sample) for m, own in made.items()
        }

    while chosen := [model for model, level in first.items() if known[model].level < level]:
        known = {**known, **raised(chosen, [])}
    while True:
        jobs = next_jobs(known, goal, ladder, limits.budget)
        if not (chosen := pace.in_time(new_costs(jobs.now))):
            break
        known = {**known, **raised(chosen, jobs.wanting)}
    for model in goal.wanting(known, ladder):
        if (own := known[model]).level < ladder.quick and jobs.now:
            known[model] = own._replace(estimate=own.estimate._replace(doubt=NOT_REACHED.doubt))
        elif ladder.has_next(own):
            known[model] = own.noting(CUT_SHORT if jobs.now else STOPPED)
    return known


def _run_job(shared: EvidenceData, task: tuple[str, Job]) -> Attempt:
    method, job = task
    attempt, n_rows = ESTIMATORS[method].attempt(shared, job), shared.n_rows
    offset = job.model.log_jacobian - price_of_powers(job.model, n_rows)
    return attempt._replace(estimate=attempt.estimate.shifted(offset))


class Remembered(NamedTuple):
    """The attempts on one grid, by method, model and level, under the latest prior and seed.

    `refined` holds the level of each method and model that a caller asked for by name. The evidence
    of the whole grid goes on from there.
    """

    prior: Prior
    seed: int
    attempts: dict[tuple[str, ModelSpec, int], Attempt]
    refined: dict[tuple[str, ModelSpec], int]


REMEMBERED: WeakKeyDictionary[FittedGrid, Remembered] = WeakKeyDictionary()


def _key(method: str, model: ModelSpec, level: int) -> tuple[str, ModelSpec, int]:
    """A level that gives only a bound is the bridge's, whichever method it serves."""
    return "bridge" if level < ESTIMATORS[method].ladder.quick else method, model, level


class Runner:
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
            known = REMEMBERED[grid] = Remembered(prior, shared.seed, {}, {})
        self._attempts, self.refined = known.attempts, known.refined

    def attempt(
        self, method: str, levels: Mapping[ModelSpec, int], stage: str
    ) -> dict[ModelSpec, Attempt]:
        """Make or recall an attempt for each model at its level."""
        attempts = bridges = self._plain_attempt(method, levels, stage)
        if not self.separation:
            return attempts
        if method != "bridge":  # Only a bridge weighs the modes of its draws.
            models = [m for m, level in levels.items() if level >= ESTIMATORS[method].ladder.quick]
            for level in range(ESTIMATORS["bridge"].ladder.trusted + 1):
                bridged = self._plain_attempt("bridge", dict.fromkeys(models, level), stage)
            bridges = attempts | bridged
        for model, own in attempts.items():
            estimate = separate(own.estimate, bridges[model].separations, self.separation)
            attempts[model] = own._replace(estimate=estimate)
        return attempts

    def is_known(self, method: str, model: ModelSpec, level: int) -> bool:
        """Whether this attempt has been made, with any separations that the prior needs."""
        if (attempt := self._attempts.get(_key(method, model, level))) is None:
            return False
        needs_separations = self.separation and method == "bridge" and attempt.sample is not None
        return not needs_separations or attempt.separations is not None

    def _job(self, method: str, model: ModelSpec, level: int) -> Job:
        resume = self._attempts[_key(method, model, level - 1)].resume if level else None
        return Job(model, distinct_optima(self.grid, model), level, resume)

    def _plain_attempt(
        self, method: str, levels: Mapping[ModelSpec, int], stage: str
    ) -> dict[ModelSpec, Attempt]:
        keys = [_key(method, model, level) for model, level in levels.items()]
        new = [key for key in keys if not self.is_known(*key)]
        new.sort(key=lambda key: (-key[2], -key[1].n_parameters))
        if new:
            sizes = {m: bridge_bytes(m, level if own == "bridge" else 1) for own, m, level in new}
            largest, n_bytes = max(sizes.items(), key=lambda item: item[1])
            require_memory(n_bytes, f"Sampling {largest}", "Choose smaller models with models=.")
        results = self.workers.map(_run_job, [(key[0], self._job(*key)) for key in new], stage)
        self._attempts.update(zip(new, results, strict=True))
        return {key[1]: self._attempts[key] for key in keys}

    def posterior_samples(self, shares: Mapping[ModelSpec, float]) -> Known:
        """Bridges on models with these shares of the weight, for their draws from each mode."""
        return refine(self, "bridge", ESTIMATORS["bridge"].ladder, list(shares), Modes(shares))
