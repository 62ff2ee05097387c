"""Fits and evidence in format 2, translated into the tables of `schema`.

Format 2 is a graph in JSON, whose nodes bear the names that classes and fields had at the time.
Here those names are only text: a record is read as a dict, and nothing that a file names is run.
"""

import json
import math
from typing import Any

import xarray as xr

from bmaclust.result.inference_data import Result
from bmaclust.result.saved.netcdf import Row, Tables

RENAMED = {"weights": "proportions", "value": "log_evidence"}
POINTS = ("weights", "means", "volumes", "log_shapes", "orientations")
POWERS = ("positive", "origin", "unit", "exponent", "low", "high")
LABELS = {"obs": "index", "feature": "columns", "dropped": "dropped_index", "class": "class_names"}


def format_2_tables(stored: Result) -> tuple[Row, Tables]:
    """The attribute ``about`` and the tables that format 3 would have for this file."""
    root = _read_graph(stored.groups["record"])
    return _fits(root) if stored.attrs["kind"] == "fits" else _evidence(root)


def _read_graph(group: xr.Dataset) -> Any:
    """The last node. A node follows those that it uses, and refers to node k as ``[k]``."""
    nodes: list[Any] = []

    def look_up(reference: Any) -> Any:
        return nodes[reference[0]] if isinstance(reference, list) else reference

    for name, content in json.loads(group["graph"].values.tobytes()):
        if name == "array":
            kind, start, shape, order, _ = content
            flat = group[kind].values[start : start + math.prod(shape)]
            nodes.append(flat.astype(kind).reshape(shape, order=order))
        elif name == "index":
            numbers = look_up(content[2]) if content[1] == "numbers" else None
            nodes.append((json.dumps(content), numbers))
        elif name == "dict":  # Its keys may be records, so it stays a list of pairs.
            nodes.append([(look_up(key), look_up(value)) for key, value in content])
        elif isinstance(content, list):
            nodes.append([look_up(part) for part in content])
        else:
            nodes.append({field: look_up(value) for field, value in content.items()})
    return nodes[-1]


def _fits(root: Row) -> tuple[Row, Tables]:
    grid = root["grid"]
    aliases = {_key(model): " ".join(names) for model, names in grid["aliases"]}
    tables = _data(grid["data"], [view for view, _ in grid["views"]])
    tables |= {"models": [], "parameters": []}
    for k, (model, outcome) in enumerate(grid["outcomes"]):
        tables["models"].append(_model(model) | outcome | {"aliases": aliases.get(_key(model), "")})
        for rank, fit in enumerate([outcome["parameters"], *outcome["other_optima"]]):
            if fit is not None:
                compact = {"variances": fit["covariances"]} if fit["covariances"].ndim == 2 else {}
                tables["parameters"].append({"model": k, "rank": rank} | _cells(fit) | compact)
    about = {"settings": dict(grid["settings"]), "prior": grid["prior"]}
    about["findings"] = [(finding["kind"], finding["message"]) for finding in grid["findings"]]
    return about, tables


def _evidence(root: Row) -> tuple[Row, Tables]:
    statuses = {_key(model): {"status": s, "reason": r} for model, (s, r) in root["statuses"]}
    samples = {_key(model): points for model, points in root["samples"] or ()}
    rows = [
        _model(m) | _cells(estimate) | statuses[_key(m)] | _points(samples.get(_key(m)), "sample_")
        for m, estimate in root["estimates"]
    ]
    about = {"method": root["method"], "prior": root["prior"], "unreliable": root["policy"]}
    about["built"] = root["samples"] is not None
    views = {model["view"]["name"]: model["view"] for model, _ in root["estimates"]}
    return about, _data(root["data"], list(views.values())) | {"estimates": rows}


def _data(data: Row, views: list[Row]) -> Tables:
    table = data["table"]
    row = table | {"X": table["values"], "standardized": data["standardized"]}
    row |= {"dropped_position": table["dropped_positions"], "known_class": table["classes"]}
    for name, field in LABELS.items():
        row[f"{name}_labels"], row[f"{name}_numbers"] = table[field] or ("null", None)
    return {"table": [row], "views": [_view(view) for view in (data["view"], *views)]}


def _view(view: Row) -> Row:
    row = {"transform": view["name"], "log_jacobian": view["log_jacobian"]} | view["scale"]
    powers = {f"power_{name}": (view["powers"] or {}).get(name) for name in POWERS}
    # Format 2 has only the volume of the noise's box, so the box is found again from the data.
    box = dict.fromkeys(("box_limits", "box_axes", "box_axis_limits"))
    return row | powers | box | {"lacks_box": view["log_widths"] is not None}


def _model(model: Row) -> Row:
    return model | {"transform": model["view"]["name"], "n_factors": 0}


def _key(model: Row) -> tuple[Any, ...]:
    return model["structure"], model["n_components"], model["view"]["name"], model["noise"]


def _points(points: Row | None, prefix: str) -> Row:
    return _cells(points or dict.fromkeys(POINTS), prefix)


def _cells(record: Row, prefix: str = "") -> Row:
    return {prefix + RENAMED.get(field, field): value for field, value in record.items()}
