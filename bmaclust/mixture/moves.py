"""Starts made from a fit: split a component, merge two, or shake the partition."""

import numpy as np

from bmaclust.mixture.density import evaluate
from bmaclust.mixture.parameters import Parameters
from bmaclust.mixture.starts import label_moments
from bmaclust.support.arrays import Floats

# Each half of a normal, cut at its centre, has its mean this many standard deviations out.
HALF_NORMAL_MEAN = float(np.sqrt(2 / np.pi))

# The shares of rows that a shake relabels: few, to cross a ridge, up to many, to cross a valley.
SHAKE_SHARES = (0.03, 0.08, 0.15, 0.3)


def _describe(moments: Floats) -> tuple[Floats, Floats, Floats]:
    """Masses, means and covariances. Only the lower triangle of the last is meaningful."""
    masses = moments[:, -1, -1]
    means = moments[:, -1, :-1] / masses[:, None]
    second = moments[:, :-1, :-1] / masses[:, None, None]
    return masses, means, second - means[:, :, None] * means[:, None, :]


def split_starts(moments: Floats, count: int) -> list[Floats]:
    """Starts with one more component: each of the `count` widest, cut across its longest axis."""
    masses, means, covariances = _describe(moments)
    variances, axes = np.linalg.eigh(covariances)
    longest = np.maximum(variances[:, -1], 0)
    shifts = (HALF_NORMAL_MEAN * masses * np.sqrt(longest))[:, None] * axes[:, :, -1]
    changes = np.zeros_like(moments)
    cross = shifts[:, :, None] * means[:, None, :]
    changes[:, :-1, :-1] = cross + cross.mT
    changes[:, -1, :-1] = shifts
    starts = []
    for g in np.argsort(-masses * longest)[:count]:
        start = np.concatenate([moments, (moments[g : g + 1] - changes[g]) / 2])
        start[g] = (moments[g] + changes[g]) / 2
        starts.append(start)
    return starts


def merge_starts(moments: Floats, count: int) -> list[Floats]:
    """Starts with one component fewer: the `count` cheapest unions, by Ward's criterion."""
    masses = moments[:, -1, -1]
    means = moments[:, -1, :-1] / masses[:, None]
    costs = np.square(means[:, None] - means).sum(axis=2) / (1 / masses[:, None] + 1 / masses)
    G = len(masses)
    costs[np.arange(G)[:, None] >= np.arange(G)] = np.inf
    starts = []
    for pair in np.argsort(costs, axis=None)[: min(count, G * (G - 1) // 2)].tolist():
        kept, absorbed = divmod(pair, G)
        start = np.concatenate([moments[:absorbed], moments[absorbed + 1 :]])
        start[kept] += moments[absorbed]
        starts.append(start)
    return starts


def shaken_starts(
    values: Floats, parameters: Parameters, count: int, rng: np.random.Generator
) -> list[Floats]:
    """Starts from a fit's partition with some rows moved to another component."""
    G = len(parameters.weights)
    memberships = evaluate(values, parameters)[0]
    labels = memberships.argmax(axis=1)
    runners_up = np.argsort(memberships, axis=1)[:, -2]
    starts = []
    for number, uniforms in enumerate(rng.random((count, len(values)))):
        others = runners_up if number % 3 else rng.integers(G, size=len(values))
        moved = uniforms < SHAKE_SHARES[number % len(SHAKE_SHARES)]
        starts.append(label_moments(values, np.where(moved, others, labels), G))
    return starts


def birth_starts(values: Floats, parameters: Parameters) -> list[Floats]:
    """Starts with one more component than a fit, for small groups that splitting would not find.

    The newcomer takes the worst-fitted row and its nearest neighbours, or the worst-fitted rows
    wherever they lie, as a wide component round a narrow one would.
    """
    G, (n, p) = len(parameters.weights), values.shape
    memberships, log_density = evaluate(values, parameters)
    labels = memberships.argmax(axis=1)
    distances = np.square(values - values[log_density.argmin()]).sum(axis=1)
    starts = []
    for keys, size in ((distances, 2 * p + 6), (log_density, n // 4)):
        relabelled = labels.copy()
        size = min(size, n // 3)
        relabelled[np.argpartition(keys, size)[:size]] = G
        starts.append(label_moments(values, relabelled, G + 1))
    return starts
