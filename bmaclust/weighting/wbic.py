"""Watanabe's WBIC (2013): the mean log-likelihood under prior × likelihood^(1/log n)."""

import numpy as np

from bmaclust.model.parameters import join_points
from bmaclust.weighting.bridge.meng_wong import BATCHES, sum_variance
from bmaclust.weighting.estimates import Attempt, Estimate
from bmaclust.weighting.jobs import EvidenceData, Job, check_floor, start_chains

STREAM = 4

CHAINS = 8
SWEEPS_PER_BATCH = (100, 500, 2000)

# The approximation's own error is far larger, so more Monte Carlo error is tolerated.
MOST_ERROR = 1.5

NOTE = "An asymptotic approximation to the log evidence; mcse does not include its bias."


def wbic_level(shared: EvidenceData, job: Job) -> Attempt:
    """Tempered chains, with the length of the job's level."""
    target, rng = job.begin(shared, STREAM)
    starts = start_chains(target, job.optima[:1] * CHAINS, CHAINS, rng)
    power, length = 1 / np.log(target.n_rows), SWEEPS_PER_BATCH[job.level]
    runs = [target.tempered(starts.take([k]), power, rng, BATCHES, length) for k in range(CHAINS)]
    means = np.array([means for means, _ in runs])
    ends = join_points([end for _, end in runs])
    value = float(means.mean())
    error = float(np.sqrt(sum_variance((means - value) / means.size)))
    doubt = "" if error <= MOST_ERROR else f"The tempered chains leave an error of {error:.1f}."
    estimate = Estimate.within(value, error, doubt, NOTE)
    # Tempering spreads the chains, so the starts show better where the posterior itself lies.
    near = check_floor(estimate, target, starts, target.floor)
    return Attempt(check_floor(estimate, target, ends, target.floor) if near is estimate else near)
