"""The clusters of a result: their names and their positions.

Arrays hold clusters by position: the known classes, then the others, then any noise. The caller
sees names, in the coordinate ``cluster`` and in ``clustering.label``. After `rename_clusters` both
the names and the order are the caller's, and only noise keeps its place.
"""

from itertools import count, islice
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from bmaclust.averaging.variation_of_information import coclustering_matrix
from bmaclust.result.ensembles import member_memberships, predicts_by_draws
from bmaclust.result.indexes import coordinate, read_index
from bmaclust.result.inference_data import Result
from bmaclust.result.observed import class_positions, observed_cases
from bmaclust.support.arrays import Floats, Integers

NOISE_NUMBER, NOISE_NAME = -1, "noise"


class ClusterNames(NamedTuple):
    """The known classes, the number of clusters including them, and whether there is noise.

    `given` holds the name at each position, if the caller has chosen them.
    """

    classes: pd.Index | None
    n_clusters: int
    has_noise: bool
    given: tuple[Any, ...] | None = None

    @property
    def n_known(self) -> int:
        """The number of known classes."""
        return 0 if self.classes is None else len(self.classes)

    @property
    def names(self) -> pd.Index:
        """The name at each position. No class has the name of a further cluster, or of noise."""
        if self.given is not None:
            return pd.Index(self.given, name="cluster", tupleize_cols=False)
        if self.classes is None and not self.has_noise:
            return pd.RangeIndex(self.n_clusters, name="cluster")
        known = [] if self.classes is None else self.classes.tolist()
        n_new = self.n_clusters - len(known)
        if self.classes is None or self.classes.dtype.kind in "iu":
            first = max([*known, NOISE_NUMBER]) + 1
            names = [*known, *range(first, first + n_new), *[NOISE_NUMBER] * self.has_noise]
        else:
            unused = (name for k in count(1) if (name := f"new {k}") not in known)
            noise = NOISE_NAME
            while noise in known:
                noise = f"other {noise}"
            names = [*known, *islice(unused, n_new), *[noise] * self.has_noise]
        return pd.Index(names, name="cluster", tupleize_cols=False)


def clusters_of(result: Result) -> ClusterNames:
    """The clusters of an averaged result."""
    names = read_index(result.groups["clustering"], "cluster")
    places, has_noise = class_positions(result), bool(result.attrs.get("noise", 0))
    known = pd.Index(names[places].tolist(), tupleize_cols=False) if len(places) else None
    given = tuple(names.tolist()) if result.attrs.get("renamed") else None
    return ClusterNames(known, len(names) - has_noise, has_noise, given)


def with_names(groups: dict[str, xr.Dataset], clusters: ClusterNames) -> dict[str, xr.Dataset]:
    """Groups whose clusters and labels are positions, with names in their place."""
    names = clusters.names
    labels = coordinate("cluster", pd.Index(names.to_numpy(), tupleize_cols=False))
    named = {
        key: group.assign_coords(labels) if "cluster" in group.dims else group
        for key, group in groups.items()
    }
    positions = groups["clustering"]["label"].values
    named["clustering"] = named["clustering"].assign(label=("obs", names.to_numpy()[positions]))
    return named


def label_positions(result: Result) -> Integers:
    """The position of each row's label among the clusters."""
    clustering = result.groups["clustering"]
    memberships = clustering["membership"].values
    if not result.attrs.get("renamed"):
        return memberships.argmax(axis=1)
    # A tie went to the cluster that was first before they were reordered.
    labels = pd.Index(clustering["label"].values, tupleize_cols=False)
    return clustering.indexes["cluster"].get_indexer(labels)


def row_counts(result: Result) -> Floats:
    """How much each row counted in the fit."""
    return observed_cases(result).weights


def coclustering_of(result: Result, rows: Any) -> Floats:
    """The probability that each two of these rows share a cluster, which noise is not."""
    cases, H = observed_cases(result).take(rows), clusters_of(result).n_clusters
    weights, memberships = member_memberships(result, cases, predicts_by_draws(result))
    return coclustering_matrix((own[:, :H] for own in memberships), weights, len(cases))
