"""Read a table of numbers and categories from a file."""

import gc
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from bmaclust.data.columns import looks_like_serial_number
from bmaclust.data.numbers import is_missing, mostly_dates
from bmaclust.files.archives import read_unpacked
from bmaclust.files.columns import (
    MissingCodes,
    is_labelled,
    read_classes,
    read_columns,
    read_ids,
    read_levels,
)
from bmaclust.files.layout import Sheet, find_table
from bmaclust.files.text import read_text
from bmaclust.files.typed import as_cells, as_numbers, find_format, read_typed
from bmaclust.files.workbooks import XLS, ZIP, read_workbook
from bmaclust.support.alerts import Kind, listing, warn
from bmaclust.support.arguments import check_choice
from bmaclust.support.arrays import Floats

# Fewer rows than this can count up by chance.
LEAST_ROWS_TO_SUSPECT = 5

# A spreadsheet's date without its format is a count of days; these are the years 1954 to 2064.
DATE_NAME, DAY_COUNTS = re.compile(r"(?i)dat(e|um)|day|time|fecha"), (20_000, 60_000)


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    drop: Sequence[str] = (),
    id_column: str | None = None,
    header: bool | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    na_values: Any = None,
    label_column: str | None = None,
    categorical: bool | Sequence[str] = False,
) -> pd.DataFrame:
    """Read the numeric columns of a text file, a workbook, or a Parquet, SPSS or Stata file.

    The format, compression, encoding, separator, decimal mark and header are detected, and titles
    and blank rows are passed over. Where a file is ambiguous, the error names the argument that
    settles it. Parquet, Feather, SPSS and Zstandard need the ``files`` extra.

    Parameters
    ----------
    path : str or path-like
    columns : sequence of str, optional
        The columns to read, which must be numeric or `categorical`. By default all of those; the
        others are left out with a warning. Without a header, columns are named x1, x2, ...
    drop : sequence of str
        Columns to leave out.
    id_column : str, optional
        The column to use as the index. By default an unnamed first column of distinct values,
        which is how R and pandas write row names.
    header : bool, optional
        Whether the table's first row holds names.
    separator : str, optional
    decimal : {".", ","}, optional
    encoding : str, optional
        Of a text file, an SPSS file, or a file of Stata 13 or earlier.
    sheet : str or int, optional
        Of a workbook, by name or position from 0. By default the first with a column of numbers.
    na_values : number, str, a sequence of them, or a mapping from column to those, optional
        Further codes for a missing value, such as ``[-99, "*"]``. A number matches by value, and
        text matches a whole cell.
    label_column : str, optional
        A column of class names to keep, for ``known_labels``. It comes last, and is missing where
        a cell is empty or one of `na_values`. In a text file or a workbook, it is also missing
        where a cell says so, as "NA", "NaN", "#N/A" and "." do. "none" is always a label.
    categorical : bool, "all" or sequence of str, default False
        Columns to read as categories, which are missing where `label_column` would be. True takes
        those of text, booleans or categories, and those of an SPSS or Stata file in which every
        value has a label. Value labels become the levels, in the order of their codes.
        ``"all"`` takes every column that is read; give a column named "all" as ``["all"]``.

    Returns
    -------
    pandas.DataFrame
        Of floats, with NaN for cells that are empty, say NA, or hold a missing code of the
        file's or of `na_values`. Only `categorical` and `label_column` are of other types.

    Raises
    ------
    ValueError
        Naming the line and the cell, if a numeric column holds a word.
    """
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    file, codes = Path(path).expanduser(), MissingCodes(na_values)
    every = isinstance(categorical, str) and categorical == "all"
    every_text = every or categorical is True
    wanted, dropped = _as_list(columns), _as_list(drop)
    listed = [] if every or isinstance(categorical, bool) else _as_list(categorical)
    apart = [name for name in (id_column, label_column) if name is not None]
    named = [*wanted, *dropped, *codes.columns, *apart, *listed]

    content = read_unpacked(file)
    if (kind := find_format(content)) is None:
        with _without_collection():
            cells = _read_cells(content, file, sheet, encoding, separator)
            takes_text = every_text or bool(listed)
            grid = find_table(cells, header, codes.spellings, set(named), takes_text)
        found, index = _name_columns(grid.names, grid.columns, id_column is None)
    else:
        of_text = {"header": header, "separator": separator, "encoding": encoding, "sheet": sheet}
        of_text |= {"encoding": None} if kind.takes_encoding else {}
        if given := [name for name, value in of_text.items() if value is not None]:
            raise ValueError(
                f"{file} is a {kind.name} file, which declares its own layout. Leave out "
                f"{listing(given)}."
            )
        frame, dates, value_labels = read_typed(content, file, kind, apart, encoding)
        found = [(n, c if n == id_column else codes.blank_rounded(n, c)) for n, c in frame.items()]
        index = _row_names(frame.index)
        if id_column is not None and id_column not in frame and id_column in frame.index.names:
            found.append((id_column, frame.index.get_level_values(id_column).to_series()))

    table = dict(found)
    candidates = dict.fromkeys(wanted + listed if wanted else table)
    chosen = [name for name in candidates if name not in (*dropped, *apart)]
    _check_names([name for name, _ in found], named, used={*chosen, *apart})
    labels = value_labels() if kind and (every_text or listed) else {}
    if every_text:
        listed = [n for n in chosen if is_labelled(n, table[n], labels.get(n, {}), codes, every)]
    measured = [name for name in chosen if name not in listed]
    if kind is None:
        written = {name: table[name] for name in measured}
        values = read_columns(written, grid.lines, decimal, cells.separator, codes)
        dates = [name for name in measured if name not in values and mostly_dates(table[name])]
        texts = [name for name in measured if every_text and name not in (*values, *dates)]
        listed += [name for name in texts if not all(map(is_missing, table[name]))]
    else:
        undated = {name: table[name] for name in measured if wanted or name not in dates}
        values = _read_declared(undated, bool(wanted), decimal, codes)
    read: dict[str, Any] = {name: codes.blank_values(name, own) for name, own in values.items()}
    read |= {n: read_levels(n, table[n], labels.get(n, {}), codes) for n in listed if n in chosen}
    _report_columns(chosen, read, dates, bool(wanted))

    index = index if id_column is None else read_ids(table[id_column], id_column)
    numbers = pd.DataFrame({name: read[name] for name in chosen if name in read}, index)
    if label_column is not None:
        numbers[label_column] = read_classes(label_column, table[label_column], codes)
    return numbers


