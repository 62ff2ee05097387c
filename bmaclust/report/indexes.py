"""The caller's row and column names as coordinates, and as text where netCDF cannot hold them."""

import datetime
import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bmaclust.support.alerts import warn

# Dimensions whose coordinates are the caller's own labels.
LABELLED = ("obs", "tracked_obs", "dropped", "feature", "feature_2")


def coordinate(dimension: str, index: pd.Index) -> xr.Coordinates:
    """Coordinates for one dimension. Levels are prefixed, so none can clash with a variable."""
    if isinstance(index, pd.MultiIndex):
        names = [k if name is None else name for k, name in enumerate(index.names)]
        names = names if len(set(map(str, names))) == len(names) else list(range(len(names)))
        renamed = index.set_names([f"{dimension}_{name}" for name in names])
        coordinates = xr.Coordinates.from_pandas_multiindex(renamed, dimension)
    elif isinstance(index.dtype, pd.StringDtype):
        coordinates = xr.Coordinates({dimension: index.astype(object).rename(dimension)})
    else:
        coordinates = xr.Coordinates({dimension: index.rename(dimension)})
    if any(name is not None for name in index.names):
        coordinates[dimension].attrs["names"] = json.dumps([_tag(name) for name in index.names])
    return coordinates


def read_index(dataset: xr.Dataset, dimension: str) -> pd.Index:
    """The caller's index, with its own names, from a coordinate."""
    index = dataset.indexes[dimension]
    names = json.loads(dataset[dimension].attrs.get("names", json.dumps([None] * index.nlevels)))
    if not isinstance(index, pd.MultiIndex) and index.dtype == object:
        index = pd.Index(index.tolist(), tupleize_cols=False)
    return index.set_names([_untag(name) for name in names])


def encode_labels(dataset: xr.Dataset) -> xr.Dataset:
    """Write each label that netCDF has no type for as JSON text."""
    for dimension in set(LABELLED) & set(dataset.indexes):
        index, attrs = dataset.indexes[dimension], dict(dataset[dimension].attrs)
        if _is_native(index):
            continue
        attrs |= {"labels": "json", "levels": index.nlevels, "label_dtype": str(index.dtype)}
        if isinstance(index, pd.CategoricalIndex):
            attrs["categories"] = json.dumps([_tag(item) for item in index.categories])
            attrs["ordered"] = int(index.ordered)
        text = np.array([json.dumps(_tag(label)) for label in index], dtype=object)
        dataset = dataset.drop_vars(dataset.xindexes.get_all_coords(dimension))
        dataset = dataset.assign_coords({dimension: (dimension, text, attrs)})
    return dataset


def decode_labels(dataset: xr.Dataset) -> xr.Dataset:
    """Undo `encode_labels`."""
    for dimension in set(LABELLED) & set(dataset.indexes):
        attrs = dataset[dimension].attrs
        if attrs.get("labels") != "json":
            continue
        labels = [_untag(json.loads(text)) for text in dataset[dimension].values]
        index: pd.Index
        if attrs["levels"] > 1:
            index = pd.MultiIndex.from_tuples(labels)
        elif "categories" in attrs:
            categories = [_untag(item) for item in json.loads(attrs["categories"])]
            index = pd.CategoricalIndex(labels, categories, ordered=bool(attrs["ordered"]))
        else:
            index = pd.Index(labels, dtype=attrs["label_dtype"], tupleize_cols=False)
        if "names" in attrs:
            index = index.set_names([_untag(name) for name in json.loads(attrs["names"])])
        dataset = dataset.drop_vars(dimension).assign_coords(coordinate(dimension, index))
    return dataset


def _is_native(index: pd.Index) -> bool:
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iufM":
        return True
    plain = not isinstance(index, pd.CategoricalIndex | pd.MultiIndex)
    return plain and all(isinstance(label, str) and "\0" not in label for label in index)


def _tag(label: Any) -> Any:
    """A label as JSON data; a dict marks a type that JSON lacks."""
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    if label is None or isinstance(label, str | int | float):
        return label
    if isinstance(label, tuple):
        return [_tag(part) for part in label]
    if label is pd.NA or label is pd.NaT:
        return None
    if isinstance(label, datetime.datetime):
        return {"time": label.isoformat()}
    if isinstance(label, datetime.date):
        return {"date": label.isoformat()}
    if isinstance(label, datetime.timedelta):
        return {"duration": pd.Timedelta(label).isoformat()}
    if isinstance(label, pd.Period):
        return {"period": [label.ordinal, label.freqstr]}
    if isinstance(label, pd.Interval):
        return {"interval": [_tag(label.left), _tag(label.right), label.closed]}
    warn(f"Labels of type {type(label).__name__} are saved as text, and will load as text.")
    return str(label)


def _untag(data: Any) -> Any:
    if isinstance(data, list):
        return tuple(map(_untag, data))
    if not isinstance(data, dict):
        return data
    ((kind, value),) = data.items()
    if kind == "period":
        return pd.Period(ordinal=value[0], freq=value[1])
    if kind == "interval":
        return pd.Interval(*_untag(value))
    readers: dict[str, Any] = {
        "time": pd.Timestamp,
        "date": datetime.date.fromisoformat,
        "duration": pd.Timedelta,
    }
    return readers[kind](value)
