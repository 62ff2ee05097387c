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


def split_starts(moments: Floats, count: int) -> Floats:
    """Starts with one more component: each of the `count` widest, cut across its longest axis.

    `moments` stacks S fits, and the result has shape (S, count, G + 1, p + 1, p + 1).
    """
    S, G = moments.shape[:2]
    masses = moments[..., -1, -1:]
    means = moments[..., -1, :-1] / masses
    scatter = moments[..., :-1, :-1] - masses[..., None] * means[..., :, None] * means[..., None, :]
    widest = np.argsort(-np.trace(scatter, axis1=2, axis2=3), axis=1)[:, :count]
    fits, moves = np.arange(S)[:, None], np.arange(min(count, G))
    squares, axes = np.linalg.eigh(scatter[fits, widest])
    lengths = HALF_NORMAL_MEAN * np.sqrt(masses[fits, widest] * np.abs(squares[..., -1:]))
    shifts = lengths * axes[..., -1]
    cross = shifts[..., :, None] * means[fits, widest][..., None, :]
    whole = moments[fits, widest]
    change = np.zeros_like(whole)
    change[..., :-1, :-1], change[..., -1, :-1] = cross + cross.mT, shifts
    starts = np.empty((S, len(moves), G + 1, *moments.shape[2:]))
    starts[:, :, :G] = moments[:, None]
    starts[fits, moves, widest], starts[:, :, G] = (whole + change) / 2, (whole - change) / 2
    return starts


def merge_starts(moments: Floats, count: int) -> Floats:
    """Starts with one component fewer: the `count` cheapest unions, by Ward's criterion.

    `moments` stacks S fits, and the result has shape (S, count, G − 1, p + 1, p + 1).
    """
    S, G = moments.shape[:2]
    masses = moments[..., -1, -1]
    means = moments[..., -1, :-1] / masses[..., None]
    left, right = np.nonzero(np.arange(G)[:, None] < np.arange(G))
    distances = np.square(means[:, left] - means[:, right]).sum(axis=2)
    pairs = np.argsort(distances / (1 / masses[:, left] + 1 / masses[:, right]), axis=1)[:, :count]
    fits, moves = np.arange(S)[:, None], np.arange(pairs.shape[1])
    survivors = np.arange(G - 1) + (np.arange(G - 1) >= right[pairs][..., None])
    starts = moments[fits[..., None], survivors]
    starts[fits, moves, left[pairs]] += moments[fits, right[pairs]]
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
