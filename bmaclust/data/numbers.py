"""From text cells to numbers, under either decimal mark."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from bmaclust.support.arrays import Floats

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "nan", "<na>", "null", "none", ".", "-", "–", "—", "?"}
)

UNITS = "%$€£¥"

# A unit in words: cm, µg/l, °C, m², m s-1, /min. The endings of 1st and 2nd are not.
UNIT_NAME = r"(?!(?:st|nd|rd|th)$)(?:[^\W\d_]|[°‰℃/])[\w°‰%/^·*. ⁻-]{0,15}"

# In English, German, French and Spanish. With a year, a date is known in any language.
_MONTHS = (
    "jan(uary?|v|vier)?|ene(ro)?|feb(ruary?|rero)?|févr(ier)?|mar(ch|s|zo)?|märz?|mrz|apr(il)?|"
    "a[vb]r(il)?|ma[iy]|mayo|jun(e|io?)?|juin|jul(y|io?)?|juil(let)?|aug(ust)?|août|ago(sto)?|"
    "sept?(ember|i?embre)?|o[ck]t(ober|[ou]bre)?|nov(ember|i?embre)?|d[eéi][cz](ember|i?embre)?"
)
_DATE = re.compile(
    rf"""(?ix)
      \d{{1,4}} ([-/.]) \d\d? \1 \d{{1,4}} (\D.*)?                      # 01/03/2024
    | \d\d? \.? [^\d.,] \D* (19|20)\d\d (\D.*)?                       # 1 Mar 2024, 3/2024
    | \d\d? (st|nd|rd|th|\.)? [-/\s]? (de\s|of\s)? ({_MONTHS}) ([\W\d].*)?  # 1 Mar
    | \d\d?/0\d | (0\d|1[3-9]|[23]\d)/(1[0-2]|[1-9])                  # 15/03, but not 7/10
    | (19|20)\d\d ([-/\s]?[QWMH]\d\d? | 年\d.*) | \d\d?月\d\d?日      # 2024Q1
    | \d\d? [:h] \d\d (\D.*)?                                         # 10:30
    """
)

# A value known only to lie beyond a limit: <1.0, >200, <LOD, or "below the limit" abbreviated.
_CENSORED = re.compile(r"(?i)[<>≤≥＜＞]=?\s*[-+−]?[\w.,][^<>]*|b[dq]l|bl[dq]|b?l?lo[dq]")

CENSORED_ADVICE = (
    "Such cells are below a detection limit, or above a range, so they are not missing at random: "
    "to treat them as missing would bias the clusters. They are not modelled. Leave the column "
    "out, or put in a value, such as half of a detection limit, and check that another value "
    "gives the same clusters"
)

_WITH_UNIT = re.compile(rf"([-+−]?[\d.,][\d.,' \u00a0\u202f]*?(?:[eE][-+]?\d+)?)\s*({UNIT_NAME})")
_UNDRESSED = "0123456789.,+-"
_FULL_WIDTH = {chr(code): chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}
_SPELLINGS = str.maketrans(
    _FULL_WIDTH | {"−": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'"}
)


class StoredNumber(str):
    """A cell that its workbook stores as a number, so that no decimal mark is in doubt."""

    __slots__ = ()


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+)"
    number = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"
    return re.compile(rf"[-+]?(?:{number}|inf(?:inity)?)", re.IGNORECASE)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PLAIN = {".": str.maketrans("", "", " ',"), ",": str.maketrans(",", ".", " '.")}


def _tidy(cell: str) -> str:
    """Undo the ways in which spreadsheets dress a number: a unit, a text mark, a sign."""
    if cell.endswith(("-", "−")) and len(cell) > 1:  # Accounts put the sign last.
        cell = "-" + cell[:-1]
    if not cell.strip(_UNDRESSED):
        return cell
    cell = cell.translate(_SPELLINGS).removeprefix("'").strip(UNITS + " ")
    if cell.startswith("(") and cell.endswith(")"):
        cell = "-" + cell[1:-1]
    return re.sub(rf"^([-+])[{UNITS} ]+", r"\1", cell)


def is_missing(cell: str) -> bool:
    """Whether the cell is one of the usual ways to write "no value"."""
    return cell.lower() in MISSING


def is_censored(cell: str) -> bool:
    """Whether the cell gives a limit in place of a value, as <1.0 and <LOD do."""
    return bool(_CENSORED.fullmatch(cell))


def readings(cell: str) -> set[str]:
    """The decimal marks under which the cell is a number."""
    tidy = _tidy(cell)
    return {mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(tidy)}


def split_unit(cell: str) -> tuple[str, str]:
    """A cell like "5.1 cm" as its number and its unit; any other whole, with no unit."""
    found = _WITH_UNIT.fullmatch(cell)
    number, unit = found.groups() if found and not readings(cell) else ("", "")
    return (number, unit) if unit and readings(number) else (cell, "")


def _sample(cells: Sequence[str]) -> list[str]:
    """Up to a thousand of the cells that are not missing, evenly spread."""
    present = [cell for cell in cells if cell.lower() not in MISSING]
    return present[:: 1 + len(present) // 1000]


def common_unit(cells: Sequence[str]) -> str:
    """The unit after most of the cells that are not missing, or "". A month is not a unit."""
    sample = _sample(cells)
    units = Counter(split_unit(cell)[1] for cell in sample)
    unit = next((unit for unit, count in units.items() if 2 * count > len(sample)), "")
    is_date = unit and any(cell.endswith(unit) and _DATE.fullmatch(cell) for cell in sample)
    return "" if is_date else unit


def _mostly(kind: Callable[[str], object], cells: Sequence[str]) -> bool:
    """Whether at least half of the cells that are not missing are of this kind."""
    sample = _sample(cells)
    return 2 * sum(bool(kind(cell)) for cell in sample) >= max(len(sample), 1)


mostly_numbers, mostly_dates = partial(_mostly, readings), partial(_mostly, _DATE.fullmatch)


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
