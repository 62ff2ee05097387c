"""Plots of memberships: row by row, pair by pair, and by each model's components."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bmaclust.averaging.ari import contingency
from bmaclust.report.plots.style import cluster_legend, cluster_looks, get_axes, is_narrow, plain
from bmaclust.result.clusters import coclustering_of, label_positions, row_counts
from bmaclust.result.ensembles import read_ensemble, used_weights
from bmaclust.result.indexes import read_index
from bmaclust.result.inference_data import Result
from bmaclust.result.observed import observed_cases
from bmaclust.result.saved.upgrade import read_average
from bmaclust.support.arguments import check_count
from bmaclust.support.arrays import Floats, Integers

# A figure has no more pixels than this across, so larger data is shown by evenly spaced rows.
MOST_ROWS = 1500

MOST_NAMED_ROWS = 30
# A segment narrower than this share of the bar has no room for its letter.
LEAST_LETTERED = 0.03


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


def plot_merging(idata: Any, *, n_models: int = 12, ax: Any = None) -> Any:
    """Which components of each model hold the rows of each cluster.

    The rows are in a column for each cluster. Each model is a bar that cuts those columns by its
    components, which are lettered from A and coloured by the cluster that they went to. Two
    letters in a column are a cluster that the model splits. One letter in two columns, or a colour
    in another's column, is where it disagrees with the average. Noise is grey, with no letter.

    Parameters
    ----------
    idata : a result of `average` or `merge_components`
    n_models : int, default 12
        The most models to show, heaviest first.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    result = read_average(idata)
    shown = result.groups["models"].isel(used_model=slice(check_count("n_models", n_models)))
    labels, counts, looks = label_positions(result), row_counts(result), cluster_looks(result)
    H, n = len(looks), counts.sum()
    names, sizes = shown["used_model"].values, np.bincount(labels, counts, H) / n
    ax = get_axes(ax, 7.0, max(1.9, 1.1 + 0.4 * len(names), 0.7 + 0.2 * min(H, 16)))
    least = LEAST_LETTERED * (2 if is_narrow(ax) else 1)
    for row, (own, letters, clusters) in zip(range(len(names)), _components(result), strict=False):
        shares = contingency(labels, own, (H, len(letters)), counts) / n
        segments = [
            (h, g)
            for h in range(H)
            for g in np.lexsort((-shares[h], clusters != h))
            if shares[h, g] > 0
        ]
        widths = np.array([shares[segment] for segment in segments])
        lefts, colours = widths.cumsum() - widths, [looks[clusters[g]].colour for _, g in segments]
        ax.barh(row, widths, left=lefts, color=colours, edgecolor="white", linewidth=0.6)
        for (_, g), left, width in zip(segments, lefts, widths, strict=True):
            if width >= least * len(letters[g]):
                place = {"ha": "center", "va": "center", "fontsize": "small"}
                ax.text(left + width / 2, row, letters[g], color="white", weight="bold", **place)
    ink = ax.xaxis.label.get_color()
    ax.vlines(sizes.cumsum()[:-1], -0.5, len(names) - 0.5, color=ink, linewidth=1)
    ticks = [f"{plain(name)} ({w:.2f})" for name, w in zip(names, used_weights(shown), strict=True)]
    ax.set_yticks(range(len(names)), ticks, fontsize="small")
    wide = np.flatnonzero(sizes >= 0.7 * least)
    middles = sizes.cumsum() - sizes / 2
    ax.set_xticks(middles[wide], [looks[h].name for h in wide], fontsize="small")
    ax.tick_params(length=0)
    ax.set(xlim=(0, 1), ylim=(len(names) - 0.5, -0.5))
    ax.set(xlabel="rows, by cluster", ylabel="model (weight)")
    cluster_legend(ax, looks)
    return ax


def _components(result: Result) -> Iterator[tuple[Integers, list[str], Integers]]:
    """For each model: every row's component, and each component's letter and cluster."""
    models = result.groups["models"]
    if "predictor" in result.groups:
        fits, cases = read_ensemble(result, "fits"), observed_cases(result)
        for mixture, shares in zip(fits.mixtures, fits.alignments, strict=True):
            letters = [_letter(g) * (g < mixture.n_components) for g in range(len(shares))]
            yield mixture.memberships(cases).argmax(axis=1), letters, shares.argmax(axis=1)
        return
    # Only merged memberships were kept, so components that share a cluster share a segment.
    clusters = np.arange(models.sizes["cluster"])
    each = zip(models["membership"].values, models["merge_map"].values, strict=True)
    for memberships, own_map in each:
        letters = ["+".join(map(_letter, np.flatnonzero(own_map == h))) for h in clusters]
        yield memberships.argmax(axis=1), letters, clusters


def _letter(component: Any) -> str:
    """A to Z, then AA, as a spreadsheet names its columns."""
    before, last = divmod(int(component), 26)
    return (_letter(before - 1) if before else "") + chr(ord("A") + last)
