"""The views of the data: maps from the user's units to the scale on which a model is fitted."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from bmaclust.data.moments import column_moments, fill_missing
from bmaclust.data.powers import Powers, fit_powers
from bmaclust.support.arguments import check_choice
from bmaclust.support.arrays import Floats

TRANSFORMS = PLAIN, POWER = "none", "power"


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


def measure_scale(values: Floats, standardize: bool, weights: Floats | None = None) -> Scale:
    """Column means and standard deviations (divisor n − 1), or the identity."""
    if not standardize:
        return Scale(np.zeros(values.shape[1]), np.ones(values.shape[1]))
    mean, variance = column_moments(values, weights)
    return Scale(mean, np.sqrt(variance))


@dataclass(frozen=True)
class View:
    """One way to see the data. Views of one table are told apart by their names.

    Attributes
    ----------
    name : str
    n_columns : int
    scale : Scale
        The working scale, which follows any powers.
    powers : Powers or None
    log_jacobian : float
        What turns a log-likelihood of the view's values into one on the plain working scale.
    log_widths : ndarray of shape (p,), or None
        The sides of the box in which noise is uniform, if any model has noise.
    """

    name: str
    n_columns: int
    scale: Scale = field(compare=False)
    powers: Powers | None = field(default=None, compare=False)
    log_jacobian: float = field(default=0.0, compare=False)
    log_widths: Floats | None = field(default=None, compare=False)

    @property
    def n_parameters(self) -> int:
        """How many numbers were fitted to make the view."""
        return 0 if self.powers is None else self.n_columns

    def to_working(self, rows: Floats) -> Floats:
        """Rows, from the user's units."""
        return self.scale.to_working(rows if self.powers is None else self.powers.apply(rows))

    def to_user(self, working: Floats) -> Floats:
        """Undo `to_working`."""
        rows = self.scale.to_user(working)
        return rows if self.powers is None else self.powers.invert(rows)

    def log_slopes(self, rows: Floats) -> Floats:
        """For each row, what turns a log density in this view into one in the user's units."""
        own = 0.0 if self.powers is None else self.powers.log_slopes(rows)
        return np.sum(np.where(np.isnan(rows), 0.0, own - np.log(self.scale.spread)), axis=1)


def plain_view(values: Floats, standardize: bool, weights: Floats | None = None) -> View:
    """The data as it is, on the working scale."""
    return View(PLAIN, values.shape[1], measure_scale(values, standardize, weights))


def power_view(values: Floats, plain: View, weights: Floats) -> View:
    """The data with a power for each column, at the means and deviations of the `plain` view."""
    values, weights = values[weights > 0], weights[weights > 0]
    powers = fit_powers(fill_missing(values, weights), weights)
    own = measure_scale(powers.apply(values), True, weights)
    wanted = measure_scale(plain.to_working(values), True, weights)
    spread = own.spread / wanted.spread
    view = View(POWER, plain.n_columns, Scale(own.center - wanted.center * spread, spread), powers)
    log_jacobian = weights @ (view.log_slopes(values) - plain.log_slopes(values))
    return replace(view, log_jacobian=float(log_jacobian))


def read_transforms(transforms: Any) -> list[str]:
    """Check the names of the views that a caller asks for."""
    names = [transforms] if isinstance(transforms, str) else transforms
    if not isinstance(names, Iterable) or not (names := list(names)):
        raise ValueError(f'transforms={transforms!r} names no view. Give ("none", "power").')
    chosen = {check_choice("transforms", name, TRANSFORMS) for name in names}
    return [name for name in TRANSFORMS if name in chosen]
