"""Plots of the weights of models, and of numbers of components."""

from typing import Any

import numpy as np
import pandas as pd

from bmaclust.report.plots.sources import named_results
from bmaclust.report.plots.style import (
    ERROR_BAR,
    colour,
    get_axes,
    plain,
    side_legend,
)
from bmaclust.report.weights import model_columns
from bmaclust.support.options import check_count

LEAST_SHOWN_WEIGHT = 0.002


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
