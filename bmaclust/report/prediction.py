"""Memberships of new rows, from a result alone."""

from typing import Any

import pandas as pd

from bmaclust.data.table import as_new_rows
from bmaclust.report.groups import read_predictor
from bmaclust.report.indexes import read_index
from bmaclust.report.inference_data import read_result


def predict(idata: Any, X_new: Any) -> pd.DataFrame:
    """Memberships of new rows under an averaged clustering.

    On the fitted rows this reproduces ``clustering.membership``.

    Parameters
    ----------
    idata : InferenceData or DataTree
        From `cluster`, `average`, `merge_components` or `load`.
    X_new : array_like or data frame of shape (m, p)
        In the units of the fitted data. Named columns are matched by name, in any order, and
        others are ignored. Unnamed columns are taken by position.

    Returns
    -------
    pandas.DataFrame of shape (m, H)
        With the index of `X_new` and a column for each cluster; ``.idxmax(axis=1)`` gives labels.
    """
    return score_rows(idata, X_new)[0]


def score_rows(idata: Any, X_new: Any) -> tuple[pd.DataFrame, pd.Series]:
    """Memberships, and the model-averaged log density in the user's units."""
    group = read_result(idata, "average").groups.get("predictor")
    if group is None:
        raise ValueError(
            "This result averages membership matrices, and does not hold the models behind them. "
            "Predict with each model, and combine them by models.merge_map and models.weight."
        )
    ensemble = read_predictor(group)
    rows = as_new_rows(X_new, read_index(group, "feature"), bool(group.attrs["named_columns"]))
    memberships, log_density = ensemble.evaluate(rows.values)
    clusters = pd.RangeIndex(ensemble.n_clusters, name="cluster")
    return (
        pd.DataFrame(memberships, rows.index, clusters),
        pd.Series(log_density, rows.index),
    )
