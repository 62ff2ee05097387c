"""The log density of a Gaussian mixture and its gradient, for the PyMC model.

A component's log density is log π − (p/2) log 2πλ − |W (x − μ)|² / 2λ. There is one whitener W and
one volume λ, or one for each component. `columns` is the data, of shape (p, n).
"""

import math

import numpy as np

from bmaclust.posterior.pymc.kernels.matrices import add_matrix, matrix_product
from bmaclust.support.arrays import Floats
from bmaclust.support.jit import allocating


@allocating
def memberships_and_densities(
    weights: Floats, means: Floats, whiteners: Floats, volumes: Floats, columns: Floats
) -> tuple[Floats, Floats]:
    """Memberships (G, n), and each row's log density."""
    G, (p, n) = len(weights), columns.shape
    terms, scores, densities = np.zeros((G, n)), np.zeros(n), np.zeros(n)
    for g in range(G):
        volume, whitener, own = volumes[g % len(volumes)], whiteners[g % len(whiteners)], terms[g]
        own[:] = math.log(weights[g]) - 0.5 * p * math.log(2 * math.pi * volume)
        for i in range(p):
            scores[:] = 0.0
            for j in range(p):
                factor, mean, column = whitener[i, j], means[g, j], columns[j]
                for r in range(n if factor else 0):
                    scores[r] += factor * (column[r] - mean)
            for r in range(n):
                own[r] -= 0.5 / volume * scores[r] * scores[r]
    for r in range(n):
        largest, total = -math.inf, 0.0
        for g in range(G):
            largest = max(largest, terms[g, r])
        for g in range(G):
            terms[g, r] = math.exp(terms[g, r] - largest)
            total += terms[g, r]
        for g in range(G):
            terms[g, r] /= total
        densities[r] = largest + math.log(total)
    return terms, densities


@allocating
def mixture_slopes(
    weights: Floats,
    means: Floats,
    whiteners: Floats,
    volumes: Floats,
    columns: Floats,
    masses: Floats,
) -> tuple[Floats, Floats, Floats, Floats]:
    """The slopes of Σ_r c_r log f(x_r), where `masses` (G, n) are c_r times the memberships."""
    G, (p, n) = len(weights), columns.shape
    by_weights, by_means = np.zeros(G), np.zeros((G, p))
    by_whiteners, by_volumes = np.zeros(whiteners.shape), np.zeros(len(volumes))
    sums, scatter, gaps = np.zeros(p), np.zeros((p, p)), np.zeros(n)
    for g in range(G):
        volume, whitener, own = volumes[g % len(volumes)], whiteners[g % len(whiteners)], masses[g]
        for i in range(p):
            total, mean, column = 0.0, means[g, i], columns[i]
            for r in range(n):
                gaps[r] = own[r] * (column[r] - mean)
                total += gaps[r]
            sums[i] = total
            for j in range(i + 1):
                total, mean, column = 0.0, means[g, j], columns[j]
                for r in range(n):
                    total += gaps[r] * (column[r] - mean)
                scatter[i, j] = scatter[j, i] = total
        pulls, mass = matrix_product(whitener, scatter, 1 / volume, 0.0), own.sum()
        add_matrix(by_whiteners[g % len(whiteners)], -1.0, pulls)
        stretch = -p * mass
        for i in range(p):
            score = 0.0
            for j in range(p):
                score += whitener[i, j] * sums[j] / volume
                stretch += whitener[i, j] * pulls[i, j]
            for j in range(p):
                by_means[g, j] += score * whitener[i, j]
        by_weights[g] = mass / weights[g]
        by_volumes[g % len(volumes)] += 0.5 * stretch / volume
    return by_weights, by_means, by_whiteners, by_volumes
