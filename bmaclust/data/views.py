"""The views of the data: maps from the user's units to the scale on which a model is fitted."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from bmaclust.data.categories import NO_CATEGORIES, Categories
from bmaclust.data.moments import column_moments, fill_missing, weighted_covariance
from bmaclust.data.powers import Powers, fit_powers
from bmaclust.support.arguments import check_choice
from bmaclust.support.arrays import Floats, Integers

TRANSFORMS = PLAIN, POWER = "none", "power"

# Rows with this share of the largest variance along some axis fill no box along it.
FLAT = 1e-12


class Scale(NamedTuple):
    """The map ``working = (user − center) / spread``, with one entry per column.

    Its methods take any leading axes; the last one or two run over columns.
    """

    center: Floats
    spread: Floats

    def to_working(self, points: Floats) -> Floats:
        """Take rows or means from the user's units to the working scale."""
        working = points - self.center
        working /= self.spread
        return working

    def to_user(self, points: Floats) -> Floats:
        """Take rows or means from the working scale to the user's units."""
        return points * self.spread + self.center

    def covariances_to_working(self, covariances: Floats) -> Floats:
        """Take covariance matrices from the user's units to the working scale."""
        return covariances / np.outer(self.spread, self.spread)

    def covariances_to_user(self, covariances: Floats) -> Floats:
        """Take covariance matrices from the working scale to the user's units."""
        return covariances * np.outer(self.spread, self.spread)


def measure_scale(values: Floats, standardize: bool, weights: Floats | None = None) -> Scale:
    """Column means and standard deviations (divisor n − 1), or the identity."""
    if not standardize:
        return Scale(np.zeros(values.shape[1]), np.ones(values.shape[1]))
    mean, variance = column_moments(values, weights)
    return Scale(mean, np.sqrt(variance))


class Box(NamedTuple):
    """The box in which noise is uniform, on the working scale.

    `limits` (2, p) are the least and greatest value in each column. The box lies along the columns
    of `axes` (p, p), between the `axis_limits` (2, p).
    """

    limits: Floats
    axes: Floats
    axis_limits: Floats

    @classmethod
    def around(cls, values: Floats, weights: Floats) -> "Box":
        """The smaller box that just holds the rows: along the columns, or the principal axes.

        The choice is Fraley and Raftery's (1998). With missing cells it lies along the columns.
        """
        rows, p = values[weights > 0], values.shape[1]
        limits = np.array([np.fmin.reduce(rows), np.fmax.reduce(rows)])
        boxes = [cls(limits, np.eye(p), limits)]
        if p < len(rows) and not np.isnan(values).any():
            variances, axes = np.linalg.eigh(weighted_covariance(values, weights))
            if variances[0] > FLAT * variances[-1]:
                boxes.append(cls(limits, axes, np.quantile(rows @ axes, [0, 1], axis=0)))
        return min(boxes, key=lambda box: box.log_widths.sum())

    @property
    def log_widths(self) -> Floats:
        """Log widths in proportion to the columns' ranges, which sum to the log volume."""
        ranges, sides = (np.log(np.ptp(a, axis=0)) for a in (self.limits, self.axis_limits))
        return ranges + (sides.mean() - ranges.mean())


@dataclass(frozen=True)
class View:
    """One way to see the data. Views of one table are told apart by their names.

    Attributes
    ----------
    name : str
    n_columns : int
        The number of numeric columns.
    scale : Scale
        The working scale, which follows any powers.
    powers : Powers or None
    log_jacobian : float
        What turns a log-likelihood of the view's values into one on the plain working scale.
    box : Box or None
        Where noise lies, if any model has noise.
    categories : Categories
        The categorical columns, which every view leaves as they are.
    """

    name: str
    n_columns: int
    scale: Scale = field(compare=False)
    powers: Powers | None = field(default=None, compare=False)
    log_jacobian: float = field(default=0.0, compare=False)
    box: Box | None = field(default=None, compare=False)
    categories: Categories = field(default=NO_CATEGORIES, compare=False)

    @property
    def log_widths(self) -> Floats | None:
        """The log sides of the box, if there is one."""
        return None if self.box is None else self.box.log_widths

    @property
    def n_parameters(self) -> int:
        """How many numbers were fitted to make the view."""
        return 0 if self.powers is None else self.n_columns

    @property
    def component_size(self) -> int:
        """The numbers that describe one component in a result: its moments and its levels."""
        return (self.n_columns + 1) ** 2 + self.categories.n_levels

    def take(self, columns: Integers) -> "View":
        """The view of some columns, which may repeat."""
        powers = self.powers and Powers._make(array[columns] for array in self.powers)
        return View(self.name, len(columns), Scale(*(a[columns] for a in self.scale)), powers)

    def to_working(self, rows: Floats) -> Floats:
        """Take rows from the user's units to this view's working scale."""
        return self.scale.to_working(rows if self.powers is None else self.powers.apply(rows))

    def to_user(self, working: Floats) -> Floats:
        """Undo `to_working`."""
        rows = self.scale.to_user(working)
        return rows if self.powers is None else self.powers.invert(rows)

    def log_slopes(self, rows: Floats) -> Floats:
        """Each row's log Jacobian, from a density in this view to one in the user's units."""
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
    return replace(view, log_jacobian=float(log_jacobian), categories=plain.categories)


def read_transforms(transforms: Any) -> list[str]:
    """Check the names of the views that a caller asks for."""
    names = [transforms] if isinstance(transforms, str) else transforms
    if not isinstance(names, Iterable) or not (names := list(names)):
        raise ValueError(f'transforms={transforms!r} names no view. Give ("none", "power").')
    chosen = {check_choice("transforms", name, TRANSFORMS) for name in names}
    return [name for name in TRANSFORMS if name in chosen]
