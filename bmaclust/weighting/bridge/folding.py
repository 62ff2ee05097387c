"""Fold the posterior's copies: divide it into cells, and choose one labelling and axes in each.

A cell has a template: a diagonal Gaussian over features of each component. A point belongs to the
cell, and takes the labelling, under which it is most probable. That is a function of the
unlabelled mixture, so the cells tile the posterior and each holds exactly one of its copies.
Components that are known classes keep their labels.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bmaclust.model.family import family_of
from bmaclust.model.parameters import Points
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import Booleans, Floats, Integers
from bmaclust.support.assignment import new_assignment
from bmaclust.support.parallel.interrupt import check_stop
from bmaclust.weighting.bridge.kernels import Located, Quadratics, locate_points
from bmaclust.weighting.bridge.proposal import LEAST_VARIANCE

# Templates are fitted to at most this many draws, in this many passes of hard EM.
TEMPLATE_DRAWS = 2400
TEMPLATE_PASSES = 4

# A chain founds a cell if its own template beats the existing ones by this many nats a draw, plus
# this much for each feature to allow for overfitting.
NEW_CELL_GAIN, GAIN_PER_FEATURE = 2.0, 0.1

# Smaller cells cannot support a proposal, and are given up to their neighbours.
LEAST_CELL_SHARE = 0.02


class Templates(NamedTuple):
    """Means and variances (R, G, k) of the features in R cells, and the cells' shares (R,)."""

    means: Floats
    variances: Floats
    shares: Floats


def locate(features: Floats, templates: Templates, n_known: int) -> Located:
    """Each point's cell, the order of its components, and its cost there."""
    (N, G, _), (means, variances, shares) = features.shape, templates
    constants = 0.5 * np.log(variances).sum(axis=(1, 2)) - np.log(shares)
    quadratics = Quadratics(np.ascontiguousarray(means), 0.5 / variances, constants)
    sums, squares = np.zeros((2, *means.shape))
    located = Located(np.zeros(N, np.int64), np.zeros((N, G), np.int64), np.zeros(N), sums, squares)
    locate_points(np.ascontiguousarray(features), quadratics, new_assignment(G - n_known), located)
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


class Cell(NamedTuple):
    """One of the cells into which `templates` of the features that `describe` gives cut a copy."""

    number: int
    templates: Templates
    describe: Callable[[Points], Floats]
    n_known: int

    def holds(self, points: Points) -> Booleans:
        """Whether each point is in this cell, with the labels that folding would give it."""
        homes, orders, *_ = locate(self.describe(points), self.templates, self.n_known)
        is_in_order = (orders == np.arange(orders.shape[1])).all(axis=1)
        return np.asarray((homes == self.number) & is_in_order)


def fold_into_cells(
    model: ModelSpec, points: Points, n_chains: int, least_cells: int
) -> tuple[Points, Integers, list[Cell]]:
    """The draws relabelled, the cell of each, and the cells, which the chains' first halves set."""
    describe = family_of(model).features(points)
    features = describe(points)
    by_chain = features.reshape(n_chains, -1, *features.shape[1:])
    templates = fit_templates(by_chain[:, : by_chain.shape[1] // 2], least_cells, model.n_known)
    homes, orders, *_ = locate(features, templates, model.n_known)
    cells = [Cell(k, templates, describe, model.n_known) for k in range(len(templates.shares))]
    return points.reorder(orders), homes, cells
