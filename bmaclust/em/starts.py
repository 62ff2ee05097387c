"""Starts for EM: from trees, from random centres, and from other fits.

A start holds sums over the components of a partition, in the family's `StartForm`. Any structure
of the family can begin from it, on any number of rows.
"""

from itertools import cycle, islice
from typing import NamedTuple

import numpy as np

from bmaclust.data.views import measure_scale
from bmaclust.em.kernels.partitions import Tree, build_tree, cut_tree, k_means
from bmaclust.model.canonical import TREE_ROWS, Canonical, spaced_rows
from bmaclust.model.mixture import evaluate
from bmaclust.model.objective import NULL_VARIANCE, StartForm
from bmaclust.model.parameters import Parameters
from bmaclust.model.rows import Observations
from bmaclust.support.arrays import TINY, Floats, Integers
from bmaclust.support.parallel.interrupt import check_stop

# The data is seen three ways: multiplied by its covariance to these powers. The first is half
# way to sphered, and does best alone; sphered data reveals groups that lie side by side.
SPHERING_POWERS = (-0.25, 0.0, -0.5)

# Noise of this size, in standard deviations, breaks ties in rounded data the same way whether or
# not the numbers have been through float32.
TIE_BREAKER = 2e-3

LLOYD_PASSES = 4
# Two partitions are the same if their components' shares of the rows agree to within this, and
# their sums of standard scores, and of their squares, to within what moving so many rows changes.
SAME_PARTITION = 0.01
MOVED_SCORE, MOVED_SQUARE = 3.0, 6.0

# One start is the known classes, each with this share of all their rows, so that it has a spread.
FAINT = 0.02

# The shares of rows that a perturbation relabels: few, to cross a ridge, or many, for a valley.
PERTURBED_SHARES = (0.03, 0.08, 0.15, 0.3)


class StartSpaces(NamedTuple):
    """Rows (m), their values sphered to each power (·, p, m), and a tree for each power.

    The trees are of the rows `tree_rows`.
    """

    rows: Observations
    points: Floats
    tree_rows: Integers
    trees: list[Tree]
    form: StartForm


def make_start_spaces(
    observed: Observations,
    n_starts: int,
    form: StartForm,
    rng: np.random.Generator,
    among: tuple[Canonical, Integers] | None = None,
) -> StartSpaces:
    """Sphere these rows in as many ways as `n_starts` starts will use.

    The first tree allows groups of unequal volume, and the others are Ward's. If the data may have
    far values, `among` gives the whole data and the positions of these rows in it.
    """
    far = among[0].far[among[1]] if among else np.zeros(len(observed.values), dtype=bool)
    values = spanned = typical = observed.values
    if among and far.any():  # The working scale has squeezed the other rows together.
        canonical, rows = among
        scale = measure_scale(canonical.typical, standardize=True)
        spanned, typical = scale.to_working(values), scale.to_working(canonical.typical[rows])
    spanned, typical = (form.coordinates(own, observed.codes) for own in (spanned, typical))
    if spanned.shape[1] > len(values):  # The rows span fewer dimensions, with the same distances.
        squares, directions = np.linalg.eigh(spanned @ spanned.T)
        spanned = directions * np.sqrt(np.maximum(squares, 0))
        typical = spanned[~far] if far.any() and not far.all() else spanned
    variances, axes = np.linalg.eigh(typical.T @ typical / len(values))
    real = variances > NULL_VARIANCE * variances[-1]
    tree_rows = spaced_rows(far, TREE_ROWS, rng)
    # One column looks the same to every power, so a second tree of Ward's would repeat the first.
    powers = SPHERING_POWERS[: min(n_starts, spanned.shape[1] + 1)]
    points = np.empty((len(powers), *spanned.T.shape))
    trees: list[Tree] = []
    for k, power in enumerate(powers):
        sphering = (axes[:, real] * variances[real] ** power) @ axes[:, real].T
        space, bulk = spanned @ sphering, typical @ sphering
        space += TIE_BREAKER * bulk.std(axis=0) * rng.standard_normal(space.shape)
        points[k] = space.T
        square = float(np.mean(np.square(bulk if far.any() else space[tree_rows])))
        trees.append(build_tree(space[tree_rows], alpha=0.0 if trees else square))
        check_stop()
    return StartSpaces(observed, points, tree_rows, trees, form)


def distinct_partitions(shares: Floats, means: Floats, variances: Floats) -> list[int]:
    """The positions of the partitions that differ from every earlier one, under any labels.

    Each has components with `shares` (S, G) of the rows, and `means` and `variances` (S, G, p).
    """
    sizes = np.sort(shares, axis=1)
    close = np.abs(sizes[:, None] - sizes).max(axis=2) < SAME_PARTITION
    later, earlier = (close & np.tri(len(close), k=-1, dtype=bool)).nonzero()
    if len(later):
        gaps = means - shares[0] @ means[0]
        total = shares[0] @ (variances[0] + gaps[0] ** 2) + TINY
        scores, squares = gaps / np.sqrt(total), (variances + gaps**2) / total
        # Partitions along two diagonals have the same sums in each column, but not in a blend.
        blend = scores @ np.cos(1.0 + np.arange(len(total)))[:, None] / np.sqrt(len(total) / 2)
        features = np.concatenate([scores, blend, squares * MOVED_SCORE / MOVED_SQUARE], axis=2)
        sums = np.sort(shares[..., None] * features, axis=1)
        gaps = np.abs(sums[later] - sums[earlier]).max(axis=(1, 2))
        later = later[~(gaps > MOVED_SCORE * SAME_PARTITION)]
    return sorted(set(range(len(close))).difference(later.tolist()))


