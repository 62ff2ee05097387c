"""The groups of an averaged result. docs/result.md describes each variable."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bmaclust.averaging.averages import Average, ClusterDraws
from bmaclust.averaging.reference import ALIGNED_ROWS, AlignedModels, noise_width
from bmaclust.averaging.variation_of_information import CredibleBall, Losses
from bmaclust.averaging.window import Selection
from bmaclust.data.dataset import Dataset
from bmaclust.data.table import Table
from bmaclust.model.ensemble import Ensemble, component_moments
from bmaclust.model.moments import Moments
from bmaclust.result.clusters import ClusterNames, with_names
from bmaclust.result.ensembles import (
    alignment_variables,
    ensemble_group,
    named_variables,
    parameter_variables,
    stack_padded,
)
from bmaclust.result.indexes import LABELLED
from bmaclust.result.inference_data import Result
from bmaclust.result.observed import labelled, observed_group
from bmaclust.support.arrays import Floats

# In `posterior.model`, the mark of the one draw that holds the average.
THE_AVERAGE = -1


def average_result(
    facts: pd.DataFrame,
    aligned: AlignedModels,
    average: Average,
    draws: ClusterDraws | None,
    stand_in: Ensemble | None,
    source: Dataset | Table,
    attrs: dict[str, Any],
) -> Result:
    """The groups of an average. `facts` has a row for each model, indexed by its name.

    The `source` is only a table if the models are known only by their memberships of its rows.
    """
    selection, reference, models = aligned[:3]
    table = source.table if isinstance(source, Dataset) else source
    variables = assignment_variables(average.memberships, average.certainty)
    variables["support"] = "cluster", average.support
    groups = {
        "posterior": _posterior_group(average, draws, selection, table),
        "clustering": labelled(variables | cluster_variables(average.clusters), table),
        "models": _models_group(facts, aligned, average, source),
    }
    if reference.losses is not None:
        groups["consensus"] = _loss_group(reference.losses)
    if table.values.size or table.categories:
        groups["observed_data"] = observed_group(table)
    if isinstance(source, Dataset):
        predictor = draws.mixtures if draws else stand_in or aligned.members
        groups["predictor"] = ensemble_group(predictor, source)
        groups |= {} if predictor is models else {"fits": ensemble_group(models, source)}
        if aligned.of_draws and not draws:
            groups["predictor"]["model"] = "mixture", selection.used[aligned.sources]
            groups["predictor"]["overlap"] = ("mixture", "cluster"), average.overlaps
    name = facts.index[selection.reference] if reference.losses is None else "consensus"
    width = noise_width(models.mixtures)
    clusters = ClusterNames(table.class_names, average.memberships.shape[1] - width, bool(width))
    attrs = attrs | {"reference_model": name, "weight_left_out": selection.left_out, "noise": width}
    return Result(with_names(groups, clusters), attrs)


def _loss_group(losses: Losses) -> xr.Dataset:
    variables = {name: ("n_clusters", own) for name, own in losses._asdict().items()}
    return xr.Dataset(variables, {"n_clusters": np.arange(1, len(losses.loss) + 1)})


def partitions_group(ball: CredibleBall, losses: Losses | None, table: Table) -> xr.Dataset:
    """The credible ball, and any `losses` of a posterior partition that is not the reference."""
    variables = {
        "radius": ((), ball.radius),
        "group": (("bound", "obs"), ball.labels),
        "n_groups": ("bound", ball.n_groups),
        "distance": ("bound", ball.distances),
    }
    group = labelled(variables, table, bound=pd.Index(["coarsest", "finest"]))
    return group if losses is None else group.assign(_loss_group(losses))


def assignment_variables(memberships: Floats, certainty: Floats) -> dict[str, Any]:
    """Each row's memberships, label and doubt. `certainty` is the models' mean top membership."""
    largest = memberships.max(axis=1)
    uncertainty = np.maximum(1 - largest, 0)
    return {
        "membership": (("obs", "cluster"), memberships),
        "label": ("obs", memberships.argmax(axis=1)),
        "uncertainty": ("obs", uncertainty),
        "disagreement": ("obs", np.clip(certainty - largest, 0, uncertainty)),
    }


def cluster_variables(clusters: Moments, *leading: str) -> dict[str, Any]:
    """Each cluster's proportion and, if there is data, its mean, covariance and levels."""
    (masses, means, covariances), p = clusters, clusters.covariances.shape[-1]
    arrays: dict[str, tuple[Any, ...]] = {
        "proportion": (masses,),
        "cluster_mean": (means[..., :p], "feature"),
        "cluster_covariance": (covariances, "feature", "feature_2"),
        "level_probability": (means[..., p:], "level"),
    }
    return {
        name: ((*leading, "cluster", *dimensions), array)
        for name, (array, *dimensions) in arrays.items()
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
    variables |= cluster_variables(clusters, "chain", "draw")
    taken = *variables, *LABELLED, "chain", "draw"
    variables |= named_variables(draws.mixtures, taken) if draws else {}
    return labelled(variables, table, **tracked)


def _models_group(
    facts: pd.DataFrame, aligned: AlignedModels, average: Average, source: Dataset | Table
) -> xr.Dataset:
    """Every model's part in the average. A reason in ``facts["why_unused"]`` comes first."""
    selection, (_, mixtures, alignments), cases = aligned.selection, aligned.ensemble, aligned.cases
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
    shares = [own[: m.n_components] for own, m in zip(alignments, mixtures, strict=True)]
    variables |= {
        **alignment_variables(shares, "used_model"),
        "merge_exact": ("used_model", aligned.exact),
        "ari": ("used_model", aligned.ari),
        "overlap": (("used_model", "cluster"), aligned.by_model(average.overlaps)),
    }
    if average.by_model is not None:
        variables["membership"] = (("used_model", "obs", "cluster"), average.by_model)
    if isinstance(source, Dataset):
        sample = cases if len(cases) <= ALIGNED_ROWS else cases.spread(ALIGNED_ROWS)
        source = source.table
        components = zip(*(component_moments(m, sample) for m in mixtures), strict=True)
        variables |= parameter_variables(list(map(stack_padded, components)), "used_model")
    return labelled(variables, source, model=facts.index, used_model=facts.index[selection.used])


def model_facts(result: Result) -> pd.DataFrame:
    """The variables of the group ``models`` that have a value for each model of the grid."""
    models = result.groups["models"]
    columns = {name: own.values for name, own in models.items() if own.dims == ("model",)}
    return pd.DataFrame(columns, models["model"].values)


def with_attributes(result: Result, attrs: dict[str, Any]) -> Result:
    """The result with further attributes. Some ArviZ operations keep only a group's copy."""
    attrs = result.attrs | attrs
    clustering = result.groups["clustering"].assign_attrs(attrs)
    return Result(result.groups | {"clustering": clustering}, attrs)
