"""The estimated evidence of each model, beside what BIC would give it."""

from typing import Any

import numpy as np
import pandas as pd

from bmaclust.model.spec import FAMILIES
from bmaclust.report.comparison import named_results
from bmaclust.report.plots.models import model_table
from bmaclust.report.plots.style import GREY, get_axes, is_narrow, plain, point_style, side_legend
from bmaclust.result.evidence import Evidence, grid_evidence
from bmaclust.result.fits import Fits, fitted_grid
from bmaclust.support.alerts import listing
from bmaclust.support.arguments import check_positive
from bmaclust.support.arrays import Floats
from bmaclust.weighting.contention import MINOR_GAP

NAMED_MODELS = 6
DIAGONAL = "evidence = −BIC/2"

# The share of the axes' width that is kept for the names.
NAME_ROOM = 0.3

# An axis that spans more than this is linear only near 0, and has these ticks.
LONGEST_LINEAR, LINEAR_WIDTH = 25.0, 4.0
TICKS = np.array([20, 5, 0, -2, -5, -10, -20, -50, -200, -1000, -10_000])

# How a marker is filled, by the status of its estimate.
FILLS: dict[str, Any] = {"ok": "full", "screened": "none", "unreliable": "left"}


def plot_evidence(
    source: Any,
    *,
    method: str | None = None,
    within: float = 20,
    fits: Fits | None = None,
    ax: Any = None,
) -> Any:
    """The estimated log evidence against −BIC/2, each measured from its best model.

    Points on the dotted line get the same weight from both. Bars span the intervals of the log
    evidences. Hollow points were screened out, and half-filled ones are unreliable. An axis
    with a long range is compressed away from the best. Models that have an evidence and no BIC
    stand in a margin on the left.

    Parameters
    ----------
    source : Evidence, Comparison, or a result of `average` weighted by an evidence
    method : str, optional
        Which of a comparison's methods or priors; by default the last with an evidence.
    within : float, default 20
        Show the models that are this close to the best by either measure.
    fits : Fits, optional
        The BICs for an `Evidence`, which has none. Without them it is plotted against G.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    name, table = _evidence_table(source, method, fits)
    values, has_bic = table["log_evidence"], "bic" in table
    table["status"] = table["status"].where(table["status"].isin(list(FILLS)), "ok")
    trusted = values.where(table["status"] != "unreliable", table["lower"]).where(np.isfinite)
    trusted = trusted if trusted.notna().any() else values
    best = trusted[table["status"] != "screened"].max()
    table["y"], table["trusted"] = values - best, trusted - best
    if has_bic:
        table["x"] = (table["bic"].min() - table["bic"]) / 2
    else:
        families = {FAMILIES[name] for name in table["structure"]}
        names = [name for name, family in FAMILIES.items() if family in families]
        places = table["structure"].map(names.index)
        offsets = places / (len(names) - 1) - 0.5 if len(names) > 1 else 0.0
        table["x"] = table["n_components"] + 0.6 * offsets
    table["lead"] = table[["x", "trusted"] if has_bic else ["trusted"]].max(axis=1)
    table = table[table["lead"] > -check_positive("within", within)]
    is_placed, in_margin = table["y"].notna(), table["y"].notna() & table["x"].isna()
    ax = get_axes(ax, 6.4, 4.4)
    _set_scales(ax, table[is_placed], has_bic)
    if in_margin.any():
        table.loc[in_margin, "x"] = _add_margin(ax)
    _draw_points(ax, table[is_placed])
    _name_leaders(ax, table[is_placed])
    label = "−BIC/2, from the best" if has_bic else "number of components, G"
    if len(absent := table.index[~is_placed & (table["lead"] > -MINOR_GAP)]):
        label += f"\n(lacking a value: {listing(absent, most=2)})"
    ax.set(xlabel=label, ylabel=f"log evidence ({plain(name)}),\nfrom the best")
    return ax


def _evidence_table(source: Any, method: str | None, fits: Fits | None) -> tuple[str, pd.DataFrame]:
    """The method's name, and a row for each model under the model's name."""
    if isinstance(source, Evidence):
        record = grid_evidence(source)
        table = source.table.set_axis([str(model) for model in record.ranked()])
        if fits is not None:
            if not (grid := fitted_grid(fits)).data.same_as(record.data):
                raise ValueError(
                    "fits is of other data than the evidence. Give the fits behind it."
                )
            table["bic"] = [grid.bic(model) for model in record.ranked()]
        tables = {source.method: table}
    elif fits is not None:
        raise ValueError("A result or a comparison holds its own BICs. Leave out fits.")
    else:
        results = named_results(source).items()
        tables = {name: model_table(r) for name, r in results if r.attrs["weights"] != "bic"}
    names = [name for name, table in tables.items() if table["log_evidence"].notna().any()]
    if not names or method not in (None, *names):
        raise ValueError(
            f"There is no evidence to plot{f' by {method!r}' if method else ''}. Use a result of "
            'bc.evidence, bc.average(fits, weights="bridge") or bc.compare_weights.'
        )
    return (name := method or names[-1]), tables[name]


def _set_scales(ax: Any, table: pd.DataFrame, has_bic: bool) -> None:
    """Fit the limits to the points, and not to the long bars of rough estimates."""
    _scale_axis(ax, "y", table["y"].to_numpy(), room=0)
    if has_bic:
        _scale_axis(ax, "x", table["x"].dropna().to_numpy(), NAME_ROOM)
        diagonal = np.sinh(np.linspace(np.arcsinh(ax.get_xlim()[0]), 0.3, 100))
        ax.plot(diagonal, diagonal, color=GREY, linewidth=0.8, linestyle=":", label=DIAGONAL)
    else:
        counts = sorted(set(table["n_components"])) or [1]
        low, width = counts[0] - 0.5, counts[-1] - counts[0] + 1
        ax.set(xticks=counts, xlim=(low, low + width / (1 - NAME_ROOM)))


def _add_margin(ax: Any) -> float:
    """Set apart a strip on the left for the models without a BIC, and return its middle."""
    scale, (low, high) = ax.xaxis.get_transform(), ax.get_xlim()
    start, end = scale.transform(np.array([low, high]))
    edge, middle = scale.inverted().transform(start - (end - start) * np.array([0.14, 0.07]))
    ax.axvspan(edge, low, color=GREY, alpha=0.15, linewidth=0)
    ax.text(middle, 0.02, "no\nBIC", transform=ax.get_xaxis_transform(), ha="center", size="small")
    ax.set_xlim(edge, high)
    return float(middle)


def _scale_axis(ax: Any, name: str, values: Floats, room: float) -> None:
    from matplotlib.ticker import MaxNLocator, NullLocator

    axis, low, high = getattr(ax, f"{name}axis"), values.min(initial=-1), values.max(initial=0)
    ticks = np.array(MaxNLocator(4, steps=[1, 2, 5, 10], integer=True).tick_values(low, high))
    if high - low > LONGEST_LINEAR:
        getattr(ax, f"set_{name}scale")("asinh", linear_width=LINEAR_WIDTH)
        axis.set_minor_locator(NullLocator())
        ticks = TICKS[::2] if name == "x" and is_narrow(ax) else TICKS
    start, end = axis.get_transform().transform(np.array([low, high]))
    margin = 0.07 * (end - start)
    ends = start - margin + np.array([0, 1, 1 / (1 - room)]) * (end - start + 2 * margin)
    low, high, edge = axis.get_transform().inverted().transform(ends)
    ticks = ticks[(low <= ticks) & (ticks <= high)]
    axis.set_ticks(ticks, [f"{tick + 0:g}".replace("-", "−") for tick in ticks])
    ax.set(**{f"{name}lim": (low, edge)})


def _draw_points(ax: Any, table: pd.DataFrame) -> None:
    from matplotlib.lines import Line2D

    def style(G: int, status: str = "ok", **changes: Any) -> dict[str, Any]:
        look = point_style(G - 1) | {"fillstyle": FILLS[status]}
        return look | {"markersize": 5 if is_narrow(ax) else 6, "linestyle": ""} | changes

    for (G, status), models in table.groupby(["n_components", "status"]):
        ax.plot(models["x"], models["y"], **style(G, status))
    counts = sorted(set(table["n_components"]))
    key: dict[str, Any] = {f"G = {G}": Line2D([], [], **style(G)) for G in counts}
    for status in sorted(set(table["status"]) - {"ok"}):
        key[status] = Line2D([], [], **style(1, status, color=GREY))
    # A good estimate's bar is shorter than its marker, so it has caps and lies on top.
    sharp = {"ecolor": ax.xaxis.label.get_color(), "capsize": 2, "capthick": 0.7, "zorder": 3}
    faint = {"ecolor": GREY, "alpha": 0.3, "zorder": 1}
    sampled = table.dropna(subset="mcse")
    for is_weighed, models in sampled.groupby(sampled["status"] != "screened"):
        errors = (models[["lower", "upper"]].T - models["log_evidence"]).abs()
        look = sharp if is_weighed else faint
        bars = ax.errorbar(models["x"], models["y"], errors, fmt="none", elinewidth=0.7, **look)
        key["interval"] = bars
    key |= {line.get_label(): line for line in ax.lines if line.get_label() == DIAGONAL}
    side_legend(ax, list(key.values()), list(key))


def _name_leaders(ax: Any, table: pd.DataFrame) -> None:
    """Names in a column of their own, each with a line to its point, so that none can collide."""
    leaders = table.nlargest(NAMED_MODELS, "lead").sort_values("y", ascending=False)
    heights = (ax.transScale + ax.transLimits).transform(leaders[["x", "y"]].to_numpy())[:, 1]
    ranks = (0.11 if is_narrow(ax) else 0.065) * np.arange(len(heights))
    heights = np.maximum(np.minimum.accumulate(heights + ranks) - ranks, 0.04 + ranks[::-1])
    line = {"arrowstyle": "-", "color": GREY, "linewidth": 0.5, "relpos": (0, 0.5), "shrinkB": 3}
    for (name, row), height in zip(leaders.iterrows(), heights, strict=True):
        ax.annotate(
            str(name),
            (row["x"], row["y"]),
            (1.05 - NAME_ROOM, height),
            textcoords="axes fraction",
            va="center",
            fontsize="x-small" if is_narrow(ax) else "small",
            arrowprops=line,
        )
