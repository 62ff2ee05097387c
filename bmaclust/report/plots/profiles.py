"""The clusters' means across the variables."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from bmaclust.data.cases import Cases
from bmaclust.data.moments import column_moments
from bmaclust.report.cluster_tables import profile_table
from bmaclust.report.plots.scatter import choose_features, open_with_data
from bmaclust.report.plots.style import (
    GREY,
    Look,
    cluster_legend,
    cluster_looks,
    get_axes,
    is_narrow,
    plain,
)
from bmaclust.result.clusters import row_counts
from bmaclust.result.inference_data import Result, n_draws
from bmaclust.result.observed import observed_cases, table_group
from bmaclust.support.arguments import check_probability
from bmaclust.support.arrays import TINY, Floats

MOST_FEATURES, PANELS_ACROSS = 40, 4

# With more clusters than this, lines between their means would hide the means.
MOST_JOINED = 5


def plot_profiles(
    idata: Any,
    features: Sequence[Any] | None = None,
    *,
    panels: bool = False,
    ci_prob: float = 0.95,
    ax: Any = None,
) -> Any:
    """Each cluster's mean in each variable, with an interval.

    With draws, it is the credible interval. Without, it is the t interval that would hold if the
    clusters were known, which is too short where they overlap. It counts only observed cells.

    Parameters
    ----------
    idata : a result of `average`
    features : column names or positions, optional
        By default all, or the 40 that best separate the clusters.
    panels : bool, default False
        Give each variable a panel in its own units. Otherwise all are standardised.
    ci_prob : float, default 0.95
    ax : matplotlib.axes.Axes, optional
        With `panels`, an array of at least one for each variable.

    Returns
    -------
    matplotlib.axes.Axes, or with `panels` an array of them
    """
    result, ci_prob = open_with_data(idata), check_probability("ci_prob", ci_prob)
    observed, chosen = (
        table_group(result),
        choose_features(result, features, MOST_FEATURES),
    )
    if not chosen:
        raise ValueError("features is empty. Name some columns, or leave it out for all.")
    names = [plain(name) for name in observed.indexes["feature"][chosen]]
    means = _means_and_limits(result, ci_prob)[..., chosen]
    kind = "credible interval" if n_draws(result) else "interval"
    note = f"mean, with {100 * ci_prob:g}% {kind}, given the clusters"
    looks = cluster_looks(result)
    if panels:
        return _draw_panels(ax, means, looks, names, note)
    centres, variances = column_moments(observed["X"].values[:, chosen], row_counts(result))
    scores = (means - centres) / np.sqrt(variances)
    if features is None and len(chosen) < observed.sizes["feature"]:
        note += f"\n({len(chosen)} of {observed.sizes['feature']} variables)"
    return _draw_standardised(ax, scores, looks, names, note)


def _means_and_limits(result: Result, ci_prob: float) -> Floats:
    """Of shape (3, H, p)."""
    from scipy import stats

    clustering, table = result.groups["clustering"], profile_table(result, ci_prob)
    H = clustering.sizes["cluster"]
    if not n_draws(result):
        cases, means = observed_cases(result), clustering["cluster_mean"].values
        each = zip(clustering["membership"].values.T, means, strict=True)
        counts = np.ravel([_effective_counts(cases, own, mean) for own, mean in each])
        freedom = np.where(counts > 1, counts - 1, np.nan)
        half = stats.t.isf((1 - ci_prob) / 2, freedom) * table["sd"] / np.sqrt(freedom)
        table = table.assign(mean_lower=table["mean"] - half, mean_upper=table["mean"] + half)
    return table[["mean", "mean_lower", "mean_upper"]].to_numpy().T.reshape(3, H, -1)


def _effective_counts(cases: Cases, memberships: Floats, mean: Floats) -> Floats:
    """The rows behind a cluster's mean of each column, over the design effect of their weights."""
    weights, squares = memberships * cases.weights, np.nan_to_num(np.square(cases.values - mean))
    effects = ((weights * cases.unit_weights) @ squares + TINY) / (weights @ squares + TINY)
    return weights @ ~np.isnan(cases.values) / effects


def _draw_standardised(
    ax: Any, scores: Floats, looks: list[Look], names: list[str], note: str
) -> Any:
    (_, H, p) = scores.shape
    ax = get_axes(ax, 6.4, max(1.2 + p * max(0.22, 0.045 * H), 2.8))
    for row in range(0, p, 2):
        ax.axhspan(row - 0.5, row + 0.5, color=GREY, alpha=0.1, linewidth=0)
    ax.axvline(0, color=GREY, linewidth=0.8)
    for h, (mean, lower, upper) in enumerate(scores.swapaxes(0, 1)):
        rows = np.arange(p) + (h - (H - 1) / 2) * min(0.85 / H, 0.16)
        ax.hlines(rows, lower, upper, color=looks[h].colour, linewidth=1.3)
        if H <= MOST_JOINED:
            ax.plot(mean, rows, color=looks[h].colour, linewidth=0.7, alpha=0.45)
        ax.plot(
            mean,
            rows,
            color=looks[h].colour,
            marker=looks[h].marker,
            markersize=4,
            linestyle="none",
        )
    if is_narrow(ax):
        names = [textwrap.fill(name, 16, break_long_words=False) for name in names]
    ax.set_yticks(range(p), names, fontsize="x-small" if is_narrow(ax) else "small")
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(p - 0.5, -0.5)
    ax.set_xlabel("standardised " + note.replace(", with ", ", with\n"), fontsize="small")
    cluster_legend(ax, looks, markers=True)
    return ax


def _draw_panels(ax: Any, means: Floats, looks: list[Look], names: list[str], note: str) -> Any:
    from matplotlib import pyplot

    (_, H, p), has_words = means.shape, any(len(look.name) > 2 for look in looks)
    if ax is None:
        across = min(math.ceil(math.sqrt(p)), PANELS_ACROSS)
        down = math.ceil(p / across)
        size = max(across * (1.4 + 0.07 * H), 4.2), 0.5 + (1.45 + 0.5 * has_words) * down
        figure = pyplot.figure(figsize=size, layout="constrained")
        ax = figure.subplots(down, across, squeeze=False)
        figure.supxlabel(f"cluster ({note})", fontsize="small")
    if np.size(ax) < p:
        raise ValueError(f"{p} features need {p} axes, and ax has {np.size(ax)}.")
    for j, panel in enumerate(np.ravel(ax)):
        if j >= p:
            panel.set_axis_off()
            continue
        for h, (mean, lower, upper) in enumerate(means[..., j].T):
            panel.vlines(h, lower, upper, color=looks[h].colour, linewidth=1.3)
            panel.plot(h, mean, color=looks[h].colour, marker=looks[h].marker, markersize=4)
        ticks = range(0, H, 1 + H // 12)
        panel.set_xticks(ticks, [looks[h].name for h in ticks], rotation=90 * has_words)
        panel.set_xlim(-0.6, H - 0.4)
        panel.set_title(names[j], fontsize="small")
        panel.tick_params(labelsize="small")
        panel.spines[["top", "right"]].set_visible(False)
    return ax