def tree_starts(spaces: StartSpaces, G: int) -> Floats:
    """One start from each tree."""
    rows = spaces.rows.take(spaces.tree_rows)
    cuts = np.array([cut_tree(tree, G) for tree in spaces.trees])
    scale = spaces.rows.weights.sum() / rows.weights.sum()
    return scale * spaces.form.of_labels(rows, cuts, G)


def random_starts(spaces: StartSpaces, G: int, count: int, rng: np.random.Generator) -> Floats:
    """Starts that take turns between the spaces, and between k-means++ and random centres."""
    kinds = (True, LLOYD_PASSES), (False, 0)
    plans = [((k + 1) % len(spaces.points), *kinds[k % 2]) for k in range(count)]
    labels = k_means(spaces.points, rng.random((count, G)), plans)
    return spaces.form.of_labels(spaces.rows, labels, G)


def split_starts(moments: Floats, count: int, form: StartForm) -> Floats:
    """Starts with one more component: each of the `count` widest, cut across its longest axis.

    `moments` stacks S fits, and the result has shape (S, count, G + 1, ·, p + 1).
    """
    S, G, n_rows, size = moments.shape
    sums, masses = moments[..., -1, :-1], moments[..., -1, -1:]
    squares = form.squares(moments)
    widest = np.argsort(-(squares - sums**2 / masses).sum(axis=2), axis=1)[:, :count]
    fits, moves = np.arange(S)[:, None], np.arange(min(count, G))
    whole = moments[fits, widest]
    change = form.cut(whole)
    starts = np.empty((S, len(moves), G + 1, n_rows, size))
    starts[:, :, :G] = moments[:, None]
    starts[fits, moves, widest], starts[:, :, G] = (whole + change) / 2, (whole - change) / 2
    return starts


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
    spaces: StartSpaces, parameters: Parameters, count: int, rng: np.random.Generator
) -> Floats:
    """Starts from a fit's partition with some rows moved to another component.

    Every third start moves them at random, and the others move them to their second choice.
    """
    G, n, rows = len(parameters.weights), len(spaces.rows.values), spaces.rows
    memberships = evaluate(rows.values, parameters, rows.codes)[0]
    shares = np.array([*islice(cycle(PERTURBED_SHARES), count)])
    moved = rng.random((count, n)) < shares[:, None]
    others = np.empty((count, n), dtype=np.int64)
    others[:] = memberships.argsort(axis=1)[:, -2]
    others[::3] = rng.integers(G, size=others[::3].shape)
    perturbed = np.where(moved, others, memberships.argmax(axis=1))
    return spaces.form.of_labels(rows, perturbed, G)


def birth_starts(rows: Observations, parameters: Parameters, form: StartForm) -> Floats:
    """Starts with one more component than a fit, for small groups that splitting would not find.

    The newcomer takes the worst-fitted row and its nearest neighbours, or the worst-fitted rows
    wherever they lie, as a wide component round a narrow one would.
    """
    G, values, (n, p) = len(parameters.weights), rows.values, rows.values.shape
    memberships, log_density = evaluate(values, parameters, rows.codes)
    labels = np.array([memberships.argmax(axis=1)] * 2)
    distances = form.distances(rows, int(log_density.argmin()))
    for row, keys, size in zip(labels, (distances, log_density), (2 * p + 6, n // 4), strict=True):
        size = min(size, n // 3)
        row[keys.argpartition(size)[:size]] = G
    return form.of_labels(rows, labels, G + 1)


def class_start(rows: Observations, form: StartForm) -> Floats | None:
    """The start that the rows of known class give, if there are any."""
    if rows.classes is None:
        return None
    known = rows.classes >= 0
    return form.of_labels(rows.take(known), rows.classes[known], rows.classes.max() + 1)


def match_classes(starts: Floats, classes: Floats | None) -> Floats:
    """Put the components nearest to any known classes first, and give them those classes' rows."""
    if classes is None:
        return starts
    from scipy.optimize import linear_sum_assignment

    matched = []
    for start in starts:
        own, known = (m[:, -1, :-1] / np.maximum(m[:, -1, -1:], TINY) for m in (start, classes))
        nearest = linear_sum_assignment(np.square(known[:, None] - own).sum(axis=2))[1]
        matched.append([*(start[nearest] + classes), *np.delete(start, nearest, axis=0)])
    return np.array(matched)
