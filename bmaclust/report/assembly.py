"""Put an average together as a result."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bmaclust.averaging.averages import Average
from bmaclust.averaging.window import Selection
from bmaclust.data.scale import Scale
from bmaclust.data.table import Table
from bmaclust.mixture.ensemble import Ensemble
from bmaclust.mixture.parameters import Parameters
from bmaclust.report import groups
from bmaclust.report.arviz_lines import Result
from bmaclust.report.groups import ClusterDraws
from bmaclust.support.alerts import listing, warn

# An unconverged fit is warned of if it takes this much of the weight.
NOTABLE_WEIGHT = 0.01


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
