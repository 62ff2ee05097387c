"""The plot of BIC against an estimated evidence."""

from typing import Any

import numpy as np
import pandas as pd

from bmaclust.report.plots.sources import model_table, named_results
from bmaclust.report.plots.style import (
    ERROR_BAR,
    GREY,
    colour,
    get_axes,
    marker,
    plain,
    side_legend,
)
from bmaclust.support.options import check_positive

LABELLED_MODELS = 6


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
