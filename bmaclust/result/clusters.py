"""The clusters of a result: their names, their positions, and how much each row counts in them.

Arrays hold clusters by position: the known classes, then the others, then any noise. The caller
sees names, in the coordinate ``cluster`` and in ``clustering.label``.
"""

from itertools import count, islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bmaclust.result.indexes import coordinate, read_index
from bmaclust.result.inference_data import Result
from bmaclust.support.arrays import Floats, Integers

NOISE_NUMBER, NOISE_NAME = -1, "noise"


class Clusters(NamedTuple):
    """The known classes, the number of clusters with those, and whether noise follows them."""

    classes: pd.Index | None
    n_clusters: int
    has_noise: bool

    @property
    def n_known(self) -> int:
        """The number of known classes."""
        return 0 if self.classes is None else len(self.classes)

    @property
    def names(self) -> pd.Index:
        """The name at each position. No class has the name of a further cluster, or of noise."""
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


def clusters_of(result: Result) -> Clusters:
    """Of an averaged result."""
    names = read_index(result.groups["clustering"], "cluster")
    classes, has_noise = known_classes(result), bool(result.attrs.get("noise", 0))
    known = None
    if classes is not None:
        known = pd.Index(names[: classes.max() + 1].tolist(), tupleize_cols=False)
    return Clusters(known, len(names) - has_noise, has_noise)


def with_names(groups: dict[str, xr.Dataset], clusters: Clusters) -> dict[str, xr.Dataset]:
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
    return result.groups["clustering"]["membership"].values.argmax(axis=1)


def known_classes(result: Result, rows: Any = slice(None)) -> Integers | None:
    """The position among the clusters of each row's known class, or −1; None if none is known."""
    observed = result.groups.get("observed_data", xr.Dataset())
    return observed["known_class"].values[rows] if "known_class" in observed else None


def row_counts(result: Result) -> Floats:
    """How many observations each row stood for in the fit."""
    if (observed := result.groups.get("observed_data")) is None:
        return np.ones(result.groups["clustering"].sizes["obs"])
    given: Any = observed["sample_weight"].values if "sample_weight" in observed else 1.0
    return given * ~np.isnan(observed["X"].values).all(axis=1)


def as_counts(totals: Floats) -> Floats | Integers:
    """Sums of `row_counts`, as integers if all are whole."""
    return totals.astype(int) if (totals == totals.round()).all() else totals
