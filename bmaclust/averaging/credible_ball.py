"""Wade and Ghahramani's (2018) credible ball: how far the posterior strays from a partition."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bmaclust.averaging.variation_of_information import variation_of_information
from bmaclust.data.cases import Cases
from bmaclust.model.mixture import Mixture
from bmaclust.support.arrays import Floats, Integers

BALL_PROBABILITY = 0.95
STREAM = 8


class CredibleBall(NamedTuple):
    """The least `radius` that holds 95% of the drawn partitions, and two of those within it.

    They are the coarsest and the finest: of those with the fewest groups and of those with the
    most, the farthest from the centre. Their `labels` (2, n) are components, with −1 for noise.
    """

    radius: float
    labels: Integers
    n_groups: Integers
    distances: Floats


def credible_ball(
    draws: Sequence[Mixture], centre: Integers, cases: Cases, seed: int
) -> CredibleBall:
    """The ball around the labels `centre`. Each mixture draws a component for each observation."""
    frequencies = cases.weights.astype(int)

    def allocate(t: int) -> Floats:
        """The counts (n, C) of a row's observations. Half its memberships break their ties."""
        memberships = draws[t].memberships(cases)
        counts = np.random.default_rng([seed, STREAM, t]).multinomial(frequencies, memberships)
        return counts + memberships / 2

    indicator = np.eye(centre.max() + 1)[centre]
    tables = [np.floor(allocate(t)).T @ indicator for t in range(len(draws))]
    distances = np.array([variation_of_information(table) for table in tables])
    pairs = zip(tables, draws, strict=True)
    n_groups = np.array([table[: own.n_components].any(axis=1).sum() for table, own in pairs])
    radius = float(np.quantile(distances, BALL_PROBABILITY, method="inverted_cdf"))
    inside = np.flatnonzero(distances <= radius).tolist()
    bounds = [min(inside, key=lambda t: (sign * n_groups[t], -distances[t])) for sign in (1, -1)]
    labels = np.array([allocate(t).argmax(axis=1) for t in bounds])
    labels[labels >= [[draws[t].n_components] for t in bounds]] = -1
    return CredibleBall(radius, labels, n_groups[bounds], distances[bounds])
