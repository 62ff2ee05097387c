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

    `moments` stacks S fits, and the result has shape (S, count, G + 1, ·, p + 1).
    """
    S, G, n_rows, size = moments.shape
    compact = n_rows < size
    sums, masses = moments[..., -1, :-1], moments[..., -1, -1:]
    squares = moments[..., 0, :-1] if compact else moments.diagonal(0, -2, -1)[..., :-1]
    widest = np.argsort(-(squares - sums**2 / masses).sum(axis=2), axis=1)[:, :count]
    fits, moves = np.arange(S)[:, None], np.arange(min(count, G))
    whole = moments[fits, widest]
    change = _cut_column(whole) if compact else _cut_axis(whole)
    starts = np.empty((S, len(moves), G + 1, n_rows, size))
    starts[:, :, :G] = moments[:, None]
    starts[fits, moves, widest], starts[:, :, G] = (whole + change) / 2, (whole - change) / 2
    return starts


def _cut_axis(moments: Floats) -> Floats:
    """The moments of one half of a component less those of the other."""
    masses = moments[..., -1, -1:]
    means = moments[..., -1, :-1] / masses
    scatter = moments[..., :-1, :-1] - masses[..., None] * means[..., :, None] * means[..., None, :]
    squares, axes = np.linalg.eigh(scatter)
    shifts = HALF_NORMAL_MEAN * np.sqrt(masses * np.abs(squares[..., -1:])) * axes[..., -1]
    cross = shifts[..., :, None] * means[..., None, :]
    change = np.zeros_like(moments)
    change[..., :-1, :-1], change[..., -1, :-1] = cross + cross.mT, shifts
    return change


def _cut_column(moments: Floats) -> Floats:
    """`_cut_axis` for compact moments, whose longest axis is a column."""
    masses = moments[..., -1, -1:]
    means = moments[..., -1, :-1] / masses
    scatter = np.abs(moments[..., 0, :-1] - masses * means**2)
    longest = scatter.argmax(axis=-1, keepdims=True) == np.arange(scatter.shape[-1])
    shifts = HALF_NORMAL_MEAN * np.sqrt(masses * scatter) * longest
    change = np.zeros_like(moments)
    change[..., 0, :-1], change[..., -1, :-1] = 2 * shifts * means, shifts
    return change


def merge_starts(moments: Floats, count: int) -> Floats:
    """Starts with one component fewer: the `count` cheapest unions, by Ward's criterion.

    `moments` stacks S fits, and the result has shape (S, count, G − 1, ·, p + 1).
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
        shaken = np.where(moved, others, labels)
        starts.append(label_moments(values, shaken, G, parameters.is_compact))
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
        starts.append(label_moments(values, relabelled, G + 1, parameters.is_compact))
    return starts
