"""Rows with missing cells: the density of the others, and the law of what is missing."""

import math
from typing import NamedTuple

import numpy as np

from bmaclust.data.moments import patterns_of
from bmaclust.data.views import View
from bmaclust.model.parameters import Parameters
from bmaclust.support.arrays import Floats, Integers
from bmaclust.support.jit import allocating

# Gauss–Hermite nodes that take a missing cell's law back through a power.
N_NODES = 15


class Conditioned(NamedTuple):
    """What each component makes of the m incomplete `rows`.

    Attributes
    ----------
    terms : (m, G)
        Log π_g plus the log density of the observed cells.
    means, variances : (G, m, p)
        Of the missing cells given the observed ones, if they were asked for.
    """

    rows: Integers
    terms: Floats
    means: Floats
    variances: Floats


def condition_on_observed(values: Floats, parameters: Parameters, moments: bool) -> Conditioned:
    """For rows (n, p) with NaN in some cells."""
    rows = np.concatenate(patterns_of(np.isnan(values)))
    (G, p), (weights, means, covariances) = parameters.means.shape, parameters.expanded()
    terms, (centres, variances) = np.zeros((len(rows), G)), np.zeros((2, G, len(rows) * moments, p))
    incomplete, means, covariances = (
        np.array(a, order="C") for a in (values[rows], means, covariances)
    )
    _condition(incomplete, means, covariances, terms, centres, variances)
    with np.errstate(divide="ignore"):
        return Conditioned(rows, terms + np.log(weights), centres, variances)


@allocating
def _condition(
    values: Floats,
    means: Floats,
    covariances: Floats,
    terms: Floats,
    centres: Floats,
    variances: Floats,
) -> None:
    """By the Cholesky factor of Σ_g with the observed columns first, once for each pattern."""
    m, p = values.shape
    order, root, scores = np.zeros(p, dtype=np.int64), np.zeros((p, p)), np.zeros(p)
    for g in range(len(means)):
        seen, constant = 0, 0.0
        for i in range(m):
            is_new = i == 0
            for j in range(p):
                is_new |= math.isnan(values[i, j]) != math.isnan(values[i - 1, j])
            if is_new:
                seen, constant = _factor(values[i], covariances[g], order, root)
            terms[i, g] = constant
            for a in range(p if centres.shape[1] else seen):
                j, centre, variance = (
                    order[a],
                    means[g, order[a]],
                    covariances[g, order[a], order[a]],
                )
                for b in range(min(a, seen)):
                    centre += root[a, b] * scores[b]
                    variance -= root[a, b] * root[a, b]
                if a < seen:
                    scores[a] = (values[i, j] - centre) / root[a, a]
                    terms[i, g] -= 0.5 * scores[a] * scores[a]
                else:
                    centres[g, i, j], variances[g, i, j] = centre, max(variance, 0.0)


@allocating
def _factor(row: Floats, covariance: Floats, order: Integers, root: Floats) -> tuple[int, float]:
    """Fill the factor's columns for the observed cells. Returns their count and log constant."""
    p, seen, constant = len(row), 0, 0.0
    for j in range(p):
        if math.isnan(row[j]):
            order[p - 1 - (j - seen)] = j
        else:
            order[seen] = j
            seen += 1
    for b in range(seen):
        for a in range(b, p):
            entry = covariance[order[a], order[b]]
            for c in range(b):
                entry -= root[a, c] * root[b, c]
            root[a, b] = math.sqrt(entry) if a == b else entry / root[b, b]
        constant -= math.log(root[b, b] * math.sqrt(2 * math.pi))
    return seen, constant


def impute_rows(
    rows: Floats, view: View, parameters: Parameters, memberships: Floats
) -> tuple[Floats, Floats]:
    """The mean and variance of every cell (n, p) under one mixture, in the user's units.

    An observed cell is itself, with no variance. A row that is noise is uniform across the box,
    which is taken to be centred on the mixture.
    """
    working, values, variances = view.to_working(rows), rows.copy(), np.zeros(rows.shape)
    if not np.isnan(rows).any():
        return values, variances
    incomplete, _, centres, spreads = condition_on_observed(working, parameters, moments=True)
    shares = memberships[incomplete].T[..., None]
    if view.log_widths is not None:
        centre = parameters.weights @ parameters.means / parameters.weights.sum()
        centres = np.concatenate([centres, np.broadcast_to(centre, centres[:1].shape)])
        box = np.broadcast_to(np.exp(2 * view.log_widths) / 12, spreads[:1].shape)
        spreads, shares = (
            np.concatenate([spreads, box]),
            np.concatenate([shares, 1 - shares.sum(0)[None]]),
        )
    nodes, masses = np.polynomial.hermite_e.hermegauss(2 if view.powers is None else N_NODES)
    origin, first, second = view.to_user(centres[0]), 0.0, 0.0
    for node, mass in zip(nodes, masses / masses.sum(), strict=True):
        gaps = view.to_user(centres + node * np.sqrt(spreads)) - origin
        first, second = (
            first + mass * (shares * gaps).sum(0),
            second + mass * (shares * gaps**2).sum(0),
        )
    lost = np.isnan(rows[incomplete])
    values[incomplete] = np.where(lost, origin + first, rows[incomplete])
    variances[incomplete] = lost * np.maximum(second - np.square(first), 0)
    return values, variances
