"""Plots of the grid of models: BIC, evidence and weights."""

from typing import Any

import numpy as np
import pandas as pd

from bmaclust.averaging.window import check_occam, occam_window
from bmaclust.em.results import Fits, fitted_grid
from bmaclust.model.spec import STRUCTURES, distinct_structure
from bmaclust.report.comparison import model_columns, named_results
from bmaclust.report.inference_data import Result, read_result
from bmaclust.report.plots.style import (
    ERROR_BAR,
    GREY,
    colour,
    get_axes,
    marker,
    plain,
    side_legend,
)
from bmaclust.support.arguments import check_count, check_positive

LABELLED_MODELS = 6

LEAST_SHOWN_WEIGHT = 0.002


def model_table(result: Result) -> pd.DataFrame:
    """A row for each model of the grid."""
    models = result.groups["models"]
    if "bic" not in models:
        raise ValueError("This result averages membership matrices, so it has no BIC or evidence.")
    return pd.DataFrame({name: v.values for name, v in models.items() if v.dims == ("model",)})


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
        table, p = source.table, fitted_grid(source).data.n_columns
        log_weights = -table["bic"].fillna(np.inf).to_numpy() / 2
        table["in_window"] = occam_window(log_weights, check_occam(occam))
    else:
        result = read_result(source, "average")
        table, p = model_table(result), result.groups["models"].sizes["feature"]
    if "transform" in table:  # One view at a time is all that a plot of lines can show.
        table = table[table["transform"] == table["transform"][table["bic"].idxmin()]]
    bics = table.set_index(["structure", "n_components"])["bic"]
    counts = sorted(set(table["n_components"]))
    present = set(table["structure"][table["n_components"] > 1]) or set(table["structure"])
    ax, handles, labels = get_axes(ax, 6.8, 4.2), [], []
    for number, structure in enumerate(STRUCTURES):
        if structure in present:
            values = [bics.get((distinct_structure(structure, G, p), G), np.nan) for G in counts]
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


