"""The categorical columns of a table: their levels, and the codes that stand for their cells."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bmaclust.data.cells import code_labels, distinct_labels, holds_labels
from bmaclust.support.alerts import Kind, listing, warn
from bmaclust.support.arrays import Booleans, Floats, Integers, read_only


@dataclass(frozen=True, eq=False)
class Categories:
    """Which of a table's columns, its `header`, are categorical, and the `levels` of each.

    Arrays over levels lay those of all c columns end to end, along an axis of length L. Levels
    that only rows of weight 0 have are not among them, but are kept for each column in `unfitted`.
    """

    header: pd.Index
    places: tuple[int, ...]
    levels: tuple[pd.Index, ...]
    unfitted: tuple[pd.Index, ...] = ()

    def __len__(self) -> int:
        return len(self.places)

    @property
    def columns(self) -> pd.Index:
        """The names of the categorical columns."""
        return self.header[list(self.places)]

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        """The number of levels in each categorical column."""
        return tuple(map(len, self.levels))

    @property
    def n_levels(self) -> int:
        """The number of levels in all columns together, L."""
        return sum(self.sizes)

    @property
    def pairs(self) -> list[tuple[Any, Any]]:
        """The column and the label of each of the L levels."""
        named = zip(self.columns.tolist(), self.levels, strict=True)
        return [(name, level) for name, levels in named for level in levels.tolist()]

    @property
    def names(self) -> list[str]:
        """The L levels as text: ``smoker = yes``."""
        return [f"{column} = {level}" for column, level in self.pairs]

    def index(self, *outer: pd.Index) -> pd.MultiIndex:
        """An index of (column, level), repeated for each label of any `outer` index."""
        rows = [(*labels, *pair) for labels in product(*outer) for pair in self.pairs]
        names = [*(index.name for index in outer), "column", "level"]
        coded = [distinct_labels([row[k] for row in rows]) for k in range(len(names))]
        codes, labels = zip(*coded, strict=True)
        # Labels keep their order, and tables by this index can be sliced without sorting them.
        return pd.MultiIndex(labels, codes, names=names, verify_integrity=False)

    def _numbers(self, j: int) -> dict[Any, int]:
        """The code of each label in column j, as `Codes` holds it."""
        unfitted = self.unfitted[j].tolist() if self.unfitted else []
        fitted = {level: k for k, level in enumerate(self.levels[j].tolist())}
        return fitted | {level: -2 - k for k, level in enumerate(unfitted)}

    def encode(self, frame: pd.DataFrame) -> "Codes":
        """Code the categorical cells of a frame that has the columns of `header`."""
        values = np.empty((len(frame), len(self)), np.int32)
        for j, place in enumerate(self.places):
            (own, found), known = code_labels(frame.iloc[:, place]), self._numbers(j)
            if new := [level for level in found.tolist() if level not in known]:
                name, fitted = self.columns.tolist()[j], self.levels[j].tolist()
                raise ValueError(_explain_new_levels(name, new, fitted))
            values[:, j] = np.array([*map(known.__getitem__, found.tolist()), -1])[own]
        return Codes(read_only(values), self.sizes)

    def frame(self, numbers: pd.DataFrame, others: Sequence[Any]) -> pd.DataFrame:
        """The numeric columns, with one of `others` in the place of each categorical column."""
        if not len(self):
            return numbers
        cells = [column.to_numpy() for _, column in numbers.items()]
        for place, column in zip(self.places, others, strict=True):
            cells.insert(place, column)
        return pd.DataFrame(dict(enumerate(cells)), numbers.index).set_axis(self.header, axis=1)

    def decode(self, codes: "Codes") -> list[Any]:
        """Each column's cells, by their labels."""
        columns = []
        for j, own in enumerate(codes.values.T):
            labels = pd.Index(list(self._numbers(j)), tupleize_cols=False)
            positions = np.where(own < -1, self.sizes[j] - 2 - own, own)
            columns.append(pd.Categorical.from_codes(positions, labels))
        return columns


NO_CATEGORIES = Categories(pd.Index([]), (), ())


def _explain_new_levels(name: Any, new: list[Any], fitted: list[Any]) -> str:
    cells, levels = listing(map(repr, new)), listing(map(repr, fitted), most=12)
    spelled = {str(level).removesuffix(".0"): level for level in fitted}
    if (alike := spelled.get(str(new[0]).removesuffix(".0"))) is not None:
        kinds = {str: "text", bool: "booleans", int: "numbers", float: "numbers"}
        given, wanted = (kinds.get(type(x), type(x).__name__) for x in (new[0], alike))
        return (
            f"The cells {cells} of column {name!r} are {given}, but its fitted levels, {levels}, "
            f"are {wanted}. Convert the column to the type that was fitted."
        )
    return (
        f"Column {name!r} has {cells}, which no fitted row had, so no cluster has a probability "
        f"for it. The fitted levels are {levels}. Recode it as one of those, or as missing."
    )


