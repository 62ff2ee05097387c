"""The groups of an averaged result. docs/result.md describes each variable."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bmaclust.averaging.averages import Average
from bmaclust.averaging.window import Selection
from bmaclust.data.dataset import Dataset
from bmaclust.data.powers import Powers
from bmaclust.data.table import Table
from bmaclust.data.views import PLAIN, POWER, Scale, View
from bmaclust.model.density import row_moments
from bmaclust.model.ensemble import Ensemble, Mixture, stack_mixtures, stack_padded
from bmaclust.model.parameters import Parameters
from bmaclust.result.clusters import clusters_of, known_classes
from bmaclust.result.indexes import coordinate
from bmaclust.result.inference_data import Result
from bmaclust.support.arrays import Floats, Integers

# In `posterior.model`, the mark of the one draw that holds the average.
THE_AVERAGE = -1


class ClusterDraws(NamedTuple):
    """Draws of a clustering in the user's units, and the position of the model behind each.

    `rows` are the positions of the rows whose memberships are kept, or None for all.
    """

    memberships: Floats
    clusters: Parameters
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
    if table.sample_weight is not None:
        variables["sample_weight"] = ("obs", table.sample_weight.copy())
    if table.classes is not None:
        variables["known_class"] = ("obs", table.classes.copy())
    if len(table.dropped_positions):
        variables["dropped_position"] = ("dropped", table.dropped_positions)
    return labelled(variables, table, dropped=table.dropped_index)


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


def clustering_group(average: Average, clusters: Parameters, table: Table) -> xr.Dataset:
    """The answer: memberships, labels and their uncertainty, and a description of each cluster."""
    variables = assignment_variables(average.memberships, average.certainty)
    variables["proportion"] = ("cluster", clusters.weights)
    if clusters.means.size:
        variables["cluster_mean"] = (("cluster", "feature"), clusters.means)
        variables["cluster_covariance"] = (
            ("cluster", "feature", "feature_2"),
            clusters.covariances,
        )
    return labelled(variables, table)


def cluster_covariances(result: Result) -> Floats:
    """Of shape (H, p, p). A result in format 1 has none, so they are those of its rows."""
    clustering = result.groups["clustering"]
    if "cluster_covariance" in clustering:
        return clustering["cluster_covariance"].values
    return row_moments(result.groups["observed_data"]["X"].values, clustering["membership"].values)[
        1
    ]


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
    shares, indices, exact = zip(*average.alignments, strict=True)
    variables |= {
        **_alignment_variables(shares, "used_model", len(average.proportions)),
        "merge_exact": ("used_model", np.array(exact)),
        "ari": ("used_model", np.array(indices)),
        "overlap": (("used_model", "cluster"), average.overlaps),
    }
    if average.aligned is not None:
        variables["membership"] = (("used_model", "obs", "cluster"), average.aligned)
    if mixtures is not None:
        variables |= parameter_variables(mixtures, "used_model")
    return labelled(variables, table, model=facts.index, used_model=facts.index[selection.used])


def used_weights(models: xr.Dataset) -> Floats:
    """The weights in a `models_group`, along its dimension ``used_model``."""
    return models["weight"].sel(model=models["used_model"]).values


def _alignment_variables(shares: Sequence[Floats], leading: str, H: int) -> dict[str, Any]:
    stacked = stack_padded(shares, 0.0) @ np.eye(shares[0].shape[1], H)  # Noise has no component.
    return {
        "alignment": ((leading, "component", "cluster"), stacked),
        "merge_map": ((leading, "component"), stack_padded([s.argmax(axis=1) for s in shares], -1)),
    }


def member_memberships(result: Result, rows: Any) -> tuple[Floats, Iterable[Floats]]:
    """The weights and aligned memberships behind an average, computed anew if it has none."""
    models = result.groups["models"]
    if "membership" in models:
        return used_weights(models), models["membership"].values[:, rows]
    ensemble, values = (
        read_predictor(result.groups["predictor"]),
        result.groups["observed_data"]["X"].values,
    )
    return ensemble.shares, (
        own for own, _ in ensemble.evaluate_each(values[rows], known_classes(result, rows))
    )


def clustered_memberships(result: Result, rows: Any) -> tuple[Floats, Iterable[Floats]]:
    """`member_memberships`, without any column of noise."""
    (weights, memberships), H = member_memberships(result, rows), clusters_of(result).n_clusters
    return weights, (own[:, :H] for own in memberships)


def posterior_group(draws: ClusterDraws, table: Table) -> xr.Dataset:
    """Draws in ArviZ's layout, as one chain."""
    memberships, (proportions, means, covariances) = draws.memberships, draws.clusters
    rows = "obs" if draws.rows is None else "tracked_obs"
    variables: dict[str, Any] = {
        "membership": (("chain", "draw", rows, "cluster"), memberships[None]),
        "proportion": (("chain", "draw", "cluster"), proportions[None]),
        "model": (("chain", "draw"), draws.models[None]),
    }
    if means.size:
        dimensions = ("chain", "draw", "cluster", "feature")
        variables["cluster_mean"] = (dimensions, means[None])
        variables["cluster_covariance"] = ((*dimensions, "feature_2"), covariances[None])
    tracked = {} if draws.rows is None else {rows: table.index[draws.rows]}
    return labelled(variables, table, **tracked)