def plot_evidence(
    source: Any, *, method: str | None = None, within: float = 20, ax: Any = None
) -> Any:
    """−BIC/2 against the estimated log evidence, each measured from its best model.

    Points on the diagonal get the same weight from both. Hollow points were screened out or
    are unreliable.

    Parameters
    ----------
    source : Comparison, or a result of `average` weighted by an evidence
    method : str, optional
        Which of a comparison's methods or priors; by default the last with an evidence.
    within : float, default 20
        Show the models that are this close to the best by either measure.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    tables = {
        n: model_table(r) for n, r in named_results(source).items() if r.attrs["weights"] != "bic"
    }
    names = [name for name, table in tables.items() if table["log_evidence"].notna().any()]
    if not names or method not in (None, *names):
        raise ValueError(
            f"There is no evidence to plot{f' by {method!r}' if method else ''}. Use a result of "
            'bc.average(fits, weights="bridge") or of bc.compare_weights.'
        )
    table = tables[name := method or names[-1]]
    table["x"] = (table["bic"].min() - table["bic"]) / 2
    table["y"] = table["log_evidence"] - table["log_evidence"][table["grid_weight"] > 0].max()
    table = table.dropna(subset=["x", "y"])
    table = table[table[["x", "y"]].max(axis=1) > -check_positive("within", within)]
    ax, handles, labels = get_axes(ax, 6.0, 4.4), [], []
    ax.axline((0, 0), slope=1, color=GREY, linewidth=0.8, linestyle=":")
    for G, models in table.groupby("n_components"):
        number, ok = int(str(G)) - 1, models["status"] == "ok"
        style = {
            "color": colour(number),
            "marker": marker(number),
            "linestyle": "none",
            "markersize": 5,
        }
        ax.errorbar(
            models["x"][ok], models["y"][ok], ERROR_BAR * models["mcse"][ok].fillna(0), **style
        )
        ax.plot(models["x"][~ok], models["y"][~ok], markerfacecolor="none", **style)
        handles += ax.plot([], [], **style)
        labels.append(str(G))
    _name_leaders(ax, table)
    side_legend(ax, handles, labels, "G")
    ax.margins(0.1)
    ax.set(xlabel="−BIC/2, from the best", ylabel=f"log evidence ({plain(name)}), from the best")
    return ax


def _name_leaders(ax: Any, table: pd.DataFrame) -> None:
    """Name the leading models, except where one name would cover another."""
    if table.empty:
        return
    room = np.maximum(np.ptp(table[["x", "y"]].to_numpy(), axis=0), 1) * (0.12, 0.04)
    leaders = table[["x", "y"]].max(axis=1).nlargest(LABELLED_MODELS).index
    named: list[Any] = []
    for row in table.loc[leaders].itertuples():
        point = np.array([row.x, row.y])
        if all((np.abs(point - other) > room).any() for other in named):
            label = f"{row.structure} {row.n_components}"
            ax.annotate(
                label, point, (-5, 4), textcoords="offset points", ha="right", fontsize="small"
            )
            named.append(point)


def _weight_tables(source: Any) -> dict[str, pd.DataFrame]:
    return {name: model_columns(result) for name, result in named_results(source).items()}


def _weight_label(source: Any) -> str:
    groups = [result.groups["models"] for result in named_results(source).values()]
    return "probability" if all(g["probability"].notnull().any() for g in groups) else "weight"


def _grouped_bars(ax: Any, draw: Any, values: pd.DataFrame, errors: Any = None) -> None:
    width, handles = 0.8 / values.shape[1], []
    for number, name in enumerate(values):
        positions = np.arange(len(values)) + width * (number - (values.shape[1] - 1) / 2)
        handles.append(draw(positions, values[name], width, color=colour(number)))
        if errors is not None and errors[name].notna().any():
            spans = ERROR_BAR * errors[name]
            limits = [np.minimum(spans, values[name]), np.minimum(spans, 1 - values[name]).clip(0)]
            ink = ax.xaxis.label.get_color()
            ax.errorbar(values[name], positions, xerr=limits, fmt="none", ecolor=ink, capsize=2)
    side_legend(ax, handles, [plain(name) for name in values])


def plot_weights(source: Any, *, n_models: int = 8, ax: Any = None) -> Any:
    """The heaviest models' weights under each method, with two Monte Carlo errors each way.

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
    tables = _weight_tables(source)
    weights = pd.DataFrame({name: table["weight"] for name, table in tables.items()}).fillna(0)
    errors = pd.DataFrame({name: table["weight_se"] for name, table in tables.items()})
    heaviest = weights.max(axis=1).nlargest(check_count("n_models", n_models))
    shown = heaviest.index[heaviest >= min(LEAST_SHOWN_WEIGHT, heaviest.max())]
    ax = get_axes(ax, height=1.2 + len(shown) * (0.2 + 0.12 * len(tables)))
    _grouped_bars(ax, ax.barh, weights.loc[shown], errors.loc[shown])
    ax.set_yticks(range(len(shown)), [plain(name) for name in shown])
    ax.set(xlabel=_weight_label(source), xlim=(0, 1), ylim=(len(shown) - 0.5, -0.5))
    return ax


def plot_n_components(source: Any, *, ax: Any = None) -> Any:
    """The probability of each number of components under each method.

    Parameters
    ----------
    source : Comparison, or a result of `average`
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    tables = _weight_tables(source)
    totals = pd.DataFrame({n: t.groupby("n_components")["weight"].sum() for n, t in tables.items()})
    ax = get_axes(ax, height=3.2)
    _grouped_bars(ax, ax.bar, totals.fillna(0))
    ax.set_xticks(range(len(totals)), totals.index)
    ax.set(xlabel="number of components, G", ylabel=_weight_label(source), ylim=(0, 1))
    return ax
