"""Starts for EM.

A start is the lower triangle of the moments (G, p + 1, p + 1) of some memberships. Any structure
can begin from it, on any number of rows. A search with compact states has compact starts.
"""

from typing import Any, NamedTuple

import numpy as np

from bmaclust.data.views import measure_scale
from bmaclust.em.canonical import Canonical
from bmaclust.em.kernels.partitions import (
    Tree,
    add_moments,
    build_tree,
    cut_tree,
    partition_by_centres,
)
from bmaclust.em.kernels.state import Layout, Observations
from bmaclust.model.mixture import evaluate
from bmaclust.model.parameters import Parameters
from bmaclust.support.arrays import TINY, Booleans, Floats, Integers
from bmaclust.support.parallel.interrupt import check_stop

# Agglomeration is quadratic, so it sees at most this many rows.
TREE_ROWS = 1000
# A sample keeps about this many of the rows with far values, since each needs a component.
FAR_ROWS = 50

# The data is seen three ways: multiplied by its covariance to these powers. The first is half
# way to sphered, and does best alone; sphered data reveals groups that lie side by side.
SPHERING_POWERS = (-0.25, 0.0, -0.5)

# Noise of this size, in standard deviations, breaks ties in rounded data the same way whether or
# not the numbers have been through float32.
TIE_BREAKER = 2e-3

# Directions with a smaller share of the largest variance are rounding error, and are not sphered.
NULL_VARIANCE = 1e-12

LLOYD_PASSES = 4
# With noise, starts come from this share of the rows: those nearest to this many neighbours.
DENSE_SHARE, NEIGHBOURS = 0.8, 5
# Two partitions are the same if their components' shares of the rows agree to within this, and
# their sums of standard scores, and of their squares, to within what moving so many rows changes.
SAME_PARTITION = 0.01
MOVED_SCORE, MOVED_SQUARE = 3.0, 6.0

# Each half of a normal, cut at its centre, has its mean this many standard deviations out.
HALF_NORMAL_MEAN = float(np.sqrt(2 / np.pi))

# The shares of rows that a perturbation relabels: few, to cross a ridge, or many, for a valley.
PERTURBED_SHARES = (0.03, 0.08, 0.15, 0.3)


class StartSpaces(NamedTuple):
    """Rows (m), their values sphered to each power (p, m), and a tree for each power.

    The trees are of the rows `tree_rows`. `compact` is the layout of the starts.
    """

    rows: Observations
    points: list[Floats]
    tree_rows: Integers
    trees: list[Tree]
    compact: bool


