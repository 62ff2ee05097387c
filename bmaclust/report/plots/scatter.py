"""Plots of the clusters among the variables."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from numbers import Integral
from typing import Any

import numpy as np

from bmaclust.data.moments import column_moments
from bmaclust.report.plots.style import (
    GREY,
    NOISE_MARKER,
    Look,
    cluster_legend,
    cluster_looks,
    get_axes,
    plain,
)
from bmaclust.result.clusters import clusters_of, label_positions, row_counts
from bmaclust.result.inference_data import Result
from bmaclust.result.observed import categories_of, table_group
from bmaclust.result.saved.upgrade import read_average
from bmaclust.support.alerts import listing

# An ellipse holds 90% of a Gaussian: this is the root of that quantile of χ²(2).
ELLIPSE_RADIUS = float(np.sqrt(-2 * np.log(0.1)))

# Marker areas at no uncertainty, and added at an uncertainty of one.
SURE_AREA, UNSURE_AREA = 9.0, 160.0

# Past this many rows, markers shrink and are drawn as an image.
CROWD = 2000

# The legend shows markers of these uncertainties, once some row's is visibly above 0.
KEYED_UNCERTAINTIES, VISIBLE_UNCERTAINTY = (0.0, 0.25, 0.5), 0.02

MOST_PANELS, PANEL_SCALE = 4, 0.6

# Pairs are tried among this many columns. The ridge gives a cluster of one row some width.
MOST_TRIED, RIDGE = 30, 1e-3

MOMENTS = "proportion", "cluster_mean", "cluster_covariance"


def open_with_data(idata: Any) -> Result:
    """An averaged result that holds its data."""
    result = read_average(idata)
    if "observed_data" not in result.groups:
        raise ValueError("This result holds no data to plot. Pass X to bc.average_memberships.")
    return result


def choose_features(result: Result, features: Any, count: int) -> list[int]:
    """Positions of the caller's features, or of the `count` that best separate the clusters."""
    data, clustering = table_group(result)["X"], result.groups["clustering"]
    names = data.indexes["feature"].tolist()
    wanted = [features] if isinstance(features, str | Integral) else features
    categorical = categories_of(clustering).columns.tolist()
    if asked := [n for n in categorical if not names or (wanted is not None and n in list(wanted))]:
        raise ValueError(
            f"This plot shows measurements, and {asked[0]!r} is categorical. bc.plot_profiles "
            "shows the probabilities of its levels."
        )
    if features is None:
        centres, variances = column_moments(data.values, row_counts(result))
        H = clusters_of(result).n_clusters
        shares, means, covariances = (clustering[name].values[:H] for name in MOMENTS)
        explained = shares @ (means - centres) ** 2 / variances
        order = np.argsort(-explained.round(9), kind="stable").tolist()
        if H > 1 and len(order) > count:
            scaled = covariances / np.sqrt(np.outer(variances, variances))
            pair = _clearest_pair(order[:MOST_TRIED], shares, means / np.sqrt(variances), scaled)
            order = list(dict.fromkeys([*pair, *order]))
        return sorted(order[:count])
    positions = []
    for feature in wanted:
        is_position = isinstance(feature, Integral) and 0 <= int(feature) < len(names)
        if feature not in names and not is_position:
            choices = listing(map(repr, names))
            raise ValueError(f"There is no column {feature!r}. Choose from {choices}.")
        positions.append(names.index(feature) if feature in names else int(feature))
    return positions


def _clearest_pair(columns: list[int], shares: Any, means: Any, covariances: Any) -> list[int]:
    """The two columns on which the clusters overlap least, by Bhattacharyya's bound on the error.

    The columns that explain the most variance may all set apart the same one cluster.
    """
    pairs, (h, k) = np.array(list(combinations(columns, 2))), np.triu_indices(len(shares), 1)
    spreads = covariances[:, pairs[:, :, None], pairs[:, None]] + RIDGE * np.eye(2)
    gaps, pooled = (means[h] - means[k])[:, pairs], (spreads[h] + spreads[k]) / 2
    own = np.linalg.slogdet(spreads)[1]
    distances = gaps * np.linalg.solve(pooled, gaps[..., None])[..., 0]
    exponents = distances.sum(axis=2) / 8 + np.linalg.slogdet(pooled)[1] / 2 - (own[h] + own[k]) / 4
    return list(pairs[(np.sqrt(shares[h] * shares[k]) @ np.exp(-exponents)).argmin()].tolist())


def _marker_areas(uncertainty: Any, n_rows: int, scale: float) -> Any:
    return scale * (SURE_AREA + UNSURE_AREA * uncertainty) * min(np.sqrt(CROWD / n_rows), 1)


def _scatter_legend(ax: Any, result: Result, scale: float) -> None:
    """The clusters, and the sizes of markers if there are any (`scale`) and they differ."""
    from matplotlib.lines import Line2D

    uncertainty, sizes = result.groups["clustering"]["uncertainty"].values, {}
    for level in KEYED_UNCERTAINTIES if scale and uncertainty.max() > VISIBLE_UNCERTAINTY else ():
        size = np.sqrt(_marker_areas(level, len(uncertainty), scale))
        handle = Line2D([], [], ms=size, marker="o", mfc="none", color=GREY, ls="")
        sizes[f"{1 - level:.0%} sure"] = handle
    cluster_legend(ax, cluster_looks(result), markers=True, others=sizes)


def _clusters(result: Result) -> Iterator[tuple[Look, float, Any, Any]]:
    """The look, proportion, mean and covariance of each cluster. Noise is not among them."""
    looks = cluster_looks(result)[: clusters_of(result).n_clusters]
    return zip(looks, *(result.groups["clustering"][name].values for name in MOMENTS), strict=False)


