"""How each model's components divide the clusters."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bmaclust.averaging.ari import contingency
from bmaclust.report.plots.style import (
    cluster_legend,
    cluster_looks,
    get_axes,
    is_narrow,
    plain,
)
from bmaclust.result.clusters import label_positions, row_counts
from bmaclust.result.ensembles import read_ensemble, used_weights
from bmaclust.result.inference_data import Result
from bmaclust.result.observed import observed_cases
from bmaclust.result.saved.upgrade import read_average
from bmaclust.support.arguments import check_count
from bmaclust.support.arrays import Integers

# A segment narrower than this share of the bar has no room for its letter.
LEAST_LETTERED = 0.03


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
    ax.set_xticks(
        (sizes.cumsum() - sizes / 2)[wide], [looks[h].name for h in wide], fontsize="small"
    )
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
    for memberships, own_map in zip(
        models["membership"].values, models["merge_map"].values, strict=True
    ):
        letters = ["+".join(map(_letter, np.flatnonzero(own_map == h))) for h in clusters]
        yield memberships.argmax(axis=1), letters, clusters


def _letter(component: Any) -> str:
    """A to Z, then AA, as a spreadsheet names its columns."""
    before, last = divmod(int(component), 26)
    return (_letter(before - 1) if before else "") + chr(ord("A") + last)
