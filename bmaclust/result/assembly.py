"""Put an average together as a result."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bmaclust.averaging.averages import Average
from bmaclust.averaging.window import Selection
from bmaclust.data.dataset import Dataset
from bmaclust.data.table import Table
from bmaclust.model.density import row_moments
from bmaclust.model.ensemble import Ensemble
from bmaclust.model.parameters import Parameters
from bmaclust.result import groups
from bmaclust.result.clusters import Clusters, with_names
from bmaclust.result.groups import ClusterDraws
from bmaclust.result.inference_data import Result
from bmaclust.support.alerts import Finding
from bmaclust.support.arrays import TINY, Floats


class Averaged(NamedTuple):
    """An average and its parts. `facts` has a row for each model, indexed by its name.

    `clusters` describes each cluster in the user's units, as `mixtures` does the models used.
    Those and `predictor` are None if only memberships were averaged; `draws` is None if none were
    made, and `losses` unless the reference is a consensus. `fits` are the models used, on their
    working scales; they are the `predictor` too, unless that holds draws or averaged parameters.
    """

    facts: pd.DataFrame
    selection: Selection
    average: Average
    clusters: Parameters
    losses: Floats | None = None
    mixtures: Parameters | None = None
    predictor: Ensemble | None = None
    draws: ClusterDraws | None = None
    fits: Ensemble | None = None

    def named(self, classes: pd.Index | None) -> Clusters:
        """Its clusters, of which the first are these known classes."""
        has_noise = self.average.has_noise
        return Clusters(classes, len(self.average.proportions) - has_noise, has_noise)


def describe_clusters(
    average: Average, values: Floats, variances: Floats | None = None
) -> Parameters:
    """Each cluster's proportion, and the mean and covariance of the rows that describe it.

    `variances` are those of the `values` that were imputed.
    """
    means, covariances = row_moments(values, average.describing)
    if variances is not None and variances.any():
        shares = average.describing / np.maximum(average.describing.sum(axis=0), TINY)
        covariances += (shares.T @ variances)[..., None] * np.eye(values.shape[1])
    return Parameters(average.proportions, means, covariances)


def assemble(
    averaged: Averaged,
    table: Table,
    data: Dataset | None,
    attrs: dict[str, Any],
    findings: Sequence[Finding],
) -> Result:
    """All the groups. `data` is None if only memberships were averaged."""
    facts, selection, average, clusters, losses, mixtures, predictor, draws, fits = averaged
    attrs = attrs | {
        "reference_model": facts.index[selection.reference] if losses is None else "consensus",
        "weight_left_out": selection.left_out,
        "noise": int(average.has_noise),
        "findings": json.dumps(findings),
    }
    draws = draws or groups.single_draw(average.memberships, clusters)
    parts = {
        "posterior": groups.posterior_group(draws, table),
        "clustering": groups.clustering_group(average, clusters, table).assign_attrs(attrs),
        "models": groups.models_group(facts, selection, average, mixtures, table),
    }
    if losses is not None:
        counts = {"n_clusters": np.arange(1, len(losses) + 1)}
        parts["consensus"] = xr.Dataset({"loss": ("n_clusters", losses)}, counts)
    if table.values.size:
        parts["observed_data"] = groups.observed_group(table)
    if predictor is not None and data is not None:
        parts["predictor"] = groups.predictor_group(predictor, data)
        if fits is not None and fits is not predictor:
            parts["fits"] = groups.predictor_group(fits, data)
    return Result(with_names(parts, averaged.named(table.class_names)), attrs)


def findings_of(result: Result) -> list[Finding]:
    """What was warned of while the result was made. Format 1 has not kept it."""
    return [Finding(*pair) for pair in json.loads(result.attrs.get("findings", "[]"))]
