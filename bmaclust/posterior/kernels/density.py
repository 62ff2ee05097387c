"""The PyMC model's likelihood and its gradient, written out by hand.

PyTensor takes about half a second to compile each of the graph's hundreds of nodes, for every
structure anew. This is compiled once for all of them, and tests hold it equal to the graph.
"""

import math

import numpy as np

from bmaclust.posterior.kernels.copies import weigh_copy
from bmaclust.posterior.kernels.matrices import (
    cayley_inverse,
    exponential,
    multiply,
    pull_through_exponential,
    transpose,
)
from bmaclust.support.arrays import Floats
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
    flipped, position = transpose(inverse), 0
    by_skew = multiply(multiply(flipped, by_turn, 2.0, power), flipped, 1.0, 0.0)
    for i in range(len(inverse)):
        for j in range(i + 1, len(inverse)):
            packed_slopes[position] += by_skew[i, j] - by_skew[j, i]
            position += 1


@allocating
def score_rows(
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
    row and no columns. `sharpness` holds the κ of `weigh_copy`, or nothing for no such weight.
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
        turn = multiply(inverse, np.eye(p), 2.0, -1.0)
        logarithm = half_log_precision(shapes[g % len(shapes)], contrasts)
        if slot >= 0 and (own_frames or g == 0):
            log_weight, by_turn, by_logarithm = 0.0, np.zeros((p, p)), np.zeros((p, p))
            if len(sharpness):
                log_weight, by_turn, by_logarithm = weigh_copy(
                    turn, logarithm, own_frames, sharpness[0]
                )
            log_density += log_weight - (p - 1) * log_determinant
            add_rotation_slopes(inverse, by_turn, p - 1.0, by_rotations[slot])
            add_shape_slopes(by_logarithm, contrasts, by_shapes[0])
        root, frame = exponential(logarithm), frames[g % len(frames)]
        turned = multiply(turn, transpose(frame), 1.0, 0.0)
        whitener = multiply(root, turned, 1.0, 0.0)
        for i in range(p):
            for j in range(p):
                whiteners[g, i, j] = whitener[i, j]
        parts.append((slot, inverse, logarithm, root, frame, turned))
    total, masses, by_means, by_whiteners = score_rows(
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
            by_root = multiply(by_whiteners[g], transpose(turned), 1.0, 0.0)
            by_logarithm = pull_through_exponential(logarithm, by_root)
            add_shape_slopes(by_logarithm, contrasts, by_shapes[g % len(shapes)])
        if slot >= 0:
            by_turn = multiply(multiply(root, by_whiteners[g], 1.0, 0.0), frame, 1.0, 0.0)
            add_rotation_slopes(inverse, by_turn, 0.0, by_rotations[slot])
    return total + log_density, by_weights, by_means, by_volumes, by_shapes, by_rotations
