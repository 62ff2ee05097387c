"""The PyMC model's likelihood and its gradient, written out by hand.

PyTensor takes about half a second to compile each of the graph's hundreds of nodes, for every
structure anew. This is compiled once for all of them, and tests hold it equal to the graph.
"""

import math

import numpy as np

from bmaclust.support.arrays import Floats
from bmaclust.support.jit import allocating

# A matrix is halved until its norm is below this, where this many terms leave an error of 1e-17.
SMALL_NORM, TAYLOR_TERMS = 0.25, 12

# Beyond this norm the result overflows, and the halving is cut short.
LARGEST_NORM = 1e30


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
    flipped, position = transpose(inverse), 0
    by_skew = matrix_product(matrix_product(flipped, by_turn, 2.0, power), flipped, 1.0, 0.0)
    for i in range(len(inverse)):
        for j in range(i + 1, len(inverse)):
            packed_slopes[position] += by_skew[i, j] - by_skew[j, i]
            position += 1


@allocating
def likelihood_and_slopes(
    values: Floats, weights: Floats, means: Floats, volumes: Floats, whiteners: Floats
) -> tuple[float, Floats, Floats, Floats]:
    """The log-likelihood, the components' masses, and its slopes in the means and whiteners.

    A component's log density is log π − (p/2) log 2πλ − |W (x − μ)|² / 2λ.
    """
    G, p = means.shape
    masses, by_means, by_whiteners = np.zeros(G), np.zeros((G, p)), np.zeros((G, p, p))
    scores, terms, constants, total = np.zeros((G, p)), np.zeros(G), np.zeros(G), 0.0
    for g in range(G):
        constants[g] = math.log(weights[g]) - 0.5 * p * math.log(2 * math.pi * volumes[g])
    for row in values:
        largest, density = -math.inf, 0.0
        for g in range(G):
            terms[g] = constants[g]
            for i in range(p):
                score = 0.0
                for j in range(p):
                    score += whiteners[g, i, j] * (row[j] - means[g, j])
                scores[g, i] = score / volumes[g]
                terms[g] -= 0.5 * score * scores[g, i]
            largest = max(largest, terms[g])
        for g in range(G):
            terms[g] = math.exp(terms[g] - largest)
            density += terms[g]
        total += largest + math.log(density)
        for g in range(G):
            masses[g] += terms[g] / density
            for i in range(p):
                pull = scores[g, i] * terms[g] / density
                for j in range(p):
                    by_means[g, j] += pull * whiteners[g, i, j]
                    by_whiteners[g, i, j] -= pull * (row[j] - means[g, j])
    return total, masses, by_means, by_whiteners


@allocating
def value_and_slopes(
    weights: Floats,
    means: Floats,
    volumes: Floats,
    shapes: Floats,
    rotations: Floats,
    values: Floats,
    frames: Floats,
    contrasts: Floats,
    sharpness: Floats,
) -> tuple[float, Floats, Floats, Floats, Floats, Floats]:
    """Log L plus the rotations' log density (without its constant), and its gradient.

    The first five arguments are the model's free variables. A part that a structure lacks has one
    row and no columns. `sharpness` holds the κ of `copy_weight`, or nothing for no such weight.
    """
    G, p = means.shape
    own_volumes, whiteners, nothing = np.zeros(G), np.zeros((G, p, p)), np.zeros(0)
    by_shapes, by_rotations = np.zeros(shapes.shape), np.zeros(rotations.shape)
    parts, log_density, own_frames = [], 0.0, len(frames) > 1
    for g in range(G):
        own_volumes[g] = volumes[g % len(volumes)]
        # With a frame of its own, the first component has no rotation.
        slot = -1 if not rotations.shape[1] else g - 1 if own_frames else 0
        inverse, log_determinant = cayley_inverse(nothing if slot < 0 else rotations[slot], p)
        turn = matrix_product(inverse, np.eye(p), 2.0, -1.0)
        logarithm = half_log_precision(shapes[g % len(shapes)], contrasts)
        if slot >= 0 and (own_frames or g == 0):
            log_weight, by_turn, by_logarithm = 0.0, np.zeros((p, p)), np.zeros((p, p))
            if len(sharpness):
                log_weight, by_turn, by_logarithm = copy_weight(
                    turn, logarithm, own_frames, sharpness[0]
                )
            log_density += log_weight - (p - 1) * log_determinant
            add_rotation_slopes(inverse, by_turn, p - 1.0, by_rotations[slot])
            add_shape_slopes(by_logarithm, contrasts, by_shapes[0])
        root, frame = matrix_exponential(logarithm), frames[g % len(frames)]
        turned = matrix_product(turn, transpose(frame), 1.0, 0.0)
        whitener = matrix_product(root, turned, 1.0, 0.0)
        for i in range(p):
            for j in range(p):
                whiteners[g, i, j] = whitener[i, j]
        parts.append((slot, inverse, logarithm, root, frame, turned))
    total, masses, by_means, by_whiteners = likelihood_and_slopes(
        values, weights, means, own_volumes, whiteners
    )
    by_weights, by_volumes = np.zeros(G), np.zeros(len(volumes))
    for g in range(G):
        slot, inverse, logarithm, root, frame, turned = parts[g]
        by_weights[g], stretch = masses[g] / weights[g], p * masses[g]
        for i in range(p):
            for j in range(p):
                stretch += by_whiteners[g, i, j] * whiteners[g, i, j]
        by_volumes[g % len(volumes)] -= 0.5 * stretch / own_volumes[g]
        if shapes.shape[1]:
            by_root = matrix_product(by_whiteners[g], transpose(turned), 1.0, 0.0)
            by_logarithm = pull_through_exponential(logarithm, by_root)
            add_shape_slopes(by_logarithm, contrasts, by_shapes[g % len(shapes)])
        if slot >= 0:
            by_turn = matrix_product(
                matrix_product(root, by_whiteners[g], 1.0, 0.0), frame, 1.0, 0.0
            )
            add_rotation_slopes(inverse, by_turn, 0.0, by_rotations[slot])
    return total + log_density, by_weights, by_means, by_volumes, by_shapes, by_rotations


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
    if spectral and abs(logarithm.sum()) < math.inf:
        lengths, vectors = np.linalg.eigh(logarithm)
        axes = np.ascontiguousarray(vectors)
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


