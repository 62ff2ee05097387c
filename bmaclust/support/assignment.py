"""Many small assignment problems at once. SciPy's solver takes only one in each call."""

import math
from typing import NamedTuple

import numpy as np

from bmaclust.support.arrays import Floats, Integers
from bmaclust.support.jit import kernel, step

ROW_PRICE, COLUMN_PRICE, SLACK = range(3)


OWNER, PREVIOUS, VISITED, PLACED = range(4)


# Stands in for a cost that is not finite.
PROHIBITIVE = 1e150


def assign(costs: Floats, n_fixed: int = 0) -> tuple[Integers, Floats]:
    """For costs (..., k, k), the row given to each column at least total cost, and that cost.

    The first `n_fixed` rows keep their own columns.
    """
    if n_fixed:
        fixed = np.broadcast_to(np.arange(n_fixed), (*costs.shape[:-2], n_fixed))
        own = np.trace(costs[..., :n_fixed, :n_fixed], axis1=-2, axis2=-1)
        if n_fixed == costs.shape[-1]:
            return fixed.copy(), own
        orders, totals = assign(costs[..., n_fixed:, n_fixed:])
        return np.concatenate([fixed, orders + n_fixed], axis=-1), totals + own
    k = costs.shape[-1]
    stacked = np.ascontiguousarray(costs).reshape(-1, k, k)
    if not np.isfinite(stacked).all():
        stacked = np.where(np.isfinite(stacked), stacked, PROHIBITIVE)
    orders, totals = np.empty((len(stacked), k), dtype=np.int64), np.zeros(len(stacked))
    _assign_all(stacked, *assignment_scratch(k), orders, totals)
    return orders.reshape(costs.shape[:-1]), totals.reshape(costs.shape[:-2])


def assignment_scratch(k: int) -> tuple[Floats, Integers]:
    """The prices and links that a problem of size k needs."""
    return np.empty((3, k + 1)), np.empty((4, k + 1), dtype=np.int64)


@step
def place_row(costs: Floats, row: int, prices: Floats, links: Integers) -> None:
    """Give `row` a column by a shortest augmenting path. Column k is where the path begins."""
    k = len(costs)
    for j in range(k + 1):
        prices[SLACK, j], links[VISITED, j] = math.inf, 0
    column = k
    links[OWNER, k] = row
    while links[OWNER, column] >= 0:
        links[VISITED, column] = 1
        i, least, nearest = links[OWNER, column], math.inf, 0
        for j in range(k):
            if not links[VISITED, j]:
                reduced = costs[i, j] - prices[ROW_PRICE, i] - prices[COLUMN_PRICE, j]
                if reduced < prices[SLACK, j]:
                    prices[SLACK, j], links[PREVIOUS, j] = reduced, column
                if prices[SLACK, j] < least:
                    least, nearest = prices[SLACK, j], j
        for j in range(k + 1):
            if links[VISITED, j]:
                prices[ROW_PRICE, links[OWNER, j]] += least
                prices[COLUMN_PRICE, j] -= least
            else:
                prices[SLACK, j] -= least
        column = nearest
    while column != k:
        links[OWNER, column] = links[OWNER, links[PREVIOUS, column]]
        column = links[PREVIOUS, column]


@step
def assign_one(costs: Floats, prices: Floats, links: Integers) -> float:
    """The least total of finite costs (k, k). The row of column j is left in links[OWNER, j]."""
    k = len(costs)
    for j in range(k + 1):
        prices[ROW_PRICE, j], prices[COLUMN_PRICE, j], links[OWNER, j] = 0.0, 0.0, -1
    # Each row first takes its cheapest column, if that is free. Mostly this settles them all.
    for row in range(k):
        nearest = 0
        for j in range(k):
            nearest = j if costs[row, j] < costs[row, nearest] else nearest
        prices[ROW_PRICE, row] = costs[row, nearest]
        links[PLACED, row] = links[OWNER, nearest] < 0
        if links[PLACED, row]:
            links[OWNER, nearest] = row
    for row in range(k):
        if not links[PLACED, row]:
            place_row(costs, row, prices, links)
    total = 0.0
    for j in range(k):
        total += costs[links[OWNER, j], j]
    return total


@kernel("the relabelling")
def _assign_all(
    costs: Floats, prices: Floats, links: Integers, orders: Integers, totals: Floats
) -> None:
    for t in range(len(costs)):
        totals[t] = assign_one(costs[t], prices, links)
        for j in range(costs.shape[1]):
            orders[t, j] = links[OWNER, j]


class Assignment(NamedTuple):
    """Scratch space for one assignment problem."""

    costs: Floats
    prices: Floats
    links: Integers


def new_assignment(size: int) -> Assignment:
    """Scratch space for a problem of this size."""
    return Assignment(np.empty((size, size)), *assignment_scratch(size))
