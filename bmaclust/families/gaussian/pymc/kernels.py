"""The PyMC model's formulas, and the log posterior that NUTS follows, with handwritten gradients.

PyTensor takes about half a second to compile each of a graph's hundreds of nodes, for every
structure anew. These are compiled once for all of them, and tests hold them equal to the graphs.
A function without a decorator is a kernel of a `Formula`, and its operation compiles it.

`shapes` and `rotations` are the model's free variables. There are no rows of `rotations` in a
structure without them, and no columns of `shapes` in a sphere. A function named for slopes takes
its namesake's arguments and then the slopes in its result, and returns the slopes in the variables.
"""

import math
from typing import NamedTuple

import numpy as np

from bmaclust.families.gaussian.kernels.conditionals import KernelPrior
from bmaclust.families.shared.kernels.mixture_density import (
    memberships_and_densities,
    mixture_slopes,
)
from bmaclust.posterior.pymc.kernels.matrices import (
    add_matrix,
    add_skew_part,
    cayley_inverse,
    eigenpairs,
    matrix_exponential,
    matrix_product,
    pull_through_exponential,
    skew_matrix,
    transpose,
)
from bmaclust.support.arrays import Floats, Integers
from bmaclust.support.jit import allocating


@allocating
def half_log_precision(packed: Floats, contrasts: Floats) -> Floats:
    """−S/2, from the coordinates of a diagonal or a symmetric S."""
    p = contrasts.shape[1]
    matrix, position = np.zeros((p, p)), p - 1
    for i in range(p):
        for k in range(min(p - 1, len(packed))):
            matrix[i, i] -= 0.5 * packed[k] * contrasts[k, i]
        for j in range(i + 1, p if len(packed) >= p else 0):
            matrix[i, j] = matrix[j, i] = -packed[position] / math.sqrt(8.0)
            position += 1
    return matrix


@allocating
def add_shape_slopes(slopes: Floats, contrasts: Floats, packed_slopes: Floats) -> None:
    """Add the slopes in the coordinates of S, given those in −S/2."""
    p = len(slopes)
    position = p - 1
    for i in range(p):
        for k in range(min(p - 1, len(packed_slopes))):
            packed_slopes[k] -= 0.5 * slopes[i, i] * contrasts[k, i]
        for j in range(i + 1, p if len(packed_slopes) >= p else 0):
            packed_slopes[position] -= (slopes[i, j] + slopes[j, i]) / math.sqrt(8.0)
            position += 1


@allocating
def add_rotation_slopes(
    inverse: Floats, by_turn: Floats, power: float, packed_slopes: Floats
) -> None:
    """Add the slopes in K of a function of Rᵀ = 2(I − K)⁻¹ − I, less power · log det(I − K)."""
    flipped = transpose(inverse)
    by_skew = matrix_product(matrix_product(flipped, by_turn, 2.0, power), flipped, 1.0, 0.0)
    add_skew_part(packed_slopes, 1.0, by_skew)


@allocating
def turned_frame(
    shapes: Floats, rotations: Floats, frames: Floats, m: int
) -> tuple[int, Floats, Floats]:
    """For whitener m: its row of `rotations` or −1, that row's (I − K)⁻¹, and Rᵀ · frameᵀ."""
    # Where the shape is shared, the first component has no rotation and each other has its own.
    slot = -1 if not len(rotations) else m - 1 if len(shapes) == 1 else 0
    frame = transpose(frames[m])
    if slot < 0:
        return slot, frame, frame
    inverse = cayley_inverse(rotations[slot])[0]
    turned = matrix_product(inverse, frame, 2.0, 0.0)
    add_matrix(turned, -1.0, frame)
    return slot, inverse, turned


@allocating
def whiteners(shapes: Floats, rotations: Floats, frames: Floats, contrasts: Floats) -> Floats:
    """exp(−S/2) · Rᵀ · frameᵀ for each frame."""
    results = np.zeros(frames.shape)
    for s in range(len(shapes)):
        root = matrix_exponential(half_log_precision(shapes[s], contrasts))
        for m in range(s, len(frames), len(shapes)):
            turned = turned_frame(shapes, rotations, frames, m)[2]
            add_matrix(results[m], 1.0, matrix_product(root, turned, 1.0, 0.0))
    return results


@allocating
def whitener_slopes(
    shapes: Floats, rotations: Floats, frames: Floats, contrasts: Floats, slopes: Floats
) -> tuple[Floats, Floats]:
    """The slopes of `whiteners` in the shapes and in the rotations."""
    by_shapes, by_rotations = np.zeros(shapes.shape), np.zeros(rotations.shape)
    for s in range(len(shapes) if shapes.shape[1] else 0):
        logarithm = half_log_precision(shapes[s], contrasts)
        root = matrix_exponential(logarithm) if len(rotations) else logarithm
        by_root = np.zeros(logarithm.shape)
        for m in range(s, len(frames), len(shapes)):
            slot, inverse, turned = turned_frame(shapes, rotations, frames, m)
            add_matrix(by_root, 1.0, matrix_product(slopes[m], transpose(turned), 1.0, 0.0))
            if slot >= 0:
                by_turned = matrix_product(root, slopes[m], 1.0, 0.0)
                by_turn = matrix_product(by_turned, frames[m], 1.0, 0.0)
                add_rotation_slopes(inverse, by_turn, 0.0, by_rotations[slot])
        add_shape_slopes(pull_through_exponential(logarithm, by_root), contrasts, by_shapes[s])
    return by_shapes, by_rotations


