"""The clusters' means and level probabilities across the variables."""

import math
import textwrap
from collections.abc import Sequence
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np

from bmaclust.analysis.bch import wilson_interval
from bmaclust.data.cases import Cases
from bmaclust.data.categories import by_column, column_sums, level_edges
from bmaclust.data.moments import column_moments
from bmaclust.report.cluster_tables import level_table, profile_table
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
from bmaclust.result.observed import categories_of, observed_cases, table_group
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
    """Each cluster's mean in each variable and probability of each level, with an interval.

    With draws, it is the credible interval. Without, it is the t or Wilson interval that would hold
    if the clusters were known, which is too short where they overlap. It counts only observed
    cells. Of a column with two levels, only the second is shown.

    Parameters
    ----------
    idata : a result of `average`
    features : column names or positions, optional
        By default all, or the 40 numeric columns and about 40 levels that best separate the
        clusters. A position is among the numeric columns.
    panels : bool, default False
        Give each variable or level a panel in its own units. Otherwise means are standardised.
    ci_prob : float, default 0.95
    ax : matplotlib.axes.Axes, optional
        With `panels`, an array of at least one for each variable.

    Returns
    -------
    matplotlib.axes.Axes, or with `panels` an array of them
        If both means and levels are shown, the levels have further axes below these.
    """
    result, ci_prob = open_with_data(idata), check_probability("ci_prob", ci_prob)
    observed, looks = table_group(result), cluster_looks(result)
    chosen, levels = _choose(result, features)
    if not chosen and not levels:
        raise ValueError("features is empty. Name some columns, or leave it out for all.")
    names = [plain(name) for name in observed.indexes["feature"][chosen]]
    pairs = categories_of(observed).pairs
    level_names = [": ".join(map(plain, pairs[k])) for k in levels]
    none = np.zeros((3, len(looks), 0))
    means = _means_and_limits(result, ci_prob)[..., chosen] if chosen else none
    shares = _levels_and_limits(result, ci_prob)[..., levels] if levels else none
    kind = "credible interval" if n_draws(result) else "interval"
    note = f"with {100 * ci_prob:g}% {kind}, given the clusters"
    if panels:
        what = " or ".join(["mean"] * bool(chosen) + ["probability"] * bool(levels))
        both = np.concatenate([means, shares], axis=2)
        return _draw_panels(ax, both, looks, names + level_names, f"{what}, {note}")
    height = 0.7 * bool(chosen and levels) + 1.2
    height += (len(chosen) + len(levels)) * max(0.22, 0.045 * len(looks))
    ax = below = get_axes(ax, 6.4, max(height, 2.8))
    note = note.replace("with ", "with\n")
    if chosen:
        below = _split(ax, len(chosen), len(levels)) if levels else None
        centres, variances = column_moments(observed["X"].values[:, chosen], row_counts(result))
        _draw_rows(ax, (means - centres) / np.sqrt(variances), looks, names, range(len(chosen)))
        ax.axvline(0, color=GREY, linewidth=0.8, zorder=1)
        some = f"\n({len(chosen)} of {observed.sizes['feature']} variables)"
        some *= features is None and len(chosen) < observed.sizes["feature"]
        ax.set_xlabel(f"standardised mean{f', {note}' * (not levels)}{some}", fontsize="small")
    if levels:
        columns = np.searchsorted(level_edges(categories_of(observed).sizes), levels, "right")
        n_shown, bands = len(set(columns)), np.unique(columns, return_inverse=True)[1]
        _draw_rows(below, shares, looks, level_names, bands)
        some = f"\n({n_shown} of {observed.sizes['categorical']} categorical variables)"
        some *= features is None and n_shown < observed.sizes["categorical"]
        below.set_xlim(-0.03, 1.03)
        below.set_xlabel(f"probability, {note}{some}", fontsize="small")
    cluster_legend(ax, looks, markers=True)
    return ax


