"""Posterior draws of one model, and their relabelling to a fit."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bmaclust.mixture.parameters import Parameters
from bmaclust.posterior.kernels.assignment import assign
from bmaclust.posterior.points import Points, as_points, point_bytes
from bmaclust.posterior.target import Target
from bmaclust.support.arrays import CHUNK_FLOATS, Floats, Integers
from bmaclust.support.interrupt import check_stop


class Draws(NamedTuple):
    """Draws, chain after chain, as every sampler returns them.

    `statistics` are the sampler's own, of shape (chain, draw), under ArviZ's names.
    """

    points: Points
    n_chains: int
    statistics: dict[str, NDArray[Any]]


class ChainPlan(NamedTuple):
    """How much to sample, and how."""

    draws: int
    tune: int
    chains: int
    seed: int
    cores: int
    progressbar: bool


def systematic_choices(weights: Floats, count: int, rng: np.random.Generator) -> Integers:
    """`count` positions in order, each as often as its weight implies, to within one."""
    edges = np.cumsum(weights / weights.sum())
    ticks = (rng.random() + np.arange(count)) / count
    return np.minimum(np.searchsorted(edges, ticks, side="right"), len(weights) - 1)


def draw_chain(
    target: Target, fit: Parameters, rng: np.random.Generator, draws: int, tune: int, thin: int
) -> Points:
    """One Gibbs chain that starts at a fit."""
    start = as_points(target.model, fit, target.data.centre)
    return target.gibbs(start, rng, draws=draws, burn=tune, thin=thin)[0]


def relabel(target: Target, points: Points, fit: Parameters) -> Points:
    """Order each draw's components to be nearest to the fit's.

    The cost of a pairing is the Kullback–Leibler divergence from the fit's weighted component to
    the draw's, so components that share a centre are told apart by their spread.
    """
    G, p = fit.means.shape
    size = max(CHUNK_FLOATS // (G * G * p + point_bytes(target.model, p)), 1)
    orders = []
    for start in range(0, points.size, size):
        orders.append(assign(_divergences(target, points.take(slice(start, start + size)), fit))[0])
        check_stop()
    return points.reorder(np.concatenate(orders))


def _divergences(target: Target, points: Points, fit: Parameters) -> Floats:
    """Costs (N, draw's component, fit's component), without terms that no pairing changes."""
    inverse = points._replace(volumes=1 / points.volumes, log_shapes=-points.log_shapes)
    _, means, precisions = inverse.to_parameters(target.data.centre)
    gaps = fit.means - means[:, :, None]
    squares = ((gaps @ precisions) * gaps).sum(axis=3)
    squares += np.tensordot(precisions, fit.covariances, axes=([2, 3], [1, 2]))
    own = 0.5 * target.n_columns * np.log(points.volumes) - np.log(points.weights)
    return fit.weights * (0.5 * squares + own[:, :, None])
