"""The Gaussian density of complete rows, and the law of missing cells given the others."""

import math
from typing import Any, NamedTuple

import numpy as np

from bmaclust.support import lanes
from bmaclust.support.arrays import LOG_TWO_PI, Floats, Integers
from bmaclust.support.jit import allocating, kernel, step
from bmaclust.support.lanes import WIDTH, load, store


class Cholesky(NamedTuple):
    """Gaussian components, with each covariance as its Cholesky factor.

    Attributes
    ----------
    constants : (G,)
        The log density at each component's mean.
    means : (G, p)
    roots : (G, p, p), or (G, 0, p) for diagonal covariances
    precisions : (G, p)
        1 over the factors' diagonals.
    """

    constants: Floats
    means: Floats
    roots: Floats
    precisions: Floats


@step
def _log_density(components: Cholesky, g: int, scratch: Floats) -> Any:
    """Of the rows in scratch[0] under component g, by forward substitution in scratch[1]."""
    log_density = lanes.fill(components.constants[g])
    for j in range(components.means.shape[1]):
        score = load(scratch, (0, j, 0)) - components.means[g, j]
        for k in range(min(j, components.roots.shape[1])):
            score -= components.roots[g, j, k] * load(scratch, (1, k, 0))
        score *= components.precisions[g, j]
        store(scratch, (1, j, 0), score)
        log_density -= 0.5 * score * score
    return log_density


@kernel("the memberships")
def complete_log_densities(
    values: Floats, components: Cholesky, scratch: Floats, stop: Integers, out: Floats
) -> None:
    """Write each component's log density of the complete rows (n, p) to `out` (G, padded n)."""
    n, p = values.shape
    for start in range(0, n, WIDTH):
        if stop[0]:
            return
        for i in range(min(WIDTH, n - start)):
            for j in range(p):
                scratch[0, j, i] = values[start + i, j]
        for g in range(len(components.constants)):
            store(out, (g, start), _log_density(components, g, scratch))


@allocating
def condition(
    values: Floats, mean: Floats, covariance: Floats, filled: Floats, covariances: Floats
) -> Floats:
    """The log density of the observed cells of rows (m, p) under one Gaussian.

    With the observed columns first, the Cholesky factor of the covariance turns a row into
    independent standard scores. On entry `filled` holds a score for each missing cell, and on
    return the cell: zeros give the conditional mean, and normal draws give a conditional draw.
    The conditional covariances go to `covariances` (m, p, p), unless that is empty.
    """
    m, p = values.shape
    order, root, scores = np.zeros(p, dtype=np.int64), np.zeros((p, p)), np.zeros(p)
    log_densities, seen, constant = np.zeros(m), 0, 0.0
    for i in range(m):
        is_new = i == 0
        for j in range(p):
            is_new |= math.isnan(values[i, j]) != math.isnan(values[i - 1, j])
        if is_new:
            seen, constant = _factor(values[i], covariance, order, root)
        log_densities[i] = constant
        for a in range(p):
            j, centre = order[a], mean[order[a]]
            for b in range(a):
                centre += root[a, b] * scores[b]
            if a < seen:
                scores[a], filled[i, j] = (values[i, j] - centre) / root[a, a], values[i, j]
                log_densities[i] -= 0.5 * scores[a] * scores[a]
            else:
                scores[a] = filled[i, j]
                filled[i, j] = centre + root[a, a] * scores[a]
        for a in range(seen, p if len(covariances) else 0):
            for b in range(seen, a + 1):
                entry = 0.0
                for c in range(seen, b + 1):
                    entry += root[a, c] * root[b, c]
                covariances[i, order[a], order[b]] = covariances[i, order[b], order[a]] = entry
    return log_densities


@allocating
def _factor(row: Floats, covariance: Floats, order: Integers, root: Floats) -> tuple[int, float]:
    """Factor with the observed columns first. Returns their count, and their density's constant."""
    p, seen, constant = len(row), 0, 0.0
    for j in range(p):
        seen += not math.isnan(row[j])
    lost = 0
    for j in range(p):
        order[seen + lost if math.isnan(row[j]) else j - lost] = j
        lost += math.isnan(row[j])
    for b in range(p):
        for a in range(b, p):
            entry = covariance[order[a], order[b]]
            for c in range(b):
                entry -= root[a, c] * root[b, c]
            root[a, b] = math.sqrt(entry) if a == b else entry / root[b, b]
        if b < seen:
            constant -= math.log(root[b, b]) + 0.5 * LOG_TWO_PI
    return seen, constant
