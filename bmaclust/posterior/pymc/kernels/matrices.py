"""Functions of small square matrices."""

import math

import numpy as np

from bmaclust.support.arrays import Floats
from bmaclust.support.jit import allocating

# A matrix is halved until its norm is below this, where this many terms leave an error of 1e-17.
SMALL_NORM, TAYLOR_TERMS = 0.25, 12

# Beyond this norm the result overflows, and the halving is cut short.
LARGEST_NORM = 1e30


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
def add_matrix(target: Floats, multiple: float, source: Floats) -> None:
    """Target += multiple · source."""
    for i in range(len(source)):
        for j in range(len(source)):
            target[i, j] += multiple * source[i, j]


@allocating
def eigenpairs(matrix: Floats) -> tuple[Floats, Floats]:
    """Of a symmetric matrix, with the vectors in columns; NaN values if it is not finite."""
    if not abs(matrix.sum()) < math.inf:
        return np.full(len(matrix), math.nan), np.eye(len(matrix))
    values, vectors = np.linalg.eigh(matrix)
    return values, np.ascontiguousarray(vectors)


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
def skew_matrix(packed: Floats) -> Floats:
    """`coordinates.unpack_skew`."""
    p, position = int(math.sqrt(2 * len(packed))) + 1, 0
    matrix = np.zeros((p, p))
    for i in range(p):
        for j in range(i + 1, p):
            matrix[i, j], matrix[j, i] = packed[position], -packed[position]
            position += 1
    return matrix


@allocating
def add_skew_part(packed: Floats, multiple: float, matrix: Floats) -> None:
    """Add a multiple of the entries of M − Mᵀ above the diagonal."""
    position = 0
    for i in range(len(matrix)):
        for j in range(i + 1, len(matrix)):
            packed[position] += multiple * (matrix[i, j] - matrix[j, i])
            position += 1


@allocating
def cayley_inverse(packed: Floats) -> tuple[Floats, float]:
    """(I − K)⁻¹ and log det(I − K), by Gauss–Jordan. For skew K every pivot is at least one."""
    skew = skew_matrix(packed)
    p, log_determinant = len(skew), 0.0
    matrix = matrix_product(skew, np.eye(p), -1.0, 1.0)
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
