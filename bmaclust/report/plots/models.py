"""Plots of the grid of models: BIC and weights."""

from typing import Any

import numpy as np
import pandas as pd

from bmaclust.analysis.model_weights import by_components, model_columns
from bmaclust.averaging.window import check_occam, occam_window
from bmaclust.data.views import PLAIN
from bmaclust.model.spec import FAMILIES, distinct_structure
from bmaclust.pipeline.options import NEGLIGIBLE_WEIGHT, OCCAM
from bmaclust.report.comparison import named_results
from bmaclust.report.plots.style import GREY, colour, get_axes, plain, point_style, side_legend
from bmaclust.result.clusters import clusters_of
from bmaclust.result.ensembles import is_posterior_partition
from bmaclust.result.fits import Fits, fitted_grid
from bmaclust.result.groups import model_facts
from bmaclust.result.inference_data import Result
from bmaclust.result.saved.upgrade import read_average
from bmaclust.support.arguments import (
    DefaultInteger,
    check_choice,
    check_count,
    check_positive,
    warn_unused,
    was_given,
)

# By default the axis of BIC reaches past the window and this many models, and at least this far.
CONTENDERS, LEAST_SPAN = 10, 50.0

N_MODELS, LEAST_SHOWN_WEIGHT = DefaultInteger(8), 0.002

# Under a bar chart that shows less of some method's weight than this, a note says how much.
MOST_OF_THE_WEIGHT = 0.9


def model_table(result: Result) -> pd.DataFrame:
    """A row for each model of the grid."""
    if "bic" not in result.groups["models"]:
        raise ValueError("This result averages membership matrices, so it has no BIC or evidence.")
    return model_facts(result)


