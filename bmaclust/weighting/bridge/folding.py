"""Fold the posterior's copies: divide it into cells, and choose one labelling and axes in each.

A cell has a template: a diagonal Gaussian over features of each component. A point belongs to the
cell, and takes the labelling, under which it is most probable. That is a function of the
unlabelled mixture, so the cells tile the posterior and each holds exactly one of its copies.
Components that are known classes keep their labels.
"""

from typing import NamedTuple

import numpy as np

from bmaclust.model.coordinates import orient_axes, pack_symmetric
from bmaclust.model.spec import Structure
from bmaclust.posterior.points import Points
from bmaclust.posterior.relabelling import assign
from bmaclust.support.arrays import CHUNK_FLOATS, Floats, Integers
from bmaclust.support.parallel.interrupt import check_stop
from bmaclust.weighting.bridge.proposal import LEAST_VARIANCE

# Templates are fitted to at most this many draws, in this many passes of hard EM.
TEMPLATE_DRAWS = 2400
TEMPLATE_PASSES = 4

# A chain founds a cell if its own template beats the existing ones by this many nats a draw, plus
# this much for each feature to allow for overfitting.
NEW_CELL_GAIN, GAIN_PER_FEATURE = 2.0, 0.1

# Smaller cells cannot support a proposal, and are given up to their neighbours.
LEAST_CELL_SHARE = 0.02

FRAME_DRAWS = 500
FRAME_PASSES = 3


class Templates(NamedTuple):
    """Means and variances (R, G, k) of the features in R cells, and the cells' shares (R,)."""

    means: Floats
    variances: Floats
    shares: Floats


def component_features(points: Points, whitener: Floats) -> Floats:
    """Features (N, G, k) of each component; `whitener` (p, p) decorrelates the means."""
    shapes = (
        pack_symmetric(points.log_matrices()) if points.orientations.size else points.log_shapes
    )
    scalars = np.log(np.stack([points.weights, points.volumes], axis=2))
    return np.concatenate([scalars, points.means @ whitener, shapes], axis=2)


def locate(
    features: Floats, templates: Templates, n_known: int
) -> tuple[Integers, Integers, Floats]:
    """Each point's cell (N,), the order of its components (N, G), and its cost there (N,)."""
    (N, G, k), R = features.shape, len(templates.shares)
    precisions = (0.5 / templates.variances).reshape(R * G, k)
    centres = templates.means.reshape(R * G, k)
    constants = (precisions * centres**2).sum(axis=1) - 0.5 * np.log(precisions).sum(axis=1)
    cells, orders, totals = np.empty(N, dtype=int), np.empty((N, G), dtype=int), np.empty(N)
    size = max(CHUNK_FLOATS // (G * (R * G + k)), 1)
    for start in range(0, N, size):
        rows = slice(start, start + size)
        flat = features[rows].reshape(-1, k)
        costs = flat**2 @ precisions.T - flat @ (2 * precisions * centres).T + constants
        all_orders, all_totals = assign(costs.reshape(-1, G, R, G).swapaxes(1, 2), n_known)
        all_totals -= np.log(templates.shares)
        cells[rows] = best = all_totals.argmin(axis=1)
        orders[rows], totals[rows] = all_orders[np.arange(len(best)), best], all_totals.min(axis=1)
        check_stop()
    return cells, orders, totals


def _refit(features: Floats, templates: Templates, passes: int, n_known: int) -> Templates:
    for _ in range(passes):
        cells, orders, _ = locate(features, templates, n_known)
        aligned = features[np.arange(len(features))[:, None], orders]
        shares = np.bincount(cells) / len(cells)
        kept = np.flatnonzero(shares >= min(LEAST_CELL_SHARE, shares.max()))
        templates = Templates(
            np.array([aligned[cells == cell].mean(axis=0) for cell in kept]),
            np.array([aligned[cells == cell].var(axis=0) + LEAST_VARIANCE for cell in kept]),
            shares[kept],
        )
    return templates


def _fit_one(features: Floats, n_known: int) -> Templates:
    spread = np.broadcast_to(features.var(axis=(0, 1)) + LEAST_VARIANCE, features[-1:].shape)
    return _refit(
        features, Templates(features[-1:], spread, np.ones(1)), TEMPLATE_PASSES - 1, n_known
    )


def _split_largest(features: Floats, templates: Templates, n_known: int) -> Templates:
    """Cut the most populous cell in two, across the direction in which it is longest."""
    cells, orders, _ = locate(features, templates, n_known)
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
    chains = features[:, :: max(features.shape[0] * features.shape[1] // TEMPLATE_DRAWS, 1)]
    threshold = NEW_CELL_GAIN + GAIN_PER_FEATURE * features[0, 0].size
    templates = _fit_one(chains[0], n_known)
    for chain in chains[1:]:
        own = _fit_one(chain, n_known)
        if (
            np.median(locate(chain, templates, n_known)[2] - locate(chain, own, n_known)[2])
            > threshold
        ):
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
    if letters.shape == "E":
        order: Integers = np.argsort(points.log_shapes[:, 0], axis=1)
    else:
        order = assign(-np.square(points.orientations[:, 0].mT @ frames[0]))[0]
    axes = np.take_along_axis(points.orientations, order[:, None, None], axis=3)
    log_shapes = np.take_along_axis(points.log_shapes, order[:, None], axis=2)
    return points._replace(log_shapes=log_shapes, orientations=orient_axes(axes, frames))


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
