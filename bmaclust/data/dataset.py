"""Data that is ready to be modelled."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bmaclust.data.cases import Cases
from bmaclust.data.categories import without_unused
from bmaclust.data.columns import Column, describe_column, far_cells
from bmaclust.data.labels import with_known_labels, with_sample_weight, with_sampling_weight
from bmaclust.data.moments import fill_missing
from bmaclust.data.table import Table, as_table, drop_hint
from bmaclust.data.views import PLAIN, Box, Scale, View, measure_scale, plain_view, power_view
from bmaclust.support.alerts import listing
from bmaclust.support.arrays import Booleans, Floats, Integers, read_only
from bmaclust.support.limits import MAX_COLUMNS, MAX_LEVELS, require_memory, require_within

# A column whose range is this few units in the last place varies by rounding error alone.
ROUNDING_STEPS = 4

# Covariances are squares of the data, and must neither overflow nor underflow.
SMALLEST_RANGE, LARGEST_RANGE = 1e-140, 1e140

# A column with more than so many levels, and with fewer than so many rows for each, names its rows.
FEW_LEVELS, LEAST_ROWS_PER_LEVEL = 10, 2.0


@dataclass(frozen=True, eq=False)
class Dataset:
    """A table, a view of it, and its numeric values (n, p) in that view."""

    table: Table
    view: View
    standardized: bool
    working: Floats

    @property
    def scale(self) -> Scale:
        """The view's working scale."""
        return self.view.scale

    @property
    def n_rows(self) -> int:
        """The number of rows, n."""
        return self.working.shape[0]

    @property
    def n_columns(self) -> int:
        """The number of numeric columns, p."""
        return self.working.shape[1]

    @property
    def width(self) -> int:
        """The number of columns of either kind."""
        return self.n_columns + len(self.table.categories)

    @property
    def cases(self) -> Cases:
        """The rows, with their weights and known classes."""
        return self.table.cases

    @property
    def weights(self) -> Floats:
        """How much each row counts in the likelihood: nothing, if all its cells are missing."""
        return self.cases.weights

    @cached_property
    def size(self) -> float:
        """The number of observations, or a survey's effective size: the n of BIC."""
        return float(self.weights.sum())

    @property
    def n_cells(self) -> float:
        """The number of observed cells, with each row counted by its weight."""
        return float(self.weights @ np.count_nonzero(~self.cases.missing, axis=1))

    @cached_property
    def is_complete(self) -> bool:
        """Whether no numeric cell is missing."""
        return not np.isnan(self.working).any()

    @property
    def n_known(self) -> int:
        """The number of known classes."""
        return 0 if self.table.class_names is None else len(self.table.class_names)

    @property
    def plain_scale(self) -> Scale:
        """The working scale of the plain view. Other views are scaled to the same moments."""
        return measure_scale(self.table.values, self.standardized, self.weights)

    @cached_property
    def columns(self) -> list[Column]:
        """A description of each column of the table, as it was recorded."""
        return [describe_column(column, self.cases.counts) for column in self.table.values.T]

    @cached_property
    def far(self) -> Booleans:
        """Which cells (n, p) lie far from the rest of their column."""
        return far_cells(self.table.values, self.columns) & (self.weights > 0)[:, None]

    @cached_property
    def typical(self) -> Floats:
        """The working values with far cells at the median, and a first guess in missing ones.

        They give a scale that far values cannot inflate.
        """
        values = self.working
        if self.far.any():
            medians = self.view.to_working(np.array([[column.median for column in self.columns]]))
            values = np.where(self.far, medians, values)
        return fill_missing(values, self.weights)

    @cached_property
    def filled(self) -> Floats:
        """The working values, with a first guess in the missing cells."""
        return self.working if self.is_complete else np.where(self.far, self.working, self.typical)

    def transformed(self, name: str) -> "Dataset":
        """The plain data, in the view of that name."""
        if name == PLAIN:
            return self
        view = power_view(self.table.values, self.view, self.weights)
        return replace(self, view=view, working=read_only(view.to_working(self.table.values)))

    def with_rows(self, cases: Cases) -> "Dataset":
        """Other rows with the same columns and levels, each counted once, on their own scale."""
        table = replace(
            as_table(np.zeros(len(cases))),
            values=cases.values,
            columns=self.table.columns,
            categories=self.table.categories,
            codes=cases.codes.values,
        )
        return on_working_scale(table, self.standardized)

    def with_noise_box(self) -> "Dataset":
        """The same data, with the box in which noise is uniform added to its view."""
        if categories := self.table.categories:
            raise ValueError(
                "noise does not take categorical columns, such as "
                f"{categories.columns.tolist()[0]!r}: it is uniform on a box of measurements. "
                "Leave noise out."
            )
        return replace(self, view=replace(self.view, box=Box.around(self.working, self.weights)))

    def require_likelihood(self, what: str, remedy: str) -> None:
        """Refuse `what` for a survey, whose weighted likelihood is not the law of its rows."""
        if self.cases.is_survey:
            raise ValueError(
                f"{what} cannot be used with sampling_weight, because a weighted likelihood is not "
                f"the probability of the sample. {remedy}"
            )

    def observations(self) -> Integers:
        """The rows' positions, each repeated as often as its weight says, as samplers need them."""
        self.require_likelihood(
            "Posterior draws", "Leave them out; bc.relate and bc.regress give intervals without."
        )
        if (fractional := self.weights != self.weights.round()).any():
            raise ValueError(
                f"sample_weight is {self.weights[fractional.argmax()]:g} in row "
                f"{self.table.index.tolist()[fractional.argmax()]!r}, but evidence and posterior "
                "draws need whole counts of rows. Use BIC or robust=True, and pass survey weights "
                "as sampling_weight."
            )
        what = f"Sampling with weights that sum to {self.size:,.0f}"
        require_memory(self.size * (64 + 32 * self.n_columns), what, "Use BIC or robust=True.")
        return self.cases.observations().positions

    def same_as(self, other: "Dataset") -> bool:
        """Whether both hold the same numbers, weights and classes on the same working scale."""
        rows = replace(self.cases, values=self.working), replace(other.cases, values=other.working)
        return self is other or Cases.same_as(*rows)