def plot_bic(
    source: Any,
    *,
    occam: float = OCCAM,
    within: float | None = None,
    transform: str | None = None,
    noise: bool | None = None,
    ax: Any = None,
) -> Any:
    """BIC against the number of components, a line for each structure, with the window ringed.

    A structure with factors is shown at its best number of factors, which is the digit on its line.

    Parameters
    ----------
    source : Fits, or a result of `average`
    occam : float, default 20
        The window, for fits. A result has its own; a robust one has none, so nothing is ringed.
    within : float, optional
        Show only BICs this close to the best. By default, enough for the window and the ten best
        models; ``numpy.inf`` shows all. An arrow marks a G that has none in range, with its gap.
    transform : {"none", "power"}, optional
        The view to show, if the grid has both. By default that of the best model.
    noise : bool, optional
        Whether to show the models with noise or those without. By default as the best model.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    if isinstance(source, Fits):
        table, p = source.table, fitted_grid(source).data.n_columns
        log_weights = -table["bic"].fillna(np.inf).to_numpy() / 2
        table["in_window"] = occam_window(log_weights, check_occam(occam))
    else:
        result = read_average(source)
        table, p = model_table(result), result.groups["models"].sizes["feature"]
        table["in_window"] &= result.attrs["occam"] < 1 / NEGLIGIBLE_WEIGHT
        warn_unused("a result has its own window", occam=occam)
    if "transform" in table or transform is not None:
        views = table.get("transform", pd.Series(PLAIN, table.index))
        transform = transform or str(views[table["bic"].idxmin()])
        table = table[views == check_choice("transform", transform, sorted(set(views)))]
    noisy = table.get("noise", pd.Series(False, table.index))
    noise = bool(noisy[table["bic"].idxmin()] if noise is None else noise)
    if (table := table[noisy == noise]).empty:
        raise ValueError(f"No model was fitted with noise={noise}. Leave noise out.")
    table = table.assign(n_factors=table.get("n_factors", 0)).sort_values("bic")
    best = table.drop_duplicates(keys := ["structure", "n_components"]).set_index(keys)
    counts = sorted(set(table["n_components"]))
    present = set(table["structure"][table["n_components"] > 1]) or set(table["structure"])
    ax, lines = get_axes(ax, 6.8, 4.2), {}
    for structure in (name for name in FAMILIES if name in present):
        own = best.reindex([(distinct_structure(structure, G, p), G) for G in counts])
        lines[structure] = _draw_structure(ax, structure, counts, own)
    ringed = table[table["in_window"] & (table["n_factors"] > 0) & table.duplicated(keys)]
    _draw_digits(ax, ringed["n_components"], ringed, GREY)
    _limit_bic(ax, table[table["in_window"] | ~table.duplicated(keys)], within)
    top, window = ax.get_ylim()[1], table[table["in_window"]]
    key = {name: line for name, line in lines.items() if (np.array(line.get_ydata()) < top).any()}
    if len(window):
        ring = {"edgecolors": ax.xaxis.label.get_color(), "zorder": 3}
        key["window"] = ax.scatter(window["n_components"], window["bic"], 130, "none", **ring)
    side_legend(ax, list(key.values()), list(key))
    label = "BIC" if transform in (None, PLAIN) else f"BIC, {transform} view"
    label += (", with noise" if noise else ", without noise") * bool(noisy.any())
    digits = "\n(a digit is the best number of factors)" * bool(table["n_factors"].any())
    ax.set(xlabel=f"number of components, G{digits}", ylabel=f"{label} (smaller is better)")
    ax.set_xticks(counts[:: 1 + len(counts) // 21])
    return ax


def _draw_structure(ax: Any, structure: str, counts: list[int], models: pd.DataFrame) -> Any:
    """One structure's line, through its best model at each G."""
    family = FAMILIES[structure]
    number = family.structures.index(structure)
    if family.has_factors:
        _draw_digits(ax, counts, models, colour(number))
        return ax.plot(counts, models["bic"], ":", color=colour(number), linewidth=1.5)[0]
    # Neighbours in the list differ only in volume, and share a colour.
    style = point_style(number // 2) | {"markersize": 4}
    if number % 2:
        style |= {"linestyle": "--", "markerfacecolor": "none"}
    return ax.plot(counts, models["bic"].to_numpy(), linewidth=1, **style)[0]


def _draw_digits(ax: Any, counts: Any, models: pd.DataFrame, ink: str) -> None:
    box = {"boxstyle": "circle,pad=0.05", "facecolor": ax.get_facecolor(), "linewidth": 0}
    style = {"ha": "center", "va": "center_baseline", "fontsize": "small", "fontweight": "bold"}
    for G, bic, q in zip(counts, models["bic"], models["n_factors"], strict=True):
        if np.isfinite(bic):
            ax.text(G, bic, f"{q:.0f}", color=ink, bbox=box, clip_on=True, zorder=2.5, **style)


def _limit_bic(ax: Any, table: pd.DataFrame, within: float | None) -> None:
    best = table["bic"].min()
    gaps = table["bic"] - best
    if within is None:
        reach = max([gaps.nsmallest(CONTENDERS).max(), *gaps[table["in_window"]]])
        span = max(1.3 * reach, LEAST_SPAN)
    else:
        span = within if within == np.inf else check_positive("within", within)
    if span == np.inf or (within is None and span >= gaps.max()):
        return
    ax.set_ylim(best - span / 15, best + span)
    ax.ticklabel_format(axis="y", useOffset=False)
    least = gaps.groupby(table["n_components"]).min()
    for G, gap in least[least > span].items():
        place = {"xycoords": ("data", "axes fraction"), "ha": "center", "va": "top", "rotation": 90}
        ax.annotate(f"+{gap:,.0f} →", (G, 1), color=GREY, fontsize="small", **place)


def _weight_label(source: Any) -> str:
    groups = [result.groups["models"] for result in named_results(source).values()]
    return "probability" if all(g["probability"].notnull().any() for g in groups) else "weight"


def _grouped_bars(ax: Any, tables: dict[str, pd.DataFrame], horizontal: bool) -> None:
    """A bar for each ``weight`` of each table, with its limits ``lower`` and ``upper``."""
    width, handles, ink = 0.8 / len(tables), [], ax.xaxis.label.get_color()
    for number, table in enumerate(tables.values()):
        positions = np.arange(len(table)) + width * (number - (len(tables) - 1) / 2)
        weights, draw = table["weight"].fillna(0), ax.barh if horizontal else ax.bar
        handles.append(draw(positions, weights, width, color=colour(number)))
        if table["upper"].notna().any():
            spans = np.abs([weights - table["lower"], table["upper"] - weights])
            at = (weights, positions, None, spans) if horizontal else (positions, weights, spans)
            ax.errorbar(*at, fmt="none", ecolor=ink, capsize=2)
    side_legend(ax, handles, [plain(name) for name in tables])


def plot_weights(source: Any, *, n_models: int = N_MODELS, ax: Any = None) -> Any:
    """The heaviest models' weights under each method, with any 95% Monte Carlo limits.

    Tempered weights, as in a robust result, are spread over most of the grid. Unless you pass
    `n_models`, they are shown as a table of the total weight of each structure and G.

    Parameters
    ----------
    source : Comparison, or a result of `average`
    n_models : int, default 8
        The most models to show.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    tables = {name: model_columns(result) for name, result in named_results(source).items()}
    if list(tables) == ["tempered"] and not was_given(n_models):
        return _weights_by_structure(ax, tables["tempered"])
    weights = pd.DataFrame({name: table["weight"] for name, table in tables.items()}).fillna(0)
    heaviest = weights.max(axis=1).nlargest(check_count("n_models", n_models))
    shown = heaviest.index[heaviest >= min(LEAST_SHOWN_WEIGHT, heaviest.max())]
    ax = get_axes(ax, height=1.2 + len(shown) * (0.2 + 0.12 * len(tables)))
    names = {"weight": "weight", "weight_lower": "lower", "weight_upper": "upper"}
    bars = {name: own[list(names)].rename(columns=names) for name, own in tables.items()}
    _grouped_bars(ax, {name: own.reindex(shown) for name, own in bars.items()}, horizontal=True)
    ax.set_yticks(range(len(shown)), [plain(name) for name in shown])
    label, held = _weight_label(source), weights.loc[shown].sum()
    if held.min() < MOST_OF_THE_WEIGHT:
        label += f"\n(these hold {held.min():.0%} by {plain(held.idxmin())})"
    ax.set(xlabel=label, xlim=(0, 1), ylim=(len(shown) - 0.5, -0.5))
    return ax


def _weights_by_structure(ax: Any, table: pd.DataFrame) -> Any:
    from matplotlib.colors import PowerNorm

    totals = table.groupby(["structure", "n_components"])["weight"].sum().unstack()
    totals = totals.reindex([name for name in FAMILIES if name in totals.index])
    ax = get_axes(ax, 5.6, 1.3 + 0.24 * len(totals))
    # One model may hold half of the weight, and on a linear scale would hide the others.
    image = ax.imshow(100 * totals, cmap="Blues", norm=PowerNorm(0.5, vmin=0), aspect="auto")
    ax.figure.colorbar(image, ax=ax, label="tempered weight, %")
    ax.set_xticks(range(totals.shape[1]), totals.columns)
    ax.set_yticks(range(len(totals)), totals.index, fontsize="small")
    ax.set(xlabel="number of components, G", ylabel="structure")
    return ax


def _consensus_losses(ax: Any, result: Result) -> Any:
    from matplotlib.ticker import MaxNLocator

    losses = result.groups["consensus"]["loss"].to_series()
    gaps, H = losses[np.isfinite(losses)] - losses.min(), clusters_of(result).n_clusters
    ax = get_axes(ax, height=3.2)
    key = {"loss": ax.plot(gaps.index, gaps, color=colour(0), marker="o", markersize=4)[0]}
    if H in gaps:
        ring = {"edgecolors": ax.xaxis.label.get_color(), "zorder": 3}
        key[f"reported: {H}"] = ax.scatter(H, gaps[H], 130, "none", **ring)
    side_legend(ax, list(key.values()), list(key))
    ax.xaxis.set_major_locator(MaxNLocator(15, integer=True))
    ax.set_xlabel("number of clusters")
    ax.set_ylabel("consensus loss above the least\n(smaller is better)")
    return ax


def plot_n_components(source: Any, *, ax: Any = None) -> Any:
    """The probability of each number of components under each method, with any 95% limits.

    A consensus, as in a robust result, finds its clusters in models of every size, so their weights
    say nothing about how many there are. It is shown by what decided that: its loss, the expected
    variation of information, at each number of clusters. For the posterior partition, those
    losses are in its `summary`.

    Parameters
    ----------
    source : Comparison, or a result of `average`
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    result, *others = named_results(source).values()
    if not others and "consensus" in result.groups and not is_posterior_partition(result):
        return _consensus_losses(ax, result)
    totals = {name: by_components(own) for name, own in named_results(source).items()}
    sizes = sorted({G for own in totals.values() for G in own.index})
    ax = get_axes(ax, height=3.2)
    _grouped_bars(ax, {name: own.reindex(sizes) for name, own in totals.items()}, horizontal=False)
    ax.set_xticks(range(len(sizes)), sizes)
    ax.set(xlabel="number of components, G", ylabel=_weight_label(source), ylim=(0, 1))
    return ax
