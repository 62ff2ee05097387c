"""Memberships as a CSV file that is safe to open in a spreadsheet."""

import csv
import os
from typing import Any

import pandas as pd

from bmaclust.support.files import replace_file

# A spreadsheet runs a cell that starts with one of these as a formula.
FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def _as_text(label: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run."""
    if isinstance(label, str) and (
        label.lstrip().startswith(FORMULA_STARTS) or label[:1] in ("\t", "\r")
    ):
        return "'" + label
    return label


def write_rows(rows: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write `Summary.rows`. Text is quoted, so no separator inside it can start a new cell."""
    name = "row" if rows.index.name is None else _as_text(rows.index.name)
    with replace_file(path) as draft:
        rows.set_axis(rows.index.map(_as_text)).to_csv(
            draft, index_label=f"{name}_id" if name in rows else name, quoting=csv.QUOTE_NONNUMERIC
        )
