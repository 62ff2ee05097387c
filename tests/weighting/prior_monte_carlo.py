"""The evidence of a small table as the mean likelihood of prior draws, with no chain or bridge."""

from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import stats
from scipy.special import logsumexp

from bmaclust.families.gaussian.prior import draw_prior
from tests.helpers import TINY_PRIOR, make_target

# Five rows, for which the prior is a good proposal.
SMALL = np.array(
    [[-1.2, 0.3, 0.5], [-0.9, 0.6, 0.1], [0.2, -0.4, 0.9], [1.1, -0.8, -0.6], [1.4, -0.2, -1.0]]
)


def least_distances(means, covariances):
    """Of mixtures (N, G, ...), by the definition."""
    distances = []
    for g, h in combinations(range(means.shape[1]), 2):
        gaps, inverse = means[:, g] - means[:, h], np.linalg.inv(covariances[:, [g, h]].mean(1))
        distances.append(np.einsum("ni,nij,nj->n", gaps, inverse, gaps) ** 0.5)
    return np.min(distances, axis=0)


def is_above(points, floor):
    """Whether every covariance of each point exceeds the floor, by the definition."""
    covariances = points.to_parameters(np.zeros(len(floor))).covariances
    return np.linalg.eigvalsh(covariances - floor).min(axis=(1, 2)) > 0


def weighted_prior_draws(X, structure, G, count, edit=None, separation=0, seed=1):
    """Mixtures from TINY_PRIOR, or what `edit` makes of its points, and their log-likelihoods."""
    rng, target = np.random.default_rng(seed), make_target(X, structure, G, TINY_PRIOR)
    points = draw_prior(target.model, target.prior._replace(mean=np.zeros(X.shape[1])), count, rng)
    points = points if edit is None else edit(points, target.model, rng)
    if separation:
        mixtures = points.to_parameters(0 * X[0])
        points = points.take(least_distances(mixtures.means, mixtures.covariances) >= separation)
    centred = replace(points, means=points.means - target.data.centre)
    return points.to_parameters(0 * X[0]), target.log_likelihood(centred)


def mean_likelihood(X, structure, G, count, edit=None, separation=0):
    """Its logarithm, and the error of that. The draws are made a million at a time."""
    sizes = [min(10**6, count - start) for start in range(0, count, 10**6)]
    values = np.concatenate(
        [
            weighted_prior_draws(X, structure, G, size, edit, separation, seed)[1]
            for seed, size in enumerate(sizes, 1)
        ]
    )
    estimate = logsumexp(values) - np.log(len(values))
    return estimate, stats.sem(np.exp(values - estimate))
