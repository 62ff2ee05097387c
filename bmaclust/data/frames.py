"""Turn any container that the caller holds into a pandas frame, without checking its cells."""

import sys
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd


def as_frame(X: Any) -> pd.DataFrame:
    """From an array, list, dict, or pandas or Polars object."""
    if isinstance(X, pd.DataFrame):
        return X
    if isinstance(X, pd.Series):
        return X.to_frame()
    if isinstance(X, dict):
        return pd.DataFrame(X)
    if isinstance(X, str | PathLike):
        raise TypeError(f"The data is a file name, {str(X)!r}. Read it first: bc.read_table(path).")
    if hasattr(X, "toarray"):
        raise TypeError("The data is a sparse matrix, but mixtures need it dense: X.toarray().")
    polars = sys.modules.get("polars")
    if polars is not None and isinstance(X, polars.DataFrame | polars.Series | polars.LazyFrame):
        return _from_polars(X.to_frame() if isinstance(X, polars.Series) else X.lazy().collect())
    return _from_array(X)


def has_names(frame: pd.DataFrame) -> bool:
    """Whether the columns have names of the caller's own, and not just positions."""
    return not frame.columns.equals(pd.RangeIndex(frame.shape[1]))


def _from_polars(frame: Any) -> pd.DataFrame:
    """Convert column by column, because ``to_pandas`` needs pyarrow."""
    return pd.DataFrame({column.name: column.to_numpy() for column in frame.get_columns()})


def _from_array(X: Any) -> pd.DataFrame:
    try:
        array = np.asanyarray(X)
    except ValueError as error:
        raise ValueError(
            "The rows of the data differ in length. Give every row one value for each column."
        ) from error
    if array.dtype.names is not None:
        return pd.DataFrame(array)
    if array.dtype.kind in "US" and not isinstance(X, np.ndarray):
        array = np.asarray(X, dtype=object)  # One word would turn every number into text.
    if array.ndim not in (1, 2):
        raise ValueError(
            f"The data must be a table of rows and columns, but this {type(X).__name__} has "
            f"{array.ndim} dimensions. Pass a data frame, or an array of shape (n, p)."
        )
    if np.ma.is_masked(array):
        array = np.where(np.ma.getmaskarray(array), np.nan, np.ma.getdata(array))
    return pd.DataFrame(np.asarray(array), copy=False)
