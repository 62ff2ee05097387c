"""A file's categorical columns, with their labels in the file's own order."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bmaclust.data.categories import holds_labels
from bmaclust.files.codes import MissingCodes
from bmaclust.files.typed import as_cells, as_numbers

# A label is a number only if writing that number gives the label back.
WHOLE = r"0|-?[1-9][0-9]{0,17}"
# Fewer words than mean a missing number, since a class or a level may well be "none" or "-".
NO_LABEL = ("", "NA", ".")


def as_labels(cells: Sequence[str]) -> Any:
    """Text cells as whole numbers if they all are, and otherwise as text; None where missing."""
    names = [None if cell in NO_LABEL else str(cell) for cell in cells]
    if all(name is None or re.fullmatch(rf"({WHOLE})(\.0)?", name) for name in set(names)):
        return pd.array([name and int(name.removesuffix(".0")) for name in names], "Int64")
    return names


def is_labelled(name: str, column: Any, labels: Mapping[Any, str], codes: MissingCodes) -> bool:
    """Whether a file declares labels for a column: booleans, categories, or one for each value.

    A measurement may have labels too, but only for codes such as 99.
    """
    if not isinstance(column, pd.Series):
        return False
    if (numbers := as_numbers(column)) is None:
        return holds_labels(column) and any(as_cells(column))
    seen = np.unique(codes.blank_values(name, numbers))
    return bool(labels) and set(seen[~np.isnan(seen)].tolist()) <= set(labels)


def read_levels(
    name: str, column: Any, labels: Mapping[Any, str], codes: MissingCodes
) -> pd.Categorical:
    """Read text cells or a typed column as levels. Value `labels` replace codes, in their order."""
    is_declared = isinstance(column, pd.Series)
    if is_declared and (isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind == "b"):
        kept = [bool(cell) for cell in codes.blank_labels(name, as_cells(column))]
        return pd.Categorical(column.where(kept)).remove_unused_categories()
    cells = codes.blank_labels(name, as_cells(column) if is_declared else column)
    levels = pd.Categorical(as_labels(cells))
    by_text = dict(
        zip(as_cells(pd.Series(list(labels), dtype=object)), labels.values(), strict=True)
    )
    if not by_text:
        return levels.rename_categories(levels.categories.tolist())
    found = list(map(str, levels.categories))
    names = [by_text.get(code) or code for code in found]
    counts = Counter(names)
    unique = [n if counts[n] == 1 else f"{n} ({c})" for n, c in zip(names, found, strict=True)]
    return levels.rename_categories(unique)
