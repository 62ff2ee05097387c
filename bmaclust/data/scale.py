"""The working scale, on which all fitting is done."""

from typing import NamedTuple

import numpy as np

from bmaclust.support.arrays import Floats


class Scale(NamedTuple):
    """The map ``working = (user − center) / spread``, with one entry per column.

    Its methods take any leading axes; the last one or two run over columns.
    """

    center: Floats
    spread: Floats

    def to_working(self, points: Floats) -> Floats:
        """Rows or means, from the user's units."""
        working = points - self.center
        working /= self.spread
        return working

    def to_user(self, points: Floats) -> Floats:
        """Rows or means, from the working scale."""
        return points * self.spread + self.center

    def covariances_to_working(self, covariances: Floats) -> Floats:
        """Covariance matrices, from the user's units."""
        return covariances / np.outer(self.spread, self.spread)

    def covariances_to_user(self, covariances: Floats) -> Floats:
        """Covariance matrices, from the working scale."""
        return covariances * np.outer(self.spread, self.spread)


def measure_scale(values: Floats, standardize: bool) -> Scale:
    """Column means and standard deviations (divisor n − 1), or the identity."""
    if not standardize:
        return Scale(np.zeros(values.shape[1]), np.ones(values.shape[1]))
    # Summing differences from one row keeps the digits of a column with a large offset.
    shifted = values - values[0]
    return Scale(values[0] + shifted.mean(axis=0), shifted.std(axis=0, ddof=1))
