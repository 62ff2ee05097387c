"""Plots of memberships: row by row, and pair by pair."""

from typing import Any

import numpy as np

from bmaclust.report.plots.style import cluster_legend, cluster_looks, get_axes, plain
from bmaclust.result.clusters import coclustering_of, label_positions, row_counts
from bmaclust.result.indexes import read_index
from bmaclust.result.inference_data import Result
from bmaclust.result.saved.upgrade import read_average
from bmaclust.support.arrays import Floats, Integers

# A figure has no more pixels than this across, so larger data is shown by evenly spaced rows.
MOST_ROWS = 1500

MOST_NAMED_ROWS = 30


def _sorted_rows(result: Result) -> Integers:
    """Positions by cluster, and within it from the surest to the least sure.

    They are evenly spaced among the observations, so a row is as wide as its weight.
    """
    counts = row_counts(result)
    order = np.lexsort((result.groups["clustering"]["uncertainty"].values, label_positions(result)))
    shown = min(len(order), MOST_ROWS) if (counts == 1).all() else MOST_ROWS
    ticks = (np.arange(shown) + 0.5) * counts.sum() / shown
    return order[np.searchsorted(counts[order].cumsum(), ticks, "right")]


def _row_label(counts: Floats) -> str:
    return f"rows{'' if (counts == 1).all() else ' by weight'}, sorted by cluster"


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
    result = read_average(idata)
    clustering, rows = result.groups["clustering"], _sorted_rows(result)
    counts, looks = row_counts(result), cluster_looks(result)
    n = counts.sum()
    tops = np.vstack([np.zeros(len(rows)), clustering["membership"].values[rows].T.cumsum(axis=0)])
    ax, edges = get_axes(ax, 7.0, 3.0), np.linspace(0, n, len(rows) + 1)
    for h, look in enumerate(looks):
        ax.stairs(tops[h + 1], edges, baseline=tops[h], fill=True, color=look.colour, linewidth=0)
    if len(rows) <= MOST_NAMED_ROWS:
        names = [plain(name) for name in read_index(clustering, "obs")[rows]]
        ax.set_xticks(np.arange(n) + 0.5, names, rotation=90, fontsize="small")
    ax.set(xlim=(0, n), ylim=(0, 1), xlabel=_row_label(counts), ylabel="membership")
    cluster_legend(ax, looks)
    return ax


def plot_coclustering(idata: Any, *, ax: Any = None) -> Any:
    """The probability that two rows share a cluster, with the rows sorted by cluster.

    Parameters
    ----------
    idata : a result of `average`
        As in `coclustering`, the probability is taken over any posterior draws that it has.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    result = read_average(idata)
    rows, counts, looks = _sorted_rows(result), row_counts(result), cluster_looks(result)
    n = counts.sum()
    matrix = coclustering_of(result, rows)
    ax = get_axes(ax, 5.4, 4.4)
    image = ax.imshow(matrix, cmap="Greys", vmin=0, vmax=1, extent=(0, n, n, 0))
    ax.figure.colorbar(image, ax=ax, label="probability of sharing a cluster")
    sizes = np.bincount(label_positions(result), counts)
    clusters, starts, band = np.flatnonzero(sizes), sizes.cumsum() - sizes, 0.025 * n
    colours = [looks[h].colour for h in clusters]
    ax.barh(starts[clusters], band, sizes[clusters], -1.3 * band, align="edge", color=colours)
    ax.set_yticks((starts + sizes / 2)[clusters], [looks[h].name for h in clusters])
    ax.spines[:].set_visible(False)
    ax.set(xlim=(-1.3 * band, n), ylim=(n, 0), xlabel=_row_label(counts), ylabel="cluster")
    return ax
