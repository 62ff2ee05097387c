"""Small dense linear algebra on matrices (p, P) whose rows are padded to the vector width."""

from bmaclust.support import lanes
from bmaclust.support.arrays import Floats
from bmaclust.support.jit import step
from bmaclust.support.lanes import WIDTH, load, store


@step
def copy_vector(source: Floats, target: Floats) -> None:
    """Copy a vector whose length is a multiple of the vector width."""
    for k in range(0, len(source), WIDTH):
        store(target, k, load(source, k))


@step
def set_identity(matrix: Floats, value: float) -> None:
    """Matrix ← value · I."""
    for j in range(matrix.shape[0]):
        for k in range(0, matrix.shape[1], WIDTH):
            store(matrix, (j, k), lanes.fill(0.0))
        matrix[j, j] = value


@step
def add_row(target: Floats, i: int, multiple: float, source: Floats, j: int) -> None:
    """target[i] += multiple · source[j]."""
    for k in range(0, target.shape[1], WIDTH):
        store(target, (i, k), load(target, (i, k)) + multiple * load(source, (j, k)))


@step
def dot_rows(left: Floats, i: int, right: Floats, j: int) -> float:
    """left[i] · right[j]."""
    products = lanes.fill(0.0)
    for k in range(0, left.shape[1], WIDTH):
        products += load(left, (i, k)) * load(right, (j, k))
    return lanes.total(products)


@step
def multiply(left: Floats, right: Floats, product: Floats) -> None:
    """Product ← left @ right, four rows at a time so that each load serves four sums."""
    last = left.shape[0] - 1
    for i in range(0, last + 1, 4):
        b, c, d = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        for k in range(0, left.shape[1], WIDTH):
            first = second = third = fourth = lanes.fill(0.0)
            for j in range(last + 1):
                row = load(right, (j, k))
                first += left[i, j] * row
                second += left[b, j] * row
                third += left[c, j] * row
                fourth += left[d, j] * row
            store(product, (i, k), first)
            store(product, (b, k), second)
            store(product, (c, k), third)
            store(product, (d, k), fourth)


@step
def rotate_rows(matrix: Floats, i: int, j: int, cosine: float, sine: float) -> None:
    """Turn rows i and j in their plane."""
    for k in range(0, matrix.shape[1], WIDTH):
        first, second = load(matrix, (i, k)), load(matrix, (j, k))
        store(matrix, (i, k), cosine * first + sine * second)
        store(matrix, (j, k), cosine * second - sine * first)


@step
def eliminate(matrix: Floats, factor: Floats) -> bool:
    """Find the unit lower triangular B for which B M Bᵀ is diagonal, by Gaussian elimination.

    B goes to `factor`, and that diagonal replaces the diagonal of `matrix`. Returns whether the
    matrix was positive definite.
    """
    p = matrix.shape[0]
    set_identity(factor, 1.0)
    for j in range(p):
        if not matrix[j, j] > 0.0:
            return False
        reciprocal = -1.0 / matrix[j, j]
        for i in range(j + 1, p):
            multiple = matrix[i, j] * reciprocal
            add_row(matrix, i, multiple, matrix, j)
            add_row(factor, i, multiple, factor, j)
    return True
