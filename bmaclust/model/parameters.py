"""What every stage may ask of the parameters of a mixture, whatever its family."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Self

from bmaclust.data.views import Scale
from bmaclust.model.block import ClusterBlock, LevelBlock
from bmaclust.model.stack import Stack
from bmaclust.support.arrays import Floats, Integers


class Parameters(Stack, ABC):
    """One mixture, or a stack of them: `weights` are (..., G) and `means` are (..., G, p)."""

    if TYPE_CHECKING:  # A subclass may hold these as fields, or compute them.

        @property
        def weights(self) -> Floats:
            """The proportions of the G components. Any noise has what they leave of 1."""

        @property
        def means(self) -> Floats:
            """The components' means in the p numeric columns."""

    @property
    @abstractmethod
    def profiles(self) -> tuple[Floats, Floats]:
        """Means and variances (G, k), by which to tell whether two fits have one partition."""

    @abstractmethod
    def block(self) -> ClusterBlock:
        """The laws of the numeric columns in the components of one mixture."""

    def level_block(self) -> LevelBlock | None:
        """The laws of the categorical columns, if there are any."""
        return None

    def named(self) -> dict[str, tuple[Floats, bool]]:
        """Any variables that a caller added, and whether each has an entry for each component."""
        return {}

    def log_densities(self, values: Floats, codes: Integers | None, out: Floats) -> None:
        """As `Block.log_densities`, times the laws of any cells given as `Codes.positions`."""
        self.block().log_densities(values, out)
        if codes is not None and (levels := self.level_block()):
            out[:, : len(values)] += levels.log_densities(codes)

    @abstractmethod
    def shifted(self, offset: Floats) -> Self:
        """The same mixture with `offset` (p,) added to every mean."""

    @abstractmethod
    def take_columns(self, columns: Integers) -> Self:
        """The same mixture with its numeric columns in this order."""

    @abstractmethod
    def expanded(self) -> "Parameters":
        """The same mixture as its components' moments, in which form mixtures can be averaged."""

    @abstractmethod
    def to_user(self, scale: Scale) -> "Parameters":
        """The `expanded` mixture in the user's units."""

    def unstack(self) -> list[Self]:
        """The mixtures along the first axis."""
        return [self.take(t) for t in range(len(self.weights))]
