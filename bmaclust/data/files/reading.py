"""Read a table of numbers from a file."""

import gc
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bmaclust.data.files import numbers
from bmaclust.data.files.cells import read_cells
from bmaclust.data.files.layout import Grid, find_table
from bmaclust.support.alerts import listing, warn
from bmaclust.support.arguments import check_choice
from bmaclust.support.arrays import Floats

# Fewer rows than this can count up by chance.
LEAST_ROWS_TO_SUSPECT = 5

IDENTIFIER = re.compile(r"(?i)(.*[ _.])?(id|index|row|no\.?|nr\.?|#)")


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
) -> pd.DataFrame:
    """Read the numeric columns of a CSV, TSV or xlsx file.

    The encoding, separator, decimal mark and header are detected, and titles and blank rows are
    passed over. Where a file is ambiguous, the error names the argument that settles it.

    Parameters
    ----------
    path : str or path-like
    columns : sequence of str, optional
        The columns to read, which must be numeric. By default every numeric column; the others
        are left out with a warning. Without a header, columns are named x1, x2, ...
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
    sheet : str or int, optional
        Of a workbook, by name or position from 0. By default the first that is not empty.

    Returns
    -------
    pandas.DataFrame
        Of floats, with NaN for cells that are empty or say NA.

    Raises
    ------
    ValueError
        Naming the line and the cell, if a numeric column holds a word.
    """
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    with _without_collection():
        grid = find_table(read_cells(Path(path).expanduser(), sheet, encoding, separator), header)
    table, row_names = _name_columns(grid, id_column is None)
    wanted, dropped = (
        [names] if isinstance(names, str) else list(names or ()) for names in (columns, drop)
    )
    for name in [*wanted, *dropped, *([] if id_column is None else [id_column])]:
        if name not in table:
            known = listing(map(repr, table), most=30)
            raise ValueError(f"The file has no column {name!r}. Its columns are {known}.")
    index = _as_index(row_names if id_column is None else table[id_column], id_column)
    chosen = {name: table[name] for name in wanted or table if name not in (*dropped, id_column)}
    values = _read_columns(chosen, grid.lines, decimal, grid.separator)
    left_out = [name for name in chosen if name not in values]
    if (wanted and left_out) or not values:
        raise ValueError(
            f"Column {listing(map(repr, left_out))} holds no numbers. Choose numeric columns."
            if left_out
            else "Every column was dropped. Keep at least one."
        )
    if left_out:
        warn(f"Left out, as text or empty: column {listing(map(repr, left_out), most=12)}.")
    for name in () if wanted else values:
        _warn_if_row_number(name, values[name])
    return pd.DataFrame(values, index)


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


def _name_columns(grid: Grid, find_row_names: bool) -> tuple[dict[str, Any], Any]:
    table, row_names = {}, None
    occupied = [
        (n, cells) for n, cells in zip(grid.names, grid.columns, strict=True) if n or any(cells)
    ]
    for position, (name, cells) in enumerate(occupied):
        if position == 0 and name == "" and find_row_names and len(set(cells)) == len(cells):
            row_names = cells
            continue
        label = " ".join(name.splitlines()) if name else f"x{position + 1}"
        if name == "" and find_row_names:
            warn(f"Column {position + 1} has no name, and is called {label!r}.")
        if label in table:
            raise ValueError(f"Two columns are named {label!r}. Give each a name of its own.")
        table[label] = cells
    return table, row_names


def _as_index(cells: Sequence[str] | None, name: str | None) -> pd.Index | None:
    if cells is None:
        return None
    whole = all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", cell) for cell in cells)
    return pd.Index([int(cell) for cell in cells] if whole else list(cells), name=name)


def _read_columns(
    table: dict[str, Sequence[str]], lines: list[int], decimal: str | None, separator: str | None
) -> dict[str, Floats]:
    """The numeric columns. A column that proves no decimal mark follows the others."""
    plain = {name: numbers.read_plain(cells) for name, cells in table.items()}
    # Semicolons hint at decimal commas, under which 1.234 would be a thousand and more.
    points_expected = decimal != "," and separator != ";"
    if points_expected and not any(_is_numeric(table[n]) for n, v in plain.items() if v is None):
        return {n: v for n, v in plain.items() if v is not None and not np.isnan(v).all()}
    numeric = {name: cells for name, cells in table.items() if _is_numeric(cells)}
    proven = {name: numbers.proven_marks(cells) for name, cells in numeric.items()}
    in_file = set().union(*proven.values())
    values = {}
    for name, cells in numeric.items():
        marks = {decimal} if decimal else proven[name] or in_file
        if len(proven[name]) == 2 and not decimal:
            marks = {max(".,", key=lambda mark: sum(mark in numbers.readings(c) for c in cells))}
        in_doubt = len(marks) != 1 and (not points_expected or in_file or "," in "".join(cells))
        if in_doubt and (k := numbers.first_ambiguous(cells)) is not None:
            raise ValueError(
                f"Line {lines[k]}, column {name!r}: {cells[k]!r} has either decimals or thousands. "
                'Say which mark is the decimal one with decimal="." or decimal=",".'
            )
        values[name] = _convert(name, cells, lines, "," if marks == {","} else ".")
    return values


def _is_numeric(cells: Sequence[str]) -> bool:
    """Whether at least half of the values are numbers, judged on a thousand of them."""
    present = [cell for cell in cells if not numbers.is_missing(cell)]
    return numbers.mostly_numbers(present[:: 1 + len(present) // 1000])


def _convert(name: str, cells: Sequence[str], lines: list[int], decimal: str) -> Floats:
    distinct = dict.fromkeys(cells)
    for cell in distinct:
        if not numbers.is_missing(cell) and decimal not in numbers.readings(cell):
            mark = f" with the decimal mark {decimal!r}" if numbers.readings(cell) else ""
            raise ValueError(
                f"Line {lines[cells.index(cell)]}, column {name!r}: {cell!r} is not a number"
                f"{mark}. Correct it, empty it if the value is missing, or leave the column out "
                "with drop=."
            )
    units = {
        frozenset(cell) & frozenset(numbers.UNITS)
        for cell in distinct
        if not numbers.is_missing(cell)
    }
    if len(units) > 1:
        raise ValueError(
            f"Column {name!r} has the sign {listing(sorted(set().union(*units)))} on only some of "
            "its numbers, so their units may differ. Write them all the same way."
        )
    if signs := units.pop():
        warn(f"Column {name!r} was read without its sign {listing(sorted(signs))}.")
    parsed = {cell: numbers.to_number(cell, decimal) for cell in distinct}
    return np.array([parsed[cell] for cell in cells])


def _warn_if_row_number(name: str, values: Floats) -> None:
    if (
        len(values) < LEAST_ROWS_TO_SUSPECT
        or not (np.isfinite(values) & (values == np.round(values))).all()
    ):
        return
    steps = np.diff(np.sort(values))
    if (steps == 1).all() or (
        steps.all() and (IDENTIFIER.fullmatch(name) or (np.diff(values) > 0).all())
    ):
        warn(
            f"Column {name!r} looks like a row number or an identifier, but is read as a "
            f"measurement. If it is not one, pass id_column={name!r}."
        )
