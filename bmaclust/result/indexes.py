"""The caller's row and column names as coordinates, and as JSON where netCDF cannot hold them.

Reading never rests on a dtype's printed name: the labels come first, and take the dtype only if
they fit it unchanged.
"""

import datetime
import json
import re
import uuid
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bmaclust.data.table import comparable
from bmaclust.support.alerts import Kind, warn

# Dimensions whose coordinates are the caller's own labels.
LABELLED = {"obs", "tracked_obs", "dropped", "cluster"}
LABELLED |= {"feature", "feature_2", "categorical", "level"}

# Names of a result's own, which a level's prefixed name could otherwise take.
TAKEN = re.compile(r"feature_2(_.*)?|dropped_position")

# xarray reads times as nanoseconds from the first, which reach 292 years.
NATIVE_YEARS, NATIVE_SPAN = range(1678, 2262), 290

# Types that their own text restores.
FROM_TEXT: dict[str, type] = {"decimal": Decimal, "uuid": uuid.UUID, "complex": complex}

ISO_TIME = re.compile(r"(.*T[\d:.]+)(?:([+-])(\d\d):(\d\d)(?::([\d.]+))?)?")
ISO_DURATION = re.compile(r"P(-?\d+)DT(\d+)H(\d+)M([\d.]+)S")
NANOSECONDS = {"us": 10**3, "ns": 1, "ms": 10**6, "s": 10**9}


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


def tag(label: Any) -> Any:
    """A label as JSON data; a dict marks a type that JSON lacks."""
    if isinstance(label, np.datetime64 | np.timedelta64):
        label = (pd.Timestamp if isinstance(label, np.datetime64) else pd.Timedelta)(label)
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    if label is None or isinstance(label, str | int | float):
        return label
    if isinstance(label, tuple):
        return [tag(part) for part in label]
    if label is pd.NA or label is pd.NaT:
        return {"missing": str(label)}
    if isinstance(label, datetime.datetime):
        if label.tzinfo is None:
            return {"time": label.isoformat()}
        kind = "offset" if isinstance(label.tzinfo, datetime.timezone) else "zoned"
        return {kind: [label.isoformat(), str(label.tzinfo)]}
    if isinstance(label, datetime.date | datetime.time):
        return {"date" if isinstance(label, datetime.date) else "clock": label.isoformat()}
    if isinstance(label, datetime.timedelta):
        return {"duration": pd.Timedelta(label).isoformat()}
    if isinstance(label, pd.Period):
        return {"period": [label.ordinal, label.freqstr]}
    if isinstance(label, pd.Interval):
        return {"interval": [tag(label.left), tag(label.right), label.closed]}
    if isinstance(label, bytes):
        return {"bytes": label.hex()}
    for name, known in FROM_TEXT.items():
        if isinstance(label, known):
            return {name: str(label)}
    warn(
        Kind.SAVED_AS_TEXT,
        f"Labels of type {type(label).__name__} are saved as text, and will load as text.",
    )
    return str(label)


def untag(data: Any) -> Any:
    """Undo `tag`."""
    if isinstance(data, list):
        return tuple(map(untag, data))
    if not isinstance(data, dict):
        return data
    ((kind, value),) = data.items()
    return READERS[kind](value)


def describe_type(index: pd.Index) -> Any:
    """The type of an index, as JSON data for `typed_index`."""
    if isinstance(index, pd.MultiIndex):
        return [describe_type(level) for level in index.levels]
    if isinstance(index, pd.CategoricalIndex):
        categories = [tag(item) for item in index.categories]
        of = describe_type(index.categories)
        return {"categories": categories, "of": of, "ordered": bool(index.ordered)}
    return str(index.dtype)


def typed_index(labels: list[Any], kind: Any) -> pd.Index:
    """An index of these labels, of the described type if they can have it."""
    if isinstance(kind, list):
        parts = [_typed_level([label[k] for label in labels], of) for k, of in enumerate(kind)]
        return pd.MultiIndex([level for level, _ in parts], [codes for _, codes in parts])
    plain = pd.Index(labels, dtype=object, tupleize_cols=False)
    if isinstance(kind, dict):
        categories = typed_index([untag(item) for item in kind["categories"]], kind["of"])
        codes = categories.astype(object).get_indexer(plain)
        return pd.CategoricalIndex(pd.Categorical.from_codes(codes, categories, kind["ordered"]))
    with suppress(TypeError, ValueError, NotImplementedError, ImportError, OverflowError, KeyError):
        zoned = re.fullmatch(r"datetime64\[(\w+), (.*)\]", kind or "")
        if zoned is not None and plain.notna().any():
            times = [time if pd.isna(time) else _in_zone(time, zoned[2]) for time in labels]
            return pd.DatetimeIndex(times, dtype=_zoned_dtype(times, zoned[1]))
        if re.fullmatch(r"timedelta64\[\w+\]", kind or ""):  # pandas 2 would go by nanoseconds.
            durations = [None if pd.isna(own) else pd.Timedelta(own).asm8 for own in labels]
            return pd.Index(np.array(durations, kind))
        if (digits := re.fullmatch(r"(decimal\d+)\((\d+), (-?\d+)\).*", kind or "")) is not None:
            plain = plain.map(Decimal, na_action="ignore")  # Format 1 holds them as text.
            import pyarrow

            kind = pd.ArrowDtype(getattr(pyarrow, digits[1])(int(digits[2]), int(digits[3])))
        return pd.Index(plain.tolist(), dtype=kind, tupleize_cols=False)
    return plain