def _as_list(names: str | Sequence[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else list(() if names is None else names)


def _read_cells(
    content: bytes, path: Path, sheet: str | int | None, encoding: str | None, separator: str | None
) -> Sheet:
    if content.startswith((ZIP, XLS)):
        cells = read_workbook(content, path, sheet)
    elif sheet is None:
        cells = read_text(content, path, encoding, separator)
    else:
        raise ValueError(f"{path} is a text file, so it has no sheets. Leave sheet out.")
    if not cells.rows:
        raise ValueError(f"{path} is empty. Check that it was saved in full.")
    return cells


@contextmanager
def _without_collection() -> Iterator[None]:
    """Python would search the rows for cycles again and again, for most of the reading time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _name_columns(
    names: list[str | None], columns: list[tuple[str, ...]], find_row_names: bool
) -> tuple[list[tuple[Any, Any]], pd.Index | None]:
    """Each column that is in use with its name, and the row names if there are any."""
    named, row_names = [], None
    occupied = [(n, cells) for n, cells in zip(names, columns, strict=True) if n or any(cells)]
    for number, (name, cells) in enumerate(occupied, 1):
        label = " ".join(name.splitlines()) if name else f"x{number}"
        if name == "" and find_row_names:
            if number == 1 and len(set(cells)) == len(cells):
                row_names = read_ids(cells, None)
                continue
            warn(Kind.UNNAMED_COLUMN, f"Column {number} has no name, and is called {label!r}.")
        named.append((label, cells))
    return named, row_names


def _check_names(names: list[str], named: list[str], used: set[str]) -> None:
    """Refuse a name that no column has, and one that is used but that two columns have."""
    counts = Counter(names)
    for name in named:
        if name not in counts:
            known = listing(map(repr, counts), most=30)
            raise ValueError(f"The file has no column {name!r}. Its columns are {known}.")
    for name, count in counts.items():
        if count > 1 and name in used:
            raise ValueError(
                f"Two columns are named {name!r}. Give each a name of its own, or leave both out "
                "with drop=."
            )


def _row_names(index: pd.Index) -> pd.Index | None:
    """A stored index, unless it is the default. Only rows without names get a `RangeIndex`."""
    if not isinstance(index, pd.RangeIndex):
        return index
    is_default = index.name is None and index.equals(pd.RangeIndex(len(index)))
    return None if is_default else pd.Index(index.to_numpy(), name=index.name)


def _read_declared(
    table: dict[str, pd.Series], is_asked_for: bool, decimal: str | None, codes: MissingCodes
) -> dict[str, Floats]:
    """The columns that a file declares numeric, and any that hold text but were asked for."""
    values = {}
    for name, column in table.items():
        if (numbers := as_numbers(column)) is not None:
            values[name] = numbers
        elif is_asked_for:
            lines = list(range(1, len(column) + 1))
            values |= read_columns({name: as_cells(column)}, lines, decimal, None, codes)
    return values


def _report_columns(
    chosen: list[str], values: dict[str, Any], dates: list[str], is_asked_for: bool
) -> None:
    """Say which columns were left out, and which were read but may not be measurements."""
    left_out = [name for name in chosen if name not in values]
    if left_out and (is_asked_for or not values):
        what = "dates or times, not numbers" if {*left_out} <= {*dates} else "no numbers"
        raise ValueError(
            f"Column {listing(map(repr, left_out))} holds {what}. Choose numeric columns, or "
            "read text as levels with categorical=True."
        )
    if not values:
        raise ValueError("Every column was dropped. Keep at least one.")
    numbers = {name: own for name, own in values.items() if not isinstance(own, pd.Categorical)}
    hint = " To read text as levels, pass categorical=True." * (len(numbers) == len(values))
    for what, is_date, advice in (("text or empty", False, hint), ("dates or times", True, "")):
        if names := listing((repr(n) for n in left_out if (n in dates) == is_date), most=12):
            warn(Kind.COLUMN_LEFT_OUT, f"Left out, as {what}: column {names}.{advice}")
    for name, column in () if is_asked_for else numbers.items():
        known = pd.Series(column).dropna()
        if DATE_NAME.search(name) and len(known) and known.between(*DAY_COUNTS).all():
            warn(
                Kind.SPREADSHEET_DATES,
                f"Column {name!r} looks like a spreadsheet's dates, as counts of days, but is read "
                f"as a measurement. If it is not one, pass drop={name!r}.",
            )
        elif len(column) >= LEAST_ROWS_TO_SUSPECT and looks_like_serial_number(name, column):
            warn(
                Kind.SERIAL_NUMBER,
                f"Column {name!r} looks like a row number or an identifier, but is read as a "
                f"measurement. If it is not one, pass id_column={name!r}.",
            )
