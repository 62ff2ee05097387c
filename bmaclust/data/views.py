"""The views of the data: maps from the user's units to the scale on which a model is fitted."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from bmaclust.data.categories import NO_CATEGORIES, Categories
from bmaclust.data.moments import column_moments, fill_missing, weighted_covariance
from bmaclust.support.arguments import check_choice
from bmaclust.support.arrays import TINY, Booleans, Floats, Integers
from bmaclust.support.parallel.interrupt import check_stop

# From the reciprocal to the square.
LEAST_POWER, MOST_POWER = -1.0, 2.0
# Limits a·u, which keeps exp(a·u) and its square far from overflow.
MOST_EXPONENT = 30.0
# Columns whose correlation matrix has a smaller eigenvalue are fitted one by one.
LEAST_EIGENVALUE = 1e-8
# Powers are rounded, so that the optimiser's last digits, which follow the order of the rows and
# columns, cannot steer EM.
DECIMALS = 3

TRANSFORMS = PLAIN, POWER = "none", "power"

# Rows with this share of the largest variance along some axis fill no box along it.
FLAT = 1e-12


class Powers(NamedTuple):
    """The map y = (exp(a·u) − 1)/a, with one entry per column.

    In a `positive` column u is log(x / origin) and a is Box and Cox's λ. In any other, u is
    (x − origin)/unit, and a is (λ − 1)/2 (Manly, 1976). Outside `low` and `high`, the range that
    was fitted, a column goes on along its tangent, so the map is one to one on all numbers.
    """

    positive: Booleans
    origin: Floats
    unit: Floats
    exponent: Floats
    low: Floats
    high: Floats

    def _argument(self, inside: Floats) -> Floats:
        scores = (inside - self.origin) / self.unit
        return np.log(inside / self.origin.clip(TINY), out=scores, where=self.positive > 0)

    def log_slopes(self, values: Floats) -> Floats:
        """Log dy/dx at each cell."""
        inside = np.clip(values, self.low, self.high)
        steps = np.where(self.positive, inside, self.unit)
        return self.exponent * self._argument(inside) - np.log(steps)

    def apply(self, values: Floats) -> Floats:
        """Transform rows that are in the user's units."""
        inside = np.clip(values, self.low, self.high)
        powered = _power(self._argument(inside), self.exponent)
        if (inside != values).any():
            powered += np.exp(self.log_slopes(inside)) * (values - inside)
        return powered

    def invert(self, powered: Floats) -> Floats:
        """Undo `apply`."""
        inside = np.clip(powered, self.apply(self.low), self.apply(self.high))
        a = np.where(self.exponent == 0, TINY**0.1, self.exponent)
        u = np.log1p(a * inside) / a
        with np.errstate(over="ignore"):
            values = np.where(self.positive, self.origin * np.exp(u), self.origin + self.unit * u)
        return values + (powered - inside) * np.exp(-self.log_slopes(values))


def _power(u: Floats, a: Floats) -> Floats:
    a = np.where(a == 0, TINY**0.1, a)
    return np.expm1(a * u) / a


def fit_powers(values: Floats, weights: Floats) -> Powers:
    """The powers under which one Gaussian for all rows (n, p) is likeliest, Jacobian included."""
    from scipy.optimize import minimize

    shares, (mean, variance) = weights / weights.sum(), column_moments(values, weights)
    (n, p), low, high = values.shape, values.min(axis=0), values.max(axis=0)
    positive = low > 0
    geometric = np.exp(shares @ np.log(np.where(positive, values, 1)))
    origin = np.where(positive, geometric, mean)
    powers = Powers(positive, origin, np.sqrt(variance), np.zeros(p), low, high)
    u = powers._argument(values)
    joint = 1 < p < n and np.linalg.eigvalsh(np.corrcoef(values.T))[0] > LEAST_EIGENVALUE

    def loss(a: Floats) -> tuple[float, Floats]:
        """Half the log determinant. Each u has mean 0, so the Jacobian does not depend on a."""
        check_stop()
        y, small = _power(u, a), np.abs(a) < 1e-6
        slopes = np.where(small, u * u / 2, (u * (1 + a * y) - y) / np.where(small, 1, a))
        y -= shares @ y
        deviations = np.sqrt(shares @ (y * y))
        y /= deviations
        value = np.log(deviations).sum()
        if joint:
            correlation = (y.T * shares) @ y + LEAST_EIGENVALUE * np.eye(p)
            value += np.linalg.slogdet(correlation)[1] / 2
            y = y @ np.linalg.inv(correlation)
        return value, shares @ (y * slopes) / deviations

    limit = MOST_EXPONENT / np.abs(u).max(axis=0)
    least, most, start = (
        np.clip(np.where(positive, power, (power - 1) / 2), -limit, limit)
        for power in (LEAST_POWER, MOST_POWER, 1.0)
    )
    bounds, options = np.column_stack([least, most]), {"ftol": 1e-13, "gtol": 1e-8}
    found = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return powers._replace(exponent=found.x.round(DECIMALS))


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
