"""A checked table of numbers and categories, with the caller's names."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from bmaclust.data.cases import Cases
from bmaclust.data.categories import NO_CATEGORIES, Categories, Codes, choose_categories
from bmaclust.data.cells import NUMBERS, holds_labels, without_blanks
from bmaclust.data.containers import as_array, as_frame, has_names, named_frame
from bmaclust.data.numbers import CENSORED_ADVICE, is_censored, readings
from bmaclust.support.alerts import listing
from bmaclust.support.arguments import check_choice
from bmaclust.support.arrays import Floats, Integers, read_only

# Above this, neighbouring integers share one float64.
LARGEST_EXACT_INTEGER = 2**53
MISSING = ("raise", "drop", "model")


@dataclass(frozen=True, eq=False)
class Table:
    """Cells with the caller's row and column names.

    Attributes
    ----------
    values : ndarray of shape (n, p)
        A read-only copy of the numeric columns, in the caller's units, with NaN in missing cells.
    index, columns : pandas.Index
        Names of the rows kept and of those columns; positions where the caller gave none.
    named : bool
        Whether the column names are the caller's own.
    dropped_index, dropped_positions
        Names and positions of the rows that ``missing="drop"`` removed.
    sample_weight, sampling_weight : ndarray of shape (n,), optional
        Frequencies or survey weights, as the caller gave them. A table has at most one of them.
    classes : ndarray of shape (n,), optional
        The position in `class_names` of each row's known class, or −1.
    class_names : pandas.Index, optional
    categories : Categories
    codes : ndarray of shape (n, c), optional
        The cells of the categorical columns, as in `Codes`.
    """

    values: Floats
    index: pd.Index
    columns: pd.Index
    named: bool
    dropped_index: pd.Index
    dropped_positions: Integers
    sample_weight: Floats | None = None
    classes: Integers | None = None
    class_names: pd.Index | None = None
    sampling_weight: Floats | None = None
    categories: Categories = NO_CATEGORIES
    codes: Integers | None = None

    @property
    def given_weights(self) -> dict[str, Floats]:
        """The caller's weights by the name of their argument; empty if there are none."""
        given = {"sample_weight": self.sample_weight, "sampling_weight": self.sampling_weight}
        return {name: weights for name, weights in given.items() if weights is not None}

    @cached_property
    def cases(self) -> Cases:
        """Its rows, as the likelihood sees them."""
        weights = next(iter(self.given_weights.values()), 1.0)
        is_survey = self.sampling_weight is not None
        codes = None if self.codes is None else Codes(self.codes, self.categories.sizes)
        return Cases.of(self.values, weights, self.classes, is_survey, codes)


def as_table(X: Any, missing: str = "raise", categorical: Any = None) -> Table:
    """Check an array, a list or any kind of data frame, and copy its cells.

    `categorical` is the caller's argument, or the `Categories` of a fit.
    """
    check_choice("missing", missing, MISSING)
    frame = as_frame(X)
    if frame.shape[0] == 0 or frame.shape[1] == 0:
        raise ValueError(
            f"The data has {frame.shape[0]} rows and {frame.shape[1]} columns, so there is "
            "nothing to cluster. Check the selection that made it."
        )
    named = has_names(frame)
    if frame.columns.has_duplicates:
        repeated = listing(map(repr, frame.columns[frame.columns.duplicated()].unique().tolist()))
        raise ValueError(
            f"More than one column is named {repeated}, so columns could not be matched by name "
            "later. Give each a name of its own."
        )
    is_fitted = isinstance(categorical, Categories)
    categories = categorical if is_fitted else choose_categories(frame, categorical)
    numeric = np.delete(np.arange(frame.shape[1]), categories.places)
    numbers = frame.iloc[:, numeric] if categories else frame
    values, codes = _as_numbers(numbers, named, is_fitted), categories.encode(frame)
    _refuse_cells(numbers, np.isinf(values), "infinite", "Correct them, or drop those rows.")
    holes = np.empty(frame.shape, dtype=bool)
    holes[:, numeric], holes[:, list(categories.places)] = np.isnan(values), codes.missing
    if missing == "raise":
        remedy = 'Pass missing="model" to use the other cells, or missing="drop" to drop the rows.'
        _refuse_cells(frame, holes, "missing", remedy)
    dropped = holes.any(axis=1) if missing == "drop" else np.zeros(len(values), dtype=bool)
    if dropped.all():
        _refuse_cells(frame, holes, "missing", "No row is complete: drop the emptiest columns.")
    return Table(
        values=read_only(values[~dropped] if dropped.any() else values),
        index=frame.index[~dropped] if dropped.any() else frame.index.copy(),
        columns=numbers.columns.copy(),
        named=named,
        dropped_index=frame.index[dropped] if dropped.any() else frame.index[:0],
        dropped_positions=np.flatnonzero(dropped),
        categories=categories,
        codes=read_only(codes.values[~dropped]) if categories else None,
    )


