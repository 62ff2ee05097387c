"""Fold the posterior's copies: divide it into cells, and choose one labelling and axes in each.

A cell has a template: a diagonal Gaussian over features of each component. A point belongs to the
cell, and takes the labelling, under which it is most probable. That is a function of the
unlabelled mixture, so the cells tile the posterior and each holds exactly one of its copies.
Components that are known classes keep their labels.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bmaclust.model.spec import Structure
from bmaclust.posterior.points import Points, contiguous
from bmaclust.posterior.relabelling import assignment_scratch
from bmaclust.support.arrays import Floats
from bmaclust.support.lanes import aligned_zeros, padded
from bmaclust.support.parallel.interrupt import check_stop
from bmaclust.weighting.bridge.proposal import LEAST_VARIANCE
from bmaclust.weighting.kernels.folding import (
    Assignment,
    Located,
    Quadratics,
    fill_features,
    fold_points,
    locate_points,
)

# Templates are fitted to at most this many draws, in this many passes of hard EM.
TEMPLATE_DRAWS = 2400
TEMPLATE_PASSES = 4

# A chain founds a cell if its own template beats the existing ones by this many nats a draw, plus
# this much for each feature to allow for overfitting.
NEW_CELL_GAIN, GAIN_PER_FEATURE = 2.0, 0.1

# Smaller cells cannot support a proposal, and are given up to their neighbours.
LEAST_CELL_SHARE = 0.02

FRAME_DRAWS = 250
FRAME_PASSES = 3


class Templates(NamedTuple):
    """Means and variances (R, G, k) of the features in R cells, and the cells' shares (R,)."""

    means: Floats
    variances: Floats
    shares: Floats