@dataclass(frozen=True, eq=False)
class Codes:
    """Categorical cells (n, c), each as its level's number within its column, or −1 if missing.

    The k-th of a column's `Categories.unfitted` levels is −2 − k, which models take as missing.
    """

    values: Integers
    sizes: tuple[int, ...]

    @classmethod
    def blank(cls, n_rows: int, sizes: tuple[int, ...] = ()) -> "Codes":
        """Rows in which every categorical cell is missing."""
        return cls(np.full((n_rows, len(sizes)), -1, np.int32), sizes)

    def take(self, rows: Any) -> "Codes":
        """Some of the rows."""
        return Codes(self.values[rows], self.sizes)

    @property
    def missing(self) -> Booleans:
        """Which cells are missing."""
        return self.values < 0

    @cached_property
    def positions(self) -> Integers:
        """Each cell's level as a position among all L, and L itself for a missing cell."""
        edges = level_edges(self.sizes)
        return np.where(self.missing, edges[-1], self.values + edges[:-1]).astype(np.int32)

    def totals(self, weights: Floats) -> Floats:
        """The sums (H, L) of each column of `weights` (n, H) over the rows that have each level."""
        return level_totals(self.positions, weights, sum(self.sizes))

    def expected(self, probabilities: Floats) -> Floats:
        """Indicators (n, G, L) of the levels, with `probabilities` (G, L) for missing cells."""
        missing = np.repeat(self.missing, self.sizes, axis=1)[:, None]
        observed = indicators(self.positions, sum(self.sizes))[:, None]
        return np.where(missing, probabilities, observed)


def level_edges(sizes: Sequence[int]) -> Integers:
    """The position of each column's first level among all L levels, followed by L."""
    return np.cumsum([0, *sizes])


def by_column(array: Floats, sizes: Sequence[int]) -> list[Floats]:
    """Split an array (..., L) over all levels into one array for each column."""
    return np.split(array, level_edges(sizes)[1:], axis=-1)[:-1]


def column_sums(array: Floats, sizes: Sequence[int]) -> Floats:
    """In the place of each entry of an array (..., L), the sum over its column's levels."""
    return np.repeat(np.add.reduceat(array, level_edges(sizes)[:-1], axis=-1), sizes, axis=-1)


def indicators(positions: Integers, n_levels: int) -> Floats:
    """For `Codes.positions`, 1 where a row has a level, of shape (n, L)."""
    marks = np.zeros((len(positions), n_levels + 1))
    np.put_along_axis(marks, positions, 1.0, axis=1)
    return marks[:, :-1]


def sparse_indicators(positions: Integers, n_levels: int) -> Any:
    """`indicators` as a sparse matrix, with a last column that counts the missing cells."""
    from scipy.sparse import csr_array

    n, c = positions.shape
    parts = np.ones(n * c), positions.ravel(), c * np.arange(n + 1)
    return csr_array(parts, shape=(n, n_levels + 1))


def level_totals(positions: Integers, weights: Floats, n_levels: int) -> Floats:
    """Sum each column of `weights` (n, H) by level, given `Codes.positions`: shape (H, L)."""
    if not n_levels:
        return np.zeros((weights.shape[1], 0))
    return np.asarray(sparse_indicators(positions, n_levels).T @ weights)[:-1].T


def pattern_numbers(positions: Integers) -> Integers:
    """Number the rows of cells (n, c) in lexicographic order, so that copies share a number."""
    numbers, bound = np.zeros(len(positions), np.int64), 1
    for column in positions.T:
        size = int(column.max(initial=0) - (lowest := column.min(initial=0))) + 1
        if bound * size >= 2**62:
            numbers, bound = np.unique(numbers, return_inverse=True)[1], len(numbers)
        numbers, bound = numbers * size + (column - lowest), bound * size
    return numbers


def choose_categories(frame: pd.DataFrame, categorical: Any) -> Categories:
    """The columns that a caller's ``categorical=`` names, with the levels that occur in them."""
    names = frame.columns.tolist()
    if isinstance(categorical, bool | np.bool_ | None):
        chosen = [name for name, cells in frame.items() if categorical and holds_labels(cells)]
        if categorical and not chosen:
            warn(
                Kind.NO_CATEGORICAL_COLUMN,
                "categorical=True found no column of text, booleans or categories, so every column "
                "is taken as a measurement. Name the columns whose numbers are codes: "
                f'categorical={names[:2]!r}, or categorical="all".',
            )
    elif isinstance(categorical, str) and categorical == "all":
        chosen = names
    else:
        is_one = isinstance(categorical, str) or not isinstance(categorical, Iterable)
        is_one = is_one or (isinstance(categorical, tuple) and categorical in names)
        chosen = [categorical] if is_one else list(categorical)
        is_mask = any(isinstance(name, bool | np.bool_) for name in chosen)
        if absent := [name for name in chosen if is_mask or name not in names]:
            raise ValueError(
                f"categorical names {listing(map(repr, absent))}, but the data's columns are "
                f'{listing(map(repr, names), most=30)}. Give a list of those, True or "all".'
            )
    places = tuple(place for place, name in enumerate(names) if name in chosen)
    levels = tuple(code_labels(frame.iloc[:, place])[1] for place in places)
    return Categories(frame.columns.copy(), places, levels) if places else NO_CATEGORIES


def without_unused(categories: Categories, codes: Codes, counted: Booleans) -> tuple[Any, Codes]:
    """Keep the levels that some `counted` row has, and set aside those of the other rows."""
    values, levels, unfitted = codes.values.copy(), [], []
    for column, own in zip(values.T, categories.levels, strict=True):
        seen = np.bincount(column + 1, minlength=len(own) + 1)[1:] > 0
        used = np.bincount(column[counted] + 1, minlength=len(own) + 1)[1:] > 0
        aside = seen & ~used
        column[:] = np.append(np.where(used, used.cumsum() - 1, -1 - aside.cumsum()), -1)[column]
        levels.append(own[used])
        unfitted.append(own[aside])
    kept = tuple(unfitted) if any(map(len, unfitted)) else ()
    categories = Categories(categories.header, categories.places, tuple(levels), kept)
    return categories, Codes(read_only(values), categories.sizes)
