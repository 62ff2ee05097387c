"""Rows as the likelihood sees them: their cells, how often each counts, and any known class."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from bmaclust.data.categories import Codes, pattern_numbers
from bmaclust.data.moments import patterns_of
from bmaclust.data.views import View, measure_scale
from bmaclust.support.arrays import Booleans, Floats, Integers, read_only

# Ratios of sampling weights keep this many bits, so that rescaling them leaves no rounding error.
RATIO_BITS = 44


def to_effective_size(weights: Floats) -> Floats:
    """Sampling weights scaled to sum to Kish's effective sample size, (Σw)² / Σw²."""
    fractions, exponents = np.frexp(weights / (weights.max() or 1))
    ratios = np.ldexp(np.ldexp(fractions, RATIO_BITS).round(), exponents - RATIO_BITS)
    return ratios * (ratios.sum() / max(ratios @ ratios, 1))


@dataclass(frozen=True, eq=False)
class Cases:
    """Some rows of a table, without its names.

    Attributes
    ----------
    values : ndarray of shape (n, p)
        The numeric columns in the user's units, with NaN in missing cells.
    weights : ndarray of shape (n,)
        How much each row counts in the likelihood. Their sum is the n of BIC.
    classes : ndarray of shape (n,), or None
        The component that a row is known to be in, or −1.
    positions : ndarray of shape (n,)
        Where the rows are in their table.
    codes : Codes
        The categorical columns.
    is_survey : bool
        Whether the weights are sampling weights, and not frequencies.
    """

    values: Floats
    weights: Floats
    classes: Integers | None
    positions: Integers
    codes: Codes
    is_survey: bool = False
    _working: dict[View, Floats] = field(default_factory=dict, init=False)
    _log_slopes: dict[View, Floats] = field(default_factory=dict, init=False)

    @classmethod
    def of(
        cls,
        values: Floats,
        weights: Any = 1.0,
        classes: Integers | None = None,
        is_survey: bool = False,
        codes: Codes | None = None,
    ) -> "Cases":
        """The rows of a whole table. A row in which every cell is missing counts for nothing."""
        n = len(values)
        whole = cls(values, np.ones(n), classes, np.arange(n), codes or Codes.blank(n), is_survey)
        weights = np.where(whole.empty, 0.0, weights)
        weights = to_effective_size(weights) if is_survey else weights
        return replace(whole, weights=read_only(weights))

    def __len__(self) -> int:
        return len(self.values)

    @property
    def counts(self) -> Floats:
        """How many times each row was observed: its frequency, or once in a survey."""
        return np.sign(self.weights) if self.is_survey else self.weights

    @property
    def unit_weights(self) -> Floats:
        """The weight of one observation of each row, which is 1 under frequencies."""
        return self.weights if self.is_survey else np.ones(len(self))

    @property
    def n_known(self) -> int:
        """The number of known classes in a whole table."""
        return 0 if self.classes is None else int(self.classes.max()) + 1

    @property
    def missing(self) -> Booleans:
        """Which cells are missing: the numeric columns come first, and then the categorical."""
        return np.hstack([np.isnan(self.values), self.codes.missing])

    @property
    def empty(self) -> Booleans:
        """The rows in which every cell is missing."""
        missing = self.missing
        return np.asarray(missing.all(axis=1) & (missing.shape[1] > 0))

    @cached_property
    def incomplete(self) -> Integers:
        """The rows that have missing cells, with those that lack the same cells together."""
        return np.concatenate([np.arange(0), *patterns_of(self.missing)])

    def working(self, view: View) -> Floats:
        """The values on a view's working scale."""
        if view not in self._working:
            self._working[view] = view.to_working(self.values)
        return self._working[view]

    def log_slopes(self, view: View) -> Floats:
        """Each row's log Jacobian, which takes its log density from a view to the user's units."""
        if view not in self._log_slopes:
            self._log_slopes[view] = view.log_slopes(self.values)
        return self._log_slopes[view]

    def log_jacobian(self, view: View) -> float:
        """The log Jacobian that takes the whole log-likelihood from a view to the user's units."""
        return float(self.weights @ self.log_slopes(view))

    def same_as(self, other: "Cases") -> bool:
        """Whether both have the same cells, weights and known classes."""
        return (
            np.array_equal(self.values, other.values, equal_nan=True)
            and np.array_equal(self.codes.values, other.codes.values)
            and np.array_equal(self.weights, other.weights)
            and np.array_equal(self.classes, other.classes)  # type: ignore[arg-type]
        )

    def take(self, rows: Any) -> "Cases":
        """Some of the rows."""
        classes = None if self.classes is None else self.classes[rows]
        values, weights, codes = self.values[rows], self.weights[rows], self.codes.take(rows)
        return Cases(values, weights, classes, self.positions[rows], codes, self.is_survey)

    def join(self, other: "Cases") -> "Cases":
        """These rows, and then some more of the same table."""
        return Cases(
            np.vstack([self.values, other.values]),
            np.append(self.weights, other.weights),
            None if self.classes is None else np.append(self.classes, other.classes),  # type: ignore[arg-type]
            np.append(self.positions, other.positions),
            Codes(np.vstack([self.codes.values, other.codes.values]), self.codes.sizes),
            self.is_survey,
        )

    def observations(self) -> "Cases":
        """Each row as often as it was observed. The `counts` must be whole."""
        rows = np.repeat(np.arange(len(self)), self.counts.astype(int))
        return replace(self.take(rows), weights=self.unit_weights[rows])

    def spread(self, most: int) -> "Cases":
        """A systematic sample of at most `most` observations, by their distance from the centre.

        A far group gets its share, and neither the order nor the units of the table matter. A row
        with a large weight comes several times. A survey gives no more than its effective size.
        """
        size, order = self.weights.sum(), self._by_distance
        least = 1 if self.is_survey else int(np.count_nonzero(self.weights))
        count = min(most, max(round(size), least))
        ticks = (np.arange(count) + 0.5) * size / count
        rows = order[np.searchsorted(self.weights[order].cumsum(), ticks, "right")]
        return replace(self.take(rows), weights=np.ones(count))

    @cached_property
    def _by_distance(self) -> Integers:
        scale = measure_scale(self.values, True, self.weights)
        scores = np.nan_to_num(scale.to_working(self.values))
        keys = scores.sum(axis=1).round(9), np.square(scores).sum(axis=1).round(9)
        return np.lexsort([pattern_numbers(self.codes.values), *keys])
