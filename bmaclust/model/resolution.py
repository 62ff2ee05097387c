"""The least variance that a column can resolve, given its ties and floating point."""

from typing import NamedTuple

import numpy as np

from bmaclust.data.columns import count_values, tie_chance
from bmaclust.data.dataset import Dataset
from bmaclust.data.moments import column_moments
from bmaclust.support.arrays import Floats

# The least variance of a component in any direction, as a share of the data's in that direction.
# Being relative, it leaves nearly collinear columns their small but real variance.
MIN_VARIANCE = 1e-6

# Below this share of a column's variance, a variance is lost in the rounding of the moments.
ROUNDING_VARIANCE = 1e-14

# A column recorded in steps of h has rounding variance h²/12. A component below that sits on a tied
# value. The floor applies in full once two rows tie with this probability, and in proportion below.
HEAVY_TIES = 0.25

# That floor never exceeds this share of the data's variance in a direction, since columns that
# nearly copy each other were not rounded independently.
MOST_TIE_FLOOR = 0.05

# Ties are counted on at most this many rows.
TIE_ROWS = 20_000


class ScaleRows(NamedTuple):
    """What floors are measured on: rows (n, p) with NaN where missing, and their weights.

    `typical` has no missing cell, and no far value, which would inflate a floor. Only the limit
    that floating point sets depends on those.
    """

    values: Floats
    typical: Floats
    weights: Floats

    @classmethod
    def of(cls, data: Dataset) -> "ScaleRows":
        """Take the rows of a data set, on its working scale."""
        return cls(data.working, data.typical, data.weights)

    def variances(self) -> tuple[Floats, Floats]:
        """Each column's variance without its far values, and the least that floats resolve."""
        typical, whole = (column_moments(v, self.weights)[1] for v in (self.typical, self.values))
        return typical, ROUNDING_VARIANCE * whole


def measure_ties(rows: ScaleRows) -> tuple[Floats, Floats]:
    """For each column, h²/12 for its typical step h, and the probability that two rows tie."""
    some = slice(None, None, 1 + len(rows.values) // TIE_ROWS)
    values, variances, chances = rows.typical[some] + 0 * rows.values[some], [], []
    for column in values.T:
        levels, counts = count_values(column, rows.weights[some])
        steps = np.sort(np.diff(levels))
        variances.append(steps[(len(steps) - 1) // 2] ** 2 / 12 if len(steps) else 0.0)
        chances.append(tie_chance(counts))
    return np.array(variances), np.array(chances)


def tie_floor(rows: ScaleRows, ties: bool) -> Floats:
    """For each column, the variance below which a component sits on tied values."""
    if not ties:
        return np.zeros(rows.values.shape[1])
    rounding, chances = measure_ties(rows)
    return rounding * np.minimum(chances / HEAVY_TIES, 1)


def column_floors(rows: ScaleRows, min_variance: float, ties: bool = True) -> Floats:
    """The variance (p,) that a component must exceed in each column."""
    variances, resolved = rows.variances()
    tied = np.minimum(tie_floor(rows, ties) / variances, MOST_TIE_FLOOR)
    return np.maximum(tied, min_variance) * variances + resolved
