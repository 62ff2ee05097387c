"""How sure the clusters are: the loss of other numbers of them, and the credible ball."""

import numpy as np
import pandas as pd
import xarray as xr

from bmaclust.averaging.credible_ball import BALL_PROBABILITY
from bmaclust.result.clusters import clusters_of
from bmaclust.result.groups import model_facts
from bmaclust.result.inference_data import Result
from bmaclust.support.alerts import listing
from bmaclust.support.display import Block, counted

SHOWN_LOSSES = 9
# Another partition is nearly as good below this margin, which stands for odds of 3 to 2 against it.
NARROW_MARGIN = 0.2
# The number of components is called in doubt if it is less probable than this.
SURE_COMPONENTS = 0.9


def losses_of(result: Result) -> pd.DataFrame:
    """The ``loss`` and ``margin`` at each number of clusters. Formats 1 to 3 have no margins."""
    group = result.groups.get("consensus", result.groups.get("partitions", xr.Dataset()))
    columns = {name: group[name].to_series() for name in ("loss", "margin") if name in group}
    return pd.DataFrame(columns, columns=["loss", "margin"], dtype=float)


def ball_table(result: Result) -> pd.DataFrame:
    """A row for the coarsest and the finest partition in the credible ball, if there is one."""
    names = ["n_groups", "distance", "radius"]
    if "partitions" not in result.groups or "merged_by" in result.attrs:
        return pd.DataFrame(columns=names, dtype=float)
    return result.groups["partitions"][names].to_dataframe()


def doubt_of(result: Result) -> str:
    """A sentence for the reader of the number of clusters, if another number is a serious rival."""
    attrs, H, losses = result.attrs, clusters_of(result).n_clusters, losses_of(result)
    if "merged_by" in attrs:
        return ""
    if (count := attrs.get("posterior_n_clusters", H)) != H:
        return (
            f"The posterior partition, which rests on all the models, has "
            f'{counted(count, "cluster")}: ask for it with reference="posterior".'
        )
    if len(losses):
        rivals = losses.index[(losses["margin"] < NARROW_MARGIN) & (abs(losses.index - H) == 1)]
        sizes = " or ".join(map(str, rivals))
        plural = "s" * (sizes != "1")
        return f"A partition into {sizes} cluster{plural} is nearly as good." * bool(sizes)
    facts = model_facts(result)
    by_size = facts.groupby("n_components")["probability"].sum()
    if attrs["reference"] != "best" or not 0 < by_size.get(H, 0) < SURE_COMPONENTS:
        return ""
    rival = by_size.drop(H).idxmax()
    return (
        f"The models with {counted(H, 'component')} have a probability of {by_size[H]:.2f}, and "
        f"those with {rival} have {by_size[rival]:.2f}."
    )


def certainty_blocks(result: Result) -> list[Block]:
    """The losses around the number of clusters, and then the credible ball."""
    losses, ball, H = losses_of(result)["loss"], ball_table(result), clusters_of(result).n_clusters
    gaps, blocks = losses[np.isfinite(losses)] - losses.min(), list[Block]()
    if len(gaps) > 1:
        name = "consensus" if str(result.attrs["reference"]).startswith("cons") else "posterior"
        text = f"The loss of the {name} partition is its expected variation of information."
        if "consensus" in result.groups and "merged_by" not in result.attrs:
            other = int(gaps.drop(H).idxmin())
            text += (
                f" The {'runner-up' if gaps[H] <= gaps[other] else 'least loss'} has "
                f'{counted(other, "cluster")}: ask for it with reference=("{name}", {other}).'
            )
        shown = gaps.iloc[: max(SHOWN_LOSSES, H + 2)]
        cells = [["loss above the least", *(f"{gap:.3f}" for gap in shown)]]
        blocks += [text, pd.DataFrame(cells, columns=["clusters", *map(str, shown.index)])]
    if len(ball):
        bounds = (
            f"the {bound} has {counted(int(row['n_groups']), 'group')} (at {row['distance']:.2f})"
            for bound, row in ball.iterrows()
        )
        blocks.append(
            f"{BALL_PROBABILITY:.0%} of the partitions drawn from the posterior lie within a "
            f"variation of information of {ball['radius'].iloc[0]:.2f} from these clusters; "
            f"halving every cluster would be 0.69. In this credible ball {listing(bounds)}. Those "
            "groups are components, which may overlap."
        )
    return blocks
