"""Bayes' rule for a block of rows, and what a pass over the rows gathers."""

from typing import Any

from bmaclust.support import lanes
from bmaclust.support.arrays import Floats, Integers
from bmaclust.support.jit import step
from bmaclust.support.lanes import WIDTH, load, store

# The log density of a row under any component but its known class.
IMPOSSIBLE = -1e300
# What a pass over the rows gathers: nothing, expected statistics, or those of a draw.
SCORING, EXPECTING, DRAWING = range(3)


@step
def normalize_block(weights: Floats, start: int, size: int, shares: Floats) -> tuple[float, float]:
    """Turn log densities into memberships. Returns Σ log f(x_i) and Σ log max_g z_ig.

    The exponentials have a loop of their own, so that the processor can overlap them.
    """
    G = shares.shape[0]
    sum_largest = sum_excess = lanes.fill(0.0)
    for i in range(0, size, WIDTH):
        largest = load(shares, (0, i))
        for g in range(1, G):
            largest = lanes.maximum(largest, load(shares, (g, i)))
        for g in range(G):
            store(shares, (g, i), load(shares, (g, i)) - largest)
        sum_largest += load(weights, start + i) * largest
    for g in range(G):
        for i in range(0, size, WIDTH):
            store(shares, (g, i), lanes.exp(load(shares, (g, i))))
    for i in range(0, size, WIDTH):
        density = lanes.fill(0.0)
        for g in range(G):
            density += load(shares, (g, i))
        weight = load(weights, start + i)
        scale = weight / density
        for g in range(G):
            store(shares, (g, i), scale * load(shares, (g, i)))
        sum_excess += weight * lanes.log(density)
    excess = lanes.total(sum_excess)
    return lanes.total(sum_largest) + excess, -excess


@step
def hold_to_classes(classes: Integers, start: int, size: int, shares: Floats) -> None:
    """Rule out every other component for the rows of known class. `classes` is empty if none is."""
    for i in range(size if len(classes) else 0):
        for g in range(len(shares) if classes[start + i] >= 0 else 0):
            shares[g, i] = shares[g, i] if g == classes[start + i] else IMPOSSIBLE


@step
def log_density(shares: Floats, i: int) -> Any:
    """The mixture's log density in the lanes from row i, given its components' log terms."""
    largest, density = load(shares, (0, i)), lanes.fill(0.0)
    for g in range(1, len(shares)):
        largest = lanes.maximum(largest, load(shares, (g, i)))
    for g in range(len(shares)):
        density += lanes.exp(load(shares, (g, i)) - largest)
    return largest + lanes.log(density)
