"""Weights by predictive skill, from leave-one-out densities (Yao et al., 2018).

They say which models predict best, not how probable the models are.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp

from bmaclust.model.parameters import Points
from bmaclust.model.rows import lay_out_rows
from bmaclust.model.spec import ModelSpec
from bmaclust.support.alerts import Kind, listing, warn
from bmaclust.support.arrays import Floats
from bmaclust.support.limits import require_memory
from bmaclust.support.parallel.interrupt import check_stop
from bmaclust.weighting.bridge.sampling import SAMPLE_SIZE
from bmaclust.weighting.contention import NOTABLE_SHARE
from bmaclust.weighting.estimates import Progress
from bmaclust.weighting.jobs import EvidenceData, Job
from bmaclust.weighting.results import apply_policy
from bmaclust.weighting.runner import Runner
from bmaclust.weighting.scores import Score

Smoother: TypeAlias = Callable[[Floats, float], tuple[Floats, Floats]]

# Above this Pareto k, a row's leave-one-out density is not to be trusted, however many draws there
# are. With S draws, ArviZ lowers the limit to 1 − 1/log₁₀ S (Vehtari et al., 2024).
MOST_PARETO_K = 0.7

# The effective share of the Gibbs draws. It only sets the length of the tail that is smoothed.
EFFICIENCY = 0.5

# Weights below this are the optimiser's rounding.
ZERO_WEIGHT = 1e-8

STREAM = 5
LEAST_DRAWS = 800
CHUNK_ROWS = 512
MCSE_BATCHES = 8


class LeaveOneOut(NamedTuple):
    """Each row's log density given the others, its Pareto k, and the error of their sum."""

    densities: Floats
    shapes: Floats
    mcse: float
    n_draws: int

    @property
    def limit(self) -> float:
        """The highest Pareto k that this many draws can be trusted with."""
        return min(1 - 1 / float(np.log10(self.n_draws)), MOST_PARETO_K)

    @property
    def n_high(self) -> int:
        """The rows above that limit. NaN is a tail that could not be fitted."""
        return int((~(self.shapes <= self.limit)).sum())

    def facts(self, log_jacobian: float) -> dict[str, float]:
        """The elpd in the data's own units, its standard error over rows, and the largest k."""
        spread = float(np.sqrt(len(self.densities) * self.densities.var()))
        elpd = {"elpd": float(self.densities.sum()) + log_jacobian, "elpd_se": spread}
        return elpd | {"pareto_k": float(self.shapes.max()), "pareto_k_limit": self.limit}


