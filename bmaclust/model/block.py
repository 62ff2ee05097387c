"""What a mixture asks of the laws of its components."""

from typing import Protocol

import numpy as np

from bmaclust.data.views import View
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
