"""Findings about an average: where it is not what its weights might suggest."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bmaclust.averaging.ari import adjusted_rand_index
from bmaclust.averaging.averages import DISSOLVED
from bmaclust.data.checks import LEAST_ROWS, drop_remedy, is_tied, name_columns
from bmaclust.data.dataset import Dataset
from bmaclust.result.assembly import Averaged
from bmaclust.support.alerts import Finding, listing
from bmaclust.support.limits import MAX_COMPONENTS

# A model is checked, and a disagreement reported, from this share of the weight.
NOTABLE_WEIGHT, NOTABLE_DISSENT = 0.01, 0.1
# Clusters are just one column's values from this ARI with them.
SAME_AS_COLUMN = 0.9
# Findings about the data that explain spare components, and the words for them.
CAUSES = {
    "far values": "far values",
    "dependent columns": "dependent columns",
    "repeated rows": "repeated rows",
    "serial number": "a serial number",
    "tied values": "tied values",
    "skew": "skew",
}


def check_average(
    averaged: Averaged, data: Dataset | None, attrs: dict[str, Any], known: Sequence[Finding]
) -> list[Finding]:
    """`known` are the findings about the data and the fits."""
    found = list(_unconverged(averaged))
    if averaged.losses is None:
        found += [*_reference(averaged, attrs), *_disagreement(averaged, data)]
        found += _top_of_range(averaged, attrs, known)
    else:
        found += _outvoted(averaged, data)
    if data is not None and data.n_rows >= LEAST_ROWS:
        found += [*_one_column(averaged, data), *_below_rounding(averaged, data)]
    return found


def _unconverged(averaged: Averaged) -> Iterator[Finding]:
    facts, weights = averaged.facts, averaged.selection.weights
    # Tempered weights hardly depend on the last digits of a likelihood.
    if "status" in facts and facts["probability"].notna().any():
        unfinished = facts["status"].isin(["stopped", "not converged"])
        if names := facts.index[unfinished & (weights > NOTABLE_WEIGHT)].tolist():
            yield Finding(
                "upper bounds",
                f"EM was not run to convergence for {listing(names)}, so these weights rest on "
                "upper bounds of the BIC. Fit those models alone, with n_components and "
                "structures.",
            )


def _reference(averaged: Averaged, attrs: dict[str, Any]) -> Iterator[Finding]:
    names, selection = averaged.facts.index, averaged.selection
    sizes = averaged.facts["n_components"].to_numpy()
    H = sizes[selection.reference]
    if attrs["reference"] == "fewest" and H == 1 < sizes[selection.in_window].max():
        yield Finding(
            "one cluster",
            f'{names[selection.reference]} is in the window, so reference="fewest" merges '
            'every model into one cluster. Use reference="best", or a number of clusters.',
        )
    if selection.left_out > 0.5:
        heaviest = int(np.where(selection.weights > 0, -1, selection.shares).argmax())
        yield Finding(
            "weight left out",
            f"The models left out of the average held {selection.left_out:.0%} of the weight; the "
            f"heaviest is {names[heaviest]} ({selection.why_unused[heaviest]}). "
            'Compare with reference="consensus", which leaves none out, or a wider occam.',
        )


def _top_of_range(
    averaged: Averaged, attrs: dict[str, Any], known: Sequence[Finding]
) -> Iterator[Finding]:
    sizes, best = averaged.facts["n_components"].to_numpy(), int(averaged.selection.shares.argmax())
    searched = attrs.get("fit_method") in ("ml", "map") and attrs["weights"] != "supplied"
    if searched and sizes.min() < sizes.max() == sizes[best]:
        advice = "More may fit better. Extend"
        if causes := [words for kind, words in CAUSES.items() if kind in dict(known)]:
            advice = (
                f"The likelier cause is {listing(causes)} in the data, not more clusters, so deal "
                "with that first. If it persists, extend"
            )
        yield Finding(
            "top of range",
            f"The best model, {averaged.facts.index[best]}, has the most components that were "
            f"tried. {advice} the range: n_components=range(1, {sizes.max() + 6}).",
        )


def _outvoted(averaged: Averaged, data: Dataset | None) -> Iterator[Finding]:
    clusters = averaged.named(data.table.class_names if data else None)
    labels = averaged.average.memberships.argmax(axis=1)
    if len(empty := np.setdiff1d(np.arange(clusters.n_clusters), labels)):
        yield Finding(
            "outvoted",
            f"No row is likeliest to be in cluster {listing(clusters.names[empty].tolist())}: most "
            "of the weight is on models that do not make that cut. Ask for fewer clusters, or for "
            "the best models with this many, by bc.average(fits, reference=) with BIC weights.",
        )


def _disagreement(averaged: Averaged, data: Dataset | None) -> Iterator[Finding]:
    selection, clusters = (
        averaged.selection,
        averaged.named(data.table.class_names if data else None),
    )
    overlaps = averaged.average.overlaps[:, : clusters.n_clusters]
    weights = selection.weights[selection.used]
    dissent = weights @ (overlaps < DISSOLVED)
    if len(weights) > 1 and len(disputed := np.flatnonzero(dissent >= NOTABLE_DISSENT)):
        worst, names = int(dissent.argmax()), list(map(repr, clusters.names.tolist()))
        slot = int((weights * (overlaps[:, worst] < DISSOLVED)).argmax())
        overlap = overlaps[slot, worst]
        shared = f"only {overlap:.0%}" if overlap >= 0.01 else "hardly any" if overlap else "none"
        yield Finding(
            "models disagree",
            f"The models disagree about cluster{'s' * (len(disputed) > 1)} "
            f"{listing(names[h] for h in disputed)}. Of the rows that the average or "
            f"{averaged.facts.index[selection.used[slot]]} ({weights[slot]:.0%} of the weight) "
            f"puts in cluster {names[worst]}, {shared} are put there by both. "
            "Such a cluster may be a spare cut; its mean is from the models that agree "
            'about it. Try reference="consensus", or robust=True in bc.cluster.',
        )


def _one_column(averaged: Averaged, data: Dataset) -> Iterator[Finding]:
    labels = averaged.average.memberships.argmax(axis=1)
    for j, column in enumerate(data.columns if labels.any() and not data.n_known else ()):
        if is_tied(column):
            values = data.table.values[:, j]
            codings = [(values == column.mode).astype(int), pd.factorize(values)[0] + 1]
            codings = codings[: 1 + (column.n_values <= MAX_COMPONENTS)]
            indices = (adjusted_rand_index(codes, labels, data.weights) for codes in codings)
            if max(indices) >= SAME_AS_COLUMN:
                yield Finding(
                    "one column",
                    f"{name_columns(data, [j])} alone gives these clusters: they are just its tied "
                    f"values. To see what the other columns hold: {drop_remedy(data, [j])}.",
                )
                return


def _below_rounding(averaged: Averaged, data: Dataset) -> Iterator[Finding]:
    if averaged.mixtures is None or averaged.losses is not None:
        return
    selection = averaged.selection
    notable = selection.weights[selection.used] >= NOTABLE_DISSENT
    rounding = np.array([column.step**2 / 12 for column in data.columns])
    below = averaged.mixtures.variances[notable] < rounding
    if below.any() and len(averaged.clusters.weights) > 1:
        columns, slot = np.flatnonzero(below.any(axis=(0, 1))), int(below.any(axis=(1, 2)).argmax())
        yield Finding(
            "below rounding",
            f"{name_columns(data, columns)}: a component of "
            f"{averaged.facts.index[selection.used[notable][slot]]} has less variance there than "
            f"rounding to steps of {data.columns[columns[0]].step:.4g} would give (h²/12), so it "
            "sits on a tied value and is not a cluster. Leave such a column out: "
            f"{drop_remedy(data, columns)}.",
        )
