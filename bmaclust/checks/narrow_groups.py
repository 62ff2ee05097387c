"""Find groups of rows that are narrower than the floor on variance, and yet are not ties.

Bursts of time stamps are such groups. Along some direction, many distinct values lie within a few
of the floor's standard deviations, and few others lie near. The directions tried are the columns,
and those in which some neighbourhoods are thinnest.
"""

from typing import NamedTuple

import numpy as np

from bmaclust.data.dataset import Dataset
from bmaclust.support.arrays import Floats

# Moments hold a smaller share of the data's variance to fewer than three digits.
LEAST_MIN_VARIANCE = 1e-13
# A group of this many distinct values is no accident of the search. With the second, it may be.
MANY_VALUES, SOME_VALUES = 15, 8
# A group lies within this many of the floor's standard deviations of one of its values, and holds
# most of the values that lie within ten times as many. A smooth density would hold a tenth.
REACH, SURROUNDINGS = 3.0, 10.0
# The floor is lowered to this share of the group's variance.
HEADROOM = 1e-2
# A group's variance must be this many times what rounding alone would give it.
ABOVE_ROUNDING = 10.0
MOST_ROWS = 2000
# With more columns, a row's nearest neighbours are not those of its own thin group.
NEIGHBOURHOODS, MOST_NEIGHBOURHOOD_COLUMNS = 6, 10


class NarrowGroup(NamedTuple):
    """The number of distinct values in a narrow group, and a `min_variance` that allows it."""

    n_values: int
    min_variance: float


class Projections:
    """A sample of the distinct rows, sorted along each direction that is tried."""

    def __init__(self, data: Dataset) -> None:
        self.view, positions = data.view, data.cases.spread(MOST_ROWS).positions
        values = data.typical[positions]
        # Copies of a row lie next to each other.
        values = values[np.append(True, np.diff(values, axis=0).any(axis=1))]
        self._n_rows = len(values)
        if self._n_rows < 2 * SOME_VALUES:
            return
        varied = np.ptp(values, axis=0) > 0
        values = (values - values.mean(axis=0))[:, varied]
        values /= values.std(axis=0)
        thin = _thin_directions(values)
        scores = np.sort(np.hstack([values, values @ thin]).T)
        # All directions are laid end to end on one line, far apart.
        self._apart = 4 * np.abs(scores).max()
        line = (scores + self._apart * np.arange(len(scores))[:, None]).ravel()
        self._line = line[np.append(True, np.diff(line) > LEAST_MIN_VARIANCE**0.5 / 10)]
        # Several columns' rounding errors make many values along a direction that has only ties.
        steps = np.array([column.step for column in data.columns])[varied]
        deviations = np.nanstd(data.table.values[positions][:, varied], axis=0)
        rounding = np.square(steps / deviations) / 12 @ np.square(thin)
        self._least = np.append(np.zeros(len(steps)), ABOVE_ROUNDING * rounding)

    def narrowest_group(self, min_variance: float, least_values: int) -> NarrowGroup | None:
        """The narrowest group with so many distinct values, if `min_variance` may reject it."""
        if self._n_rows < 2 * least_values:
            return None
        line, reach = self._line, REACH * np.sqrt(min_variance)
        first, last = np.searchsorted(line, [line - reach, line + reach])
        if (counts := last - first).max() < least_values:
            return None
        before, after = np.searchsorted(line, line + SURROUNDINGS * np.array([[-reach], [reach]]))
        isolated = (counts >= least_values) & (2 * counts > after - before)
        groups = [
            (variance, b - a)
            for a, b in set(zip(first[isolated].tolist(), last[isolated].tolist(), strict=True))
            if (variance := line[a:b].var()) > self._least[round(line[a] / self._apart)]
        ]
        if not groups:
            return None
        variance, count = min(groups)
        lowered = max(10 ** np.floor(np.log10(HEADROOM * variance)), LEAST_MIN_VARIANCE)
        return NarrowGroup(count, float(lowered)) if lowered < min_variance else None


def _thin_directions(values: Floats) -> Floats:
    """The thinnest direction (p, k) of each of a few neighbourhoods, scaled to variance one."""
    n, p = values.shape
    if not 1 < p <= MOST_NEIGHBOURHOOD_COLUMNS or n < 4 * p + 4:
        return np.empty((p, 0))
    variances, axes = np.linalg.eigh(values.T @ values / n)
    real = variances > LEAST_MIN_VARIANCE**0.5
    whitener = axes[:, real] / np.sqrt(variances[real])
    sphered = values @ whitener
    anchors = sphered[:: 1 + n // NEIGHBOURHOODS]
    distances = np.square(sphered).sum(axis=1) - 2 * anchors @ sphered.T
    near = sphered[np.argpartition(distances, 2 * p + 2)[:, : 2 * p + 2]]
    near -= near.mean(axis=1, keepdims=True)
    return whitener @ np.linalg.eigh(near.mT @ near)[1][:, :, 0].T
