"""Data that is ready to be modelled."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bmaclust.data.columns import Column, describe_column, far_cells
from bmaclust.data.table import Table, as_table, drop_hint
from bmaclust.data.views import PLAIN, Scale, View, measure_scale, plain_view, power_view
from bmaclust.support.alerts import listing
from bmaclust.support.arrays import Booleans, Floats, Integers, read_only
from bmaclust.support.limits import MAX_COLUMNS, require_within

# A column whose range is this few units in the last place varies by rounding error alone.
ROUNDING_STEPS = 4

# Covariances are squares of the data, and must neither overflow nor underflow.
SMALLEST_RANGE, LARGEST_RANGE = 1e-140, 1e140


@dataclass(frozen=True, eq=False)
class Dataset:
    """A table, a view of it, and its values (n, p) in that view."""

    table: Table
    view: View
    standardized: bool
    working: Floats

    @property
    def scale(self) -> Scale:
        """The view's working scale."""
        return self.view.scale

    @property
    def plain_scale(self) -> Scale:
        """The working scale of the plain view, whose means and deviations every view has."""
        return measure_scale(self.table.values, self.standardized)

    @property
    def n_rows(self) -> int:
        """The number of rows, n."""
        return self.working.shape[0]

    @property
    def n_columns(self) -> int:
        """The number of columns, p."""
        return self.working.shape[1]

    @cached_property
    def columns(self) -> list[Column]:
        """A description of each column of the table."""
        return [describe_column(column) for column in self.table.values.T]

    @cached_property
    def far(self) -> Booleans:
        """Which cells (n, p) lie far from the rest of their column."""
        return far_cells(self.table.values, self.columns)

    @cached_property
    def typical(self) -> Floats:
        """The working values with far cells at the median, for a scale that they cannot inflate."""
        if not self.far.any():
            return self.working
        medians = self.view.to_working(np.array([[column.median for column in self.columns]]))
        return np.where(self.far, medians, self.working)

    @cached_property
    def _by_distance(self) -> Integers:
        scores = measure_scale(self.table.values, True).to_working(self.table.values)
        return np.lexsort([scores.sum(axis=1).round(9), np.square(scores).sum(axis=1).round(9)])

    def spread_rows(self, most: int) -> Integers:
        """At most `most` rows, evenly spaced by their distance from the centre.

        A far group gets its share, and neither the order nor the units of the table matter.
        """
        count = min(most, self.n_rows)
        return self._by_distance[((np.arange(count) + 0.5) * self.n_rows / count).astype(int)]

    def transformed(self, name: str) -> "Dataset":
        """The plain data, in the view of that name."""
        if name == PLAIN:
            return self
        view = power_view(self.table.values, self.view)
        return replace(self, view=view, working=read_only(view.to_working(self.table.values)))

    def same_as(self, other: "Dataset") -> bool:
        """Whether both hold the same numbers on the same working scale."""
        return self is other or np.array_equal(self.working, other.working)


def prepare(X: Any, standardize: bool = True, missing: str = "raise") -> Dataset:
    """Check that covariances can be estimated from `X`, and put it on the working scale."""
    if not isinstance(standardize, bool | np.bool_):
        raise ValueError(f"standardize must be True or False, not {standardize!r}.")
    table = as_table(X, missing)
    n_rows, n_columns = table.values.shape
    if n_rows < 2:
        raise ValueError(
            "The data has 1 sample (row), so no covariance can be estimated. Give at least 2 "
            "rows; if the values are observations of one variable, pass them as a column."
        )
    remedy = "Reduce them first, by principal components for example."
    require_within(n_columns, MAX_COLUMNS, "columns", 8 * 600 * n_columns**2, remedy)
    _check_ranges(table)
    view = plain_view(table.values, bool(standardize))
    working = read_only(view.scale.to_working(table.values)) if standardize else table.values
    return Dataset(table=table, view=view, standardized=bool(standardize), working=working)


def _check_ranges(table: Table) -> None:
    low, high = table.values.min(axis=0), table.values.max(axis=0)
    with np.errstate(over="ignore"):
        ranges = high - low
    constant = ranges <= ROUNDING_STEPS * np.spacing(np.maximum(-low, high))
    if constant.any():
        names = table.columns[constant].tolist()
        subject = "Column {} has" if len(names) == 1 else "Columns {} each have"
        raise ValueError(
            f"{subject.format(listing(map(repr, names)))} the same value in all "
            f"{len(table.values)} rows, so no covariance can be estimated. "
            f"Drop {'it' if len(names) == 1 else 'them'}: {drop_hint(names, table.named)}."
        )
    extreme = (ranges < SMALLEST_RANGE) | (ranges > LARGEST_RANGE)
    if extreme.any():
        raise ValueError(
            f"The range of column {listing(map(repr, table.columns[extreme].tolist()))} is outside "
            f"{SMALLEST_RANGE:g} to {LARGEST_RANGE:g}, so its variance cannot be held in a float. "
            "Change its units."
        )
