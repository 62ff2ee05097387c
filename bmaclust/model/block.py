"""What a mixture asks of the laws of its components, and the uniform block for noise."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bmaclust.data.categories import Codes
from bmaclust.data.views import Box, View
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import Booleans, Floats, Integers


class Block(Protocol):
    """The laws of G components of one family.

    `values` are rows (n, p) on the working scale, in which any cell may be missing. A block knows
    nothing of proportions, row weights or known classes.
    """

    @property
    def n_components(self) -> int:
        """The number of components, G."""

    def log_densities(self, values: Floats, out: Floats) -> None:
        """Write each component's log density of each row's observed cells to ``out[:, :n]``.

        `out` has a row for each component, and is padded for compiled code.
        """

    def outside(self, values: Floats) -> Booleans:
        """The rows that the block cannot produce, whatever `log_densities` gives for them."""

    def conditional_moments(self, values: Floats, view: View) -> tuple[Floats, Floats]:
        """The mean (n, G, p) and covariance (n, G, p, p) of each row, given its observed cells.

        They are in the user's units. An observed cell has no variance.
        """

    def draw(self, values: Floats, components: Integers, rng: np.random.Generator) -> Floats:
        """The rows, with their missing cells drawn given the others and each row's component."""


class ClusterBlock(Block, Protocol):
    """A block whose components can make up clusters, as those of noise cannot."""

    @property
    def means(self) -> Floats:
        """The means (G, p) on the working scale."""

    def moments(self) -> tuple[Floats, Floats]:
        """The means, and the whole covariance matrices, on the working scale; NaN if unknown."""

    def parts(self) -> dict[str, Floats]:
        """Any parameters (G, p, ...) that the moments do not determine, by their public names."""

    def tail_probabilities(self, values: Floats, model: ModelSpec | None, sizes: Floats) -> Floats:
        """The chance (G, n) that each component gives a row further from its mean than each row."""


class LevelBlock(Protocol):
    """The laws of the categorical columns, by which those of a `ClusterBlock` are multiplied."""

    @property
    def probabilities(self) -> Floats:
        """Of each level in each component, of shape (G, L)."""

    def log_densities(self, positions: Integers) -> Floats:
        """Each component's log probability (G, n) of the observed cells, by `Codes.positions`."""

    def draw(self, codes: Codes, components: Integers, rng: np.random.Generator) -> Codes:
        """The rows, with their missing cells drawn from each row's component."""

    def tail_probabilities(self, codes: Codes, sizes: Floats | None) -> Floats:
        """The chance (G, n) that each component gives cells no likelier than each row's."""

    def scores(self, codes: Codes) -> Iterator[tuple[Integers, Floats]]:
        """For each component, its positions among G × L parameters, and the derivatives by them."""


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
        log_volumes = np.where(missing.any(axis=1), by_columns, self.box.log_widths.sum())
        out[0, : len(values)] = -log_volumes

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