def mean_whitener(points: Points) -> Floats:
    """The inverse root of the typical covariance within components."""
    some = points.take(slice(None, None, max(points.size // 50, 1)))
    p = some.means.shape[2]
    logs = some.log_matrices() if some.orientations.size else some.log_shapes[..., None] * np.eye(p)
    log_shape, axes = np.linalg.eigh(np.tensordot(some.weights, logs, 2) / some.size)
    return axes * np.exp(-0.5 * (log_shape + np.median(np.log(some.volumes))))


def stack_features(parts: Sequence[Floats]) -> Floats:
    """Features (N, G, k) side by side, padded with zeros and aligned as the kernels need them."""
    joined = np.concatenate(parts, axis=2)
    features = aligned_zeros(*joined.shape[:2], padded(joined.shape[2]))
    features[..., : joined.shape[2]] = joined
    return features


def component_features(points: Points, whitener: Floats) -> Floats:
    """Features (N, G, k) of each component; `whitener` (p, p) decorrelates the means.

    They are padded with zeros, which are alike in every template and so decide nothing.
    """
    N, G, p = points.means.shape
    shape_size = p * (p + 1) // 2 if points.orientations.shape[1] else p
    features = aligned_zeros(N, G, padded(2 + p + shape_size))
    fill_features(contiguous(points), np.ascontiguousarray(whitener), features)
    check_stop()
    return features


def _assignment(size: int) -> Assignment:
    return Assignment(np.empty((size, size)), *assignment_scratch(size))


def locate(features: Floats, templates: Templates, n_known: int) -> Located:
    """Each point's cell, the order of its components, and its cost there."""
    (N, G, _), (means, variances, shares) = features.shape, templates
    constants = 0.5 * np.log(variances).sum(axis=(1, 2)) - np.log(shares)
    quadratics = Quadratics(np.ascontiguousarray(means), 0.5 / variances, constants)
    sums, squares = np.zeros((2, *means.shape))
    located = Located(np.zeros(N, np.int64), np.zeros((N, G), np.int64), np.zeros(N), sums, squares)
    locate_points(np.ascontiguousarray(features), quadratics, _assignment(G - n_known), located)
    check_stop()
    return located


def _refit(features: Floats, templates: Templates, passes: int, n_known: int) -> Templates:
    for _ in range(passes):
        located = locate(features, templates, n_known)
        counts = np.bincount(located.cells)
        kept = np.flatnonzero(counts >= min(LEAST_CELL_SHARE * len(features), int(counts.max())))
        shifts = located.sums[kept] / counts[kept, None, None]
        variances = np.maximum(located.squares[kept] / counts[kept, None, None] - shifts**2, 0)
        templates = Templates(
            templates.means[kept] + shifts, variances + LEAST_VARIANCE, counts[kept] / len(features)
        )
    return templates


def _fit_one(features: Floats, n_known: int) -> Templates:
    spread = np.tile(features.var(axis=(0, 1)) + LEAST_VARIANCE, (1, features.shape[1], 1))
    first = Templates(features[-1:], spread, np.ones(1))
    return _refit(features, first, TEMPLATE_PASSES - 1, n_known)


def _split_largest(features: Floats, templates: Templates, n_known: int) -> Templates:
    """Cut the most populous cell in two, across the direction in which it is longest."""
    cells, orders, *_ = locate(features, templates, n_known)
    cell = int(np.bincount(cells).argmax())
    aligned = features[np.arange(len(features))[:, None], orders][cells == cell]
    deviations = np.sqrt(templates.variances[cell])
    scores = ((aligned - templates.means[cell]) / deviations).reshape(len(aligned), -1)
    direction = scores[np.square(scores).sum(axis=1).argmax()]
    for _ in range(10):
        direction = scores.T @ (scores @ direction) / max(np.linalg.norm(direction), LEAST_VARIANCE)
    direction /= max(np.linalg.norm(direction), LEAST_VARIANCE)
    shift = 0.5 * (scores @ direction).std() * direction.reshape(deviations.shape) * deviations
    means, variances, shares = (np.concatenate([a, a[cell : cell + 1]]) for a in templates)
    means[cell], means[-1] = means[cell] + shift, means[-1] - shift
    shares[[cell, -1]] /= 2
    return _refit(features, Templates(means, variances, shares), 2, n_known)


def fit_templates(features: Floats, least_cells: int, n_known: int) -> Templates:
    """A cell for each mode that some chain is in, split until there are `least_cells`.

    `features` has shape (chain, draw, G, k).
    """
    stride = max(features.shape[0] * features.shape[1] // TEMPLATE_DRAWS, 1)
    chains = np.ascontiguousarray(features[:, ::stride])
    threshold = NEW_CELL_GAIN + GAIN_PER_FEATURE * np.count_nonzero(features[0, 0])
    templates = _fit_one(chains[0], n_known)
    for chain in chains[1:]:
        own = _fit_one(chain, n_known)
        gains = locate(chain, templates, n_known).costs - locate(chain, own, n_known).costs
        if np.median(gains) > threshold:
            templates = Templates(*map(np.concatenate, zip(templates, own, strict=True)))
    pooled = chains.reshape(-1, *features.shape[2:])
    templates = _refit(pooled, templates, TEMPLATE_PASSES, n_known)
    for _ in range(least_cells - len(templates.shares)):
        templates = _split_largest(pooled, templates, n_known)
    return templates


def fold_axes(letters: Structure, points: Points, frames: Floats) -> Points:
    """The copy of each point that is nearest to `frames` (K, p, p).

    A shared shape orders the axes by length. A shared orientation has no such order, so its
    axes are matched to the frame's.
    """
    if not letters.has_explicit_orientation:
        return points
    points, p = contiguous(points), frames.shape[1]
    folded = points._replace(
        log_shapes=np.empty_like(points.log_shapes), orientations=np.empty_like(points.orientations)
    )
    frames, matrices = np.array(frames, order="C"), aligned_zeros(2, p, padded(p))
    by_length = letters.shape == "E"
    fold_points(points, frames, np.linalg.det(frames), by_length, _assignment(p), matrices, folded)
    check_stop()
    return folded


def mean_frames(letters: Structure, points: Points) -> Floats:
    """Typical orientations (K, p, p) of points whose components are in a common order."""
    points = points.take(slice(None, None, max(points.size // FRAME_DRAWS, 1)))
    frames = points.orientations[-1]
    if letters.has_free_matrix or letters.orientation == "V":
        frames = np.linalg.eigh(points.log_matrices().mean(axis=0)[: len(frames)])[1]
    for _ in range(FRAME_PASSES if letters.has_explicit_orientation else 0):
        left, _, right = np.linalg.svd(fold_axes(letters, points, frames).orientations.mean(axis=0))
        frames = left @ right
    return frames
