"""Whatever holds the caller's table, as a pandas data frame with the names that it had."""

import sys
from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

# What may hold masked cells.
NESTED = list, tuple, np.ma.MaskedArray


def as_frame(X: Any) -> pd.DataFrame:
    """Make a frame from an array, a list of rows, or any container that `named_frame` knows."""
    if isinstance(X, str | PathLike):
        raise TypeError(f"The data is a file name, {str(X)!r}. Read it first: bc.read_table(path).")
    if hasattr(X, "toarray"):
        raise TypeError("The data is a sparse matrix, but mixtures need it dense: X.toarray().")
    frame = named_frame(X)
    return _from_array(X) if frame is None else frame


def named_frame(X: Any) -> pd.DataFrame | None:
    """The table in a container that can name its columns; None for any other."""
    if isinstance(X, pd.DataFrame):
        return X
    if isinstance(X, pd.Series):
        return X.to_frame()
    if (record := _as_record(X)) is not None:
        is_one_row = len(record) and all(map(pd.api.types.is_scalar, record.values()))
        return pd.DataFrame([record] if is_one_row else record)
    if isinstance(X, list | tuple) and len(X) and _as_record(X[0]) is not None:
        records = [_as_record(row) for row in X]
        if None in records:
            raise ValueError("Only some rows of the data name their values. Name all or none.")
        return pd.DataFrame(records)
    if isinstance(X, np.ndarray):
        fields = {name: as_array(np.atleast_1d(X)[name]) for name in X.dtype.names or ()}
        return pd.DataFrame(fields) if fields else None
    polars = sys.modules.get("polars")
    if polars is not None and isinstance(X, polars.DataFrame | polars.Series | polars.LazyFrame):
        table = X.to_frame() if isinstance(X, polars.Series) else X.lazy().collect()
        # Column by column, because Polars' own conversion needs pyarrow.
        frame = pd.DataFrame({column.name: column.to_numpy() for column in table.get_columns()})
        enums = {name: kind for name, kind in table.schema.items() if kind == polars.Enum}
        return frame.astype({n: pd.CategoricalDtype(list(k.categories)) for n, k in enums.items()})
    return _from_other_library(X)


def has_names(frame: pd.DataFrame) -> bool:
    """Whether the columns have names of the caller's own, and not just positions."""
    return frame.columns.tolist() != list(range(frame.shape[1])) or frame.columns.dtype == bool


def _as_record(row: Any) -> dict[Any, Any] | None:
    """Values by name, from a mapping, a Series, a named tuple or a row of a structured array."""
    if isinstance(row, Mapping | pd.Series) and not hasattr(row, "to_pandas"):
        pairs = list(row.items())
    elif isinstance(row, np.void | np.ma.mvoid) and (names := row.dtype.names):
        pairs = [(name, row[k]) for k, name in enumerate(names)]
    elif isinstance(row, tuple) and hasattr(row, "_fields"):
        pairs = list(zip(row._fields, row, strict=True))
    else:
        return None
    return {name: unmask(value) for name, value in pairs}


def unmask(item: Any) -> Any:
    """An array, a cell or a list of them, with NaN for whatever NumPy's masks hide."""
    if isinstance(item, list | tuple):
        return [unmask(part) if isinstance(part, NESTED) else part for part in item]
    if not isinstance(item, np.ma.MaskedArray):
        return item
    cells = item.data if item.dtype.kind in "biufc" else item.data.astype(object)
    return np.where(item.mask, np.nan, cells)[()] if np.ma.is_masked(item) else item.data[()]


def as_array(X: Any) -> Any:
    """A plain array, in which masked cells are missing and numbers beside text stay numbers."""
    array = np.asarray(cells := unmask(X))
    is_mixed = array.dtype.kind in "US" and not isinstance(cells, np.ndarray)
    return np.asarray(cells, dtype=object) if is_mixed else array


def _from_other_library(X: Any) -> pd.DataFrame | None:
    """Convert a table of Arrow, xarray, Dask or the like, whose names an array would lose."""
    if hasattr(X, "to_pandas") and getattr(X, "ndim", 2) in (1, 2):
        return named_frame(X.to_pandas())
    if hasattr(X, "columns") and hasattr(X, "compute"):
        return named_frame(X.compute())
    if hasattr(X, "__arrow_c_stream__") and not hasattr(X, "__array__"):
        import pyarrow

        return named_frame(pyarrow.table(X))
    if hasattr(X, "columns"):
        return _from_array(X).set_axis(list(X.columns), axis=1)
    return None


def _from_array(X: Any) -> pd.DataFrame:
    try:
        array = as_array(X)
    except ValueError as error:
        raise ValueError(
            "The rows of the data differ in length. Give every row one value for each column."
        ) from error
    if array.ndim not in (1, 2):
        raise ValueError(
            f"The data must be a table of rows and columns, but this {type(X).__name__} has "
            f"{array.ndim} dimensions. Pass a data frame, or an array of shape (n, p)."
        )
    return pd.DataFrame(array, copy=False)
