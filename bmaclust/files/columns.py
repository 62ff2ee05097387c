"""A file's columns as numbers or as labels, and which of their cells are missing."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bmaclust.data import numbers
from bmaclust.data.cells import code_labels, holds_labels
from bmaclust.data.numbers import is_missing, readings, to_number
from bmaclust.files.typed import as_cells, as_numbers
from bmaclust.support.alerts import Kind, listing, warn
from bmaclust.support.arrays import Floats, Integers

# A label is a number only if writing that number gives the label back.
WHOLE = r"0|-?[1-9][0-9]{0,17}"
# These mean "missing" in a measurement, but may well be a level: no symptom, a negative, sodium.
MAY_BE_LABEL = re.compile(r"(?i:none)|[-–—]|Na|Nan|Null")
SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]")


class MissingCodes:
    """`na_values`: codes for every column, or a mapping from a column to its own.

    A number matches by value, so -99 is also "-99.0"; other text matches a whole cell.
    """

    def __init__(self, na_values: Any) -> None:
        is_mapping = isinstance(na_values, Mapping)
        self._everywhere = set() if is_mapping else _as_texts(na_values)
        self._own = {k: _as_texts(codes) for k, codes in na_values.items()} if is_mapping else {}
        # The columns that have codes of their own, and every column's codes as text.
        self.columns, self.spellings = [*self._own], self._everywhere.union(*self._own.values())

    def blank_cells(self, name: str, cells: Sequence[str]) -> Sequence[str]:
        """The cells, with those that spell a code left empty."""
        codes = self._own.get(name, self._everywhere)
        return tuple("" if cell in codes else cell for cell in cells) if codes else cells

    def blank_labels(self, name: str, cells: Sequence[str]) -> list[str]:
        """The cells, with those that spell a code or have its value left empty."""
        codes = self._numbers(name)
        equal = {cell for cell in set(cells) if _value(cell) in codes}
        return ["" if cell in equal else cell for cell in self.blank_cells(name, cells)]

    def blank_values(self, name: str, values: Floats) -> Floats:
        """The values, with NaN for those that equal a code."""
        codes = self._numbers(name)
        return np.where(np.isin(values, codes), np.nan, values) if codes else values

    def blank_rounded(self, name: str, column: pd.Series) -> pd.Series:
        """Blank the codes in a float column, rounded to its precision: 99999999 may be 1e8."""
        if column.dtype.kind != "f":
            return column
        with np.errstate(over="ignore"):
            codes = np.array(self._numbers(name)).astype(f"f{column.dtype.itemsize}")
        return column.mask(np.isin(column.to_numpy(codes.dtype, na_value=np.nan), codes))

    def _numbers(self, name: str) -> list[float]:
        codes = [v for v in map(_value, self._own.get(name, self._everywhere)) if v is not None]
        # Once it has been through single precision, 9.9 is 9.899999618530273 in any file. Whole
        # codes are left alone, since their neighbours could be real values.
        widened = (float(np.float32(code)) for code in codes if code % 1 > 0)
        return codes + [code for code in widened if code % 1]


def _value(cell: str) -> float | None:
    return to_number(cell, max(marks)) if (marks := readings(cell)) else None


def _as_texts(codes: Any) -> set[str]:
    if codes is None:
        return set()
    codes = list(codes) if isinstance(codes, Iterable) and not isinstance(codes, str) else [codes]
    if not all(isinstance(code, str | Real) for code in codes):
        raise ValueError(f'na_values must be numbers or text, such as [-99, "*"], not {codes!r}.')
    return {str(code).strip() for code in codes}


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
