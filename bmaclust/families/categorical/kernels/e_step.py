"""What categorical cells add to a block's log densities, and the counts of their levels.

Lanes run over the components while a row's cells are looked up, and over the rows otherwise.
"""

from typing import Any

import numpy as np

from bmaclust.families.categorical.kernels.state import Levels
from bmaclust.families.shared.kernels.memberships import (
    hold_to_classes,
)
from bmaclust.support.arrays import Floats
from bmaclust.support.jit import step
from bmaclust.support.lanes import WIDTH, load, store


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