def _choose(result: Result, features: Any) -> tuple[list[int], list[int]]:
    """The positions of the numeric columns to plot, and those of the levels."""
    categories, clustering = categories_of(table_group(result)), result.groups["clustering"]
    columns = categories.columns.tolist()
    spans = pairwise(level_edges(categories.sizes).tolist())
    shown = [range(start + (end - start == 2), end) for start, end in spans]
    if features is not None:
        wanted = [features] if isinstance(features, str | Integral) else list(features)
        others = [name for name in wanted if name not in columns]
        levels = [k for name in wanted if name in columns for k in shown[columns.index(name)]]
        return choose_features(result, others, MOST_FEATURES) if others else [], levels
    numeric = choose_features(result, None, MOST_FEATURES) if "cluster_mean" in clustering else []
    if not categories:
        return numeric, []
    shares, own = clustering["proportion"].values, clustering["level_probability"].values
    terms = shares @ (own * np.log((own + TINY) / (shares @ own + TINY)))
    information = [part.sum() for part in by_column(terms, categories.sizes)]
    order = np.argsort(np.negative(information), kind="stable")
    count = max(np.count_nonzero(np.cumsum([len(shown[j]) for j in order]) <= MOST_FEATURES), 1)
    return numeric, [k for j in sorted(order[:count]) for k in shown[j][:MOST_FEATURES]]


def _split(ax: Any, above: int, below: int) -> Any:
    """Shrink `ax` to the upper part of its place, and return new axes in the lower part."""
    if (place := ax.get_subplotspec()) is None:
        raise ValueError("Means and levels need a subplot to share. Choose one kind with features.")
    grid = place.subgridspec(2, 1, height_ratios=[above + 0.5, below + 0.5])
    ax.set_subplotspec(grid[0])
    lower = ax.figure.add_subplot(grid[1])
    lower.spines[["top", "right"]].set_visible(ax.spines["top"].get_visible())
    return lower


def _levels_and_limits(result: Result, ci_prob: float) -> Floats:
    """Each level's probability in each cluster, and its lower and upper limit: shape (3, H, L)."""
    from scipy import stats

    memberships = result.groups["clustering"]["membership"].values
    table = level_table(result, ci_prob)
    found = table.to_numpy().T.reshape(table.shape[1], memberships.shape[1], -1)
    if n_draws(result):
        return found
    cases, z, (shares,) = observed_cases(result), stats.norm.isf((1 - ci_prob) / 2), found
    weights = memberships * cases.weights[:, None]
    both = map(cases.codes.totals, (weights, weights * cases.unit_weights[:, None]))
    sums, squares = (column_sums(totals, cases.codes.sizes) for totals in both)
    n = sums**2 / (squares + TINY)  # The rows, over the design effect of any sampling weights.
    return np.array([shares, *wilson_interval(shares, 0 * shares, n + TINY**0.1, z)])


def _means_and_limits(result: Result, ci_prob: float) -> Floats:
    """Each column's mean in each cluster, and its lower and upper limit: shape (3, H, p)."""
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


def _draw_rows(ax: Any, scores: Floats, looks: list[Look], names: list[str], bands: Any) -> None:
    """A row for each name. Rows with the same number in `bands` share a shade."""
    (_, H, p) = scores.shape
    for row in (row for row, band in enumerate(bands) if band % 2 == 0):
        ax.axhspan(row - 0.5, row + 0.5, color=GREY, alpha=0.1, linewidth=0)
    for h, (mean, lower, upper) in enumerate(scores.swapaxes(0, 1)):
        rows = np.arange(p) + (h - (H - 1) / 2) * min(0.85 / H, 0.16)
        ax.hlines(rows, lower, upper, color=looks[h].colour, linewidth=1.3)
        if H <= MOST_JOINED and len(set(bands)) == p:
            ax.plot(mean, rows, color=looks[h].colour, linewidth=0.7, alpha=0.45)
        ax.plot(mean, rows, markersize=4, linestyle="none", **looks[h].style)
    if is_narrow(ax):
        names = [textwrap.fill(name, 16, break_long_words=False) for name in names]
    ax.set_yticks(range(p), names, fontsize="x-small" if is_narrow(ax) else "small")
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(p - 0.5, -0.5)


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
            panel.plot(h, mean, markersize=4, **looks[h].style)
        ticks = range(0, H, 1 + H // 12)
        panel.set_xticks(ticks, [looks[h].name for h in ticks], rotation=90 * has_words)
        panel.set_xlim(-0.6, H - 0.4)
        panel.set_title(names[j], fontsize="small")
        panel.tick_params(labelsize="small")
        panel.spines[["top", "right"]].set_visible(False)
    return ax
