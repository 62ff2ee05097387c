"""Rewrite a result so that groups of its clusters become single clusters."""

from typing import Any

import numpy as np
import xarray as xr

from bmaclust.result.clusters import clusters_of, with_names
from bmaclust.result.groups import assignment_variables, member_memberships
from bmaclust.result.inference_data import Result
from bmaclust.support.arrays import TINY, Floats, Integers


def regroup_clusters(result: Result, groups: Integers, method: str, criteria: Floats) -> Result:
    """`groups` gives the new cluster of each present one; `criteria` chose each merge in turn.

    Known classes must keep their positions. Any noise is not among the `groups`, and is kept.
    """
    clusters = clusters_of(result)._replace(n_clusters=int(groups.max()) + 1)
    merge_map = groups
    if clusters.has_noise:
        groups = np.append(groups, clusters.n_clusters)
    indicator = xr.DataArray(np.eye(groups.max() + 1)[groups], dims=("cluster", "merged"))
    merged = {name: _merge(group, groups, indicator) for name, group in result.groups.items()}
    weights, memberships = member_memberships(Result(merged, {}), slice(None))
    certainty: Any = sum(w * own.max(axis=1) for w, own in zip(weights, memberships, strict=True))
    assignments = assignment_variables(merged["clustering"]["membership"].values, certainty)
    attrs = result.attrs | {"merged_by": method}
    merged["clustering"] = merged["clustering"].assign(assignments).assign_attrs(attrs)
    merged["merging"] = xr.Dataset(
        {"merge_map": ("component", merge_map), "criterion": ("step", criteria)},
        {"component": np.arange(len(merge_map)), "step": np.arange(1, len(criteria) + 1)},
    )
    return Result(with_names(merged, clusters), attrs)


def _merge(group: xr.Dataset, groups: Integers, indicator: xr.DataArray) -> xr.Dataset:
    def add_up(array: xr.DataArray) -> xr.DataArray:
        summed = xr.dot(array, indicator, dim="cluster").rename(merged="cluster")
        return summed.transpose(*array.dims)

    merged = group.drop_dims("cluster", errors="ignore").copy(deep=True)
    if "merge_map" in group:
        old = group["merge_map"]
        merged["merge_map"] = old.copy(data=np.where(old >= 0, groups[old.values], -1))
    for name in {"membership", "proportion", "alignment"} & set(group):
        merged[name] = add_up(group[name]).variable
    if "cluster_mean" in group:
        shares = group["proportion"] + TINY**0.1  # A draw from a model without noise gives it none.
        sums = add_up(group["cluster_mean"] * shares)
        merged["cluster_mean"] = sums.variable / add_up(shares).variable
    if "cluster_covariance" in group:
        gaps = group["cluster_mean"] - merged["cluster_mean"].isel(cluster=groups).variable
        between = gaps.values[..., :, None] * gaps.values[..., None, :]
        sums = add_up((group["cluster_covariance"] + between) * shares)
        merged["cluster_covariance"] = sums.variable / add_up(shares).variable
    return merged
