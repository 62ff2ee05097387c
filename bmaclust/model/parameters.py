"""What every stage may ask of the parameters of one mixture or many, whatever their family."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Self

import numpy as np
from typing_extensions import TypeVar

from bmaclust.data.views import Scale
from bmaclust.model.block import ClusterBlock, LevelBlock
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import Booleans, Floats, Integers


@dataclass(frozen=True, eq=False)
class Stack:
    """Mixtures, as a record of arrays and of other such records. Other fields are common to all."""

    if TYPE_CHECKING:  # A subclass may hold these as fields, or compute them.

        @property
        def weights(self) -> Floats:
            """The proportions of the G components. Any noise has what they leave of 1."""

        @property
        def means(self) -> Floats:
            """The components' means in the p numeric columns."""

    def __iter__(self) -> Iterator[Floats]:
        """Its arrays, in the order of the fields."""
        for field in fields(self):
            if isinstance(value := getattr(self, field.name), Stack):
                yield from value
            elif isinstance(value, np.ndarray):
                yield value

    def map(self, function: Callable[..., Floats], *others: Self) -> Self:
        """The record with `function` applied to each array, and to the same arrays of `others`."""
        values = []
        for field in fields(self):
            value, *rest = (getattr(record, field.name) for record in (self, *others))
            if isinstance(value, Stack):
                value = value.map(function, *rest)
            elif isinstance(value, np.ndarray):
                value = function(value, *rest)
            values.append(value)
        return type(self)(*values)

    def take(self, which: int | slice | Sequence[int] | Integers | Booleans) -> Self:
        """Index every array along its first axis. A single number drops that axis."""
        return self.map(lambda array: array[which])


class Parameters(Stack, ABC):
    """One mixture, or a stack of them: `weights` are (..., G) and `means` are (..., G, p)."""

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


class Points(Stack, ABC):
    """N mixtures of the centred data, in the terms of their prior.

    `weights` are (N, G) and `means` are (N, G, p). The second axis of every array runs over the
    components, or is shorter if they share that parameter.
    """

    @property
    def size(self) -> int:
        """The number of points, N."""
        return len(self.weights)

    def reorder(self, orders: Integers) -> Self:
        """The points with new labels: component h of the result is component ``orders[:, h]``."""
        index, G = (np.arange(self.size)[:, None], orders), orders.shape[1]
        return self.map(lambda array: array[index] if array.shape[1] == G else array)

    @abstractmethod
    def to_parameters(self, centre: Floats) -> Parameters:
        """The stack of mixtures, with the data's `centre` added back to their means."""

    @abstractmethod
    def divergences(self, centre: Floats, fit: Parameters) -> Floats:
        """The cost (N, G, G) of pairing each of a point's components with each of a fit's.

        It is the Kullback–Leibler divergence from the fit's weighted component to the point's,
        without the terms that are the same for every pairing.
        """

    @abstractmethod
    def label_free(self) -> dict[str, Floats]:
        """Named quantities (N,) that no order of the components changes, to test convergence."""

    @abstractmethod
    def squared_separations(self) -> Floats:
        """The least squared Mahalanobis distance (N,) between two of each point's components."""


# The points of one family. A bare `Target`, `Chart` or `Family` takes any `Points`.
P = TypeVar("P", bound=Points, default=Points)


def join_points(parts: Sequence[P]) -> P:
    """The points of all the parts, one part after another."""
    return parts[0].map(lambda *arrays: np.concatenate(arrays), *parts[1:])


def point_bytes(model: ModelSpec) -> int:
    """The memory that one of a model's points takes."""
    return 8 * model.family.point_size(model)
