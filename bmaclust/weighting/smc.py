"""Sequential Monte Carlo from the prior, adding one row at a time (Chopin, 2002).

It uses neither EM, nor a chart, nor the count of copies, so it checks all three. Each run is
unbiased for the evidence, and the error comes from the spread of independent runs.
"""

import numpy as np
from scipy.special import logsumexp

from bmaclust.model.parameters import Points, point_bytes
from bmaclust.model.rows import lay_out_rows
from bmaclust.model.target import Target
from bmaclust.posterior.sampling import systematic_choices
from bmaclust.support.arrays import Floats
from bmaclust.weighting.bridge.levels import MOST_DRAW_BYTES
from bmaclust.weighting.estimates import Attempt, Estimate, relative_variance
from bmaclust.weighting.jobs import EvidenceData, Job, check_floor

STREAM = 3

RUNS = 12
PARTICLES = (500, 1500, 5000)
LEAST_PARTICLES = 50

# Particles are resampled and moved when their effective share falls below this.
RESAMPLE_BELOW = 0.5
SWEEPS = 3
# Rows that are scored at once, to find how many can be added before the next resampling.
ROWS_AHEAD = 16

# Past this spread between runs, their mean is set by rare high runs that a dozen will not show.
MOST_SPREAD = 0.5

# Past this spread, more particles would not bring it within the limit.
HOPELESS_SPREAD = 1.2


def smc_level(shared: EvidenceData, job: Job) -> Attempt:
    """Independent runs, with the number of particles of the job's level."""
    target, rng = job.begin(shared, STREAM)
    room = MOST_DRAW_BYTES / (3 * point_bytes(job.model))
    count = int(np.clip(room, LEAST_PARTICLES, PARTICLES[job.level]))
    values = np.empty(RUNS)
    for run in range(RUNS):
        with np.errstate(all="ignore"):
            values[run], particles = _run(target, count, rng)
    return Attempt(check_floor(_pool_runs(values), target, particles, target.floor))


def _pool_runs(values: Floats) -> Estimate:
    value, spread = float(logsumexp(values) - np.log(RUNS)), float(values.std(ddof=1))
    error = float(np.sqrt(relative_variance(np.exp(values - value))))
    if spread <= MOST_SPREAD:
        return Estimate.within(value, error)
    doubt = f"Independent runs scatter with a standard deviation of {spread:.2f}."
    return Estimate.within(value, spread, doubt)._replace(final=not spread < HOPELESS_SPREAD)


def _run(target: Target, count: int, rng: np.random.Generator) -> tuple[float, Points]:
    observed = target.data.observed.take(rng.permutation(target.n_rows))
    particles, log_weights = target.draw_prior_above(count, rng)
    log_evidence, seen = 0.0, 0
    while seen < target.n_rows:
        ahead = lay_out_rows(observed.take(slice(seen, seen + ROWS_AHEAD)))
        terms = target.pointwise(particles, ahead)
        running = log_weights[:, None] + np.nan_to_num(terms, nan=-1e300).cumsum(axis=1)
        weights = np.exp(running - running.max(axis=0))
        effective = weights.sum(axis=0) ** 2 / np.square(weights).sum(axis=0)
        depleted = effective < RESAMPLE_BELOW * count
        last = int(depleted.argmax()) if depleted.any() else len(depleted) - 1
        log_weights, seen = running[:, last], seen + last + 1
        if depleted.any() or seen == target.n_rows:
            log_evidence += float(logsumexp(log_weights) - np.log(count))
            particles = particles.take(systematic_choices(weights[:, last], count, rng))
            so_far = lay_out_rows(observed.take(slice(seen)))
            particles = target.gibbs(particles, rng, draws=1, thin=SWEEPS, rows=so_far)[0]
            log_weights = np.zeros(count)
    return log_evidence, particles
