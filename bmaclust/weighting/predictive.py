"""Weights by predictive skill, from leave-one-out densities (Yao et al., 2018).

They say which models predict best, not how probable the models are.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp

from bmaclust.em.kernels.state import lay_out_rows
from bmaclust.model.spec import ModelSpec
from bmaclust.posterior.points import Points
from bmaclust.posterior.target import Target
from bmaclust.support.alerts import listing, warn
from bmaclust.support.arrays import Floats
from bmaclust.support.limits import require_memory
from bmaclust.support.parallel.interrupt import check_stop
from bmaclust.weighting.attempts import EvidenceData, Job
from bmaclust.weighting.bridge.sampling import bridge_level
from bmaclust.weighting.results import Score
from bmaclust.weighting.screening import Screening

Smoother: TypeAlias = Callable[[Floats, float], tuple[Floats, Floats]]

# Above this Pareto k, a row's leave-one-out density is not to be trusted.
MOST_PARETO_K = 0.7

# The effective share of the Gibbs draws. It only sets the length of the tail that is smoothed.
EFFICIENCY = 0.5

# Weights below this are the optimiser's rounding; models above the other are warned about.
ZERO_WEIGHT, NOTABLE_WEIGHT = 1e-8, 0.02

CHUNK_ROWS = 512
MCSE_BATCHES = 8


class LeaveOneOut(NamedTuple):
    """Each row's log density given the others, the Monte Carlo error of the sum, and high k's."""

    densities: Floats
    mcse: float
    n_high: int


def _leave_one_out(shared: EvidenceData, task: tuple[Job, Points | None, Smoother]) -> LeaveOneOut:
    job, sample, smooth = task
    if sample is None:
        sample = bridge_level(shared, job).sample
    assert sample is not None
    target, values = Target(shared.data, job.model, shared.prior), shared.data.values
    densities, influence, n_high = [], np.zeros(sample.size), 0
    for start in range(0, len(values), CHUNK_ROWS):
        terms = target.pointwise(sample, lay_out_rows(values[start : start + CHUNK_ROWS])).T
        log_weights, shapes = smooth(terms, EFFICIENCY)
        check_stop()
        log_weights = log_weights - logsumexp(log_weights, axis=1, keepdims=True)
        densities.append(logsumexp(log_weights + terms, axis=1))
        posterior_weights = np.exp(log_weights + terms - densities[-1][:, None])
        influence += (posterior_weights - np.exp(log_weights)).sum(axis=0)
        n_high += int((~(shapes <= MOST_PARETO_K)).sum())  # NaN is a tail that could not be fitted.
    sums = [part.sum() for part in np.array_split(influence, MCSE_BATCHES)]
    return LeaveOneOut(
        np.concatenate(densities), float(np.std(sums, ddof=1) * len(sums) ** 0.5), n_high
    )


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


def predictive_scores(
    method: str, screening: Screening, models: Sequence[ModelSpec], smooth: Smoother
) -> dict[ModelSpec, Score]:
    """Log weights by stacking, or the expected log predictive densities behind pseudo-BMA."""
    n = screening.grid.data.n_rows
    what = f"Leave-one-out densities of {n:,} rows under {len(models)} models"
    require_memory(32 * n * len(models), what, "Fit fewer models.")
    attempts = screening.attempt("bridge", dict.fromkeys(models, 0), "Sampling every model")
    scores = {
        model: Score(np.nan, np.nan, "unreliable", attempt.estimate.doubt, counts=False)
        for model, attempt in attempts.items()
    }
    sound = [model for model, attempt in attempts.items() if attempt.resume is not None]
    if not sound:
        return scores
    tasks = [(screening.job("bridge", model, 0), attempts[model].sample, smooth) for model in sound]
    results = screening.workers.map(_leave_one_out, tasks, "Leaving out each row")
    densities = np.column_stack([result.densities for result in results])
    with np.errstate(divide="ignore"):
        values = np.log(stacking_weights(densities)) if method == "stacking" else densities.sum(0)
    for model, value, result in zip(sound, values, results, strict=True):
        status, reason = "ok", ""
        if result.n_high:
            status, reason = (
                "high k",
                f"Pareto k is above {MOST_PARETO_K} for {result.n_high} rows.",
            )
        error = np.nan if method == "stacking" else result.mcse
        scores[model] = Score(float(value), error, status, reason, counts=True)
    notable = values - logsumexp(values) > np.log(NOTABLE_WEIGHT)
    doubted = [
        f"{m} ({r.n_high})"
        for m, r, n in zip(sound, results, notable, strict=True)
        if n and r.n_high
    ]
    if doubted:
        warn(
            f"Pareto k is above {MOST_PARETO_K} for some rows under {listing(doubted)}, so their "
            f"leave-one-out densities, and the {method} weights, may flatter these models. Small "
            'components and outliers cause this; compare with weights="bridge".'
        )
    return scores
