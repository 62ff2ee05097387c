"""The groups of an averaged result. docs/result.md describes each variable."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bmaclust.averaging.alignment import Clustering
from bmaclust.averaging.averages import Average, disagreement
from bmaclust.averaging.window import Selection
from bmaclust.data.table import Table
from bmaclust.data.views import Scale
from bmaclust.model.density import Ensemble, pad_clusters
from bmaclust.model.parameters import Parameters
from bmaclust.report.indexes import coordinate
from bmaclust.report.inference_data import Result
from bmaclust.support.arrays import Floats, Integers

# In `posterior.model`, the mark of the one draw that holds the average.
THE_AVERAGE = -1


class ClusterDraws(NamedTuple):
    """Draws of a clustering, along a leading axis, and the position of the model behind each.

    `rows` are the positions of the rows whose memberships are kept, or None for all.
    """

    clustering: Clustering
    models: Integers
    rows: Integers | None = None


def labelled(variables: dict[str, Any], table: Table, **indexes: pd.Index) -> xr.Dataset:
    """A dataset whose dimensions have the caller's labels, or else count from 0."""
    dataset = xr.Dataset(variables)
    known = {"obs": table.index, "feature": table.columns, "feature_2": table.columns, **indexes}
    for dimension, size in dataset.sizes.items():
        index = known.get(str(dimension), pd.Index(np.arange(size)))
        dataset = dataset.assign_coords(coordinate(str(dimension), index))
    return dataset


def parameter_variables(parameters: Parameters, *leading: str) -> dict[str, Any]:
    """`weights`, `means` and `covariances`, with dimensions."""
    return {
        "weights": ((*leading, "component"), parameters.weights),
        "means": ((*leading, "component", "feature"), parameters.means),
        "covariances": ((*leading, "component", "feature", "feature_2"), parameters.covariances),
    }


def observed_group(table: Table) -> xr.Dataset:
    """The data, and the rows that were dropped from it."""
    variables: dict[str, Any] = {"X": (("obs", "feature"), table.values.copy())}
    if len(table.dropped_positions):
        variables["dropped_position"] = ("dropped", table.dropped_positions)
    return labelled(variables, table, dropped=table.dropped_index)


def assignment_variables(memberships: Floats, disagreement: Floats) -> dict[str, Any]:
    """Memberships, and what follows from them for each row."""
    uncertainty = np.maximum(1 - memberships.max(axis=1), 0)
    return {
        "membership": (("obs", "cluster"), memberships),
        "label": ("obs", memberships.argmax(axis=1)),
        "uncertainty": ("obs", uncertainty),
        "disagreement": ("obs", np.minimum(disagreement, uncertainty)),
    }


def clustering_group(average: Average, table: Table, scale: Scale) -> xr.Dataset:
    """The answer: memberships, labels and their uncertainty, and each cluster's size and mean."""
    memberships, proportions, means = average.clustering
    variables = assignment_variables(memberships, average.disagreement)
    variables["proportion"] = ("cluster", proportions)
    if means.size:
        variables["cluster_mean"] = (("cluster", "feature"), scale.to_user(means))
    return labelled(variables, table)


def models_group(
    facts: pd.DataFrame,
    selection: Selection,
    average: Average,
    mixtures: Parameters | None,
    table: Table,
) -> xr.Dataset:
    """Every model's part in the average. `facts` has a row for each, indexed by its name."""
    facts = facts.assign(
        grid_weight=selection.shares,
        in_window=selection.in_window,
        weight=selection.weights,
        why_unused=selection.why_unused,
    )
    variables: dict[str, Any] = {
        str(name): ("model", column.to_numpy(copy=True)) for name, column in facts.items()
    }
    clusters, indices, exact = zip(*average.alignments, strict=True)
    variables |= {
        "merge_map": (("used_model", "component"), pad_clusters(clusters)),
        "merge_exact": ("used_model", np.array(exact)),
        "ari": ("used_model", np.array(indices)),
        "membership": (("used_model", "obs", "cluster"), average.aligned),
    }
    if mixtures is not None:
        variables |= parameter_variables(mixtures, "used_model")
    return labelled(variables, table, model=facts.index, used_model=facts.index[selection.used])


