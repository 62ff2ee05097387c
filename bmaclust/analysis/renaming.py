"""Give the clusters of a result the caller's names, in the caller's order."""

import json
import re
from collections.abc import Mapping
from copy import deepcopy
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bmaclust.result.clusters import (
    NOISE_NAME,
    NOISE_NUMBER,
    ClusterNames,
    clusters_of,
    label_positions,
    with_names,
)
from bmaclust.result.groups import with_attributes
from bmaclust.result.inference_data import Result, findings_of, wrap
from bmaclust.result.observed import with_classes_moved
from bmaclust.result.saved.upgrade import read_average
from bmaclust.support.alerts import listing
from bmaclust.support.arrays import Integers


def rename_clusters(idata: Any, names: Mapping[Any, str | int]) -> Any:
    """Name the clusters, and put them in an order of your choice.

    Clusters are numbered by size, so similar samples can give them in different orders. Tables,
    plots, predictions, warnings and saved copies of the new result all have your names and order.

    Parameters
    ----------
    idata : InferenceData or DataTree
        From `cluster`, `average`, their kin or `load`. It is not changed.
    names : mapping
        From each cluster's present name to its new one, which is text or a whole number, in the
        order that you want: ``{2: "low", 0: "middle", 1: "high"}``. A cluster that is left out
        keeps its name and its place. Noise may be renamed, but stays last.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
    """
    result = read_average(idata)
    clusters = clusters_of(result)
    order, given = _read_names(names, clusters)
    targets = np.argsort(order)
    groups = {name: _reorder(group, order) for name, group in result.groups.items()}
    groups["clustering"]["label"] = "obs", targets[label_positions(result)]
    groups = with_names(with_classes_moved(groups, targets), clusters._replace(given=given))
    new = dict(zip(clusters.names[order].tolist(), given, strict=True))
    findings = [(kind, _rename_in_text(message, new)) for kind, message in findings_of(result)]
    attrs = result.attrs | {"renamed": 1, "findings": json.dumps(findings)}
    return wrap(with_attributes(Result(groups, {}), attrs))


def _read_names(names: Any, clusters: ClusterNames) -> tuple[Integers, tuple[Any, ...]]:
    """The present position of each cluster of the new result, and its name."""
    present = clusters.names.tolist()
    if not isinstance(names, Mapping | pd.Series):
        raise TypeError(
            f"names must map present names to new ones, as in {{{present[0]!r}: 'low'}}, and not "
            f"be a {type(names).__name__}."
        )
    new: dict[int, Any] = {}
    for old, name in names.items():
        if clusters.has_noise and old == NOISE_NAME and old not in present:
            old = present[-1]
        if old not in present:
            raise ValueError(
                f"There is no cluster {old!r}. Choose from {listing(map(repr, present), most=30)}."
            )
        if isinstance(name, bool) or not isinstance(name, str | Integral) or not str(name).strip():
            raise ValueError(f"{name!r} cannot name cluster {old!r}. Give text or a whole number.")
        new[present.index(old)] = str(name) if isinstance(name, str) else int(name)
    order, moved = np.arange(len(present)), [h for h in new if h < clusters.n_clusters]
    if list(new)[: len(moved)] != moved:
        raise ValueError("Noise always comes after the clusters. Put it last, or leave it out.")
    order[sorted(moved)] = moved
    given = [new.get(h, present[h]) for h in order.tolist()]
    in_words = all(isinstance(name, str) for name in given[:-1]) and NOISE_NAME not in given
    if clusters.has_noise and given[-1] == NOISE_NUMBER and order[-1] not in new and in_words:
        given[-1] = NOISE_NAME
    if (repeated := pd.Index(list(map(str, given))).duplicated()).any():
        raise ValueError(
            f"Two clusters would be named {given[repeated.argmax()]!r}. Give each a name of its "
            "own; bc.merge_components joins clusters."
        )
    return order, tuple(given)


def _reorder(group: xr.Dataset, order: Integers) -> xr.Dataset:
    """A copy with its clusters in this order, and without their names."""
    group = deepcopy(group.isel(cluster=order, missing_dims="ignore"))
    if "merge_map" in group:  # Its padding of −1 stays.
        old, targets = group["merge_map"], np.append(np.argsort(order), -1)
        group["merge_map"] = old.copy(data=targets[old.values.astype(int)])
    return group.drop_vars("cluster", errors="ignore")


def _rename_in_text(message: str, new: dict[Any, Any]) -> str:
    """A warning, with the new names where it says "cluster 2" or "clusters 0, 1 and 2"."""
    spelled = {write(old): repr(name) for write in (str, repr) for old, name in new.items()}
    one = "|".join(map(re.escape, sorted(spelled, key=len, reverse=True)))
    one = rf"(?:{one})(?![\w%]|[.,]\d| more)"
    return re.sub(
        rf"(?:(?<= cluster )|(?<= clusters )){one}(?:(?:, | and ){one})*",
        lambda found: re.sub(rf"(?:^|(?<= )){one}", lambda name: spelled[name[0]], found[0]),
        message,
    )
