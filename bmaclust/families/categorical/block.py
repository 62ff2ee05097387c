"""The laws of the categorical columns: in each component, independent draws of a level."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bmaclust.data.categories import Codes, by_column, column_sums, sparse_indicators
from bmaclust.support.arrays import CHUNK_FLOATS, TINY, Floats, Integers
from bmaclust.support.parallel.interrupt import check_stop

# A tail probability is the share of so many simulated rows, which resolves one in a thousand.
TAIL_DRAWS = 5000
# Log probabilities that are this close are tied.
TIED = 1e-9


@dataclass(frozen=True, eq=False)
class Categorical:
    """A `LevelBlock`."""

    probabilities: Floats

    @cached_property
    def _logs(self) -> Floats:
        """Of shape (L + 1, G), with zeros for a missing cell."""
        return np.pad(np.log(np.maximum(self.probabilities.T, TINY)), [(0, 1), (0, 0)])

    def log_densities(self, positions: Integers) -> Floats:
        """A missing cell is left out of the product."""
        return np.asarray(sparse_indicators(positions, len(self._logs) - 1) @ self._logs).T

    def draw(self, codes: Codes, components: Integers, rng: np.random.Generator) -> Codes:
        """By inverting each column's distribution function."""
        values = codes.values.copy()
        for column, own in zip(values.T, by_column(self.probabilities, codes.sizes), strict=True):
            edges = own.cumsum(axis=1)[components[lost := column < 0], :-1]
            column[lost] = (edges < rng.random((len(edges), 1))).sum(axis=1)
        return Codes(values, codes.sizes)

    def tail_probabilities(self, codes: Codes, sizes: Floats | None) -> Floats:
        """By simulation, and NaN for a row with no such cell.

        If the probabilities were estimated from `sizes` (G,) rows, new rows follow the predictive
        law under Jeffreys' prior, which gives a level that a component has not shown some chance.
        """
        if sizes is not None:
            counts = sizes[:, None] * self.probabilities + 0.5
            predictive = Categorical(counts / column_sums(counts, codes.sizes))
            return predictive.tail_probabilities(codes, None)
        rng, seen = np.random.default_rng(0), 1.0 - codes.missing
        chances, size = self.log_densities(codes.positions), CHUNK_FLOATS // TAIL_DRAWS
        for g, own in enumerate(chances):
            drawn = self.draw(Codes.blank(TAIL_DRAWS, codes.sizes), np.full(TAIL_DRAWS, g), rng)
            logs = self._logs[drawn.positions, g].T
            for rows in (slice(start, start + size) for start in range(0, len(own), size)):
                own[rows] = (seen[rows] @ logs <= own[rows, None] + TIED).mean(axis=1)
                check_stop()
        return np.where(seen.any(axis=1), chances, np.nan)

    def scores(self, codes: Codes) -> Iterator[tuple[Integers, Floats]]:
        """By the logits of the levels: an indicator less its probability."""
        L = self.probabilities.shape[1]
        for g, own in enumerate(self.probabilities):
            yield g * L + np.arange(L), codes.expected(own)[:, 0] - own
