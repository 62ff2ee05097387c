"""The caller's row and column names as coordinates, and as text where netCDF cannot hold them."""

import json
import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bmaclust.data.table import comparable
from bmaclust.result.label_text import describe_type, tag, typed_index, untag

# Dimensions whose coordinates are the caller's own labels.
LABELLED = {"obs", "tracked_obs", "dropped", "cluster"}
LABELLED |= {"feature", "feature_2", "categorical", "level"}

# Names of a result's own, which a level's prefixed name could otherwise take.
TAKEN = re.compile(r"feature_2(_.*)?|dropped_position")

# xarray reads times as nanoseconds from the first, which reach 292 years.
NATIVE_YEARS, NATIVE_SPAN = range(1678, 2262), 290


def coordinate(dimension: str, index: pd.Index) -> xr.Coordinates:
    """Coordinates for one dimension. Levels are prefixed, so none can clash with a variable."""
    if isinstance(index, pd.MultiIndex):
        renamed = index.set_names(_level_names(dimension, index))
        coordinates = xr.Coordinates.from_pandas_multiindex(renamed, dimension)
    elif not isinstance(index, pd.CategoricalIndex) and pd.api.types.is_string_dtype(index.dtype):
        coordinates = xr.Coordinates({dimension: index.astype(object).rename(dimension)})
    else:
        coordinates = xr.Coordinates({dimension: index.rename(dimension)})
    if any(name is not None for name in index.names):
        coordinates[dimension].attrs["names"] = json.dumps([tag(name) for name in index.names])
    return coordinates


def _level_names(dimension: str, index: pd.MultiIndex) -> list[str]:
    given = [k if name is None else name for k, name in enumerate(index.names)]
    for parts in (given, range(index.nlevels)):
        names = [f"{dimension}_{part}".replace("/", "_") for part in parts]
        is_free = dimension == "feature_2" or not any(map(TAKEN.fullmatch, names))
        if is_free and len(set(names)) == len(names):
            return names
    return [f"{dimension}_level_{k}" for k in range(index.nlevels)]


def read_index(dataset: xr.Dataset, dimension: str) -> pd.Index:
    """The caller's index, with its own names, from a coordinate."""
    index = dataset.indexes[dimension]
    if index.dtype == object and pd.api.types.infer_dtype(index, skipna=True) == "string":
        index = pd.Index(index.tolist())
    return _with_own_names(index, dataset[dimension].attrs)


def _with_own_names(index: pd.Index, attrs: dict[Any, Any]) -> pd.Index:
    names = json.loads(attrs["names"]) if "names" in attrs else [None] * index.nlevels
    return index.set_names([untag(name) for name in names])


def simplify_labels(dataset: xr.Dataset) -> xr.Dataset:
    """Labels that ArviZ can select by: one level, a NumPy type, and no repeats.

    Several levels become tuples. If any label repeats, each becomes (label, times seen before).
    """
    for dimension in LABELLED & set(dataset.indexes):
        index = dataset.indexes[dimension]
        is_flat = isinstance(index.dtype, np.dtype) and not isinstance(index, pd.MultiIndex)
        is_distinct = index.is_unique and not index.to_flat_index().hasnans
        if is_flat and is_distinct:
            continue
        labels = index.tolist() if is_distinct else _numbered(index)
        flat = pd.Index(labels, dtype=object, name=dimension, tupleize_cols=False)
        dataset = dataset.drop_vars(dataset.xindexes.get_all_coords(dimension))
        dataset = dataset.assign_coords(xr.Coordinates({dimension: flat}))
    return dataset


def _numbered(index: pd.Index) -> list[tuple[Any, int]]:
    seen: Counter[Any] = Counter()
    numbered = []
    for label in map(comparable, index):
        numbered.append((label, seen[label]))
        seen[label] += 1
    return numbered


def encode_labels(dataset: xr.Dataset) -> xr.Dataset:
    """Write each label that netCDF has no type for as JSON text."""
    for dimension in LABELLED & set(dataset.indexes):
        index, attrs = dataset.indexes[dimension], dict(dataset[dimension].attrs)
        if _is_native(index):
            if isinstance(index, pd.DatetimeIndex):
                times = dataset[dimension].assign_attrs(time_unit=index.unit)
                dataset = dataset.assign_coords({dimension: times.variable})
            continue
        attrs |= {"labels": "json", "label_type": json.dumps(describe_type(index))}
        text = np.array([json.dumps(tag(label)) for label in index], dtype=object)
        dataset = _relabel_rows(dataset, dimension, text)
        dataset = dataset.drop_vars(dataset.xindexes.get_all_coords(dimension))
        dataset = dataset.assign_coords({dimension: (dimension, text, attrs)})
    return dataset


def decode_labels(dataset: xr.Dataset) -> xr.Dataset:
    """Undo `encode_labels`."""
    for dimension in LABELLED & set(dataset.indexes):
        attrs = dataset[dimension].attrs
        if attrs.get("labels") == "json":
            labels = [untag(json.loads(text)) for text in dataset[dimension].values]
            index = typed_index(labels, _stored_type(attrs))
            dataset = _relabel_rows(dataset, dimension, index)
        elif "time_unit" in attrs:
            index = dataset.indexes[dimension].as_unit(attrs["time_unit"])
        else:
            continue
        index = _with_own_names(index, attrs)
        dataset = dataset.drop_vars(dimension).assign_coords(coordinate(dimension, index))
    return dataset


def _relabel_rows(dataset: xr.Dataset, dimension: str, names: Any) -> xr.Dataset:
    """If `dimension` is that of the clusters, write each row's ``label`` in their new `names`."""
    if dimension != "cluster" or "label" not in dataset:
        return dataset
    old = dataset["label"].variable
    positions = dataset.indexes[dimension].get_indexer(pd.Index(old.values, tupleize_cols=False))
    return dataset.assign(label=old.copy(data=np.asarray(names)[positions]))


def _stored_type(attrs: dict[Any, Any]) -> Any:
    """A saved index's type, as `describe_type` gives it. Format 1 lacks the types of levels."""
    if "label_type" in attrs:
        return json.loads(attrs["label_type"])
    if attrs["levels"] > 1:
        return [None] * int(attrs["levels"])
    if "categories" in attrs:
        categories = json.loads(attrs["categories"])
        return {"categories": categories, "of": None, "ordered": bool(attrs["ordered"])}
    return attrs["label_dtype"]


def _is_native(index: pd.Index) -> bool:
    if isinstance(index, pd.CategoricalIndex | pd.MultiIndex):
        return False
    if isinstance(index, pd.DatetimeIndex):
        if index.tz is not None or index.hasnans:
            return False
        first, last = index.min().year, index.max().year
        return first in NATIVE_YEARS and last in NATIVE_YEARS and last - first < NATIVE_SPAN
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iuf":
        return True
    return all(
        isinstance(label, str) and not re.search("[\0\ud800-\udfff]", label) for label in index
    )
