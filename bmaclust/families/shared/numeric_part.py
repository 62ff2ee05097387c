"""What a model with categorical columns asks of the part that describes its numeric columns."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from bmaclust.model.parameters import P, Parameters, Points
from bmaclust.model.rows import Rows
from bmaclust.support.arrays import Booleans, Floats, Integers


class Passes(NamedTuple):
    """The numeric part's share of some compiled passes over the rows.

    Attributes
    ----------
    work : named tuple, or None
        Its scratch space, for which its family implements `shared.kernels.numeric`.
    state : ndarray
        Room for one flat state.
    chains : named tuple, or None
        The starts, and room for the results.
    expected : ndarray, or None
        Where an E-step leaves what the numeric chart needs for its gradient.
    draws : callable
        Gives the points that were drawn, from the proportions that the kernel recorded.
    """

    work: tuple[object, ...] | None
    state: Floats
    chains: tuple[object, ...] | None
    expected: Floats | None
    draws: Callable[[Floats], Points]


@runtime_checkable
class NumericPart(Protocol[P]):
    """The proportions and the numeric parameters. All but the last two are as in a `Target`."""

    floor: Floats

    def log_prior(self, points: P) -> Floats:
        """The normalised log density of the prior at each point."""

    def exceeds(self, points: P, floor: Floats) -> Booleans:
        """Whether each point is above a floor."""

    def draw_prior_above(self, count: int, rng: np.random.Generator) -> tuple[P, Floats]:
        """Weighted draws from the prior above the floor, and the logarithms of their weights."""

    def start_at(self, centred: Parameters) -> P:
        """A point above the floor, at or near a mixture of the centred data."""

    def align(self, points: P, fit: Parameters) -> P:
        """Where several points give the same components, the one that is nearest to a fit."""

    def sketch(self, labels: Integers, rng: np.random.Generator) -> tuple[P, bool]:
        """A point that suits a partition, and whether it is so rough that sweeps must follow."""

    def passes(self, rows: Rows, starts: P, n_draws: int, n_expected: int) -> Passes:
        """What the kernels need to make so many draws, or so many E-steps, from these starts."""
