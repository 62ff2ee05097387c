"""The groups of an averaged result. docs/result.md describes each variable."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bmaclust.averaging.alignment import Alignment
from bmaclust.averaging.averages import Average
from bmaclust.averaging.draws import ClusterDraws
from bmaclust.averaging.reference import Reference, noise_width
from bmaclust.averaging.window import Selection
from bmaclust.data.table import Table
from bmaclust.model.ensemble import Ensemble
from bmaclust.model.moments import Moments
from bmaclust.result.clusters import ClusterNames, with_names
from bmaclust.result.ensembles import alignment_variables, parameter_variables, stack_padded
from bmaclust.result.inference_data import Result
from bmaclust.result.observed import labelled, observed_group
from bmaclust.support.arrays import Floats

# In `posterior.model`, the mark of the one draw that holds the average.
THE_AVERAGE = -1


def average_result(
    average: Average,
    selection: Selection,
    reference: Reference,
    models: Ensemble,
    draws: ClusterDraws | None,
    table: Table,
    groups: dict[str, xr.Dataset],
    attrs: dict[str, Any],
) -> Result:
    """A whole result, given its ``models`` group and any further `groups`."""
    names, losses, width = (
        groups["models"].indexes["model"],
        reference.losses,
        noise_width(models.mixtures),
    )
    attrs = attrs | {
        "reference_model": names[selection.reference] if losses is None else "consensus",
        "weight_left_out": selection.left_out,
        "noise": width,
    }
    variables = assignment_variables(average.memberships, average.certainty)
    parts = {
        "posterior": _posterior_group(average, draws, selection, table),
        "clustering": labelled(variables | cluster_variables(average.clusters), table),
    }
    if losses is not None:
        counts = {"n_clusters": np.arange(1, len(losses) + 1)}
        parts["consensus"] = xr.Dataset({"loss": ("n_clusters", losses)}, counts)
    if table.values.size:
        parts["observed_data"] = observed_group(table)
    clusters = ClusterNames(table.class_names, average.memberships.shape[1] - width, bool(width))
    return Result(with_names(parts | groups, clusters), attrs)


def assignment_variables(memberships: Floats, certainty: Floats) -> dict[str, Any]:
    """Memberships, and what follows for each row; `certainty` is the models' own, on average."""
    largest = memberships.max(axis=1)
    uncertainty = np.maximum(1 - largest, 0)
    return {
        "membership": (("obs", "cluster"), memberships),
        "label": ("obs", memberships.argmax(axis=1)),
        "uncertainty": ("obs", uncertainty),
        "disagreement": ("obs", np.clip(certainty - largest, 0, uncertainty)),
    }


def cluster_variables(clusters: Moments, *leading: str) -> dict[str, Any]:
    """Each cluster's proportion and, if there is data, its mean and covariance."""
    names, dimensions = (
        ("proportion", "cluster_mean", "cluster_covariance"),
        ("cluster", "feature", "feature_2"),
    )
    return {
        names[k]: ((*leading, *dimensions[: k + 1]), array)
        for k, array in enumerate(clusters)
        if array.size
    }


def _posterior_group(
    average: Average, draws: ClusterDraws | None, selection: Selection, table: Table
) -> xr.Dataset:
    """The draws as one chain in ArviZ's layout; without any, the average as one draw."""
    if draws is None:
        memberships, models, rows = average.memberships[None].copy(), np.array([THE_AVERAGE]), None
        clusters = Moments(*(array[None, None].copy() for array in average.clusters))
    else:
        memberships, models, rows = draws.memberships, selection.used[draws.sources], draws.rows
        clusters = Moments(*(array[None] for array in draws.clusters))
    tracked = {} if rows is None else {"tracked_obs": table.index[rows]}
    variables = {
        "membership": (("chain", "draw", *(tracked or ["obs"]), "cluster"), memberships[None]),
        "model": (("chain", "draw"), models[None]),
    }
    return labelled(variables | cluster_variables(clusters, "chain", "draw"), table, **tracked)


def models_group(
    facts: pd.DataFrame,
    selection: Selection,
    alignments: Sequence[Alignment],
    average: Average,
    components: Sequence[Moments] | None,
    table: Table,
) -> xr.Dataset:
    """Every model's part in the average. `facts` has a row for each, indexed by its name.

    Where `facts` has a column ``why_unused``, its reasons come before the selection's.
    """
    given = facts.get("why_unused", pd.Series("", facts.index))
    facts = facts.drop(columns="why_unused", errors="ignore").assign(
        grid_weight=selection.shares,
        in_window=selection.in_window,
        weight=selection.weights,
        why_unused=[own or other for own, other in zip(given, selection.why_unused, strict=True)],
    )
    variables: dict[str, Any] = {
        str(name): ("model", column.to_numpy(copy=True)) for name, column in facts.items()
    }
    shares, indices, exact = zip(*alignments, strict=True)
    sizes = facts["n_components"].to_numpy()[selection.used]
    variables |= {
        **alignment_variables([s[:G] for s, G in zip(shares, sizes, strict=True)], "used_model"),
        "merge_exact": ("used_model", np.array(exact)),
        "ari": ("used_model", np.array(indices)),
        "overlap": (("used_model", "cluster"), average.overlaps),
    }
    if average.aligned is not None:
        variables["membership"] = (("used_model", "obs", "cluster"), average.aligned)
    if components is not None:
        stacked = map(stack_padded, zip(*components, strict=True))
        variables |= parameter_variables(list(stacked), "used_model")
    return labelled(variables, table, model=facts.index, used_model=facts.index[selection.used])


def model_facts(result: Result) -> pd.DataFrame:
    """The variables of the group ``models`` that have a value for each model of the grid."""
    models = result.groups["models"]
    columns = {name: own.values for name, own in models.items() if own.dims == ("model",)}
    return pd.DataFrame(columns, models["model"].values)


def with_attributes(result: Result, attrs: dict[str, Any]) -> Result:
    """The result with further attributes. Some ArviZ operations keep only a group's copy."""
    attrs = result.attrs | attrs
    return Result(
        result.groups | {"clustering": result.groups["clustering"].assign_attrs(attrs)}, attrs
    )
