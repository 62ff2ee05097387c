"""What a cell of a typed column is: missing, a number or a label.

The data, the known classes, outside variables and the columns of typed files are all read by these
rules. Text is a label whatever it says; only a file without types has words for "missing".
"""

from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from bmaclust.support.arrays import Integers

NUMBERS = Real, Decimal, np.bool_


def without_blanks(column: pd.Series) -> pd.Series:
    """The column with blank text as missing."""
    if column.dtype.kind in "biufcmM":
        return column
    try:
        blank = [x for x in column.unique() if isinstance(x, str | bytes) and not x.strip()]
    except (TypeError, NotImplementedError) as error:
        raise ValueError(
            f"Column {column.name!r} holds lists or other values that cannot be levels or "
            "measurements. Give each cell one label or number, or drop the column."
        ) from error
    return column.mask(column.isin(blank)) if blank else column


def with_own_type(column: pd.Series) -> pd.Series:
    """The column as numbers or booleans, if it holds only those as Python objects."""
    column = without_blanks(column).infer_objects()
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return column
    if not all(isinstance(cell, NUMBERS) for cell in column.dropna()):
        return column
    cells = pd.array([None if pd.isna(cell) else cell for cell in column])
    if cells.dtype.kind not in "biu":
        cells = pd.array([None if pd.isna(cell) else float(cell) for cell in column], "Float64")
    return pd.Series(cells, column.index, name=column.name)


def holds_labels(column: pd.Series) -> bool:
    """Whether a column is of text, booleans or categories."""
    if column.dtype == object:
        return any(isinstance(cell, str | bytes | bool | np.bool_) for cell in column)
    kinds = types.is_bool_dtype, types.is_string_dtype
    is_dictionary = column.dtype.type is types.pandas_dtype("category").type
    return is_dictionary or any(kind(column.dtype) for kind in kinds)


def code_labels(column: pd.Series) -> tuple[Integers, pd.Index]:
    """Each cell's position among the column's labels, or −1 if it is missing; and those labels.

    They are in the order of the column's categories if it has any, and are otherwise sorted.
    """
    is_ordered = isinstance(column.dtype, pd.CategoricalDtype)
    codes, found = pd.factorize(without_blanks(column), sort=is_ordered)
    labels: list[Any] = found.tolist()
    order = list(range(len(labels)))
    try:
        order = order if is_ordered else sorted(order, key=labels.__getitem__)
    except TypeError:
        order.sort(key=lambda k: (type(labels[k]).__name__, str(labels[k])))
    if all(isinstance(label, float) and label.is_integer() for label in labels):
        labels = list(map(int, labels))  # Missing cells made floats of them.
    positions = np.append(np.argsort(order), -1)[codes]
    return positions, pd.Index([labels[k] for k in order], tupleize_cols=False)


def distinct_labels(labels: list[Any]) -> tuple[Integers, pd.Index]:
    """Codes and labels in order of appearance. True, 1 and 1.0 stay apart, though equal."""
    seen: dict[tuple[type, Any], int] = {}
    codes = [seen.setdefault((type(x), x), len(seen)) for x in labels]
    return np.array(codes, int), pd.Index([x for _, x in seen], object, tupleize_cols=False)
