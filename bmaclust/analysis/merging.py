"""Merge the clusters of a result into fewer, and rewrite the result for them."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bmaclust.averaging.ari import contingency, merge_by_ari
from bmaclust.data.labels import check_same_index, read_labels
from bmaclust.model.moments import Moments
from bmaclust.result.clusters import (
    ClusterNames,
    clusters_of,
    label_positions,
    row_counts,
    with_names,
)
from bmaclust.result.ensembles import measure_support, member_memberships
from bmaclust.result.groups import assignment_variables, cluster_variables, with_attributes
from bmaclust.result.indexes import read_index
from bmaclust.result.inference_data import Result
from bmaclust.result.observed import class_positions, observed_cases, with_classes_moved
from bmaclust.support.alerts import listing
from bmaclust.support.arguments import check_count, check_positive
from bmaclust.support.arrays import TINY, Floats, Integers
from bmaclust.support.parallel.workers import interruptibly


def merge_clusters(
    result: Result, n_clusters: int | None, method: str, labels: Any, cutoff: float
) -> Result:
    """Choose the groups of clusters as `merge_components` describes, and merge them."""
    memberships = result.groups["clustering"]["membership"].values
    clusters, counts = clusters_of(result), row_counts(result)
    G, K, known = clusters.n_clusters, clusters.n_known, class_positions(result)
    if n_clusters is not None and check_count("n_clusters", n_clusters) > G:
        raise ValueError(f"n_clusters={n_clusters} is more than the {G} components. Use fewer.")
    if n_clusters is not None and n_clusters < K:
        raise ValueError(
            f"n_clusters={n_clusters} would merge some of the {K} known classes. Ask for at least "
            f"{K}, or give those classes one name in known_labels and fit again."
        )
    if method == "ari":
        rows = pd.DataFrame(index=read_index(result.groups["clustering"], "obs"))
        check_same_index([rows, labels], "data and labels")
        codes = read_labels(labels, len(counts))
        shape = memberships.shape[1], codes.max() + 1
        table = contingency(label_positions(result), codes, shape, counts)[:G]
        count = n_clusters or max(min(G, int(table.any(axis=0).sum())), K, 1)
        groups, index, exact = interruptibly(merge_by_ari, table, count)
        if (joined := pd.Index(groups[known]).duplicated(keep=False)).any():
            raise ValueError(
                "The best agreement with labels would merge among the known classes "
                f"{listing(map(repr, clusters.names[known][joined].tolist()))}. Give those that "
                "belong together one name in known_labels and fit again, or use another method."
            )
        name = "ARI" if exact else "ARI, with a search that is not exact"
        return _regroup_clusters(result, pd.factorize(groups)[0], name, np.array([index]))
    classes_first = np.append(known, np.delete(np.arange(memberships.shape[1]), known))
    levels, criteria = build_hierarchy(memberships[:, classes_first], method, counts, K, G)
    if n_clusters is not None:
        steps = G - n_clusters
    elif method == "misclassification":
        distinct = criteria <= check_positive("cutoff", cutoff)
        steps = int(np.append(distinct, True).argmax())
    else:
        drops = ", ".join(f"{drop:.1f}" for drop in criteria)
        raise ValueError(
            f"Grouping by entropy needs n_clusters. From {G} clusters down, each merge lowers the "
            f"entropy by {drops}; stop where the drops become small."
        )
    groups = levels[steps][np.argsort(classes_first)[:G]]
    return _regroup_clusters(result, pd.factorize(groups)[0], method, criteria)


def _regroup_clusters(result: Result, merge_map: Integers, method: str, criteria: Floats) -> Result:
    """`merge_map` gives the new cluster of each present one; `criteria` chose each merge in turn.

    New clusters are in the order of their first parts. A column that the map omits stays last.
    """
    clusters = _merged_names(result, merge_map)
    width = result.groups["clustering"].sizes["cluster"]
    groups = np.append(merge_map, clusters.n_clusters)[:width]
    merged = {name: _merge(group, groups) for name, group in result.groups.items()}
    merged = with_classes_moved(merged, groups)
    weights, memberships = member_memberships(Result(merged, {}), observed_cases(result))
    certainty: Any = sum(w * own.max(axis=1) for w, own in zip(weights, memberships, strict=True))
    assignments = assignment_variables(merged["clustering"]["membership"].values, certainty)
    assignments["support"] = "cluster", measure_support(Result(merged, result.attrs))
    merged["clustering"] = merged["clustering"].assign(assignments)
    merged["merging"] = xr.Dataset(
        {"merge_map": ("component", merge_map), "criterion": ("step", criteria)},
        {"component": np.arange(len(merge_map)), "step": np.arange(1, len(criteria) + 1)},
    )
    named = Result(with_names(merged, clusters), result.attrs)
    return with_attributes(named, {"merged_by": method})


def _merged_names(result: Result, merge_map: Integers) -> ClusterNames:
    """Names that the caller gave are joined, as "low + middle", and a known class keeps its own."""
    old, H = clusters_of(result), int(merge_map.max()) + 1
    if old.given is None:
        return old._replace(n_clusters=H)
    names, known = list[Any](), class_positions(result)
    for h in range(H):
        members = np.flatnonzero(merge_map == h)
        first, *others = (old.given[g] for g in [g for g in members if g in known] or members)
        name = " + ".join(map(str, [first, *others])) if others else first
        while others and name in (*old.given, *names):
            name += "'"
        names.append(name)
    return old._replace(n_clusters=H, given=(*names, *old.given[old.n_clusters :]))


def _merge(group: xr.Dataset, groups: Integers) -> xr.Dataset:
    merged = group.drop_dims("cluster", errors="ignore").copy(deep=True)
    indicator = np.eye(groups.max() + 1)[groups]
    if "merge_map" in group:
        old = group["merge_map"]
        merged["merge_map"] = old.copy(data=np.where(old >= 0, groups[old.values], -1))
    if parts := [group[n].values for n in ("cluster_mean", "level_probability") if n in group]:
        shares, means = group["proportion"], np.concatenate(parts, axis=-1)
        # The posterior of format 1 has no covariances, and a draw may give a cluster no mass.
        kept, p = group.get("cluster_covariance"), group.sizes.get("feature", 0)
        covariances = np.zeros((*shares.shape, p, p)) if kept is None else kept.values
        pooled = Moments(shares.values + TINY**0.1, means, covariances).pool(indicator)
        variables = cluster_variables(pooled, *map(str, shares.dims[:-1]))
        merged = merged.assign({name: own for name, own in variables.items() if name in group})
    for name in {"membership", "proportion", "alignment"} & set(group):
        merged[name] = group[name].dims, group[name].values @ indicator
    return merged


def _entropy(memberships: Floats, weights: Floats) -> Floats:
    return -weights @ (memberships * np.log(np.where(memberships > 0, memberships, 1)))


def entropy_drops(memberships: Floats, weights: Floats) -> Floats:
    """How much the entropy −Σ z log z falls if two clusters merge (Baudry et al., 2010)."""
    own = _entropy(memberships, weights)
    merged = [_entropy(memberships + column[:, None], weights) for column in memberships.T]
    return own[:, None] + own - np.array(merged)


def confusions(memberships: Floats, weights: Floats) -> Floats:
    """The larger probability that a row of one cluster is assigned to the other (Hennig, 2010)."""
    assigned = np.eye(memberships.shape[1])[memberships.argmax(axis=1)].T * weights
    directed = assigned @ memberships / np.maximum(weights @ memberships, np.finfo(float).tiny)
    return np.maximum(directed, directed.T)


CRITERIA = {"entropy": entropy_drops, "misclassification": confusions}


def build_hierarchy(
    memberships: Floats, criterion: str, weights: Floats, n_known: int, G: int
) -> tuple[Integers, Floats]:
    """Merge the pair with the largest criterion, again and again, down to one cluster.

    Only the first `G` columns are merged, and no two of the first `n_known`, so it stops at those.
    Returns each component's cluster after 0, 1, ... merges, and the criterion of each merge.
    """
    levels, criteria = [np.arange(memberships.shape[1])], []
    for size in range(G, max(n_known, 1), -1):
        clustered = memberships @ np.eye(levels[-1].max() + 1)[levels[-1]]
        values = CRITERIA[criterion](clustered, weights)
        left, right = np.triu_indices(size, 1)
        best = np.where(right >= n_known, values[left, right], -np.inf).argmax()
        merged = np.where(levels[-1] == right[best], left[best], levels[-1])
        levels.append(merged - (merged > right[best]))
        criteria.append(values[left[best], right[best]])
    return np.array(levels)[:, :G], np.array(criteria)
