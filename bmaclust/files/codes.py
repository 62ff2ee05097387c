"""The caller's own ways of writing "missing"."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bmaclust.data.numbers import readings, to_number
from bmaclust.support.arrays import Floats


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
