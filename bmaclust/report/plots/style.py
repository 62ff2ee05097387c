"""What the plots share: axes, colours and plain text."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from bmaclust.result.clusters import NOISE_NAME, clusters_of
from bmaclust.result.inference_data import Result

# Okabe and Ito's palette without its yellow and black, then from Tol's muted one. Both are made
# for colour-blind readers. Past nine, colours repeat and the markers tell clusters apart.
PALETTE = (
    *("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00"),
    *("#332288", "#999933", "#882255"),
)
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "<")
GREY = "#777777"
NOISE_COLOUR, NOISE_MARKER = "#999999", "x"

LONGEST_LABEL = 28

# A figure under this many inches across, such as a journal's column, has no room at its side.
NARROW, NARROW_CHARACTERS = 4.0, 42


def colour(number: int) -> str:
    """The colour of the cluster, structure or method at a position."""
    return PALETTE[number % len(PALETTE)]


def point_style(number: int) -> dict[str, Any]:
    """The `colour` at a position and the marker that goes with it, as Matplotlib's arguments."""
    return {"color": colour(number), "marker": MARKERS[number % len(MARKERS)]}


def plain(label: object) -> str:
    """A caller's label, shortened, and with "$" as itself and not the start of mathematics."""
    text = str(label)
    text = text if len(text) <= LONGEST_LABEL else text[: LONGEST_LABEL - 1] + "…"
    return text.replace("$", r"\$")


class Look(NamedTuple):
    """How a cluster is shown in every plot. `style` is the `point_style` of its rows."""

    name: str
    colour: str
    style: dict[str, Any]


def cluster_looks(result: Result) -> list[Look]:
    """The name, colour and marker of each cluster and of any noise, by position."""
    clusters = clusters_of(result)
    looks = [Look(plain(name), colour(h), point_style(h)) for h, name in enumerate(clusters.names)]
    if clusters.has_noise:
        name = looks[-1].name if NOISE_NAME in looks[-1].name else NOISE_NAME
        looks[-1] = Look(name, NOISE_COLOUR, {"color": NOISE_COLOUR, "marker": NOISE_MARKER})
    return looks


def get_axes(ax: Any, width: float = 6.4, height: float = 4.0) -> Any:
    """The caller's axes, or new ones in a figure that keeps its labels inside."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(width, height), layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def is_narrow(ax: Any) -> bool:
    """Whether the figure is as narrow as one column of a page."""
    return bool(ax.figure.bbox.width / ax.figure.dpi < NARROW)


def side_legend(ax: Any, handles: list[Any], labels: list[str], title: str | None = None) -> None:
    """A legend where it hides no data: right of the axes, or above them in a narrow figure."""
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "fontsize": "small"}
    columns = 1 + (len(labels) - 1) // 16
    if is_narrow(ax):
        place = {"loc": "lower right", "bbox_to_anchor": (1, 1.01), "fontsize": "x-small"}
        place |= {"columnspacing": 0.8, "handletextpad": 0.3, "handlelength": 1.5}
        place |= {"title_fontsize": "x-small", "borderpad": 0}
        rows = math.ceil(sum(5 + len(label) for label in labels) / NARROW_CHARACTERS)
        columns = math.ceil(len(labels) / rows) if labels else 1
    ax.legend(handles, labels, title=title, frameon=False, ncols=columns, borderaxespad=0, **place)


def cluster_legend(
    ax: Any, looks: list[Look], markers: bool = False, others: Mapping[str, Any] = {}
) -> None:
    """A side legend of the clusters, as patches or as their `markers`, and then of any `others`."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    handles = [
        Line2D([], [], linestyle="none", **look.style) if markers else Patch(color=look.colour)
        for look in looks
    ]
    labels = [look.name for look in looks]
    side_legend(ax, [*handles, *others.values()], [*labels, *others], "cluster")