def prepare(
    X: Any,
    standardize: bool = True,
    missing: str = "raise",
    sample_weight: Any = None,
    known_labels: Any = None,
    sampling_weight: Any = None,
    categorical: Any = None,
) -> Dataset:
    """Check that covariances can be estimated from `X`, and put it on the working scale."""
    if not isinstance(standardize, bool | np.bool_):
        raise ValueError(f"standardize must be True or False, not {standardize!r}.")
    table = as_table(X, missing, categorical)
    if sample_weight is not None:
        table = with_sample_weight(table, sample_weight, X)
    if sampling_weight is not None:
        table = with_sampling_weight(table, sampling_weight, X)
    if known_labels is not None:
        table = with_known_labels(table, known_labels, X)
    return on_working_scale(_with_counted_levels(table), bool(standardize))


def on_working_scale(table: Table, standardize: bool) -> Dataset:
    """Check a table's size and ranges, and give it its plain view."""
    (n_rows, p), weights = table.values.shape, table.cases.weights
    if n_rows < 2:
        raise ValueError(
            "The data has 1 sample (row), so no covariance can be estimated. Give at least 2 "
            "rows; if the values are observations of one variable, pass them as a column."
        )
    remedy = "Reduce them first, by principal components for example."
    n_bytes = 8 * (600 * p**2 + 10_000 * table.categories.n_levels)
    require_within(p + len(table.categories), MAX_COLUMNS, "columns", n_bytes, remedy)
    _check_ranges(table, table.values if weights.all() else table.values[weights > 0])
    view = plain_view(table.values, standardize, None if (weights == 1).all() else weights)
    view = replace(view, categories=table.categories)
    working = read_only(view.scale.to_working(table.values)) if standardize else table.values
    return Dataset(table=table, view=view, standardized=standardize, working=working)


def _with_counted_levels(table: Table) -> Table:
    """Keep only the levels of rows with weight, and refuse a column with too few or too many."""
    if not table.categories:
        return table
    cases = table.cases
    categories, codes = without_unused(table.categories, cases.codes, cases.weights > 0)
    counts = np.ceil(cases.counts) @ ~codes.missing
    for name, size, n in zip(categories.columns.tolist(), categories.sizes, counts, strict=True):
        drop = f"drop it: {drop_hint([name], table.named)}"
        if size < 2:
            fault = "has the same level in all rows" if size else "is empty"
            raise ValueError(f"Column {name!r} {fault}, so it tells no clusters apart; {drop}.")
        if size > max(FEW_LEVELS, n / LEAST_ROWS_PER_LEVEL):
            raise ValueError(
                f"Column {name!r} has {size:,} levels in {n:,.0f} rows, nearly a level for each "
                "row, as an identifier, free text or a measurement has. Group its levels, convert "
                f"it to numbers and leave it out of categorical=, or {drop}."
            )
    widest = categories.columns.tolist()[int(np.argmax(categories.sizes))]
    L, remedy = categories.n_levels, f"Group the levels of {widest!r}, or use fewer columns."
    require_within(L, MAX_LEVELS, "levels", 8 * 10_000 * L, remedy)
    return replace(table, categories=categories, codes=codes.values)


def check_pairs_observed(data: Dataset) -> None:
    """Refuse two columns that no row has together, since nothing then gives their covariance."""
    if data.is_complete:
        return
    observed = (~np.isnan(data.working[data.weights > 0])).astype(float)
    if len(pairs := np.argwhere(observed.T @ observed == 0)):
        left, right = data.table.columns[pairs[0]].tolist()
        raise ValueError(
            f"Columns {left!r} and {right!r} are never observed together, so their covariance "
            "cannot be estimated. Drop one of them, or keep to the structures that need none: "
            "structures=bc.STRUCTURES[:6]."
        )


def _check_ranges(table: Table, values: Floats) -> None:
    if (empty := np.isnan(values).all(axis=0)).any():
        names = table.columns[empty].tolist()
        raise ValueError(
            f"Column {listing(map(repr, names))} is empty: no row that counts has a value there. "
            f"Drop it: {drop_hint(names, table.named)}."
        )
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    with np.errstate(over="ignore"):
        ranges = high - low
    constant = ranges <= ROUNDING_STEPS * np.spacing(np.maximum(-low, high))
    if constant.any():
        names = table.columns[constant].tolist()
        subject = "Column {} has" if len(names) == 1 else "Columns {} each have"
        raise ValueError(
            f"{subject.format(listing(map(repr, names)))} the same value in all "
            f"{len(values)} rows, so no covariance can be estimated. "
            f"Drop {'it' if len(names) == 1 else 'them'}: {drop_hint(names, table.named)}."
        )
    extreme = (ranges < SMALLEST_RANGE) | (ranges > LARGEST_RANGE)
    if extreme.any():
        raise ValueError(
            f"The range of column {listing(map(repr, table.columns[extreme].tolist()))} is outside "
            f"{SMALLEST_RANGE:g} to {LARGEST_RANGE:g}, so its variance cannot be held in a float. "
            "Change its units."
        )
