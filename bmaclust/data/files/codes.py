"""The caller's own ways of writing "missing"."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from bmaclust.data.files.numbers import readings, to_number
from bmaclust.support.arrays import Floats


class MissingCodes:
    """`na_values`: codes for every column, or a mapping from a column to its own.

    A number matches by value, so -99 is also "-99.0"; other text matches a whole cell.
    """

    def __init__(self, na_values: Any) -> None:
        is_mapping = isinstance(na_values, Mapping)
        self._everywhere = set() if is_mapping else _as_texts(na_values)
        self._own = {k: _as_texts(codes) for k, codes in na_values.items()} if is_mapping else {}

    @property
    def columns(self) -> Collection[str]:
        """The columns that have codes of their own."""
        return self._own.keys()

    @property
    def spellings(self) -> set[str]:
        """Every column's codes, as text."""
        return self._everywhere.union(*self._own.values())

    def blank_cells(self, name: str, cells: Sequence[str]) -> Sequence[str]:
        """The cells, with those that spell a code left empty."""
        codes = self._own.get(name, self._everywhere)
        return tuple("" if cell in codes else cell for cell in cells) if codes else cells

    def blank_values(self, name: str, values: Floats) -> Floats:
        """The values, with NaN for those that equal a code."""
        codes = self._own.get(name, self._everywhere)
        numbers = [to_number(code, max(marks)) for code in codes if (marks := readings(code))]
        return np.where(np.isin(values, numbers), np.nan, values) if numbers else values


def _as_texts(codes: Any) -> set[str]:
    if codes is None:
        return set()
    codes = list(codes) if isinstance(codes, Iterable) and not isinstance(codes, str) else [codes]
    if not all(isinstance(code, str | Real) for code in codes):
        raise ValueError(f'na_values must be numbers or text, such as [-99, "*"], not {codes!r}.')
    return {str(code).strip() for code in codes}
