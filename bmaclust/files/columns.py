"""Which columns of text cells hold numbers, and their values."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from bmaclust.data import numbers
from bmaclust.files.codes import MissingCodes
from bmaclust.support.alerts import listing, warn
from bmaclust.support.arrays import Floats
from bmaclust.support.kinds import Kind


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
    numeric = {
        name: cells
        for name, cells in table.items()
        if (_is_numeric(name, cells) if (v := plain[name]) is None else not np.isnan(v).all())
    }
    if points_expected and all(plain[name] is not None for name in numeric):
        return {name: v for name in numeric if (v := plain[name]) is not None}
    # The marks under which each distinct cell is a number. A stored number needs none.
    readings = {
        name: {cell: numbers.readings(cell) for cell in dict.fromkeys(_written(cells))}
        for name, cells in numeric.items()
    }
    proofs = {
        name: Counter(min(marks) for cell in _written(cells) if len(marks := found[cell]) == 1)
        for (name, cells), found in zip(numeric.items(), readings.values(), strict=True)
    }
    in_file, values = set().union(*proofs.values()), {}
    for name, cells in numeric.items():
        if decimal or proofs[name]:
            marks = {decimal or max(".,", key=proofs[name].__getitem__)}
        else:  # Text among stored numbers was typed by hand, and need not follow other columns.
            marks = set() if numbers.StoredNumber in map(type, cells) else in_file
        for cell, possible in readings[name].items() if len(marks) != 1 else ():
            point_in_doubt = "." in cell and (not points_expected or "," in in_file)
            if len(possible) == 2 and ("," in cell or point_in_doubt):
                raise ValueError(
                    f"{_place(name, cell, cells, lines)} has either decimals or thousands. "
                    'Say which mark is the decimal one with decimal="." or decimal=",".'
                )
        values[name] = _convert(name, cells, lines, "," if marks == {","} else ".", readings[name])
    return values


def _written(cells: Sequence[str]) -> Iterator[str]:
    return (cell for cell in cells if type(cell) is not numbers.StoredNumber)


def _place(name: str, cell: str, cells: Sequence[str], lines: list[int]) -> str:
    return f"Line {lines[cells.index(cell)]}, column {name!r}: {cell!r}"


def _strip_unit(name: str, cells: Sequence[str], lines: list[int]) -> Sequence[str]:
    """The cells without a unit that follows every number. With mixed units they stay text."""
    if not (unit := numbers.common_unit(cells)):
        return cells
    parts = {cell: numbers.split_unit(cell) for cell in dict.fromkeys(cells)}
    for cell, (number, own) in parts.items():
        if own != unit and numbers.readings(number):
            warn(
                Kind.UNITS,
                f"{_place(name, cell, cells, lines)} lacks the unit {unit!r} that most of the "
                "column has, so the column counts as text. If it is a measurement, write it all "
                "in one unit.",
            )
            return cells
    warn(Kind.UNITS, f"Column {name!r} was read without its unit {unit!r}.")
    return [parts[cell][0] for cell in cells]


def _is_numeric(name: str, cells: Sequence[str]) -> bool:
    """Whether most cells are numbers. A warning says if it is limits that outnumber them."""
    if numbers.mostly_numbers(cells):
        return True
    limits = dict.fromkeys(filter(numbers.is_censored, dict.fromkeys(cells)))
    if limits and numbers.mostly_numbers([cell for cell in cells if cell not in limits]):
        warn(
            Kind.CENSORED_VALUES,
            f"Column {name!r} is mostly cells like {min(limits)!r}. {numbers.CENSORED_ADVICE}.",
        )
    return False


def _convert(
    name: str, cells: Sequence[str], lines: list[int], decimal: str, readings: dict[str, set[str]]
) -> Floats:
    for cell, marks in readings.items():
        if decimal in marks or numbers.is_missing(cell):
            continue
        place = _place(name, cell, cells, lines)
        if numbers.is_censored(cell):
            raise ValueError(f"{place} is a limit, not a value. {numbers.CENSORED_ADVICE}.")
        mark = f" with the decimal mark {decimal!r}" if marks else ""
        raise ValueError(
            f"{place} is not a number{mark}. Correct it, or leave the column out with drop=. If "
            f"it means a missing value, and not one too small to detect, pass na_values={cell!r}."
        )
    units = {frozenset(numbers.UNITS) & {*c} for c in set(cells) if not numbers.is_missing(c)}
    if len(units) > 1:
        raise ValueError(
            f"Column {name!r} has the sign {listing(sorted(set().union(*units)))} on only some of "
            "its numbers, so their units may differ. Write them all the same way."
        )
    if signs := units.pop():
        warn(Kind.UNITS, f"Column {name!r} was read without its sign {listing(sorted(signs))}.")
    parsed = {cell: numbers.to_number(cell, decimal) for cell in readings}
    return np.array([float(c) if type(c) is numbers.StoredNumber else parsed[c] for c in cells])
