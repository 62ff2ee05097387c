"""The levels' E-step, and their Dirichlet conditionals, which EM maximises and Gibbs draws from.

A *table* (2, L + 2, G padded) holds `COUNTS` and then `LOGS` of probabilities, with a row for each
level. The row `MISSING` has logs of zero, so a missing cell needs no test. The row `CLASSES` holds
the components' masses, and the logs of their proportions unless a numeric block has those.

Lanes run over the components while a row's cells are looked up, and over the rows otherwise.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bmaclust.families.shared.kernels.memberships import hold_to_classes
from bmaclust.support import lanes
from bmaclust.support.arrays import TINY, Floats, Integers
from bmaclust.support.jit import step
from bmaclust.support.lanes import WIDTH, load, padded, store

COUNTS, LOGS = range(2)
MISSING, CLASSES = -2, -1

# A probability of 0 is ordinary at an optimum. It is held at this many rows' worth, so that its
# logarithm is finite and a new row is never impossible in every component.
FAINT_ROWS = 1e-10


class Levels(NamedTuple):
    """The categorical cells of N padded rows, their prior, and scratch space.

    Attributes
    ----------
    codes : (N, c)
    edges : (c + 1,)
        Column j has the levels from ``edges[j]`` up to ``edges[j + 1]``.
    weights : (N,)
    classes : (N,), or (0,) if none is known
    alone : bool
        Whether there is no numeric block, so that the proportions are this block's.
    concentration, class_concentration : float
        Of the Dirichlet laws of the levels and of the proportions. Maximum likelihood has 1.
    row : (2, G padded)
    """

    G: int
    codes: Integers
    edges: Integers
    weights: Floats
    classes: Integers
    alone: bool
    concentration: float
    class_concentration: float
    row: Floats


def table_shape(G: int, n_levels: int) -> tuple[int, int, int]:
    """The shape of a table."""
    return 2, n_levels + 2, padded(G)


@step
def add_levels(levels: Levels, logs: Floats, start: int, size: int, shares: Floats) -> None:
    """Add the log probabilities of the rows' cells to `shares`, and hold rows to known classes."""
    G, codes, row = len(shares), levels.codes, levels.row
    for first in range(0, G, WIDTH):
        for i in range(size):
            total = load(logs, (len(logs) - 1, first))
            for j in range(codes.shape[1]):
                total += load(logs, (np.intp(codes[start + i, j]), first))
            store(row, (0, first), total)
            for g in range(first, min(first + WIDTH, G)):
                shares[g, i] = row[0, g] if levels.alone else shares[g, i] + row[0, g]
    hold_to_classes(levels.classes, start, size, shares)


@step
def count_levels(levels: Levels, counts: Floats, start: int, size: int, shares: Floats) -> None:
    """Add each row's shares to the counts of its levels, and to the masses."""
    G, codes, row = len(shares), levels.codes, levels.row
    for first in range(0, G, WIDTH):
        masses = load(counts, (len(counts) - 1, first))
        for i in range(size):
            for g in range(first, min(first + WIDTH, G)):
                row[1, g] = shares[g, i]
            share = load(row, (1, first))
            masses += share
            for j in range(codes.shape[1]):
                level = np.intp(codes[start + i, j])
                store(counts, (level, first), load(counts, (level, first)) + share)
        store(counts, (len(counts) - 1, first), masses)


@step
def draw_labels(
    rng: Any, levels: Levels, counts: Floats, start: int, size: int, shares: Floats
) -> None:
    """Draw a component for each observation that a row stands for, into `shares` and `counts`."""
    G, codes, edges = len(shares), levels.codes, levels.row[0]
    for i in range(size):
        total = 0.0
        for g in range(G):
            total += shares[g, i]
            edges[g], shares[g, i] = total, 0.0
        for _ in range(int(levels.weights[start + i])):
            uniform, label = total * rng.random(), 0
            for g in range(G - 1):
                label += uniform >= edges[g]
            shares[label, i] += 1.0
        for g in range(G):
            if shares[g, i]:
                counts[-1, g] += shares[g, i]
                for j in range(codes.shape[1]):
                    counts[codes[start + i, j], g] += shares[g, i]


@step
def maximize_levels(levels: Levels, table: Floats) -> None:
    """Each level's share of its column's count in each component, with the prior's counts added."""
    G, extra, edges = levels.G, levels.concentration - 1.0 + FAINT_ROWS, levels.edges
    for g in range(0, G, WIDTH):
        for j in range(len(edges) - 1):
            total = lanes.fill(0.0)
            for k in range(edges[j], edges[j + 1]):
                total += load(table, (COUNTS, k, g)) + extra
            for k in range(edges[j], edges[j + 1]):
                store(table, (LOGS, k, g), lanes.log((load(table, (COUNTS, k, g)) + extra) / total))
    for g in range(G):
        levels.row[0, g] = table[COUNTS, CLASSES, g] + levels.class_concentration - 1.0 + FAINT_ROWS
    set_proportions(levels, table, levels.row[0, :G])


@step
def draw_levels(rng: Any, levels: Levels, table: Floats) -> None:
    """Draw from the Dirichlet laws, as gamma variables over their sum."""
    G, edges = levels.G, levels.edges
    for k in range(edges[-1]):
        for g in range(table.shape[2]):
            shape = levels.concentration + table[COUNTS, k, g]
            table[LOGS, k, g] = max(rng.standard_gamma(shape), TINY**0.9) if g < G else 1.0
    for g in range(0, G, WIDTH):
        for j in range(len(edges) - 1):
            total = lanes.fill(0.0)
            for k in range(edges[j], edges[j + 1]):
                total += load(table, (LOGS, k, g))
            for k in range(edges[j], edges[j + 1]):
                store(table, (LOGS, k, g), lanes.log(load(table, (LOGS, k, g)) / total))
    for g in range(G if levels.alone else 0):
        shape = levels.class_concentration + table[COUNTS, CLASSES, g]
        levels.row[0, g] = max(rng.standard_gamma(shape), TINY)
    set_proportions(levels, table, levels.row[0, :G])


@step
def set_proportions(levels: Levels, table: Floats, masses: Floats) -> None:
    """Set the proportions from `masses`, unless a numeric part holds them."""
    total = 0.0
    for mass in masses:
        total += mass
    for g in range(len(masses) if levels.alone else 0):
        table[LOGS, CLASSES, g] = math.log(masses[g] / total)


@step
def log_prior_kernel(levels: Levels, table: Floats) -> float:
    """The log prior that MAP maximises, less its constant."""
    value = 0.0
    for g in range(levels.G):
        value += (levels.class_concentration - 1.0) * table[LOGS, CLASSES, g]
        for k in range(levels.edges[-1] if levels.concentration != 1.0 else 0):
            value += (levels.concentration - 1.0) * table[LOGS, k, g]
    return value