def as_new_rows(X: Any, numeric: pd.Index, named: bool, categories: Categories) -> Table:
    """Check rows to predict, and put their columns in the fitted order.

    Columns are matched by name when both sides have names, and then any others are ignored.
    Otherwise they are taken by position. A flat list of p numbers, or a Series indexed by the
    column names, is one row.
    """
    columns = categories.header if categories else numeric
    labelled = named_frame(X)
    if isinstance(X, pd.Series) and len(columns) > 1:
        labelled = X.to_frame().T.infer_objects()
    elif labelled is None and isinstance(X, list | tuple | np.ndarray) and len(columns) > 1:
        X = as_array(X)[None, :] if as_array(X).ndim == 1 else X
    frame = as_frame(X) if labelled is None else labelled
    given, fitted = (list(map(comparable, names)) for names in (frame.columns, columns))
    # A frame's columns 0, 1, ... are names too, if the fitted names are among them.
    has_fitted = {*fitted} <= {*given} if named else {*fitted} == {*given}
    if (labelled is not None and has_fitted) or (named and has_names(frame)):
        positions = defaultdict(list)
        for position, name in enumerate(given):
            positions[name].append(position)
        if absent := [name for name in fitted if name not in positions]:
            raise ValueError(
                f"The new data lacks the fitted columns {listing(map(repr, absent))}; it has "
                f"{listing(map(repr, given))}. Add or rename them."
            )
        frame = frame.iloc[:, [position for name in fitted for position in positions[name]]]
    elif frame.shape[1] != len(columns):
        raise ValueError(
            f"The new data has {frame.shape[1]} columns, but the fit has {len(columns)}. "
            f"Give the columns {listing(map(repr, columns.tolist()))}, in that order."
        )
    return replace(as_table(frame, "model", categories), columns=numeric, named=named)


def comparable(label: Any) -> Any:
    """A label with None for each missing part, since NaN does not equal itself."""
    if isinstance(label, tuple):
        return tuple(map(comparable, label))
    return None if pd.isna(label) is True else label


def drop_hint(names: list[Any], named: bool) -> str:
    """The code that removes these columns, for use in an error."""
    which = names[0] if len(names) == 1 else names
    text = f'"{which}"' if isinstance(which, str) else repr(which)
    return f"X.drop(columns={text})" if named else f"np.delete(X, {text}, axis=1)"


def _as_numbers(frame: pd.DataFrame, named: bool, is_fitted: bool) -> Floats:
    values = np.empty(frame.shape)
    refused = {}
    for position, (name, column) in enumerate(frame.items()):
        if (kind := _why_not_numeric(column := without_blanks(column))) is not None:
            refused[name] = kind
        elif column.dtype == object:
            values[:, position] = [np.nan if pd.isna(cell) else float(cell) for cell in column]
        else:
            values[:, position] = column.to_numpy(dtype=np.float64, na_value=np.nan)
    if refused:
        causes = "; ".join(f"column {name!r} holds {kind}" for name, kind in refused.items())
        labels = [name for name in refused if holds_labels(frame[name]) and not is_fitted]
        hint = f" For a column of categories, bc.fit and bc.cluster take categorical={labels!r}."
        raise ValueError(
            f"Only numbers can be clustered as measurements, but {causes}. Convert what should be "
            f"numeric, or drop it: {drop_hint(list(refused), named)}.{hint * bool(labels)}"
        )
    return values


def _why_not_numeric(column: pd.Series) -> str | None:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return "categories"
    if types.is_complex_dtype(dtype):
        return "complex numbers"
    if types.is_integer_dtype(dtype) and column.notna().any():
        low, high = int(column.min()), int(column.max())
        if max(-low, high) > LARGEST_EXACT_INTEGER > high - low:
            return "integers too large to tell apart as floats (subtract their minimum)"
    if types.is_numeric_dtype(dtype):
        return None
    if dtype.kind in "mM":
        return "dates or durations"
    present = column.dropna()
    odd = [not isinstance(cell, NUMBERS) for cell in present]
    if not any(odd):
        return None
    words = [not _is_or_spells_a_number(cell) for cell in present]
    position = (words if any(words) else odd).index(True)
    cell, row = present.iloc[position], present.index[[position]].tolist()[0]
    if not isinstance(cell, str | bytes):
        return f"{type(cell).__name__} values ({cell!r} in row {row!r})"
    if not any(words):
        return f"numbers stored as text ({cell!r} in row {row!r}; bc.read_table converts them)"
    limit = next((c for c in present if isinstance(c, str) and is_censored(c.strip())), None)
    if limit is not None and not all(words):
        return f"limits among its numbers ({limit!r}. {CENSORED_ADVICE})"
    if 2 * sum(words) > len(words):
        return f"text ({cell!r} in row {row!r})"
    return (
        f"text among its numbers ({cell!r} in row {row!r}, {sum(words):,} in all; if such cells "
        "mean missing, read the file with na_values)"
    )


def _is_or_spells_a_number(cell: Any) -> bool:
    return isinstance(cell, NUMBERS) or (isinstance(cell, str) and bool(readings(cell.strip())))


def _refuse_cells(frame: pd.DataFrame, bad: Any, kind: str, remedy: str) -> None:
    if not bad.any():
        return
    names = frame.columns.tolist()
    places = [
        f"column {names[j]!r} ({bad[:, j].sum()}, the first in row "
        f"{frame.index[[bad[:, j].argmax()]].tolist()[0]!r})"
        for j in np.flatnonzero(bad.any(axis=0))
    ]
    raise ValueError(f"There are {kind} values in {listing(places)}. {remedy}")
