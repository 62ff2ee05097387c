"""Records of any shape as a dataset: a graph of their fields in JSON, and their arrays end to end.

A record is a dataclass or a named tuple. It is stored by its class's name and its fields' names,
so a field that is added with a default leaves older files readable. Reading builds only the
classes that the root's annotations lead to, and runs nothing that a file names.
"""

import dataclasses
import json
import math
import typing
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from bmaclust.result.label_text import describe_type, tag, typed_index, untag

Record = TypeVar("Record")


def record_classes(root: Any) -> dict[str, type]:
    """The records that a type's annotations lead to, with their subclasses, by name."""
    found: dict[str, type] = {}
    waiting = [root]
    while waiting:
        hint = waiting.pop()
        waiting += typing.get_args(hint)
        if isinstance(hint, type) and _field_names(hint) and hint not in found.values():
            if found.setdefault(hint.__name__, hint) is not hint:
                raise TypeError(f"Two records are named {hint.__name__}.")
            waiting += [*typing.get_type_hints(hint).values(), *hint.__subclasses__()]
    return found


def _field_names(kind: type) -> list[str]:
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind) if field.init]
    return list(getattr(kind, "_fields", ()))


class _Writer:
    """Each object becomes one node, however many refer to it. Nodes follow those that they use."""

    def __init__(self, classes: dict[str, type]) -> None:
        self.classes = classes
        self.nodes: list[Any] = []
        self.arrays: dict[str, list[Any]] = defaultdict(list)
        self._sizes: Counter[str] = Counter()
        # The objects are held too, so that no id is used again.
        self._seen: dict[int, tuple[int, Any]] = {}

    def refer(self, item: Any) -> Any:
        item = item.item() if isinstance(item, np.generic) else item
        if item is None or isinstance(item, str | int | float):
            return item
        if id(item) not in self._seen:
            self.nodes.append(self._describe(item))
            self._seen[id(item)] = len(self.nodes) - 1, item
        return [self._seen[id(item)][0]]

    def _describe(self, item: Any) -> list[Any]:
        name = type(item).__name__
        if self.classes.get(name) is type(item):
            return [name, {key: self.refer(getattr(item, key)) for key in _field_names(type(item))}]
        if isinstance(item, np.ndarray) and item.dtype.kind in "biuf":
            return ["array", self._pack(item)]
        if isinstance(item, pd.Index):
            return ["index", self._describe_index(item)]
        if isinstance(item, Mapping):
            return ["dict", [[self.refer(key), self.refer(value)] for key, value in item.items()]]
        if isinstance(item, Collection) and name in SEQUENCES:
            return [name, [self.refer(part) for part in item]]
        raise TypeError(f"This holds a {name}, which a file cannot. Save a result of bc.average.")

    def _pack(self, array: Any) -> list[Any]:
        order = "F" if np.isfortran(array) else "C"
        kind, start = array.dtype.name, self._sizes[array.dtype.name]
        self.arrays[kind].append(array.ravel(order))
        self._sizes[kind] += array.size
        return [kind, start, array.shape, order, array.flags.writeable]

    def _describe_index(self, index: pd.Index) -> list[Any]:
        names = [tag(name) for name in index.names]
        if isinstance(index, pd.RangeIndex):
            return [names, "range", [index.start, index.stop, index.step]]
        if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iuf":
            return [names, "numbers", self.refer(index.to_numpy())]
        return [names, describe_type(index), [tag(label) for label in index]]


SEQUENCES: dict[str, type] = {kind.__name__: kind for kind in (tuple, list, set, frozenset)}


def write_record(record: Any) -> xr.Dataset:
    """A dataset that `read_record` turns back into `record`."""
    writer = _Writer(record_classes(type(record)))
    writer.refer(record)
    graph = np.frombuffer(json.dumps(writer.nodes, separators=(",", ":")).encode(), np.uint8)
    arrays = {kind: np.concatenate(parts) for kind, parts in writer.arrays.items()}
    return xr.Dataset({k: (f"{k}_entry", v) for k, v in (arrays | {"graph": graph}).items()})


def read_record(dataset: xr.Dataset, root: type[Record]) -> Record:
    """Undo `write_record`, for a record of the class `root`."""
    classes, built = record_classes(root), list[Any]()

    def look_up(reference: Any) -> Any:
        return built[reference[0]] if isinstance(reference, list) else reference

    for name, content in json.loads(dataset["graph"].values.tobytes()):
        if name == "array":
            built.append(_unpack(dataset, *content))
        elif name == "index":
            names, kind, labels = content
            index = _build_index(kind, look_up(labels) if kind == "numbers" else labels)
            built.append(index.set_names([untag(level) for level in names]))
        elif name == "dict":
            built.append({look_up(key): look_up(value) for key, value in content})
        elif name in SEQUENCES:
            built.append(SEQUENCES[name](map(look_up, content)))
        else:
            built.append(classes[name](**{key: look_up(value) for key, value in content.items()}))
    if not isinstance(record := built[-1], root):
        raise TypeError(f"Expected a {root.__name__}, and found a {type(record).__name__}.")
    return record


def _unpack(
    dataset: xr.Dataset, kind: str, start: int, shape: list[int], order: Any, writeable: bool
) -> Any:
    """With its layout and flags: compiled code is specialised by them, and sums follow them."""
    flat = dataset[kind].values[start : start + math.prod(shape)]
    array = flat.astype(kind).reshape(shape, order=order)
    array.flags.writeable = writeable
    return array


def _build_index(kind: Any, labels: Any) -> pd.Index:
    if kind == "range":
        return pd.RangeIndex(*labels)
    return pd.Index(labels) if kind == "numbers" else typed_index(list(map(untag, labels)), kind)
