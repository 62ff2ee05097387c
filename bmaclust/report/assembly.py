"""Put an average together as a result."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bmaclust.averaging.alignment import Clustering, pool
from bmaclust.averaging.averages import Average
from bmaclust.averaging.window import Selection
from bmaclust.data.table import Table
from bmaclust.data.views import Scale
from bmaclust.model.density import Ensemble, evaluate
from bmaclust.model.parameters import Parameters
from bmaclust.report import groups
from bmaclust.report.groups import ClusterDraws
from bmaclust.report.inference_data import Result
from bmaclust.support.alerts import listing, warn
from bmaclust.support.arrays import Floats, Integers

# An unconverged fit is warned of if it takes this much of the weight.
NOTABLE_WEIGHT = 0.01

# The most that the draws of the memberships may take.
MOST_MEMBERSHIP_BYTES = 400e6


class Averaged(NamedTuple):
    """An average and its parts. `facts` has a row for each model, indexed by its name.

    `mixtures` (of the models used, in the user's units) and `predictor` are None if only
    memberships were averaged; `draws` is None if none were made.
    """

    facts: pd.DataFrame
    selection: Selection
    average: Average
    mixtures: Parameters | None = None
    predictor: Ensemble | None = None
    draws: ClusterDraws | None = None


def assemble(averaged: Averaged, table: Table, scale: Scale, attrs: dict[str, Any]) -> Result:
    """All the groups. Warns where the average is not what the weights might suggest."""
    facts, selection, average, mixtures, predictor, draws = averaged
    _warn_about(selection, facts, attrs)
    attrs = attrs | {
        "reference_model": facts.index[selection.reference],
        "weight_left_out": selection.left_out,
    }
    parts = {
        "posterior": groups.posterior_group(
            draws or groups.single_draw(average.clustering), table, scale
        ),
        "clustering": groups.clustering_group(average, table, scale).assign_attrs(attrs),
        "models": groups.models_group(facts, selection, average, mixtures, table),
    }
    if table.values.size:
        parts["observed_data"] = groups.observed_group(table)
    if predictor is not None:
        parts["predictor"] = groups.predictor_group(predictor, table, scale)
    return Result(parts, attrs)


def _warn_about(selection: Selection, facts: pd.DataFrame, attrs: dict[str, Any]) -> None:
    sizes = facts["n_components"].to_numpy()
    best, H = int(selection.shares.argmax()), sizes[selection.reference]
    if attrs["reference"] == "fewest" and H == 1 < sizes[selection.in_window].max():
        warn(
            f'{facts.index[selection.reference]} is in the window, so reference="fewest" merges '
            'every model into one cluster. Use reference="best", or a number of clusters.'
        )
    if selection.left_out > 0.5:
        heaviest = int(np.where(selection.weights > 0, -1, selection.shares).argmax())
        warn(
            f"The models left out of the average held {selection.left_out:.0%} of the weight; the "
            f"heaviest is {facts.index[heaviest]} ({selection.why_unused[heaviest]}). "
            'Compare with reference="fewest" or a wider occam.'
        )
    if "status" in facts:
        unfinished = facts["status"].isin(["stopped", "not converged"])
        if names := facts.index[unfinished & (selection.weights > NOTABLE_WEIGHT)].tolist():
            warn(
                f"EM was not run to convergence for {listing(names)}, so these weights rest on "
                "upper bounds of the BIC. Fit those models alone, with n_components and structures."
            )
    searched = attrs.get("fit_method") in ("ml", "map") and attrs["weights"] != "supplied"
    if searched and sizes.min() < sizes.max() == sizes[best]:
        warn(
            f"The best model, {facts.index[best]}, has the most components that were tried, so "
            f"more may fit better. Extend the range: n_components=range(1, {sizes.max() + 6})."
        )


def clustering_of(working: Floats, mixture: Parameters) -> Clustering:
    """The clustering of rows by one mixture."""
    return Clustering(evaluate(working, mixture)[0], mixture.weights, mixture.means)


def cluster_draws(
    ensemble: Ensemble, models: Integers, working: Floats, plug_in: Floats
) -> tuple[ClusterDraws, Clustering]:
    """The clustering under each drawn mixture, and their mean.

    Past a size, draws of the memberships are kept only for the rows that are most uncertain in
    `plug_in`. The mean always covers every row.
    """
    (n, H), N = plug_in.shape, len(models)
    room = max(int(MOST_MEMBERSHIP_BYTES / (8 * N * H)), 1)
    rows = None if n <= room else np.sort(np.argsort(plug_in.max(axis=1), kind="stable")[:room])
    if rows is not None:
        warn(
            f"{N:,} draws of all {n:,} rows' memberships would not fit in "
            f"{MOST_MEMBERSHIP_BYTES / 1e6:.0f} MB, so posterior.membership holds the {room:,} "
            "most uncertain rows, along tracked_obs. clustering.membership covers every row."
        )
    kept = Clustering(
        np.empty((N, min(n, room), H)), np.empty((N, H)), np.empty((N, H, working.shape[1]))
    )
    total = np.zeros((n, H))
    for t, (parameters, clusters) in enumerate(ensemble.members()):
        pooled = pool(clustering_of(working, parameters), clusters, H)
        total += pooled.memberships
        kept.memberships[t] = pooled.memberships if rows is None else pooled.memberships[rows]
        kept.proportions[t], kept.means[t] = pooled.proportions, pooled.means
    mean = Clustering(total / N, kept.proportions.mean(axis=0), kept.means.mean(axis=0))
    return ClusterDraws(kept, models, rows), mean
