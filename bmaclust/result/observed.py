"""The groups of a result that hold its table, and those that ArviZ sets beside the table."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bmaclust.data.cases import Cases
from bmaclust.data.categories import NO_CATEGORIES, Categories, Codes
from bmaclust.data.table import Table
from bmaclust.model.mixture import Mixture
from bmaclust.result.indexes import (
    coordinate,
    describe_type,
    simplify_labels,
    tag,
    typed_index,
    untag,
)
from bmaclust.result.inference_data import Result
from bmaclust.support.arrays import Floats, Integers

# A group with the dimension ``level`` or ``categorical`` describes those columns in this attribute.
ATTRIBUTE = "categories"
# This number sets the random stream of predictive draws apart from others with the same seed.
PREDICTIVE_STREAM = 7


def write_categories(categories: Categories) -> str:
    """JSON text of the columns and their levels. It is empty if there are none."""
    indexes = [
        [describe_type(index), [tag(label) for label in index]]
        for index in (categories.header, *categories.levels, *categories.unfitted)
    ]
    return json.dumps([categories.places, *indexes]) if categories else ""


def read_categories(text: Any) -> Categories:
    """Undo `write_categories`."""
    if not text:
        return NO_CATEGORIES
    places, *indexes = json.loads(text)
    header, *levels = (typed_index(list(map(untag, labels)), kind) for kind, labels in indexes)
    c = len(places)
    return Categories(header, tuple(places), tuple(levels[:c]), tuple(levels[c:]))


def categories_of(group: xr.Dataset) -> Categories:
    """The categorical columns of the table that a group describes."""
    return read_categories(group.attrs.get(ATTRIBUTE))


def labelled(variables: dict[str, Any], table: Table, **indexes: pd.Index) -> xr.Dataset:
    """A dataset whose dimensions have the caller's labels, or else count from 0."""
    dataset = xr.Dataset(variables)
    known = {"obs": table.index, "feature": table.columns, "feature_2": table.columns, **indexes}
    if table.categories and {"categorical", "level"} & {*dataset.sizes}:
        known["categorical"] = table.categories.columns
        known["level"] = pd.Index(table.categories.names)
        dataset.attrs[ATTRIBUTE] = write_categories(table.categories)
    for dimension, size in dataset.sizes.items():
        index = known.get(str(dimension), pd.Index(np.arange(size)))
        dataset = dataset.assign_coords(coordinate(str(dimension), index))
    return dataset


def cell_variables(values: Floats, codes: Integers, *leading: str) -> dict[str, Any]:
    """The numeric cells as ``X``, and any categorical ones as ``codes``."""
    levels = {"codes": ((*leading, "obs", "categorical"), codes)} if codes.shape[-1] else {}
    return {"X": ((*leading, "obs", "feature"), values)} | levels


def observed_group(table: Table) -> xr.Dataset:
    """The data, and the rows that were dropped from it."""
    variables = cell_variables(table.values.copy(), table.cases.codes.values.copy())
    variables |= {name: ("obs", weights.copy()) for name, weights in table.given_weights.items()}
    if table.classes is not None:
        variables["known_class"] = ("obs", table.classes.copy())
    if len(table.dropped_positions):
        variables["dropped_position"] = ("dropped", table.dropped_positions)
    return labelled(variables, table, dropped=table.dropped_index)


def table_group(result: Result) -> xr.Dataset:
    """The `observed_group` of a result, with one row for each row of its clustering."""
    return result.groups.get("table", result.groups.get("observed_data", xr.Dataset()))


def observed_cases(result: Result) -> Cases:
    """The rows of an averaged result. They have no columns if it was given no data."""
    if "X" not in (group := table_group(result)):
        return Cases.of(np.empty((result.groups["clustering"].sizes["obs"], 0)))
    name = "sampling_weight" if (is_survey := "sampling_weight" in group) else "sample_weight"
    weights = group[name].values if name in group else 1.0
    classes = group["known_class"].values if "known_class" in group else None
    if classes is not None and "class_position" in group:  # Mixtures count classes by component.
        classes = pd.Index(group["class_position"].values).get_indexer(classes)
    codes = Codes(group["codes"].values, categories_of(group).sizes) if "codes" in group else None
    return Cases.of(group["X"].values, weights, classes, is_survey, codes)


def class_positions(result: Result) -> Integers:
    """The position among the clusters of each known class, in the order of their components."""
    if "class_position" in (group := table_group(result)):
        return group["class_position"].values
    return np.arange(group["known_class"].values.max() + 1 if "known_class" in group else 0)


def with_classes_moved(groups: dict[str, xr.Dataset], targets: Integers) -> dict[str, xr.Dataset]:
    """The groups, once the cluster at each position has moved to its place in `targets`."""
    old = class_positions(Result(groups, {}))
    if (targets[old] == old).all():
        return groups
    name = "table" if "table" in groups else "observed_data"
    classes = groups[name]["known_class"]
    moved = classes.copy(data=np.append(targets, -1)[classes.values])
    table = groups[name].assign(known_class=moved, class_position=("known", targets[old]))
    return groups | {name: table}


def log_likelihood_group(terms: Floats, table: Table) -> xr.Dataset:
    """The group ``log_likelihood``, from log densities of shape (chain, draw, observation)."""
    index = table.index[table.cases.observations().positions]
    return labelled({"X": (("chain", "draw", "obs"), terms)}, table, obs=index)


def predictive_groups(
    chains: Sequence[Sequence[Mixture]], table: Table, seed: int
) -> dict[str, xr.Dataset]:
    """A new table from each drawn mixture, in the user's units, and the data to compare it with.

    ArviZ knows nothing of weights. So where rows do not count once each, ``observed_data`` repeats
    each row as often as it counts, and the table as it was given moves to the group ``table``.
    """
    cases, rng = table.cases.observations(), np.random.default_rng([seed, PREDICTIVE_STREAM])
    index = table.index[cases.positions]
    tables = np.empty((len(chains), len(chains[0]), *cases.values.shape))
    codes = np.empty((*tables.shape[:3], len(table.categories)), np.int32)
    for c, t in np.ndindex(tables.shape[:2]):
        new = chains[c][t].simulate(len(cases), rng)[0]
        tables[c, t], codes[c, t] = new.values, new.codes.values
    drawn = labelled(cell_variables(tables, codes, "chain", "draw"), table, obs=index)
    groups = {"posterior_predictive": drawn}
    if (table.cases.weights != 1).any():
        repeated = labelled(cell_variables(cases.values, cases.codes.values), table, obs=index)
        groups |= {"observed_data": simplify_labels(repeated), "table": observed_group(table)}
    return groups
