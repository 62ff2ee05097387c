"""From text cells to numbers, under either decimal mark."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from bmaclust.support.arrays import Floats

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "nan", "<na>", "null", "none", ".", "-", "–", "—", "?"}
)

UNITS = "%$€£¥"

# A unit in words: cm, µg/l, °C, m², m s-1, /min. The endings of 1st and 2nd are not.
UNIT_NAME = r"(?!(?:st|nd|rd|th)$)(?:[^\W\d_]|[°‰℃/])[\w°‰%/^·*. ⁻-]{0,15}"

_WITH_UNIT = re.compile(rf"([-+−]?[\d.,][\d.,' \u00a0\u202f]*?(?:[eE][-+]?\d+)?)\s*({UNIT_NAME})")
_UNDRESSED = "0123456789.,+-"
_FULL_WIDTH = {chr(code): chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}
_SPELLINGS = str.maketrans(
    _FULL_WIDTH | {"−": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'"}
)


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+)"
    number = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"
    return re.compile(rf"[-+]?(?:{number}|inf(?:inity)?)", re.IGNORECASE)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PLAIN = {".": str.maketrans("", "", " ',"), ",": str.maketrans(",", ".", " '.")}


def _tidy(cell: str) -> str:
    """Undo the ways in which spreadsheets dress a number: a unit, a text mark, a sign."""
    if not cell.strip(_UNDRESSED):
        return cell
    cell = cell.translate(_SPELLINGS).removeprefix("'").strip(UNITS + " ")
    if cell.startswith("(") and cell.endswith(")"):
        cell = "-" + cell[1:-1]
    return re.sub(rf"^([-+])[{UNITS} ]+", r"\1", cell)


def is_missing(cell: str) -> bool:
    """Whether the cell is one of the usual ways to write "no value"."""
    return cell.lower() in MISSING


def readings(cell: str) -> set[str]:
    """The decimal marks under which the cell is a number."""
    tidy = _tidy(cell)
    return {mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(tidy)}


def split_unit(cell: str) -> tuple[str, str]:
    """A cell like "5.1 cm" as its number and its unit; any other whole, with no unit."""
    found = _WITH_UNIT.fullmatch(cell)
    return (
        (found[1], found[2]) if found and readings(found[1]) and not readings(cell) else (cell, "")
    )


def common_unit(cells: Sequence[str]) -> str:
    """The unit after most of the cells that are not missing, judged on a thousand; or ""."""
    sample = [cell for cell in cells[:: 1 + len(cells) // 1000] if not is_missing(cell)]
    units = Counter(split_unit(cell)[1] for cell in sample)
    return next((unit for unit, count in units.items() if 2 * count > len(sample)), "")


def mostly_numbers(cells: Sequence[str]) -> bool:
    """Whether at least half of the cells that are not missing are numbers."""
    present = [cell for cell in cells if not is_missing(cell)]
    return 2 * sum(bool(readings(cell)) for cell in present) >= max(len(present), 1)


def to_number(cell: str, decimal: str) -> float:
    """The value of a cell that is missing, or is a number under this mark."""
    if is_missing(cell):
        return np.nan
    return float(_tidy(cell).translate(_TO_PLAIN[decimal]))


def read_plain(cells: Sequence[str]) -> Floats | None:
    """A column that is plain numbers with decimal points throughout, or None. This is fast."""
    try:
        values = np.array([float(cell or "nan") for cell in cells])
    except ValueError:
        return None
    return None if "_" in "".join(cells) else values


def proven_marks(cells: Sequence[str]) -> set[str]:
    """The decimal marks that some cell could not do without."""
    return {next(iter(marks)) for marks in map(readings, set(cells)) if len(marks) == 1}


def first_ambiguous(cells: Sequence[str]) -> int | None:
    """The position of a cell like 1,234 or 1.234, whose value depends on the mark."""
    marked = (k for k, cell in enumerate(cells) if "," in cell or "." in cell)
    return next((k for k in marked if len(readings(cells[k])) == 2), None)
