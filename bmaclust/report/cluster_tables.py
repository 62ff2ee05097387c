"""The clusters as the tables of a paper: their sizes, their profiles and how distinct they are."""

import numpy as np
import pandas as pd
import xarray as xr

from bmaclust.result.categories import categories_of
from bmaclust.result.clusters import clusters_of, label_positions, row_counts
from bmaclust.result.indexes import read_index
from bmaclust.result.inference_data import Result, n_draws
from bmaclust.result.observed import observed_cases
from bmaclust.support.arrays import TINY, Floats


def credible_limits(draws: Floats, ci_prob: float) -> Floats:
    """The equal-tailed limits (2, ...) of draws (chain, draw, ...)."""
    return np.quantile(draws, [(1 - ci_prob) / 2, (1 + ci_prob) / 2], axis=(0, 1))


def size_table(result: Result, ci_prob: float) -> pd.DataFrame:
    """A row for each cluster."""
    clustering = result.groups["clustering"]
    means = _by_label(result, clustering["uncertainty"].values[:, None])
    sizes = np.bincount(label_positions(result), observed_cases(result).counts, len(means))
    columns = {
        "size": sizes.astype(int) if (sizes == sizes.round()).all() else sizes,
        "proportion": clustering["proportion"].values,
        "uncertainty": means[:, 0],
        "support": clustering["support"].values,
    }
    if n_draws(result):
        limits = credible_limits(result.groups["posterior"]["proportion"].values, ci_prob)
        columns["proportion_lower"], columns["proportion_upper"] = limits
    return pd.DataFrame(columns, clusters_of(result).names)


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
    columns["sd"] = _deviations(clustering["cluster_covariance"].values)
    if n_draws(result) and "cluster_covariance" in posterior:
        limits = credible_limits(_deviations(posterior["cluster_covariance"].values), ci_prob)
        columns["sd_lower"], columns["sd_upper"] = limits
    features = read_index(clustering, "feature").to_flat_index()
    levels = [clusters_of(result).names, features]
    index = pd.MultiIndex.from_product(levels, names=["cluster", "feature"])
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)


def level_table(result: Result, ci_prob: float) -> pd.DataFrame:
    """A row for each cluster, categorical column and level; empty if there are none."""
    clustering = result.groups["clustering"]
    index = categories_of(clustering).index(clusters_of(result).names)
    if "level_probability" not in clustering:
        return pd.DataFrame(index=index, columns=["probability"], dtype=float)
    columns = {"probability": clustering["level_probability"].values}
    if n_draws(result):
        limits = credible_limits(result.groups["posterior"]["level_probability"].values, ci_prob)
        columns["probability_lower"], columns["probability_upper"] = limits
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)


def classification_table(result: Result) -> pd.DataFrame:
    """The mean membership of each cluster, among the rows assigned to each."""
    names = clusters_of(result).names
    means = _by_label(result, result.groups["clustering"]["membership"].values)
    return pd.DataFrame(means, names.rename("label"), names)


def relative_entropy(memberships: Floats, counts: Floats) -> float:
    """1 + Σ z log z / (n log H): 1 if every row is certain, 0 if none leans to any cluster."""
    H = memberships.shape[1]
    total = counts @ (memberships * np.log(np.maximum(memberships, TINY))).sum(axis=1)
    return float(1 + total / (counts.sum() * np.log(H))) if H > 1 else np.nan


def _by_label(result: Result, values: Floats) -> Floats:
    """The weighted means (H, k) of `values` (n, k) among the rows with each label, or NaN."""
    labels, counts = label_positions(result), row_counts(result)
    H = result.groups["clustering"].sizes["cluster"]
    sizes, *sums = (np.bincount(labels, counts * column, H) for column in (1.0, *values.T))
    return np.transpose(sums / np.where(sizes > 0, sizes, np.nan))


def _deviations(covariances: Floats) -> Floats:
    return np.sqrt(np.diagonal(covariances, axis1=-2, axis2=-1))