def single_draw(memberships: Floats, clusters: Parameters) -> ClusterDraws:
    """The average, as one draw."""
    stacked = Parameters(*(array[None].copy() for array in clusters))
    return ClusterDraws(memberships[None].copy(), stacked, np.array([THE_AVERAGE]))


def predictor_group(ensemble: Ensemble, data: Dataset) -> xr.Dataset:
    """All that prediction needs. It is on the working scale, so that no digits are lost."""
    views, mixtures, shares, noises = zip(*ensemble.members, strict=True)
    variables = parameter_variables(stack_mixtures([m.expanded() for m in mixtures]), "mixture")
    variables |= _alignment_variables(shares, "mixture", ensemble.n_clusters) | {
        "share": ("mixture", ensemble.shares),
        "transform": ("mixture", [view.name for view in views]),
        "center": ("feature", data.scale.center.copy()),
        "spread": ("feature", data.scale.spread.copy()),
    }
    if ensemble.has_noise:
        variables["noise"] = ("mixture", np.array(noises))
    for view in set(views):
        prefix = "" if view.powers is None else "power_"
        if view.log_widths is not None and ensemble.has_noise:
            variables[f"{prefix}log_widths"] = ("feature", view.log_widths.copy())
        if view.powers is not None:
            arrays = view.scale._asdict() | view.powers._asdict()
            variables |= {f"power_{name}": ("feature", a.copy()) for name, a in arrays.items()}
    return labelled(variables, data.table).assign_attrs(named_columns=int(data.table.named))


def read_predictor(group: xr.Dataset) -> Ensemble:
    """Undo `predictor_group`. Format 1 has one view, and gives a component to one cluster."""

    def read(record: Any, prefix: str = "") -> Any:
        return record(*(group[prefix + name].values for name in record._fields))

    p, maps = group.sizes["feature"], group["merge_map"].values
    views = {PLAIN: View(PLAIN, p, read(Scale))}
    if "power_exponent" in group:
        views[POWER] = View(POWER, p, read(Scale, "power_"), read(Powers, "power_"))
    for name, prefix in ((PLAIN, ""), (POWER, "power_")):
        if f"{prefix}log_widths" in group:
            views[name] = replace(views[name], log_widths=group[f"{prefix}log_widths"].values)
    has_noise = "noise" in group
    noises = group["noise"].values.astype(bool) if has_noise else np.zeros(len(maps), bool)
    names = group["transform"].values if "transform" in group else [PLAIN] * len(maps)
    shares = group["alignment"].values if "alignment" in group else np.eye(maps.max() + 1)[maps]
    stacked, shares = read(Parameters), shares[..., : shares.shape[-1] - has_noise]
    members = [
        Mixture(
            views[name],
            Parameters(*(array[k, real] for array in stacked)),
            shares[k, real],
            bool(noises[k]),
        )
        for k, (name, real) in enumerate(zip(names, maps >= 0, strict=True))
    ]
    return Ensemble(group["share"].values, members, has_noise)