def used_weights(models: xr.Dataset) -> Floats:
    """The weights in a `models_group`, along its dimension ``used_model``."""
    return models["weight"].sel(model=models["used_model"]).values


def posterior_group(draws: ClusterDraws, table: Table, scale: Scale) -> xr.Dataset:
    """Draws in ArviZ's layout, as one chain."""
    memberships, proportions, means = draws.clustering
    rows = "obs" if draws.rows is None else "tracked_obs"
    variables: dict[str, Any] = {
        "membership": (("chain", "draw", rows, "cluster"), memberships[None]),
        "proportion": (("chain", "draw", "cluster"), proportions[None]),
        "model": (("chain", "draw"), draws.models[None]),
    }
    if means.size:
        dimensions = ("chain", "draw", "cluster", "feature")
        variables["cluster_mean"] = (dimensions, scale.to_user(means)[None])
    tracked = {} if draws.rows is None else {rows: table.index[draws.rows]}
    return labelled(variables, table, **tracked)


def single_draw(clustering: Clustering) -> ClusterDraws:
    """The average, as one draw."""
    stacked = Clustering(*(array[None].copy() for array in clustering))
    return ClusterDraws(stacked, np.array([THE_AVERAGE]))


def predictor_group(ensemble: Ensemble, table: Table, scale: Scale) -> xr.Dataset:
    """All that prediction needs. It is on the working scale, so that no digits are lost."""
    variables = parameter_variables(ensemble.parameters, "mixture") | {
        "share": ("mixture", ensemble.shares),
        "merge_map": (("mixture", "component"), ensemble.clusters),
        "center": ("feature", scale.center.copy()),
        "spread": ("feature", scale.spread.copy()),
    }
    return labelled(variables, table).assign_attrs(named_columns=int(table.named))


def read_predictor(group: xr.Dataset) -> tuple[Ensemble, Scale]:
    """Undo `predictor_group`."""
    parameters = Parameters(*(group[name].values for name in Parameters._fields))
    ensemble = Ensemble(group["share"].values, parameters, group["merge_map"].values)
    return ensemble, Scale(group["center"].values, group["spread"].values)


def regroup_clusters(result: Result, groups: Integers, method: str, criteria: Floats) -> Result:
    """`groups` gives the new cluster of each present one; `criteria` chose each merge in turn."""
    indicator = xr.DataArray(np.eye(groups.max() + 1)[groups], dims=("cluster", "merged"))
    merged = {name: _merge(group, groups, indicator) for name, group in result.groups.items()}
    models = merged["models"]
    weights = used_weights(models)
    assignments = assignment_variables(
        merged["clustering"]["membership"].values,
        disagreement(models["membership"].values, weights),
    )
    attrs = result.attrs | {"merged_by": method}
    merged["clustering"] = merged["clustering"].assign(assignments).assign_attrs(attrs)
    merged["merging"] = xr.Dataset(
        {"merge_map": ("component", groups), "criterion": ("step", criteria)},
        {"component": np.arange(len(groups)), "step": np.arange(1, len(criteria) + 1)},
    )
    return Result(merged, attrs)


def _merge(group: xr.Dataset, groups: Integers, indicator: xr.DataArray) -> xr.Dataset:
    def add_up(array: xr.DataArray) -> xr.DataArray:
        summed = xr.dot(array, indicator, dim="cluster").rename(merged="cluster")
        return summed.transpose(*array.dims)

    merged = group.drop_dims("cluster", errors="ignore").copy(deep=True)
    if "merge_map" in group:
        old = group["merge_map"]
        merged["merge_map"] = old.copy(data=np.where(old >= 0, groups[old.values], -1))
    for name in {"membership", "proportion"} & set(group):
        merged[name] = add_up(group[name]).variable
    if "cluster_mean" in group:
        sums = add_up(group["cluster_mean"] * group["proportion"])
        merged["cluster_mean"] = sums.variable / merged["proportion"].variable
    if "cluster" in merged.dims:
        merged = merged.assign_coords(cluster=np.arange(merged.sizes["cluster"]))
    return merged
