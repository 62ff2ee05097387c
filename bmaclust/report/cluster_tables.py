"""The clusters as the tables of a paper: their sizes, their profiles and how distinct they are."""

import numpy as np
import pandas as pd
import xarray as xr

from bmaclust.report.groups import cluster_covariances
from bmaclust.report.indexes import read_index
from bmaclust.report.inference_data import Result
from bmaclust.report.members import n_draws
from bmaclust.support.arrays import TINY, Floats


def credible_limits(draws: Floats, ci_prob: float) -> Floats:
    """The equal-tailed limits (2, ...) of draws (chain, draw, ...)."""
    return np.quantile(draws, [(1 - ci_prob) / 2, (1 + ci_prob) / 2], axis=(0, 1))


def size_table(result: Result, ci_prob: float) -> pd.DataFrame:
    """A row for each cluster."""
    clustering = result.groups["clustering"]
    index, labels = _clusters(result), clustering["label"].values
    by_label = pd.Series(clustering["uncertainty"].values).groupby(labels)
    columns = {
        "size": by_label.size().reindex(index, fill_value=0),
        "proportion": clustering["proportion"].values,
        "uncertainty": by_label.mean().reindex(index),
    }
    if n_draws(result):
        limits = credible_limits(result.groups["posterior"]["proportion"].values, ci_prob)
        columns["proportion_lower"], columns["proportion_upper"] = limits
    return pd.DataFrame(columns)


def profile_table(result: Result, ci_prob: float) -> pd.DataFrame:
    """A row for each cluster and column; empty if the result holds no data."""
    clustering, posterior = (
        result.groups["clustering"],
        result.groups.get("posterior", xr.Dataset()),
    )
    if "cluster_mean" not in clustering:
        return pd.DataFrame(columns=["mean", "sd"], dtype=float)
    columns = {"mean": clustering["cluster_mean"].values}
    if n_draws(result):
        limits = credible_limits(posterior["cluster_mean"].values, ci_prob)
        columns["mean_lower"], columns["mean_upper"] = limits
    columns["sd"] = _deviations(cluster_covariances(result))
    if n_draws(result) and "cluster_covariance" in posterior:
        limits = credible_limits(_deviations(posterior["cluster_covariance"].values), ci_prob)
        columns["sd_lower"], columns["sd_upper"] = limits
    features = read_index(clustering, "feature").to_flat_index()
    index = pd.MultiIndex.from_product([_clusters(result), features], names=["cluster", "feature"])
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)


def classification_table(result: Result) -> pd.DataFrame:
    """The mean membership of each cluster, among the rows assigned to each."""
    clustering, clusters = result.groups["clustering"], _clusters(result)
    memberships = pd.DataFrame(clustering["membership"].values, columns=clusters)
    means = memberships.groupby(clustering["label"].values).mean()
    return means.reindex(clusters.rename("label"))


def relative_entropy(memberships: Floats) -> float:
    """1 + Σ z log z / (n log H): 1 if every row is certain, 0 if none leans to any cluster."""
    n, H = memberships.shape
    total = (memberships * np.log(np.maximum(memberships, TINY))).sum()
    return float(1 + total / (n * np.log(H))) if H > 1 else np.nan


def _clusters(result: Result) -> pd.Index:
    return pd.RangeIndex(result.groups["clustering"].sizes["cluster"], name="cluster")


def _deviations(covariances: Floats) -> Floats:
    return np.sqrt(np.diagonal(covariances, axis1=-2, axis2=-1))
