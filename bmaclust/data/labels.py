"""Label vectors, membership matrices and weights that the caller supplies."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bmaclust.data.cells import code_labels, without_blanks
from bmaclust.data.containers import as_array, unmask
from bmaclust.data.table import Table
from bmaclust.support.alerts import Kind, listing, warn
from bmaclust.support.arguments import check_weight
from bmaclust.support.arrays import Floats, Integers, read_only
from bmaclust.support.limits import MAX_COMPONENTS

# Room for memberships that were rounded when they were saved.
SUM_TOLERANCE = 1e-3


def read_labels(labels: Any, n_rows: int | None = None, name: str = "labels") -> Integers:
    """Labels of any type, as codes from 0 in order of first appearance."""
    array = np.asarray(unmask(labels), dtype=object if isinstance(labels, list | tuple) else None)
    if array.ndim != 1 or not len(array) or n_rows not in (None, len(array)):
        rows = "row" if n_rows is None else f"of the {n_rows} rows"
        raise ValueError(f"{name} has shape {array.shape}. Give one label for each {rows}.")
    codes = pd.factorize(without_blanks(pd.Series(array, name=name)))[0]
    if (codes < 0).any():
        raise ValueError(f"{name} is missing in row {codes.argmin()}. Give every row a label.")
    return codes


def read_partitions(partitions: Any) -> Integers:
    """Label vectors, from a sequence or the columns of a data frame, as codes (K, n)."""
    if isinstance(partitions, pd.DataFrame | Mapping):
        partitions = [vector for _, vector in partitions.items()]
    vectors = list(partitions)
    if not vectors:
        raise ValueError("There are no partitions. Give fits, or a list of label vectors.")
    check_same_index(vectors, "partitions")
    n_rows = len(read_labels(vectors[0], name="Partition 0"))
    return np.array([read_labels(v, n_rows, f"Partition {k}") for k, v in enumerate(vectors)])


def read_memberships(memberships: Any, name: str) -> Floats:
    """A matrix (n, G) whose rows are probabilities, scaled to sum to one exactly."""
    array = as_array(memberships)
    if array.ndim != 2 or array.dtype.kind not in "biuf" or not array.size:
        raise ValueError(f"{name} must be numbers of shape (n, G), not of shape {array.shape}.")
    sums = array.sum(axis=1, keepdims=True, dtype=float)
    valid = (array >= 0).all(axis=1) & (np.abs(sums[:, 0] - 1) <= SUM_TOLERANCE)
    if not valid.all():
        raise ValueError(
            f"{name} must be at least 0 and sum to 1 in each row, but row {valid.argmin()} is "
            f"{array[valid.argmin()].round(4).tolist()}. Give probabilities, with a row for each "
            "observation."
        )
    return array / sums


def read_weights(weights: Any, count: int) -> Floats:
    """`count` weights that sum to one; equal for None."""
    if weights is None:
        return np.full(count, 1 / count)
    if isinstance(weights, str) or np.shape(weights) != (count,):
        raise ValueError(f"weights must be {count} numbers, one for each clustering.")
    values = np.array([check_weight("Each of weights", weight) for weight in weights])
    if not values.any():
        raise ValueError("All weights are zero. Give some clustering a positive weight.")
    return values / values.max() / (values / values.max()).sum()


def check_same_index(items: list[Any], name: str) -> None:
    """Refuse pandas objects that hold the same rows in different orders: rows pair by position."""
    indexes = [item.index for item in items if isinstance(item, pd.Series | pd.DataFrame)]
    for index in indexes[1:]:
        is_same_length = len(index) == len(indexes[0])
        if is_same_length and not index.equals(indexes[0]) and index.isin(indexes[0]).all():
            raise ValueError(
                f"The {name} have the same index in different orders. Align them with .loc, or "
                "pass .to_numpy() to pair the rows by position."
            )


def read_init(init: Any, n_rows: int, kept: Integers) -> list[Floats]:
    """The caller's starts for EM, as memberships (n, G).

    `init` is labels, memberships, or a list or mapping of them, for the `n_rows` rows as given
    or for those at the positions `kept`.
    """
    sizes = n_rows, len(kept)
    if isinstance(init, Mapping):
        init = list(init.values())
    elif not isinstance(init, list | tuple) or len(init) in (0, *sizes) or np.ndim(init[0]) == 0:
        init = [init]
    starts = []
    for array in map(as_array, init):
        if array.ndim not in (1, 2) or len(array) not in sizes:
            raise ValueError(
                f"init has shape {array.shape}, but the data has {n_rows} rows. Give one label for "
                "each row, or memberships of shape (n, G)."
            )
        array = array[kept] if len(array) == n_rows else array
        if array.size == len(array):
            codes = read_labels(array.ravel(), name="init")
            if codes.max() >= MAX_COMPONENTS:
                raise ValueError(
                    f"init has {codes.max() + 1:,} distinct labels, past the limit of "
                    f"{MAX_COMPONENTS} components. Give each row's group, not a measurement."
                )
            starts.append(np.eye(codes.max() + 1)[codes])
        else:
            starts.append(read_memberships(array, "Memberships in init"))
        if not starts[-1].any(axis=0).all():
            raise ValueError("A column of the memberships in init is all zero. Drop that column.")
    return starts


def _one_for_each_row(given: Any, name: str, X: Any, table: Table) -> pd.Series:
    """A value for each row of `X`, less those of the rows that were dropped."""
    n_given = len(table.index) + len(table.dropped_positions)
    if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
        given = given.iloc[:, 0]
    elif hasattr(given, "__array__") and not isinstance(given, pd.Series | pd.Categorical):
        given = as_array(given)
    if isinstance(given, str) or np.shape(given) != (n_given,):
        raise ValueError(
            f"{name} has shape {np.shape(given)}, but the data has {n_given} rows. Give one value "
            "for each row."
        )
    if not isinstance(given, pd.Series):
        given = pd.Series(unmask(given))
    elif isinstance(X, pd.DataFrame | pd.Series) and not given.index.equals(X.index):
        raise ValueError(
            f"The index of {name} does not match the data's. Align it with .reindex(X.index), or "
            "pass .to_numpy() to pair the rows by position."
        )
    return given.iloc[np.delete(np.arange(n_given), table.dropped_positions)]


def row_weights(weights: Any, name: str, X: Any, table: Table) -> Floats:
    """A finite weight of at least 0 for each row of the table that was made from `X`."""
    given = _one_for_each_row(weights, name, X, table)
    weights = pd.to_numeric(given, errors="coerce").to_numpy(float, na_value=np.nan, copy=True)
    if (bad := ~np.isfinite(weights) | (weights < 0)).any():
        raise ValueError(
            f"{name} is {given.tolist()[bad.argmax()]!r} in row "
            f"{table.index.tolist()[bad.argmax()]!r}, but a weight counts rows, so it cannot be "
            "negative or missing. Give a finite number of at least 0 for each row."
        )
    return read_only(weights)


def with_sample_weight(table: Table, sample_weight: Any, X: Any) -> Table:
    """The table with the caller's frequency weights."""
    weights = row_weights(sample_weight, "sample_weight", X, table)
    if weights.sum() < 2:
        raise ValueError(
            f"sample_weight {f'sums to {weights.sum():g}' if weights.any() else 'is all zero'}, "
            "but its sum is the number of observations, which must be at least 2. Pass survey "
            "weights as sampling_weight, whose scale does not matter."
        )
    return replace(table, sample_weight=weights)


