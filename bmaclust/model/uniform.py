"""The block for noise: one component that is uniform on a box."""

from dataclasses import dataclass

import numpy as np

from bmaclust.data.views import Box, View
from bmaclust.support.arrays import Booleans, Floats, Integers

# The outermost fitted rows lie on the box's faces, so it has this share of its width to spare.
ROUNDING_MARGIN = 1e-9
# Gauss–Legendre nodes that take a uniform cell back through a power.
N_NODES = 32


@dataclass(frozen=True, eq=False)
class Uniform:
    """A `Block`. Complete rows see the box as it lies, and others the box along the columns."""

    box: Box
    n_components = 1

    def log_densities(self, values: Floats, out: Floats) -> None:
        """The height of the density, even outside the box, so that far rows are still noise."""
        missing = np.isnan(values)
        by_columns = ~missing @ np.log(np.ptp(self.box.limits, axis=0))
        out[0, : len(values)] = -np.where(
            missing.any(axis=1), by_columns, self.box.log_widths.sum()
        )

    def outside(self, values: Floats) -> Booleans:
        """The rows beyond the box."""
        turned = _beyond(values @ self.box.axes, self.box.axis_limits)
        return np.where(np.isnan(values).any(axis=1), _beyond(values, self.box.limits), turned)

    def conditional_moments(self, values: Floats, view: View) -> tuple[Floats, Floats]:
        """Missing cells are uniform across the box, whatever the other cells are."""
        nodes, masses = np.polynomial.legendre.leggauss(N_NODES)
        (low, high), missing = self.box.limits, np.isnan(values)
        points = view.to_user(low + (high - low) * (nodes[:, None] + 1) / 2)
        mean = masses @ points / 2
        variances = missing * (masses @ np.square(points - mean) / 2)
        means = np.where(missing, mean, view.to_user(values))
        return means[:, None], variances[:, None, :, None] * np.eye(len(mean))

    def draw(self, values: Floats, components: Integers, rng: np.random.Generator) -> Floats:
        """Uniform cells. A whole row comes from the box as it lies."""
        missing, shares = np.isnan(values), rng.random(values.shape)
        (low, high), (start, end) = self.box.limits, self.box.axis_limits
        values, whole = np.where(missing, low + (high - low) * shares, values), missing.all(axis=1)
        values[whole] = (start + (end - start) * shares[whole]) @ self.box.axes.T
        return values


def _beyond(coordinates: Floats, limits: Floats) -> Booleans:
    (low, high), margin = limits, ROUNDING_MARGIN * np.ptp(limits, axis=0)
    return np.asarray(((coordinates < low - margin) | (coordinates > high + margin)).any(axis=1))