def spaced_rows(far: Booleans, most: int, rng: np.random.Generator) -> Integers:
    """One row from each of at most `most` runs of neighbours, and some of those that are `far`."""
    if len(far) <= most:
        return np.arange(len(far))
    edges, outliers = np.linspace(0, len(far), most + 1).astype(int), np.flatnonzero(far)
    return np.union1d(
        rng.integers(edges[:-1], edges[1:]), outliers[:: 1 + len(outliers) // FAR_ROWS]
    )


def make_start_spaces(
    canonical: Canonical, rows: Any, n_starts: int, compact: bool, rng: np.random.Generator
) -> StartSpaces:
    """Sphere these rows in as many ways as `n_starts` starts will use.

    The first tree allows groups of unequal volume, and the others are Ward's.
    """
    observed, far = canonical.rows.take(rows), canonical.far[rows]
    values = spanned = typical = observed.values
    if far.any():  # The working scale has squeezed the other rows together.
        scale = measure_scale(canonical.typical, standardize=True)
        spanned, typical = scale.to_working(values), scale.to_working(canonical.typical[rows])
    if values.shape[1] > len(values):  # The rows span fewer dimensions, with the same distances.
        squares, directions = np.linalg.eigh(spanned @ spanned.T)
        spanned = directions * np.sqrt(np.maximum(squares, 0))
        typical = spanned[~far] if far.any() and not far.all() else spanned
    variances, axes = np.linalg.eigh(typical.T @ typical / len(values))
    real = variances > NULL_VARIANCE * variances[-1]
    tree_rows = spaced_rows(far, TREE_ROWS, rng)
    points: list[Floats] = []
    trees: list[Tree] = []
    for power in SPHERING_POWERS[:n_starts]:
        sphering = (axes[:, real] * variances[real] ** power) @ axes[:, real].T
        space, bulk = spanned @ sphering, typical @ sphering
        space += TIE_BREAKER * bulk.std(axis=0) * rng.standard_normal(space.shape)
        points.append(np.ascontiguousarray(space.T))
        square = float(np.mean(np.square(bulk if far.any() else space[tree_rows])))
        trees.append(build_tree(space[tree_rows], alpha=0.0 if trees else square))
        check_stop()
    return StartSpaces(observed, points, tree_rows, trees, compact)


def label_moments(rows: Observations, labels: Integers, G: int, compact: bool = False) -> Floats:
    """The start that a partition gives."""
    moments = np.zeros(Layout(G, rows.values.shape[1], compact).moment_shape)
    add_moments(rows.values, rows.weights, labels, moments, compact)
    return moments


def membership_moments(rows: Observations, memberships: Floats, compact: bool = False) -> Floats:
    """The start that soft memberships (n, G) give."""
    bordered = np.column_stack([rows.values, np.ones(len(rows.values))])
    memberships = memberships * rows.weights[:, None]
    if compact:
        return np.stack([memberships.T @ bordered**2, memberships.T @ bordered], axis=1)
    return np.tril([bordered.T @ (bordered * share[:, None]) for share in memberships.T])


def column_squares(moments: Floats, compact: bool) -> Floats:
    """Each component's sum of squares in each column."""
    return moments[..., 0, :-1] if compact else moments.diagonal(0, -2, -1)[..., :-1]


def dense_rows(typical: Floats, rng: np.random.Generator) -> Booleans:
    """The rows that are not among the sparsest, where noise would pull a start astray."""
    scores = typical / np.maximum(typical.std(axis=0), TINY)
    others = scores[spaced_rows(np.zeros(len(scores), dtype=bool), TREE_ROWS, rng)]
    squares = np.square(scores).sum(1)[:, None] - 2 * scores @ others.T + np.square(others).sum(1)
    k = min(NEIGHBOURS, len(others) - 1)
    reach = np.partition(squares, k, axis=1)[:, k]
    return reach <= np.quantile(reach, DENSE_SHARE)


def match_classes(start: Floats, classes: Floats) -> Floats:
    """A start whose first components are those nearest to the known classes, with their rows.

    `classes` are the moments of the rows whose class is known.
    """
    from scipy.optimize import linear_sum_assignment

    own, known = (m[:, -1, :-1] / np.maximum(m[:, -1, -1:], TINY) for m in (start, classes))
    nearest = linear_sum_assignment(np.square(known[:, None] - own).sum(axis=2))[1]
    return np.concatenate([start[nearest] + classes, np.delete(start, nearest, axis=0)])


def distinct_partitions(shares: Floats, means: Floats, variances: Floats) -> list[int]:
    """The positions of the partitions that differ from every earlier one, under any labels.

    Each has components with `shares` (S, G) of the rows, and `means` and `variances` (S, G, p).
    """
    sizes = np.sort(shares, axis=1)
    close = np.abs(sizes[:, None] - sizes).max(axis=2) < SAME_PARTITION
    if close.sum() > len(close):
        gaps = means - shares[0] @ means[0]
        total = shares[0] @ (variances[0] + gaps[0] ** 2)
        scores, squares = gaps / np.sqrt(total), (variances + gaps**2) / total
        # Partitions along two diagonals have the same sums in each column, but not in a blend.
        blend = scores @ np.cos(1.0 + np.arange(len(total)))[:, None] / np.sqrt(len(total) / 2)
        features = np.concatenate([scores, blend, squares * MOVED_SCORE / MOVED_SQUARE], axis=2)
        sums = np.sort(shares[..., None] * features, axis=1)
        pairs = np.nonzero(close)
        gaps = np.abs(sums[pairs[0]] - sums[pairs[1]]).max(axis=(1, 2))
        close[pairs] = ~(gaps > MOVED_SCORE * SAME_PARTITION)
    return [number for number, row in enumerate(close) if row.argmax() == number]


def tree_starts(spaces: StartSpaces, G: int) -> list[Floats]:
    """One start from each tree."""
    rows = spaces.rows.take(spaces.tree_rows)
    cuts = [cut_tree(tree, G) for tree in spaces.trees]
    scale = spaces.rows.weights.sum() / rows.weights.sum()
    return [scale * label_moments(rows, cut, G, spaces.compact) for cut in cuts]


def random_starts(
    spaces: StartSpaces, G: int, count: int, rng: np.random.Generator
) -> list[Floats]:
    """Starts that take turns between the spaces, and between k-means++ and random centres."""
    starts = []
    for number, uniforms in enumerate(rng.random((count, G))):
        points = spaces.points[(number + 1) % len(spaces.points)]
        distant = number % 2 == 0
        labels = partition_by_centres(points, uniforms, distant, LLOYD_PASSES if distant else 0)
        starts.append(label_moments(spaces.rows, labels, G, spaces.compact))
        check_stop()
    return starts


def split_starts(moments: Floats, count: int, compact: bool = False) -> Floats:
    """Starts with one more component: each of the `count` widest, cut across its longest axis.

    `moments` stacks S fits, and the result has shape (S, count, G + 1, ·, p + 1).
    """
    S, G, n_rows, size = moments.shape
    sums, masses = moments[..., -1, :-1], moments[..., -1, -1:]
    squares = column_squares(moments, compact)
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


def perturbed_starts(
    rows: Observations, parameters: Parameters, count: int, rng: np.random.Generator
) -> list[Floats]:
    """Starts from a fit's partition with some rows moved to another component."""
    G, values = len(parameters.weights), rows.values
    memberships = evaluate(values, parameters)[0]
    labels = memberships.argmax(axis=1)
    runners_up = np.argsort(memberships, axis=1)[:, -2]
    starts = []
    for number, uniforms in enumerate(rng.random((count, len(values)))):
        others = runners_up if number % 3 else rng.integers(G, size=len(values))
        moved = uniforms < PERTURBED_SHARES[number % len(PERTURBED_SHARES)]
        perturbed = np.where(moved, others, labels)
        starts.append(label_moments(rows, perturbed, G, parameters.is_compact))
    return starts


def birth_starts(rows: Observations, parameters: Parameters) -> list[Floats]:
    """Starts with one more component than a fit, for small groups that splitting would not find.

    The newcomer takes the worst-fitted row and its nearest neighbours, or the worst-fitted rows
    wherever they lie, as a wide component round a narrow one would.
    """
    G, values, (n, p) = len(parameters.weights), rows.values, rows.values.shape
    memberships, log_density = evaluate(values, parameters)
    labels = memberships.argmax(axis=1)
    distances = np.square(values - values[log_density.argmin()]).sum(axis=1)
    starts = []
    for keys, size in ((distances, 2 * p + 6), (log_density, n // 4)):
        relabelled = labels.copy()
        size = min(size, n // 3)
        relabelled[np.argpartition(keys, size)[:size]] = G
        starts.append(label_moments(rows, relabelled, G + 1, parameters.is_compact))
    return starts
