"""What the samplers and the evidence may ask of many values of one model's parameters."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

import numpy as np
from typing_extensions import TypeVar

from bmaclust.model.parameters import Parameters
from bmaclust.model.spec import ModelSpec
from bmaclust.model.stack import Stack
from bmaclust.support.arrays import Floats, Integers


class Points(Stack, ABC):
    """N mixtures of the centred data, in the terms of their prior.

    `weights` are (N, G) and `means` are (N, G, p). The second axis of every array runs over the
    components, or is shorter if they share that parameter.
    """

    if TYPE_CHECKING:  # A subclass may hold these as fields, or compute them.

        @property
        def weights(self) -> Floats:
            """The proportions of the G components. Any noise has what they leave of 1."""

        @property
        def means(self) -> Floats:
            """The components' means in the p numeric columns."""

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