@allocating
def matrix_product(left: Floats, right: Floats, scale: float, diagonal: float) -> Floats:
    """Scale · left @ right + diagonal · I."""
    p = len(left)
    product = np.zeros((p, p))
    for i in range(p):
        product[i, i] = diagonal
        for k in range(p):
            factor = scale * left[i, k]
            for j in range(p):
                product[i, j] += factor * right[k, j]
    return product


@allocating
def transpose(matrix: Floats) -> Floats:
    """A contiguous transpose, so that `matrix_product` is compiled for one layout only."""
    result = np.zeros(matrix.shape)
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            result[i, j] = matrix[j, i]
    return result


@allocating
def matrix_exponential(matrix: Floats) -> Floats:
    """exp(M), by a Taylor series for M/2^k and k squarings."""
    squares = 0.0
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            squares += matrix[i, j] * matrix[i, j]
    halvings, scale = 0, 1.0
    while scale * math.sqrt(squares) > SMALL_NORM and scale * LARGEST_NORM > 1.0:
        halvings, scale = halvings + 1, scale / 2
    result = np.zeros(matrix.shape)
    for term in range(TAYLOR_TERMS + 1, 0, -1):
        result = matrix_product(matrix, result, scale / term, 1.0)
    for _ in range(halvings):
        result = matrix_product(result, result, 1.0, 0.0)
    return result


@allocating
def pull_through_exponential(matrix: Floats, slopes: Floats) -> Floats:
    """The slopes in a symmetric M, given those in exp(M): a block of exp([[M, C], [0, M]])."""
    p = len(matrix)
    block = np.zeros((2 * p, 2 * p))
    for i in range(p):
        for j in range(p):
            block[i, j] = block[p + i, p + j] = matrix[i, j]
            block[i, p + j] = slopes[i, j]
    return matrix_exponential(block)[:p, p:].copy()


@allocating
def cayley_inverse(packed: Floats, p: int) -> tuple[Floats, float]:
    """(I − K)⁻¹ and log det(I − K), by Gauss–Jordan. For skew K every pivot is at least one."""
    matrix, position, log_determinant = np.zeros((p, p)), 0, 0.0
    for i in range(p):
        matrix[i, i] = 1.0
        for j in range(i + 1, p if len(packed) else 0):
            matrix[i, j], matrix[j, i] = -packed[position], packed[position]
            position += 1
    for k in range(p):
        pivot, matrix[k, k] = matrix[k, k], 1.0
        log_determinant += math.log(pivot)
        for j in range(p):
            matrix[k, j] /= pivot
        for i in range(p):
            if i != k:
                factor, matrix[i, k] = matrix[i, k], 0.0
                for j in range(p):
                    matrix[i, j] -= factor * matrix[k, j]
    return matrix, log_determinant
