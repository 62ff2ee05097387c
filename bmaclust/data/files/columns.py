"""Which columns of text cells hold numbers, and their values."""

from collections.abc import Sequence

import numpy as np

from bmaclust.data.files import numbers
from bmaclust.data.files.codes import MissingCodes
from bmaclust.support.alerts import listing, warn
from bmaclust.support.arrays import Floats


def read_columns(
    table: dict[str, Sequence[str]],
    lines: list[int],
    decimal: str | None,
    separator: str | None,
    codes: MissingCodes,
) -> dict[str, Floats]:
    """The numeric columns. A column that proves no decimal mark follows the others."""
    table = {
        name: _strip_unit(name, codes.blank_cells(name, cells), lines)
        for name, cells in table.items()
    }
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


def _strip_unit(name: str, cells: Sequence[str], lines: list[int]) -> Sequence[str]:
    """The cells without a unit that follows every number. With mixed units they stay text."""
    if not (unit := numbers.common_unit(cells)):
        return cells
    parts = {cell: numbers.split_unit(cell) for cell in dict.fromkeys(cells)}
    for cell, (number, own) in parts.items():
        if own != unit and numbers.readings(number):
            warn(
                f"Line {lines[cells.index(cell)]}, column {name!r}: {cell!r} lacks the unit "
                f"{unit!r} that most of the column has, so the column counts as text. If it is a "
                "measurement, write it all in one unit."
            )
            return cells
    warn(f"Column {name!r} was read without its unit {unit!r}.")
    return [parts[cell][0] for cell in cells]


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
                f"{mark}. Correct it, or leave the column out with drop=. If it means a missing "
                f"value, pass na_values={cell!r}."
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
