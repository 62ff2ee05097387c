"""Posterior draws of one model, as every sampler returns them."""

from typing import Any, NamedTuple

from numpy.typing import NDArray

from bmaclust.mixture.parameters import Parameters
from bmaclust.support.arrays import Floats


class Draws(NamedTuple):
    """Draws on the working scale, not yet relabelled. Every array starts with (chain, draw).

    Attributes
    ----------
    parameters : Parameters
    log_likelihood : ndarray of shape (chain, draw)
        Summed over rows.
    statistics : dict of ndarray of shape (chain, draw)
        The sampler's own, under ArviZ's names where it has one.
    """

    parameters: Parameters
    log_likelihood: Floats
    statistics: dict[str, NDArray[Any]]