def _typed_level(labels: list[Any], kind: Any) -> tuple[Any, Any]:
    """The distinct labels of a level, and codes. A missing label has a code of −1 and no type."""
    present = [pd.isna(label) is not True for label in labels]
    level = pd.MultiIndex.from_arrays([typed_index(list(compress(labels, present)), kind)])
    codes = np.full(len(labels), -1)
    codes[present] = level.codes[0]
    return level.levels[0], codes


def _zoned_dtype(times: list[pd.Timestamp], unit: Any) -> pd.DatetimeTZDtype:
    """Raises ValueError unless all the times are in one zone."""
    zones = [time.tz for time in times if time is not pd.NaT]
    # pandas 2 uses pytz, which has an object for each season of one named zone.
    (zone,) = {getattr(own, "zone", repr(own)): own for own in zones}.values()
    return pd.DatetimeTZDtype(unit, zone)


def _in_zone(time: pd.Timestamp, name: str) -> pd.Timestamp:
    """A time in the zone that prints as `name`; at its own offset if this machine lacks that."""
    offset = time.utcoffset()
    if str(time.tz) == name or offset is None:
        return time
    file = re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", name)
    with suppress(KeyError, ValueError, TypeError, OSError, OverflowError, NotImplementedError):
        moved = time.tz_convert(name if file is None else f"dateutil/{file[1]}")
        if moved.utcoffset() == offset:
            return moved
    return time if "(" in name else _name_offset(time, name)


def _name_offset(time: pd.Timestamp, name: str) -> pd.Timestamp:
    offset: Any = time.utcoffset()
    return time if str(time.tz) == name else time.tz_convert(datetime.timezone(offset, name))


def _read_time(text: str) -> pd.Timestamp:
    """The parser in pandas refuses years past 9999, and drops the seconds of an offset."""
    clock, sign, *parts = _fields(ISO_TIME, text)
    time = pd.Timestamp(np.datetime64(clock))
    if sign is None:
        return time
    hours, minutes, seconds = (float(sign + (part or "0")) for part in parts)
    offset = datetime.timedelta(hours=hours, minutes=minutes, seconds=seconds)
    return time.tz_localize(datetime.timezone(offset))


def _read_duration(text: str) -> pd.Timedelta:
    """The parser in pandas counts in nanoseconds, which end at 292 years."""
    days, hours, minutes, seconds = _fields(ISO_DURATION, text)
    total = ((int(days) * 24 + int(hours)) * 60 + int(minutes)) * 60 * 10**9
    total += int(Decimal(seconds) * 10**9)
    unit: Any = next(
        unit for unit, size in NANOSECONDS.items() if not total % size and abs(total) < size * 2**63
    )
    return pd.Timedelta(np.timedelta64(total // NANOSECONDS[unit], unit))


def _interval(left: Any, right: Any, closed: Any) -> pd.Interval:
    """Both ends must be in one zone, but format 1 kept only the offset of each."""
    zone = getattr(left, "tz", None)
    return pd.Interval(left, right if zone is None else right.tz_convert(zone), closed)


def _fields(pattern: re.Pattern[str], text: str) -> tuple[Any, ...]:
    if (found := pattern.fullmatch(text)) is None:
        raise ValueError(f"The saved label {text!r} is damaged.")
    return found.groups()


READERS: dict[str, Callable[[Any], Any]] = {
    **FROM_TEXT,
    "missing": lambda text: pd.NaT if text == "NaT" else pd.NA,
    "time": _read_time,
    "zoned": lambda value: _in_zone(_read_time(value[0]), value[1]),
    "offset": lambda value: _name_offset(_read_time(value[0]), value[1]),
    "date": datetime.date.fromisoformat,
    "clock": datetime.time.fromisoformat,
    "duration": _read_duration,
    "period": lambda value: pd.Period(ordinal=value[0], freq=value[1]),
    "interval": lambda value: _interval(*untag(value)),
    "bytes": bytes.fromhex,
}
