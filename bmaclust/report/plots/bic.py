"""The plot of BIC over the grid."""

from typing import Any

import numpy as np

from bmaclust.averaging.window import check_occam, occam_window
from bmaclust.mixture.collection import Fits
from bmaclust.mixture.structures import STRUCTURES, distinct_model
from bmaclust.report.plots.sources import model_table
from bmaclust.report.plots.style import (
    colour,
    get_axes,
    marker,
    side_legend,
)
from bmaclust.report.provenance import read_result
from bmaclust.support.options import check_positive


def plot_bic(source: Any, *, occam: float = 20, within: float | None = None, ax: Any = None) -> Any:
    """BIC against the number of components, a line for each structure, with the window ringed.

    Parameters
    ----------
    source : Fits, or a result of `average`
    occam : float, default 20
        The window, for fits. A result has its own.
    within : float, optional
        Show only BICs this close to the best.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    if isinstance(source, Fits):
        table, p = source.table, source._data.n_columns
        log_weights = -table["bic"].fillna(np.inf).to_numpy() / 2
        table["in_window"] = occam_window(log_weights, check_occam(occam))
    else:
        result = read_result(source, "average")
        table, p = model_table(result), result.groups["models"].sizes["feature"]
    bics = table.set_index(["structure", "n_components"])["bic"]
    counts = sorted(set(table["n_components"]))
    present = set(table["structure"][table["n_components"] > 1]) or set(table["structure"])
    ax, handles, labels = get_axes(ax, 6.8, 4.2), [], []
    for number, structure in enumerate(STRUCTURES):
        if structure in present:
            values = [bics.get(distinct_model(structure, G, p), np.nan) for G in counts]
            # Neighbours in the list differ only in volume, and share a colour.
            style = {"color": colour(number // 2), "marker": marker(number // 2), "markersize": 4}
            if number % 2:
                style |= {"linestyle": "--", "markerfacecolor": "none"}
            handles += ax.plot(counts, values, linewidth=1, **style)
            labels.append(structure)
    window = table[table["in_window"]]
    ring = ax.xaxis.label.get_color()
    handles.append(
        ax.scatter(window["n_components"], window["bic"], 130, "none", edgecolors=ring, zorder=3)
    )
    side_legend(ax, handles, [*labels, "window"])
    if within is not None:
        span = check_positive("within", within)
        ax.set_ylim(bics.min() - span / 20, bics.min() + span)
    ax.set(xlabel="number of components, G", ylabel="BIC (smaller is better)")
    ax.set_xticks(counts[:: 1 + len(counts) // 21])
    return ax
