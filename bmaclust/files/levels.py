"""A file's columns of labels: identifiers, known classes and levels."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bmaclust.data.categories import holds_labels
from bmaclust.data.cells import code_labels
from bmaclust.data.numbers import is_missing, readings
from bmaclust.files.columns import MissingCodes
from bmaclust.files.typed import as_cells, as_numbers
from bmaclust.support.alerts import Kind, listing, warn
from bmaclust.support.arrays import Integers

# A label is a number only if writing that number gives the label back.
WHOLE = r"0|-?[1-9][0-9]{0,17}"
# These mean "missing" in a measurement, but may well be a level: no symptom, a negative, sodium.
MAY_BE_LABEL = re.compile(r"(?i:none)|[-–—]|Na|Nan|Null")
SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]")


def _declared(column: Any) -> Any:
    """A typed column keeps its type, but dates, decimals and the like are read as text cells."""
    if not isinstance(column, pd.Series):
        return column
    if column.dtype == "float32":  # Its 3.8 would widen to 3.79999995.
        return column.astype(str).astype(float)
    return column if column.dtype.kind in "biuf" or holds_labels(column) else as_cells(column)


def read_ids(column: Any, name: str | None) -> pd.Index:
    """Row names, of the type that a file declares; text cells as whole numbers if they all are."""
    if isinstance(column := _declared(column), pd.Series):
        positions, labels = code_labels(column)
        if positions.min() >= 0:
            return labels[positions].rename(name)
        column = as_cells(column)
    whole = all(re.fullmatch(WHOLE, cell) for cell in column)
    return pd.Index(list(map(int if whole else str, column)), name=name)


def _code(name: str, column: Any, codes: MissingCodes) -> tuple[Integers, pd.Index]:
    """`code_labels` of text cells or of a declared column, without the caller's missing codes."""
    if isinstance(column := _declared(column), pd.Series):
        kept = [bool(cell) for cell in codes.blank_labels(name, as_cells(column))]
        return code_labels(column.astype("category").where(kept))
    cells = codes.blank_labels(name, column)
    words = {cell for cell in set(cells) if not SPREADSHEET_ERROR.fullmatch(cell)}
    doubtful = set(filter(MAY_BE_LABEL.fullmatch, words))
    words = {cell for cell in words if not is_missing(cell)}
    if not (words and all(map(readings, words))):
        words |= doubtful
    elif nones := sorted(word for word in doubtful if word.lower() == "none"):
        words |= {*nones}
        warn(
            Kind.DOUBTFUL_LABEL,
            f"Column {name!r} has {nones[0]!r} among its numbers, which was read as a label. If it "
            f"means a missing value, pass na_values={nones[0]!r}.",
        )
    whole = all(re.fullmatch(rf"({WHOLE})(\.0+)?", word) for word in words)
    values = {word: int(word.partition(".")[0]) if whole else str(word) for word in words}
    return code_labels(pd.Series(list(map(values.get, cells)), dtype=object))


def read_classes(name: str, column: Any, codes: MissingCodes) -> Any:
    """A column of known classes, which is missing where the class is not known."""
    positions, labels = _code(name, column, codes)
    cells = np.append(labels.to_numpy(object), [None])[positions]
    return pd.array(cells.tolist()) if labels.dtype.kind in "iu" else cells


def is_labelled(
    name: str, column: Any, labels: Mapping[Any, str], codes: MissingCodes, every: bool
) -> bool:
    """Whether a file declares labels for a column: booleans, categories, or one for each value.

    A measurement may have labels too, but only for codes such as 99. With `every`, any column is
    taken that is not empty.
    """
    if not isinstance(column, pd.Series):
        return every and not all(map(is_missing, column))
    if every:
        return any(as_cells(column))
    if (numbers := as_numbers(column)) is None:
        return holds_labels(column) and any(as_cells(column))
    seen = np.unique(codes.blank_values(name, numbers))
    return bool(labels) and set(seen[~np.isnan(seen)].tolist()) <= set(labels)


def read_levels(
    name: str, column: Any, labels: Mapping[Any, str], codes: MissingCodes
) -> pd.Categorical:
    """Read text cells or a typed column as levels. Value `labels` replace codes, in their order."""
    positions, levels = _code(name, column, codes)
    # A scale may mark all its inner points with one dash, which is no name.
    named = {code: label for code, label in labels.items() if str(label).strip(" .-–—")}
    if any(isinstance(label, str) for label in named.values()):
        names = pd.Index([named.get(code, str(code)) for code in levels.tolist()])
        if names.has_duplicates:
            warn(
                Kind.VALUE_LABELS,
                f"In column {name!r}, the values {listing(levels[names.duplicated(False)])} share "
                f"labels, so {listing(map(repr, names[names.duplicated()].unique()))} is one "
                "level. To keep them apart, read the column as numbers, and name it in bc.fit.",
            )
        merged, levels = names.factorize()
        positions = np.append(merged, -1)[positions]
    ordered = bool(getattr(getattr(column, "dtype", None), "ordered", False))
    return pd.Categorical.from_codes(positions, levels, ordered)
