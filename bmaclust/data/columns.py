"""What the values of each column look like: far values, ties, and the step they are recorded in."""

import re
from typing import Any, NamedTuple

import numpy as np

from bmaclust.support.arrays import Booleans, Floats

# Values are far if an empty gap this many times the span of the rest lies before them: about 27
# standard deviations for normal data, which leaves skewed tails and distinct clusters alone.
FAR_GAP = 10.0
# One value that is repeated beyond a shorter gap is a code, if there are this many others.
CODE_GAP, LEAST_VALUES_BESIDE_A_CODE = 2.0, 5
# With fewer distinct values than this, quartiles say little, and the search starts at the median.
LEAST_VALUES_FOR_QUARTILES = 8
# Values that differ by less than this share of their size differ by float32's rounding at most.
SAME_VALUE = 3e-7
# A measurement in whole numbers would have tied this many times over by chance.
EXPECTED_TIES = 10.0
IDENTIFIER = re.compile(r"(?i)(.*[ _.])?(id|index|row|no\.?|nr\.?|#)")


class Column(NamedTuple):
    """A summary of one column without its far values, in the user's units.

    Attributes
    ----------
    low, high : float
        Values outside these are far.
    median : float
    n_values : int
        The number of distinct values.
    step : float
        The smallest gap between two distinct values, h.
    tie_chance : float
        The probability that two rows have the same value.
    mode, mode_share, next_share : float
        The commonest value, its share of the rows, and the share of the next commonest.
    end_share : float
        The larger share of the lowest and the highest value.
    """

    low: float
    high: float
    median: float
    n_values: int
    step: float
    tie_chance: float
    mode: float
    mode_share: float
    next_share: float
    end_share: float


def count_values(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The distinct values in the observed cells of a column, in order, and the weight of each."""
    counted = ~np.isnan(values) & (weights > 0)
    if (weights == counted).all():
        levels, counts = np.unique(values[counted], return_counts=True)
        return levels, counts.astype(float)
    levels, codes = np.unique(values[counted], return_inverse=True)
    return levels, np.bincount(codes, weights[counted]).astype(float)


def tie_chance(counts: Floats) -> float:
    """The probability that two rows have one value, given the weight of each value."""
    return float(counts @ np.maximum(counts - 1, 0) / max(counts.sum() * (counts.sum() - 1), 1))


def describe_column(values: Floats, weights: Floats) -> Column:
    """Summarise a column that has at least two distinct values."""
    levels, counts = count_values(values, weights)
    start = len(levels) - _count_near(-levels[::-1], counts[::-1])
    stop = _count_near(levels, counts)
    levels, counts = levels[start:stop], counts[start:stop]
    n, gaps, top = counts.sum(), np.diff(levels), int(counts.argmax())
    real = gaps[gaps > SAME_VALUE * np.abs(levels[1:])]
    return Column(
        low=float(levels[0]),
        high=float(levels[-1]),
        median=float(levels[np.searchsorted(counts.cumsum(), n / 2)]),
        n_values=len(levels),
        step=float(real.min() if len(real) > len(gaps) / 2 else gaps.min()),
        tie_chance=tie_chance(counts),
        mode=float(levels[top]),
        mode_share=float(counts[top] / n),
        next_share=float(np.partition(counts, -2)[-2] / n),
        end_share=float(max(counts[0], counts[-1]) / n),
    )


def _count_near(levels: Floats, counts: Floats) -> int:
    """How many of the sorted distinct values lie below the far ones.

    Quartiles of the distinct values cannot be moved by a code, however many rows hold it.
    """
    m = len(levels)
    low, first = ((m - 1) // 4, 3 * m // 4) if m >= LEAST_VALUES_FOR_QUARTILES else (0, m // 2)
    spans, gaps = levels[first:-1] - levels[low], np.diff(levels[first:])
    # Rows in the bulk must be at least half, or it is the bulk that lies far.
    far = (gaps > FAR_GAP * spans) & (2 * counts.cumsum()[first:-1] >= counts.sum())
    if far.any():
        return first + 1 + int(far.argmax())
    is_code = m > LEAST_VALUES_BESIDE_A_CODE and 1 < counts[-1] < counts.sum() / 2
    return m - int(is_code and gaps[-1] > CODE_GAP * (levels[-2] - levels[0]))


def far_cells(values: Floats, columns: list[Column]) -> Booleans:
    """Which cells of a table (n, p) are far."""
    return (values < [c.low for c in columns]) | (values > [c.high for c in columns])


def looks_like_serial_number(name: Any, values: Floats) -> bool:
    """Whether a column holds whole numbers that never repeat, where a measurement would."""
    if not (np.isfinite(values) & (values == np.round(values))).all():
        return False
    steps, n = np.diff(np.sort(values)), len(values)
    if not steps.all():
        return False
    crowded = n * (n - 1) / 2 > EXPECTED_TIES * steps.sum()
    in_order = (np.diff(values) > 0).all()
    return bool(crowded or in_order or np.ptp(steps) == 0 or IDENTIFIER.fullmatch(str(name)))
