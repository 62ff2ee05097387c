"""A power for each column, which takes out skew: Box and Cox's, or Manly's."""

from typing import NamedTuple

import numpy as np

from bmaclust.data.moments import column_moments
from bmaclust.support.arrays import TINY, Booleans, Floats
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
