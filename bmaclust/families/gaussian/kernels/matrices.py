"""Contrasts, and the algebra that charts need on matrices (p, P) with padded rows."""

import math

from bmaclust.support.algebra import add_row, dot_rows, multiply, rotate_rows, set_identity
from bmaclust.support.arrays import Floats
from bmaclust.support.jit import step

ROOT_TWO = math.sqrt(2.0)

# Jacobi's method converges quadratically, so a sweep that meets no entry above the first of these
# is the last. An entry below the second is not worth a turn.
SETTLED_ENTRY, NEGLIGIBLE_ENTRY = 1e-8, 1e-15
MOST_JACOBI_SWEEPS = 30


@step
def to_contrasts(values: Floats, size: int, vector: Floats, at: int) -> None:
    """Write the size − 1 Helmert contrasts of `values` into `vector`, from position `at`."""
    total = 0.0
    for i in range(1, size):
        total += values[i - 1]
        vector[at + i - 1] = (total - i * values[i]) / math.sqrt(i * (i + 1.0))


@step
def from_contrasts(vector: Floats, at: int, size: int, values: Floats) -> None:
    """Undo `to_contrasts`, giving values that sum to zero."""
    tail = 0.0
    for i in range(size - 1, 0, -1):
        contrast = vector[at + i - 1] / math.sqrt(i * (i + 1.0))
        values[i] = tail - i * contrast
        tail += contrast
    values[0] = tail


@step
def pack_symmetric(matrix: Floats, diagonal: Floats, vector: Floats, at: int) -> None:
    """`coordinates.pack_symmetric`, into `vector` from position `at`. `diagonal` is scratch."""
    p = len(matrix)
    position = at + p - 1
    for j in range(p):
        diagonal[j] = matrix[j, j]
        for k in range(j + 1, p):
            vector[position] = ROOT_TWO * matrix[j, k]
            position += 1
    to_contrasts(diagonal, p, vector, at)


@step
def unpack_symmetric(vector: Floats, at: int, diagonal: Floats, matrix: Floats) -> None:
    """Undo `pack_symmetric`. The matrix's diagonal is also left in `diagonal`."""
    p = len(matrix)
    position = at + p - 1
    set_identity(matrix, 0.0)
    from_contrasts(vector, at, p, diagonal)
    for j in range(p):
        matrix[j, j] = diagonal[j]
        for k in range(j + 1, p):
            matrix[j, k] = matrix[k, j] = vector[position] / ROOT_TWO
            position += 1


@step
def invert(matrix: Floats, inverse: Floats) -> float:
    """Gauss–Jordan elimination, which overwrites `matrix`. Returns its determinant."""
    p, determinant = len(matrix), 1.0
    set_identity(inverse, 1.0)
    for j in range(p):
        best = j
        for i in range(j + 1, p):
            best = i if abs(matrix[i, j]) > abs(matrix[best, j]) else best
        if best != j:  # Adding the row with the largest entry serves as well as a swap.
            sign = 1.0 if matrix[best, j] * matrix[j, j] >= 0.0 else -1.0
            add_row(matrix, j, sign, matrix, best)
            add_row(inverse, j, sign, inverse, best)
        determinant *= matrix[j, j]
        reciprocal = 1.0 / matrix[j, j]
        for i in range(p):
            if i != j:
                multiple = -matrix[i, j] * reciprocal
                add_row(matrix, i, multiple, matrix, j)
                add_row(inverse, i, multiple, inverse, j)
    for j in range(p):
        reciprocal = 1.0 / matrix[j, j]
        for k in range(p):
            inverse[j, k] *= reciprocal
    return determinant


@step
def sandwich(outer: Floats, inner: Floats, scratch: Floats) -> None:
    """Inner ← outerᵀ · inner · outer."""
    multiply(inner, outer, scratch)
    set_identity(inner, 0.0)
    for m in range(len(outer)):
        for j in range(len(outer)):
            add_row(inner, j, outer[m, j], scratch, m)


@step
def diagonalize(matrix: Floats, values: Floats, axes: Floats) -> None:
    """Jacobi's method for a symmetric matrix, whose diagonal `values` holds on entry.

    The eigenvalues go to `values`, and the eigenvectors to the rows of `axes`. The matrix becomes
    the product of `axes` with it. It is quick on the nearly diagonal matrices that a chart has.
    """
    p = len(matrix)
    set_identity(axes, 1.0)
    for _ in range(MOST_JACOBI_SWEEPS):
        largest = 0.0
        for gap in range(1, p):
            for i in range(p - gap):
                cross = dot_rows(axes, i, matrix, i + gap)
                if abs(cross) > NEGLIGIBLE_ENTRY:
                    half = 0.5 * (values[i] - values[i + gap])
                    radius = math.sqrt(half * half + cross * cross)
                    tangent = cross / (half + radius if half >= 0.0 else half - radius)
                    cosine = 1.0 / math.sqrt(1.0 + tangent * tangent)
                    rotate_rows(axes, i, i + gap, cosine, cosine * tangent)
                    rotate_rows(matrix, i, i + gap, cosine, cosine * tangent)
                    values[i] += tangent * cross
                    values[i + gap] -= tangent * cross
                    largest = max(largest, abs(cross))
        if largest < SETTLED_ENTRY:
            return