def _leave_one_out(shared: EvidenceData, task: tuple[Job, Points, Smoother]) -> LeaveOneOut:
    job, sample, smooth = task
    target, rng = job.begin(shared, STREAM)
    if sample.size < LEAST_DRAWS:  # Only a few draws of a large model are kept.
        sample = target.gibbs(sample, rng, draws=-(-LEAST_DRAWS // sample.size))[0]
    densities, influence, shapes = [], np.zeros(sample.size), []
    for start in range(0, target.n_rows, CHUNK_ROWS):
        rows = lay_out_rows(target.data.observed.take(slice(start, start + CHUNK_ROWS)))
        terms = target.pointwise(sample, rows).T
        log_weights, own_shapes = smooth(terms, EFFICIENCY)
        check_stop()
        log_weights = log_weights - logsumexp(log_weights, axis=1, keepdims=True)
        densities.append(logsumexp(log_weights + terms, axis=1))
        posterior_weights = np.exp(log_weights + terms - densities[-1][:, None])
        influence += (posterior_weights - np.exp(log_weights)).sum(axis=0)
        shapes.append(own_shapes)
    sums = [part.sum() for part in np.array_split(influence, MCSE_BATCHES)]
    mcse = float(np.std(sums, ddof=1) * len(sums) ** 0.5)
    return LeaveOneOut(np.concatenate(densities), np.concatenate(shapes), mcse, sample.size)


def stacking_weights(densities: Floats) -> Floats:
    """The weights that maximise Σ_i log Σ_k w_k p_ik, for log densities (n, K).

    Subtracting n·Σw makes the maximum over w ≥ 0 sum to one by itself. That leaves only bounds,
    which stay well behaved when many models are nearly the same.
    """
    likelihoods = np.exp(densities - densities.max(axis=1, keepdims=True))

    def loss(weights: Floats) -> tuple[float, Floats]:
        mixed = np.maximum(likelihoods @ weights, 1e-100)
        return weights.sum() - np.log(mixed).mean(), 1 - (1 / mixed) @ likelihoods / len(mixed)

    K = densities.shape[1]
    weights = np.full(K, 1 / K)
    for _ in range(50):  # EM steps, which cannot overshoot, bring L-BFGS near the optimum.
        weights *= 1 - loss(weights)[1]
    options = {"ftol": 0.0, "gtol": 1e-9, "maxiter": 5000}
    weights = minimize(loss, weights, jac=True, bounds=[(0, None)] * K, options=options).x
    weights[weights < ZERO_WEIGHT] = 0
    return weights / weights.sum()


class _Candidates:
    """The models that may take predictive weight, with their latest bridges and densities."""

    def __init__(self, method: str, runner: Runner, smooth: Smoother) -> None:
        self._method, self._runner, self._smooth = method, runner, smooth
        self.attempts: dict[ModelSpec, Progress] = {}
        self.results: dict[ModelSpec, LeaveOneOut] = {}

    def sample(self, shares: Mapping[ModelSpec, float]) -> bool:
        """Spend the effort that these shares of the weight call for. Returns whether any was."""
        attempts = self._runner.posterior_samples(shares)
        new = {
            m: a for m, a in attempts.items() if a.level > self.attempts.get(m, Progress()).level
        }
        self.attempts |= new
        tasks = [(Job(m, ()), a.sample, self._smooth) for m, a in new.items() if a.sample]
        results = self._runner.workers.map(_leave_one_out, tasks, "Leaving out each row")
        data = self._runner.grid.data
        values = data.table.values[data.observations()]
        for (job, _, _), result in zip(tasks, results, strict=True):
            slopes = [view.log_slopes(values) for view in (job.model.view, data.view)]
            densities = result.densities + slopes[0] - slopes[1]
            self.results[job.model] = result._replace(densities=densities)
        for model in (model for model, attempt in new.items() if attempt.sample is None):
            self.results.pop(model, None)
        return bool(new)

    def log_weights(self, models: Sequence[ModelSpec]) -> dict[ModelSpec, float]:
        """By stacking, or the expected log predictive densities behind pseudo-BMA."""
        if not models:
            return {}
        densities = np.column_stack([self.results[model].densities for model in models])
        with np.errstate(divide="ignore"):
            stacking = self._method == "stacking"
            values = np.log(stacking_weights(densities)) if stacking else densities.sum(axis=0)
        return dict(zip(models, values.tolist(), strict=True))


def _notable(log_weights: Mapping[ModelSpec, float]) -> dict[ModelSpec, float]:
    shares = np.exp(np.array([*log_weights.values()]) - logsumexp([-np.inf, *log_weights.values()]))
    return {m: s for m, s in zip(log_weights, shares, strict=True) if s >= NOTABLE_SHARE}


def predictive_scores(
    method: str, runner: Runner, models: Sequence[ModelSpec], smooth: Smoother, policy: str
) -> dict[ModelSpec, Score]:
    """Each model's predictive score.

    Its draws are shared among its modes by a bridge, so they are as unreliable as that is. Effort
    rises for the models that take weight, and `policy` says what becomes of those that still fail.
    """
    if runner.separation:
        raise ValueError(
            f"{method} weights do not count clusters, and take no separation. Leave it out of the "
            'prior, or use weights="bridge".'
        )
    n = round((data := runner.grid.data).size)
    what = f"Leave-one-out densities of {n:,} rows under {len(models)} models"
    require_memory(32 * n * len(models) + 64 * CHUNK_ROWS * SAMPLE_SIZE, what, "Fit fewer models.")
    candidates, shares = _Candidates(method, runner, smooth), dict.fromkeys(models, 0.0)
    while candidates.sample(shares):
        shares = _notable(values := candidates.log_weights(list(candidates.results)))
    doubts = {model: attempt.estimate.doubt for model, attempt in candidates.attempts.items()}
    if failed := [model for model in shares if doubts[model]]:
        message = f"The draws behind the {method} weight of {listing(failed)} are unreliable."
        apply_policy(policy, f"{message} {doubts[failed[0]]}", has_value=True)
    if policy != "keep":
        values = candidates.log_weights([model for model in values if not doubts[model]])
    scores = {m: Score(np.nan, np.nan, "unreliable", doubts[m], counts=False) for m in models}
    for model, value in values.items():
        result = candidates.results[model]
        high = f"Pareto k is above {result.limit:.2f} for {result.n_high} rows."
        high = high if result.n_high else ""
        status = "unreliable" if doubts[model] else "high k" if high else "ok"
        error = np.nan if method == "stacking" else result.mcse
        reason = f"{doubts[model]} {high}".strip()
        facts = result.facts(data.cases.log_jacobian(data.view))
        scores[model] = Score(value, error, status, reason, counts=True, facts=facts)
    counts = {model: candidates.results[model].n_high for model in _notable(values)}
    if doubted := [f"{model} ({count})" for model, count in counts.items() if count]:
        warn(
            Kind.PARETO_K,
            f"Pareto k is above its limit for some rows under {listing(doubted)}, so their "
            f"leave-one-out densities, and the {method} weights, may flatter these models. Small "
            'components and outliers cause this; compare with weights="bridge".',
        )
    return scores
