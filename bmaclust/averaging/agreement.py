"""The adjusted Rand index (Hubert and Arabie, 1985), from contingency tables."""

from typing import Any

import numpy as np

from bmaclust.support.arrays import Floats, Integers


def contingency(left: Integers, right: Integers, shape: tuple[int, int] | None = None) -> Floats:
    """How many rows have each pair of labels, which count from 0."""
    rows, columns = shape or (int(left.max()) + 1, int(right.max()) + 1)
    counts = np.bincount(left * columns + right, minlength=rows * columns)
    return counts.reshape(rows, columns).astype(float)


def count_pairs(counts: Any) -> Any:
    """n(n − 1)/2."""
    return counts * (counts - 1) / 2


def index_from_pairs(both: Any, left: Any, right: float, total: float) -> Any:
    """ARI from the pairs of rows that are together in both partitions, in each, and in all.

    Two partitions that are trivial in the same way agree perfectly.
    """
    expected = left * right / max(total, 1.0)
    span = (left + right) / 2 - expected
    return np.where(span > 0, (both - expected) / np.where(span > 0, span, 1), 1.0)


def table_index(table: Floats) -> float:
    """The ARI of a contingency table."""
    both, left, right = (count_pairs(c).sum() for c in (table, table.sum(1), table.sum(0)))
    return float(index_from_pairs(both, left, right, count_pairs(table.sum())))


def adjusted_rand_index(left: Integers, right: Integers) -> float:
    """The ARI of two label vectors that count from 0."""
    return table_index(contingency(left, right))
