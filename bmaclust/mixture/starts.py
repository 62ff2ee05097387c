"""Starts for EM.

A start is the lower triangle of the moments (G, p + 1, p + 1) of some memberships. Any structure
can begin from it, on any number of rows. A search with compact states has compact starts.
"""

from typing import NamedTuple

import numpy as np

from bmaclust.mixture.kernels.agglomeration import Tree, build_tree, cut_tree
from bmaclust.mixture.kernels.partitions import add_moments, partition_by_centres
from bmaclust.mixture.kernels.records import moment_shape
from bmaclust.support.arrays import Floats, Integers
from bmaclust.support.interrupt import check_stop

# Agglomeration is quadratic, so it sees at most this many rows.
TREE_ROWS = 1000

# The data is seen three ways: multiplied by its covariance to these powers. The first is half
# way to sphered, and does best alone; sphered data reveals groups that lie side by side.
VIEW_POWERS = (-0.25, 0.0, -0.5)

# Noise of this size, in standard deviations, breaks ties in rounded data the same way whether or
# not the numbers have been through float32.
TIE_BREAKER = 2e-3

# Directions with a smaller share of the largest variance are rounding error, and are not sphered.
NULL_VARIANCE = 1e-12

LLOYD_PASSES = 4


class Views(NamedTuple):
    """Rows (m, p), their views (each p, m) and trees on the rows `tree_rows` of each view.

    `compact` is the layout of the starts made from them.
    """

    values: Floats
    points: list[Floats]
    tree_rows: Integers
    trees: list[Tree]
    compact: bool


def spaced_rows(n_rows: int, most: int, rng: np.random.Generator) -> Integers:
    """At most `most` positions, one from each of as many runs of neighbouring rows."""
    if n_rows <= most:
        return np.arange(n_rows)
    edges = np.linspace(0, n_rows, most + 1).astype(int)
    return rng.integers(edges[:-1], edges[1:])


def make_views(values: Floats, n_starts: int, compact: bool, rng: np.random.Generator) -> Views:
    """Prepare as many views of centred rows as `n_starts` starts will use.

    The first tree allows groups of unequal volume, and the others are Ward's.
    """
    spanned = values
    if values.shape[1] > len(values):  # The rows span fewer dimensions, with the same distances.
        squares, directions = np.linalg.eigh(values @ values.T)
        spanned = directions * np.sqrt(np.maximum(squares, 0))
    variances, axes = np.linalg.eigh(spanned.T @ spanned / len(values))
    real = variances > NULL_VARIANCE * variances[-1]
    tree_rows = spaced_rows(len(values), TREE_ROWS, rng)
    points: list[Floats] = []
    trees: list[Tree] = []
    for power in VIEW_POWERS[:n_starts]:
        view = spanned @ ((axes[:, real] * variances[real] ** power) @ axes[:, real].T)
        view += TIE_BREAKER * view.std(axis=0) * rng.standard_normal(view.shape)
        points.append(np.ascontiguousarray(view.T))
        trees.append(build_tree(view[tree_rows], equal_volumes=bool(trees)))
        check_stop()
    return Views(values, points, tree_rows, trees, compact)


def label_moments(values: Floats, labels: Integers, G: int, compact: bool = False) -> Floats:
    """The start that a partition gives."""
    moments = np.zeros(moment_shape(G, values.shape[1], compact))
    add_moments(values, labels, moments)
    return moments


def membership_moments(values: Floats, memberships: Floats, compact: bool = False) -> Floats:
    """The start that soft memberships (n, G) give."""
    bordered = np.column_stack([values, np.ones(len(values))])
    if compact:
        return np.stack([memberships.T @ bordered**2, memberships.T @ bordered], axis=1)
    return np.tril([bordered.T @ (bordered * share[:, None]) for share in memberships.T])


def tree_starts(views: Views, G: int) -> list[Floats]:
    """One start from each tree."""
    values = views.values[views.tree_rows]
    cuts = [cut_tree(tree, G) for tree in views.trees]
    scale = len(views.values) / len(values)
    return [scale * label_moments(values, cut, G, views.compact) for cut in cuts]


def random_starts(views: Views, G: int, count: int, rng: np.random.Generator) -> list[Floats]:
    """Starts that take turns between the views, and between k-means++ and random centres."""
    starts = []
    for number, uniforms in enumerate(rng.random((count, G))):
        points = views.points[(number + 1) % len(views.points)]
        distant = number % 2 == 0
        labels = partition_by_centres(points, uniforms, distant, LLOYD_PASSES if distant else 0)
        starts.append(label_moments(views.values, labels, G, views.compact))
        check_stop()
    return starts
