"""The clusters as the tables of a paper: their sizes, their profiles and how sure they are."""

import numpy as np
import pandas as pd
import xarray as xr

from bmaclust.averaging.variation_of_information import BALL_PROBABILITY
from bmaclust.result.clusters import clusters_of, label_positions, row_counts
from bmaclust.result.groups import model_facts
from bmaclust.result.indexes import read_index
from bmaclust.result.inference_data import Result, n_draws
from bmaclust.result.observed import categories_of, observed_cases
from bmaclust.support.alerts import listing
from bmaclust.support.arrays import TINY, Floats
from bmaclust.support.display import Block, counted

# This many clusters fit across a printed page, and two fewer with limits beside each value.
CLUSTERS_ACROSS = 5
SHOWN_LOSSES = 9
# Another partition is nearly as good below this margin, which stands for odds of 3 to 2 against it.
NARROW_MARGIN = 0.2
# The number of components is called in doubt if it is less probable than this.
SURE_COMPONENTS = 0.9


def _estimates(result: Result, variable: str, name: str, ci_prob: float) -> dict[str, Floats]:
    """A variable as the column `name`, and its equal-tailed credible limits if it has draws."""
    measure = _deviations if name == "sd" else np.asarray
    columns = {name: measure(result.groups["clustering"][variable].values).ravel()}
    if n_draws(result) and variable in result.groups["posterior"]:
        draws = measure(result.groups["posterior"][variable].values)
        lower, upper = np.quantile(draws, [(1 - ci_prob) / 2, (1 + ci_prob) / 2], axis=(0, 1))
        columns |= {f"{name}_lower": lower.ravel(), f"{name}_upper": upper.ravel()}
    return columns


def size_table(result: Result, ci_prob: float) -> pd.DataFrame:
    """A row for each cluster."""
    clustering = result.groups["clustering"]
    means = _by_label(result, clustering["uncertainty"].values[:, None])
    sizes = np.bincount(label_positions(result), observed_cases(result).counts, len(means))
    columns = {
        "size": sizes.astype(int) if (sizes == sizes.round()).all() else sizes,
        "proportion": clustering["proportion"].values,
        "uncertainty": means[:, 0],
        "support": clustering["support"].values,
    }
    columns |= _estimates(result, "proportion", "proportion", ci_prob)
    return pd.DataFrame(columns, clusters_of(result).names)


def profile_table(result: Result, ci_prob: float) -> pd.DataFrame:
    """A row for each cluster and column; empty if the result holds no data."""
    clustering = result.groups["clustering"]
    if "cluster_mean" not in clustering:
        return pd.DataFrame(columns=["mean", "sd"], dtype=float)
    columns = _estimates(result, "cluster_mean", "mean", ci_prob)
    columns |= _estimates(result, "cluster_covariance", "sd", ci_prob)
    features = read_index(clustering, "feature").to_flat_index()
    levels = [clusters_of(result).names, features]
    return pd.DataFrame(columns, pd.MultiIndex.from_product(levels, names=["cluster", "feature"]))


def level_table(result: Result, ci_prob: float) -> pd.DataFrame:
    """A row for each cluster, categorical column and level; empty if there are none."""
    clustering = result.groups["clustering"]
    index = categories_of(clustering).index(clusters_of(result).names)
    if "level_probability" not in clustering:
        return pd.DataFrame(index=index, columns=["probability"], dtype=float)
    return pd.DataFrame(_estimates(result, "level_probability", "probability", ci_prob), index)


def level_lines(levels: pd.DataFrame) -> list[list[str]]:
    """A line for each level of a `level_table`: any new column, the level, and each cluster."""
    lines, last = [], None
    L = len(levels) // max(len(levels.index.unique(0)), 1)
    for k, (_, column, level) in enumerate(levels.index[:L]):
        written = levels.iloc[k::L].map("{:.2f}".format).to_numpy()
        cells = [own + f" [{', '.join(limits)}]" * bool(limits) for own, *limits in written]
        lines.append([str(column) * (not k or column != last), str(level), *cells])
        last = column
    return lines


def across(
    names: pd.Index, first: list[str], lines: list[list[str]], has_limits: bool = False
) -> list[Block]:
    """Lines that end in a cell for each of these clusters, in as many tables as those need."""
    headings = [name if isinstance(name, str) else f"cluster {name}" for name in names]
    table, k = pd.DataFrame(lines, columns=[*first, *headings]), len(first)
    width = CLUSTERS_ACROSS - 2 * has_limits
    parts = np.array_split(k + np.arange(len(headings)), -(-len(headings) // width))
    return [table.iloc[:, [*range(k), *part]] for part in parts]


def classification_table(result: Result) -> pd.DataFrame:
    """The mean membership of each cluster, among the rows assigned to each."""
    names = clusters_of(result).names
    means = _by_label(result, result.groups["clustering"]["membership"].values)
    return pd.DataFrame(means, names.rename("label"), names)


def relative_entropy(memberships: Floats, counts: Floats) -> float:
    """1 + Σ z log z / (n log H): 1 if every row is certain, 0 if none leans to any cluster."""
    H = memberships.shape[1]
    total = counts @ (memberships * np.log(np.maximum(memberships, TINY))).sum(axis=1)
    return float(1 + total / (counts.sum() * np.log(H))) if H > 1 else np.nan


def _by_label(result: Result, values: Floats) -> Floats:
    """The weighted means (H, k) of `values` (n, k) among the rows with each label, or NaN."""
    labels, counts = label_positions(result), row_counts(result)
    H = result.groups["clustering"].sizes["cluster"]
    sizes, *sums = (np.bincount(labels, counts * column, H) for column in (1.0, *values.T))
    return np.transpose(sums / np.where(sizes > 0, sizes, np.nan))


def _deviations(covariances: Floats) -> Floats:
    return np.sqrt(np.diagonal(covariances, axis1=-2, axis2=-1))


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
