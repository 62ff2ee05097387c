"""Plots of memberships: row by row, and pair by pair."""

from typing import Any

import numpy as np

from bmaclust.averaging.coclustering import coclustering_matrix
from bmaclust.report.groups import member_memberships
from bmaclust.report.indexes import read_index
from bmaclust.report.inference_data import Result, read_result
from bmaclust.report.plots.style import cluster_legend, colour, get_axes, plain
from bmaclust.support.arrays import Integers

# A figure has no more pixels than this across, so larger data is shown by evenly spaced rows.
MOST_ROWS = 1500

MOST_NAMED_ROWS = 30


def _sorted_rows(result: Result) -> Integers:
    """Positions by cluster, and within it from the surest to the least sure."""
    clustering = result.groups["clustering"]
    order = np.lexsort((clustering["uncertainty"].values, clustering["label"].values))
    return order[np.linspace(0, len(order) - 1, min(len(order), MOST_ROWS)).round().astype(int)]


def plot_memberships(idata: Any, *, ax: Any = None) -> Any:
    """Each row's memberships as a stacked bar, sorted by cluster and then by certainty.

    Parameters
    ----------
    idata : a result of `average`
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    result = read_result(idata, "average")
    clustering, rows = result.groups["clustering"], _sorted_rows(result)
    n, H = clustering["membership"].shape
    tops = np.vstack([np.zeros(len(rows)), clustering["membership"].values[rows].T.cumsum(axis=0)])
    ax, edges = get_axes(ax, 7.0, 3.0), np.linspace(0, n, len(rows) + 1)
    for h in range(H):
        ax.stairs(tops[h + 1], edges, baseline=tops[h], fill=True, color=colour(h), linewidth=0)
    if n <= MOST_NAMED_ROWS:
        names = [plain(name) for name in read_index(clustering, "obs")[rows]]
        ax.set_xticks(np.arange(n) + 0.5, names, rotation=90, fontsize="small")
    ax.set(xlim=(0, n), ylim=(0, 1), xlabel="rows, sorted by cluster", ylabel="membership")
    cluster_legend(ax, H)
    return ax


def plot_coclustering(idata: Any, *, ax: Any = None) -> Any:
    """The probability that two rows share a cluster, with the rows sorted by cluster.

    Parameters
    ----------
    idata : a result of `average`
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    result = read_result(idata, "average")
    rows, n = _sorted_rows(result), result.groups["clustering"].sizes["obs"]
    weights, memberships = member_memberships(result, rows)
    matrix = coclustering_matrix(memberships, weights, len(rows))
    ax = get_axes(ax, 5.4, 4.4)
    image = ax.imshow(matrix, cmap="Greys", vmin=0, vmax=1, extent=(0, n, n, 0))
    ax.figure.colorbar(image, ax=ax, label="probability of sharing a cluster")
    sizes = np.bincount(result.groups["clustering"]["label"].values)
    clusters, starts, band = np.flatnonzero(sizes), sizes.cumsum() - sizes, 0.025 * n
    colours = [colour(cluster) for cluster in clusters.tolist()]
    ax.barh(starts[clusters], band, sizes[clusters], -1.3 * band, align="edge", color=colours)
    ax.set_yticks((starts + sizes / 2)[clusters], clusters)
    ax.spines[:].set_visible(False)
    ax.set(xlim=(-1.3 * band, n), ylim=(n, 0), xlabel="rows, sorted by cluster", ylabel="cluster")
    return ax