def with_sampling_weight(table: Table, sampling_weight: Any, X: Any) -> Table:
    """The table with the caller's survey weights."""
    if table.sample_weight is not None:
        raise ValueError(
            "sample_weight and sampling_weight cannot be combined. Repeat each row as often as it "
            "was observed, and pass sampling_weight alone."
        )
    weights = row_weights(sampling_weight, "sampling_weight", X, table)
    table = replace(table, sampling_weight=weights)
    if not (size := table.cases.weights.sum()):
        raise ValueError("sampling_weight is all zero. Give each sampled row a positive weight.")
    if size < 2:
        raise ValueError(
            f"sampling_weight gives an effective sample size of {size:.2f}, too small to estimate "
            f"anything: row {table.index.tolist()[table.cases.weights.argmax()]!r} has most of the "
            "weight. Check that weight, or trim it."
        )
    return table


def with_known_labels(table: Table, known_labels: Any, X: Any) -> Table:
    """The table with the classes that the caller knows; a missing or blank label is unknown."""
    given = _one_for_each_row(known_labels, "known_labels", X, table)
    classes, names = code_labels(given)
    counted = np.isin(np.arange(len(names)), classes[table.cases.weights > 0])
    if not counted.all():
        warn(
            Kind.CLASS_WITHOUT_WEIGHT,
            f"Known class {listing(map(repr, names[~counted].tolist()))} has only rows that are "
            "empty or have weight 0, so it cannot be fitted. Those rows are assigned as if their "
            "class were unknown. To keep the class, give it a row with weight.",
        )
        classes = np.append(np.where(counted, counted.cumsum() - 1, -1), -1)[classes]
        names = names[counted]
    if not len(names):
        return table
    if -1 in names.tolist():
        raise ValueError(
            "known_labels holds -1, which is the label of noise here, and often means unknown. "
            "Mark an unknown class as missing, with None or NaN, or rename that class."
        )
    return replace(table, classes=read_only(classes), class_names=names)
