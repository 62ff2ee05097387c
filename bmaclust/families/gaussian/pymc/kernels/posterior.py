"""The whole log posterior and its gradient, which `bc.sample` gives to NUTS."""

import math
from typing import NamedTuple

import numpy as np

from bmaclust.families.gaussian.kernels.conditionals import KernelPrior
from bmaclust.families.gaussian.pymc.kernels.covariances import (
    add_rotation_slopes,
    add_shape_slopes,
    copy_weight,
    half_log_precision,
    whitener_slopes,
    whiteners,
)
from bmaclust.families.shared.kernels.mixture_density import (
    memberships_and_densities,
    mixture_slopes,
)
from bmaclust.posterior.pymc.kernels.matrices import cayley_inverse, matrix_product
from bmaclust.support.arrays import Floats, Integers
from bmaclust.support.jit import allocating


class PosteriorConstants(NamedTuple):
    """What `log_posterior` needs besides its point.

    `edges` (6,) bound the five variables in the point. `frames` (M, p, p) are what the rotations
    are measured from, and `sharpness` is the κ of `copy_weight`, or 0 for no such weight.
    """

    columns: Floats
    frames: Floats
    contrasts: Floats
    edges: Integers
    n_shapes: int
    n_rotations: int
    sharpness: float
    prior: KernelPrior


@allocating
def log_posterior(point: Floats, constants: PosteriorConstants) -> tuple[float, Floats]:
    """The model's log density up to a constant, and its gradient.

    The point holds the free variables in order, as PyMC transforms them, except that rotations are
    in Cayley's coordinates.
    """
    columns, frames, contrasts, edges, n_shapes, n_rotations, sharpness, prior = constants
    G, p, gradient = edges[1] + 1, len(columns), np.zeros(len(point))
    means = point[edges[1] : edges[2]].reshape(G, p)
    shapes = point[edges[3] : edges[4]].reshape(n_shapes, (edges[4] - edges[3]) // n_shapes)
    rotations = point[edges[4] :].reshape(n_rotations, p * (p - 1) // 2)
    weights, volumes, last = np.zeros(G), np.zeros(edges[3] - edges[2]), -point[: G - 1].sum()
    for g in range(G):
        weights[g] = math.exp(point[g] if g < G - 1 else last)
    total = weights.sum()
    for g in range(G):
        weights[g] /= total
    for v in range(len(volumes)):
        volumes[v] = math.exp(point[edges[2] + v])

    matrices = whiteners(shapes, rotations, frames, contrasts)
    masses, densities = memberships_and_densities(weights, means, matrices, volumes, columns)
    by_weights, by_means, by_matrices, by_volumes = mixture_slopes(
        weights, means, matrices, volumes, columns, masses
    )
    by_shapes, by_rotations = whitener_slopes(shapes, rotations, frames, contrasts, by_matrices)
    value = densities.sum()
    for r in range(n_rotations):
        inverse, log_determinant = cayley_inverse(rotations[r])
        log_weight, by_turn = 0.0, np.zeros((p, p))
        if sharpness:
            turn = matrix_product(inverse, np.eye(p), 2.0, -1.0)
            logarithm = half_log_precision(shapes[0], contrasts)
            log_weight, by_turn, by_log = copy_weight(turn, logarithm, n_shapes == 1, sharpness)
            add_shape_slopes(by_log, contrasts, by_shapes[0])
        value += log_weight - (p - 1) * log_determinant
        add_rotation_slopes(inverse, by_turn, p - 1.0, by_rotations[r])

    for g in range(G):
        value += prior.concentration * math.log(weights[g])
        excess = by_weights[g] - columns.shape[1] - G * prior.concentration
        by_weights[g] = weights[g] * excess + prior.concentration
        for j in range(p):
            gap = means[g, j] - prior.mean[j]
            value -= 0.5 * prior.mean_precision[j] * gap * gap
            gradient[edges[1] + g * p + j] = by_means[g, j] - prior.mean_precision[j] * gap
    for g in range(G - 1):
        gradient[g] = by_weights[g] - by_weights[G - 1]
    for v, volume in enumerate(volumes):
        ratio = prior.volume_scale / volume
        value -= prior.volume_shape * point[edges[2] + v] + ratio
        gradient[edges[2] + v] = volume * by_volumes[v] - prior.volume_shape + ratio
    for k, slope in enumerate(by_shapes.ravel()):
        value -= 0.5 * prior.shape_precision * point[edges[3] + k] * point[edges[3] + k]
        gradient[edges[3] + k] = slope - prior.shape_precision * point[edges[3] + k]
    for k, slope in enumerate(by_rotations.ravel()):
        gradient[edges[4] + k] = slope
    return value, gradient