def haar_density(rotations: Floats) -> Floats:
    """−(p − 1) log det(I − K) for each rotation."""
    results = np.zeros(len(rotations))
    for r in range(len(rotations)):
        inverse, log_determinant = cayley_inverse(rotations[r].copy())
        results[r] = -(len(inverse) - 1) * log_determinant
    return results


def haar_slopes(rotations: Floats, slopes: Floats) -> Floats:
    """The slopes of `haar_density` in the rotations."""
    results = np.zeros(rotations.shape)
    for r in range(len(rotations)):
        inverse = cayley_inverse(rotations[r].copy())[0]
        add_skew_part(results[r], -(len(inverse) - 1) * slopes[r], inverse)
    return results


def cubic(values: Floats) -> Floats:
    """B − B³ for each B."""
    results = np.zeros(values.shape)
    for r in range(len(values)):
        skew = skew_matrix(values[r].copy())
        factor = matrix_product(skew, skew, -1.0, 1.0)
        add_skew_part(results[r], 0.5, matrix_product(factor, skew, 1.0, 0.0))
    return results


def cubic_slopes(values: Floats, slopes: Floats) -> Floats:
    """C − B²C − CB² − BCB, for slopes C."""
    results = np.zeros(values.shape)
    for r in range(len(values)):
        skew, by_cubic = skew_matrix(values[r].copy()), skew_matrix(slopes[r].copy())
        left = matrix_product(skew, by_cubic, 1.0, 0.0)
        add_skew_part(results[r], 0.5, by_cubic)
        add_skew_part(results[r], -1.0, matrix_product(skew, left, 1.0, 0.0))
        add_skew_part(results[r], -0.5, matrix_product(left, skew, 1.0, 0.0))
    return results


@allocating
def cubic_jacobian_and_slopes(values: Floats, slopes: Floats) -> tuple[Floats, Floats]:
    """The log Jacobian of `cubic` for each B, and the slopes in B.

    Over the eigenvalues s of −B² it is ¼ ΣΣ log F[s_j, s_k] − ½ Σ log(1 + s_j), where F[·, ·] is
    the divided difference of s (1 + s)².
    """
    results, by_values = np.zeros(len(values)), np.zeros(values.shape)
    for r in range(len(values)):
        skew = skew_matrix(values[r])
        squares, axes = eigenpairs(matrix_product(skew, skew, -1.0, 0.0))
        weighted = transpose(axes)
        for j, a in enumerate(squares):
            results[r] -= 0.5 * math.log(1 + a)
            slope = -0.5 / (1 + a)
            for b in squares:
                difference = 1 + 2 * (a + b) + a * a + a * b + b * b
                results[r] += 0.25 * math.log(difference)
                slope += 0.5 * (2 + 2 * a + b) / difference
            for k in range(len(axes)):
                weighted[j, k] *= slope
        by_square = matrix_product(axes, weighted, 1.0, 0.0)
        add_skew_part(by_values[r], 2 * slopes[r], matrix_product(by_square, skew, 1.0, 0.0))
    return results, by_values


@allocating
def copy_weight(
    turn: Floats, logarithm: Floats, spectral: bool, sharpness: float
) -> tuple[float, Floats, Floats]:
    """The log weight of a rotation, and its slopes in the rotation and in `logarithm`.

    Flipping two axes leaves a covariance as it is, so the posterior of a rotation has copies, and
    some lie at infinity in Cayley's chart. Where two axes are nearly equal in length a chain drifts
    toward those and stalls. Each copy is therefore weighted by exp(κ tr R), normalised over the
    copies. The weights of a covariance's copies sum to one, so its posterior is unchanged.

    The axes u_j that flip are the eigenvectors of `logarithm` if it is `spectral`, or else the
    columns. With t_j = exp(−2κ u_jᵀ R u_j), the weight is 2 / (Π(1 + t_j) + Π(1 − t_j)).
    """
    p = len(turn)
    lengths, axes = np.zeros(p), np.eye(p)
    if spectral:
        lengths, axes = eigenpairs(logarithm)
    cosines, odds = np.zeros((p, p)), np.zeros(p)
    for j in range(p):
        for a in range(p):
            along = 0.0
            for b in range(p):
                along += 0.5 * (turn[a, b] + turn[b, a]) * axes[b, j]
            for k in range(p):
                cosines[k, j] += axes[a, k] * along
        odds[j] = math.exp(-2.0 * sharpness * cosines[j, j])
    total, by_turn, by_logarithm = 1.0, np.zeros((p, p)), np.zeros((p, p))
    for j in range(p):
        plus = minus = 1.0
        for k in range(p):
            if k != j:
                plus, minus = plus * (1.0 + odds[k]), minus * (1.0 - odds[k])
        total = plus * (1.0 + odds[j]) + minus * (1.0 - odds[j])
        slope = 2.0 * sharpness * odds[j] * (plus - minus) / total
        for a in range(p):
            drift = 0.0
            for k in range(p):
                if lengths[k] != lengths[j]:
                    drift += 2.0 * cosines[k, j] * axes[a, k] / (lengths[j] - lengths[k])
            for b in range(p):
                by_turn[a, b] += slope * axes[a, j] * axes[b, j]
                by_logarithm[a, b] += slope * drift * axes[b, j]
    return math.log(2.0 / total), by_turn, by_logarithm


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
