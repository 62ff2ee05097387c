"""Write a table in the format that its name says. Users' text never becomes a formula."""

import csv
import re
from pathlib import Path
from typing import Any

import pandas as pd

from bmaclust.support.files import check_format, import_extra, replace_file

SEPARATORS = {".csv": ",", ".txt": ",", ".tsv": "\t"}
PACKAGES = {".xlsx": "openpyxl", ".parquet": "pyarrow"}

# A spreadsheet runs a cell that starts with one of these as a formula.
FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")

# A sheet has this many rows under its header, and keeps whole numbers below this size exactly.
MOST_SHEET_ROWS, EXACT_IN_SHEET = 2**20 - 1, 10**15

# A workbook spells a control character as _x0001_, so text of that form is itself spelled out.
SPELLED_IN_SHEET = re.compile("[\0-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


def check_table(path: str, flag: str, n_rows: int = 0) -> str:
    """The ending of the format in which a table will be written, if it can be."""
    ending = check_format(path, flag, [*SEPARATORS, *PACKAGES])
    if ending in PACKAGES:
        import_extra(PACKAGES[ending], path)
    if ending == ".xlsx" and n_rows > MOST_SHEET_ROWS:
        raise ValueError(f"A workbook cannot hold {n_rows:,} rows. Write CSV or Parquet.")
    return ending


def write_table(table: pd.DataFrame, path: str, flag: str, index_name: str) -> None:
    """Write the table with its index first, which is called `index_name` if it has no name."""
    ending = check_table(path, flag, len(table))
    names, is_numbered = list[str](), [*table.index.names].count(None) > 1
    for k, given in enumerate(table.index.names, 1):
        name = index_name + f"_{k}" * is_numbered if given is None else str(given)
        while name in (*table.columns, *names):
            name += "_id"
        names.append(name)
    table = table.reset_index(names=names, allow_duplicates=True)
    with replace_file(path) as draft:
        if ending == ".xlsx":
            _write_workbook(table, draft)
        elif ending == ".parquet":
            # A column has one type, but a further cluster beside the class True is "new 1".
            mixed = [n for n, cells in table.items() if "mixed" in pd.api.types.infer_dtype(cells)]
            table.astype(dict.fromkeys(mixed, str)).to_parquet(draft, index=False)
        else:
            _write_text(table, draft, SEPARATORS[ending])


def _write_text(table: pd.DataFrame, file: Path, separator: str) -> None:
    """Text is quoted, so no separator inside it can start a new cell."""
    table = table.apply(lambda cells: cells if cells.dtype.kind in "biuf" else cells.map(_as_text))
    table = table.rename(columns=_as_text)
    table.to_csv(file, sep=separator, index=False, quoting=csv.QUOTE_NONNUMERIC)


def _as_text(label: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run."""
    if not isinstance(label, str):
        return label
    is_formula = label.lstrip().startswith(FORMULA_STARTS) or label[:1] in ("\t", "\r")
    return "'" + label if is_formula else label


def _write_workbook(table: pd.DataFrame, file: Path) -> None:
    """A workbook records which cells are text, so they need no apostrophe."""
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    book = Workbook(write_only=True)
    sheet = book.create_sheet()

    def as_cell(value: Any) -> Any:
        if pd.isna(value) is True:
            return None
        if isinstance(value, int | float) and abs(value) < EXACT_IN_SHEET:
            return value
        text = SPELLED_IN_SHEET.sub(lambda found: f"_x{ord(found[0]):04X}_", str(value))
        cell = WriteOnlyCell(sheet, text)
        cell.data_type, cell.quotePrefix = "s", True
        return cell

    sheet.append(list(map(as_cell, table.columns)))
    for row in table.itertuples(index=False):
        sheet.append(list(map(as_cell, row)))
    book.save(file)
