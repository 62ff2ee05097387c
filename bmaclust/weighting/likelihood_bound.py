"""A bound on the evidence that needs only a few sweeps, and no bridge.

The log evidence is the posterior mean of log L, less the divergence of the posterior from the
prior. A divergence is never negative, and here is tens or hundreds of units.
"""

import numpy as np

from bmaclust.weighting.attempts import Attempt, Estimate, EvidenceData, Job, start_chains

STREAM = 5

CHAINS, BURN, DRAWS = 4, 30, 10

BY_LIKELIHOOD = "It was only bounded, by its likelihood."


def likelihood_bound(shared: EvidenceData, job: Job) -> Attempt:
    """The mean of log L in the best of some short chains, as an upper bound with no estimate."""
    target, rng = job.begin(shared, STREAM)
    starts = start_chains(target, job.optima, CHAINS, rng)
    means = target.gibbs(starts, rng, draws=DRAWS, burn=BURN)[1].reshape(CHAINS, DRAWS).mean(axis=1)
    bound = float(means.max()) if np.isfinite(means).all() else np.inf
    return Attempt(Estimate(np.nan, np.nan, bound, doubt=BY_LIKELIHOOD))
