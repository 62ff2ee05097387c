"""A variable that was not clustered, matched to the rows of a result."""

from typing import Any

import numpy as np
import pandas as pd

from bmaclust.data.containers import as_frame, has_names
from bmaclust.result.indexes import read_index
from bmaclust.result.inference_data import Result
from bmaclust.result.observed import table_group
from bmaclust.support.arrays import Integers


def read_outside(result: Result, variable: Any) -> pd.Series:
    """The variable's value in each row of the result, in order. It may be missing in some."""
    if isinstance(variable, str) or (frame := as_frame(variable)).shape[1] != 1:
        raise ValueError(
            'variable must be one column of values, such as table["age"], and not a name or a '
            "table. Relate each variable in turn."
        )
    column = frame.iloc[:, 0]
    if isinstance(variable, pd.Categorical | pd.Index):
        column = pd.Series(variable)
    column = column.rename(column.name if has_names(frame) else None)
    index, kept = read_index(result.groups["clustering"], "obs"), _kept_positions(result)
    n_given = len(index) + table_group(result).sizes.get("dropped", 0)
    by_position = None
    if len(column) in (len(index), n_given):
        by_position = column if len(column) == len(index) else column.iloc[kept]
    if isinstance(variable, pd.Series | pd.DataFrame) and (
        by_position is None or not by_position.index.equals(index)
    ):
        return _match_labels(result, column, index, kept, by_position)
    if by_position is None:
        raise ValueError(
            f"variable has {len(column):,} values, but the data had {n_given:,} rows. Give one for "
            "each row, or a Series with the data's index."
        )
    return by_position


def _kept_positions(result: Result) -> Integers:
    n = result.groups["clustering"].sizes["obs"]
    observed = table_group(result)
    dropped: Any = observed["dropped_position"].values if "dropped_position" in observed else []
    return np.setdiff1d(np.arange(n + len(dropped)), dropped)


def _match_labels(
    result: Result,
    column: pd.Series,
    index: pd.Index,
    kept: Integers,
    by_position: pd.Series | None,
) -> pd.Series:
    """Pair a Series with the rows by its index, unless the rows had no labels to pair by."""
    predictor = result.groups.get("predictor")
    is_array = predictor is not None and not predictor.attrs["named_columns"]
    is_array = is_array and index.equals(pd.Index(kept))
    found = column.index.get_indexer(index) if column.index.is_unique else np.array([-1])
    if (found >= 0).all() and not is_array:
        return column.iloc[found]
    if (found < 0).any() and is_array and by_position is not None:
        return by_position
    raise ValueError(
        "The index of variable is not that of the clustered rows, so they cannot be paired safely. "
        "Give both one index with no repeats, or pass variable.to_numpy() to pair them by position."
    )
