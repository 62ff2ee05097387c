"""The views of the data: maps from the user's units to the scale on which a model is fitted."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bmaclust.support.arrays import Floats

PLAIN = "none"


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


@dataclass(frozen=True)
class View:
    """One way to see the data. Views of one table are told apart by their names.

    Attributes
    ----------
    name : str
    n_columns : int
    scale : Scale
    log_jacobian : float
        What turns a log-likelihood of the view's values into one on the plain working scale.
    n_parameters : int
        How many numbers were fitted to make the view.
    """

    name: str
    n_columns: int
    scale: Scale = field(compare=False)
    log_jacobian: float = field(default=0.0, compare=False)
    n_parameters: int = field(default=0, compare=False)


def plain_view(values: Floats, standardize: bool) -> View:
    """The data as it is, on the working scale."""
    return View(name=PLAIN, n_columns=values.shape[1], scale=measure_scale(values, standardize))
