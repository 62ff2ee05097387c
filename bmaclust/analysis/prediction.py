"""Memberships of new rows, from a result alone."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bmaclust.data.table import Table, as_new_rows
from bmaclust.model.ensemble import Ensemble
from bmaclust.model.typicality import tail_probability
from bmaclust.result.clusters import clusters_of, known_classes, row_counts
from bmaclust.result.groups import read_predictor
from bmaclust.result.indexes import read_index
from bmaclust.result.inference_data import Result, read_result
from bmaclust.result.members import n_draws, used_mixtures
from bmaclust.support.arrays import Floats
from bmaclust.support.parallel.workers import interruptibly

# About this share of the rows that do come from a Gaussian cluster is flagged.
ATYPICAL = 0.001


def predict(idata: Any, X_new: Any, *, typicality: bool = False) -> pd.DataFrame:
    """Memberships of new rows under an averaged clustering.

    On the fitted rows this reproduces ``clustering.membership``, except where a class was known:
    every row is taken to be of unknown class.

    Parameters
    ----------
    idata : InferenceData or DataTree
        From `cluster`, `average`, `merge_components` or `load`.
    X_new : array_like or data frame of shape (m, p)
        In the units of the fitted data. Named columns are matched by name, in any order, and
        others are ignored. Unnamed columns are taken by position. Cells may be missing.
    typicality : bool, default False
        Memberships sum to 1 even for a row that is like no cluster. This adds three columns:
        ``log_density``, of the averaged model in the units of `X_new`; ``typicality``, the chance
        that the row's nearest component gives a row further out, averaged over the models; and
        ``atypical``, where that is below 0.001. They are of a row's observed cells, and noise is
        not a component that makes a row typical.

    Returns
    -------
    pandas.DataFrame of shape (m, H)
        With the index of `X_new` and a column for each cluster and any noise, by name;
        ``.idxmax(axis=1)`` gives labels.
    """
    result = read_result(idata, "average")
    ensemble, rows = _new_rows(result, X_new)
    memberships, log_density = _score(result, ensemble, rows)
    if not typicality:
        return memberships
    if taken := {"log_density", "typicality", "atypical"} & set(memberships.columns):
        raise ValueError(
            f"A class is named {taken.pop()!r}, as is a column that typicality=True adds. Give it "
            "another name in known_labels."
        )
    chances = _typicality(result, ensemble, rows.values)
    columns = {"log_density": log_density.to_numpy(), "typicality": chances}
    return memberships.assign(**columns, atypical=chances < ATYPICAL).rename_axis(columns=None)


class Imputed(NamedTuple):
    """A table with its missing cells filled, and the standard deviation of each cell."""

    values: pd.DataFrame
    sd: pd.DataFrame


def impute(idata: Any, X_new: Any = None) -> Imputed:
    """Fill missing cells with their model-averaged means, given the other cells of their row.

    Parameters
    ----------
    idata : InferenceData or DataTree
        From `cluster` or `average`.
    X_new : array_like or data frame of shape (m, p), optional
        As in `predict`. By default the rows that were fitted.

    Returns
    -------
    values, sd : pandas.DataFrame
        In your units. An observed cell is unchanged, with 0 as its standard deviation. That of a
        missing cell counts the doubt about its cluster and about the model, and with ``draws``
        about the parameters.
    """
    result, classes = read_result(idata, "average"), None
    if X_new is None and "predictor" in result.groups:
        observed, classes = result.groups["observed_data"], known_classes(result)
        X_new = pd.DataFrame(
            observed["X"].values, *(read_index(observed, d) for d in ("obs", "feature"))
        )
    ensemble, rows = _new_rows(result, X_new)
    values, variances = interruptibly(ensemble.impute, rows.values, classes)
    return Imputed(
        *(
            pd.DataFrame(a, rows.index, rows.columns, copy=True)
            for a in (values, np.sqrt(variances))
        )
    )


def score_rows(idata: Any, X_new: Any) -> tuple[pd.DataFrame, pd.Series]:
    """Memberships, and the model-averaged log density in the user's units."""
    result = read_result(idata, "average")
    return _score(result, *_new_rows(result, X_new))


def _new_rows(result: Result, X_new: Any) -> tuple[Ensemble, Table]:
    if (group := result.groups.get("predictor")) is None:
        raise ValueError(
            "This result averages membership matrices, and does not hold the models behind them. "
            "Predict with each model, and combine them by models.merge_map and models.weight."
        )
    rows = as_new_rows(X_new, read_index(group, "feature"), bool(group.attrs["named_columns"]))
    return read_predictor(group), rows


def _score(result: Result, ensemble: Ensemble, rows: Table) -> tuple[pd.DataFrame, pd.Series]:
    memberships, log_density = ensemble.evaluate(rows.values)
    clusters = clusters_of(result).names
    return pd.DataFrame(memberships, rows.index, clusters), pd.Series(log_density, rows.index)


def _typicality(result: Result, ensemble: Ensemble, values: Floats) -> Floats:
    """Draws carry the error of the parameters themselves. A mean of fits has the heaviest's."""
    n_rows, total = float(row_counts(result).sum()), np.zeros(len(values))
    models = [] if n_draws(result) else [model for model, _ in used_mixtures(result)]
    working = {view: view.to_working(values) for view in {m.view for m in ensemble.members}}
    for k, (view, mixture, *_) in enumerate(ensemble.members):
        fitted = (models[k], n_rows) if models else None
        total += ensemble.shares[k] * tail_probability(working[view], mixture, fitted)
    return total
