"""Draws from the posterior of one model, and the plan by which they are made."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from bmaclust.model.parameters import Parameters, Points
from bmaclust.support.arrays import Floats, Integers


class Draws(NamedTuple):
    """Draws, chain after chain, as every sampler returns them.

    `statistics` are the sampler's own, of shape (chain, draw), under ArviZ's names.
    """

    points: Points
    n_chains: int
    statistics: dict[str, NDArray[np.float64 | np.int64 | np.bool_]]


class ChainPlan(NamedTuple):
    """The length and the number of the chains, and how they are run."""

    draws: int
    tune: int
    chains: int
    seed: int
    cores: int
    progressbar: bool


class KeptDraws(Protocol):
    """The draws that an evidence keeps of a model: `Points`, or those of a caller's components."""

    @property
    def size(self) -> int:
        """The number of draws."""

    def take(self, which: Integers, /) -> "KeptDraws":
        """The draws at these positions."""

    def to_parameters(self, centre: Floats, /) -> Parameters:
        """The stack of drawn mixtures on the working scale, given the centre of the data."""