def _scatter(ax: Any, result: Result, pair: list[int], scale: float = 1.0) -> None:
    from matplotlib.patches import Ellipse

    clustering, values = result.groups["clustering"], table_group(result)["X"].values
    areas = _marker_areas(clustering["uncertainty"].values, len(values), scale)
    labels = np.where(np.isnan(values[:, pair]).any(axis=1), -1, label_positions(result))
    for position, look in enumerate(cluster_looks(result)):
        rows, stroke = labels == position, 0.8 * (look.style["marker"] == NOISE_MARKER)
        style = look.style | {"linewidths": stroke, "alpha": 0.7}
        ax.scatter(*values[rows][:, pair].T, areas[rows], rasterized=len(values) > CROWD, **style)
    for look, _, mean, covariance in _clusters(result):
        variances, axes = np.linalg.eigh(covariance[np.ix_(pair, pair)])
        width, height = 2 * ELLIPSE_RADIUS * np.sqrt(np.abs(variances))
        angle = np.degrees(np.arctan2(axes[1, 0], axes[0, 0]))
        ax.add_patch(Ellipse(mean[pair], width, height, angle=angle, fill=False, color=look.colour))
    ax.autoscale_view()


def _histogram(ax: Any, result: Result, feature: int) -> None:
    from scipy.stats import norm

    values, counts = table_group(result)["X"].values[:, feature], row_counts(result)
    seen = ~np.isnan(values) & (counts > 0)
    values, counts = values[seen], counts[seen]
    memberships = result.groups["clustering"]["membership"].values[seen] * counts[:, None]
    H = memberships.shape[1]
    edges = np.histogram_bin_edges(values, min(int(2 * counts.sum() ** 0.4) + 5, 80))
    weights = memberships / (counts.sum() * (edges[1] - edges[0]))
    colours = [look.colour for look in cluster_looks(result)]
    ax.hist([values] * H, edges, weights=list(weights.T), stacked=True, color=colours, alpha=0.45)
    grid = np.linspace(1.05 * edges[0] - 0.05 * edges[-1], 1.05 * edges[-1] - 0.05 * edges[0], 400)
    for look, share, mean, covariance in _clusters(result):
        width = max(np.sqrt(covariance[feature, feature]), (edges[1] - edges[0]) / 4)
        density = norm.pdf(grid, mean[feature], width)
        ax.plot(grid, share * density, color=look.colour, linewidth=1.2)


def plot_clusters(idata: Any, features: Sequence[Any] | None = None, *, ax: Any = None) -> Any:
    """The rows on two variables, coloured by cluster, and larger where they are uncertain.

    Each ellipse holds 90% of the Gaussian with its cluster's mean and covariance. For one variable
    it is a histogram, shared out by membership, with those Gaussians' densities. Noise is grey,
    and has neither. Rows that lack one of the variables are left out, and counted under the plot.

    Parameters
    ----------
    idata : a result of `average`
    features : one or two column names or positions, optional
        By default the two on which the clusters overlap least.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    result = open_with_data(idata)
    chosen = choose_features(result, features, 2)
    if len(chosen) not in (1, 2):
        raise ValueError(f"One plot shows one or two features, not {len(chosen)}. See plot_pairs.")
    ax = get_axes(ax, 6.0, 4.4)
    if len(chosen) == 1:
        _histogram(ax, result, chosen[0])
    else:
        _scatter(ax, result, chosen)
    names = [plain(name) for name in table_group(result).indexes["feature"][chosen]]
    ax.set(xlabel=names[0], ylabel=[*names, "density"][1])
    if hidden := np.isnan(table_group(result)["X"].values[:, chosen]).any(axis=1).sum():
        ax.set_xlabel(f"{names[0]}\n(incomplete rows not shown: {hidden:,})")
    _scatter_legend(ax, result, scale=len(chosen) - 1)
    return ax


def plot_pairs(idata: Any, features: Sequence[Any] | None = None, *, ax: Any = None) -> Any:
    """`plot_clusters` for every pair of several variables, with histograms on the diagonal.

    Each panel shows the rows that have its variables.

    Parameters
    ----------
    idata : a result of `average`
    features : column names or positions, optional
        By default the four that best separate the clusters.
    ax : array of matplotlib.axes.Axes of shape (k, k), optional

    Returns
    -------
    ndarray of matplotlib.axes.Axes, of shape (k, k)
    """
    from matplotlib import pyplot

    result = open_with_data(idata)
    chosen = choose_features(result, features, MOST_PANELS)
    k, names = len(chosen), table_group(result).indexes["feature"]
    if ax is None:
        side = max(1.9 * k, 4.0)
        figure = pyplot.figure(figsize=(side + 0.5, side), layout="constrained")
        ax = figure.subplots(k, k, squeeze=False)
    if np.size(ax) != k * k:
        raise ValueError(f"{k} features need {k} × {k} axes, and ax has {np.size(ax)}.")
    panels = np.reshape(ax, (k, k))
    for (row, column), panel in np.ndenumerate(panels):
        if column > row:
            panel.set_axis_off()
            continue
        if row == column:
            _histogram(panel, result, chosen[row])
            panel.set_yticks([])
        else:
            _scatter(panel, result, [chosen[column], chosen[row]], scale=PANEL_SCALE)
        if row > column:
            panel.sharex(panels[column, column])
        panel.tick_params(labelbottom=row == k - 1, labelleft=column == 0, labelsize="small")
        panel.set_xlabel(plain(names[chosen[column]]) if row == k - 1 else "", fontsize="small")
        panel.set_ylabel(plain(names[chosen[row]]) if column == 0 < row else "", fontsize="small")
    _scatter_legend(panels[0, -1], result, scale=PANEL_SCALE * (k > 1))
    return ax
