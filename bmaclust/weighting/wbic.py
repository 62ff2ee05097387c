"""Watanabe's WBIC (2013): the mean log-likelihood under prior × likelihood^(1/log n)."""

import numpy as np

from bmaclust.em.degeneracy import breaks_floor
from bmaclust.weighting.attempts import (
    DEGENERATE_POSTERIOR,
    ERRORS_TO_BOUND,
    MOST_COLLAPSED_SHARE,
    Attempt,
    Estimate,
    EvidenceData,
    Job,
    has_collapsed,
    start_chains,
)
from bmaclust.weighting.bridge.meng_wong import BATCHES, sum_variance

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
    means, ends = map(np.array, zip(*runs, strict=True))
    floor = shared.floor(job.model)
    if has_collapsed(starts, floor) or breaks_floor(ends, floor).mean() > MOST_COLLAPSED_SHARE:
        return Attempt(DEGENERATE_POSTERIOR)
    value = float(means.mean())
    error = float(np.sqrt(sum_variance((means - value) / means.size)))
    doubt = "" if error <= MOST_ERROR else f"The tempered chains leave an error of {error:.1f}."
    return Attempt(Estimate(value, error, value + ERRORS_TO_BOUND * error, doubt, NOTE))
