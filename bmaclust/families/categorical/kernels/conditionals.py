"""The Dirichlet conditionals of level probabilities. EM maximises them, and Gibbs draws."""

import math
from typing import Any

from bmaclust.families.categorical.kernels.state import CLASSES, COUNTS, LOGS, Levels
from bmaclust.support import lanes
from bmaclust.support.arrays import TINY, Floats
from bmaclust.support.jit import step
from bmaclust.support.lanes import WIDTH, load, store

# A probability of 0 is ordinary at an optimum. It is held at this many rows' worth, so that its
# logarithm is finite and a new row is never impossible in every component.
FAINT_ROWS = 1e-10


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
