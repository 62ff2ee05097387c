"""Memberships of new rows, from a result alone."""

from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bmaclust.data.cases import Cases
from bmaclust.data.categories import Codes, by_column
from bmaclust.data.table import Table, as_new_rows
from bmaclust.model.ensemble import Ensemble
from bmaclust.result.clusters import clusters_of, row_counts
from bmaclust.result.ensembles import predicts_by_draws, read_ensemble, used_models
from bmaclust.result.indexes import read_index
from bmaclust.result.inference_data import Result
from bmaclust.result.observed import categories_of, observed_cases, table_group
from bmaclust.result.saved.upgrade import read_average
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
        not a component that makes a row typical. Categorical cells lie further out the less
        probable they are.

    Returns
    -------
    pandas.DataFrame of shape (m, H)
        With the index of `X_new` and a column for each cluster and any noise, by name;
        ``.idxmax(axis=1)`` gives labels.
    """
    result = read_average(idata)
    ensemble = read_ensemble(result, "predictor")
    rows, names = new_rows(result, X_new), clusters_of(result).names
    memberships = pd.DataFrame(ensemble.memberships(rows.cases), rows.index, names)
    if not typicality:
        return memberships
    if taken := {"log_density", "typicality", "atypical"} & set(memberships.columns):
        raise ValueError(
            f"A class is named {taken.pop()!r}, as is a column that typicality=True adds. Give it "
            "another name in known_labels."
        )
    chances = _typicality(result, ensemble, rows.cases)
    columns = {"log_density": ensemble.log_density(rows.cases), "typicality": chances}
    return memberships.assign(**columns, atypical=chances < ATYPICAL).rename_axis(columns=None)


class _Tables(NamedTuple):
    values: pd.DataFrame
    sd: pd.DataFrame


class Imputed(_Tables):
    """A table with its missing cells filled, and the standard deviation of each cell.

    Beside that pair, ``probabilities`` has a column for each level of the categorical columns.
    """

    probabilities: pd.DataFrame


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
        about the parameters. A categorical cell gets its most probable level, and in `sd` the root
        of the chance that this is wrong. The pair's ``.probabilities`` has those of every level.
    """
    result = read_average(idata)
    ensemble = read_ensemble(result, "predictor")
    if X_new is None:
        cases = observed_cases(result)
        labels = [read_index(table_group(result), d) for d in ("obs", "feature")]
    else:
        rows = new_rows(result, X_new)
        cases, labels = rows.cases, [rows.index, rows.columns]
    means, variances = interruptibly(ensemble.impute, cases)
    categories = ensemble.mixtures[0].view.categories
    values, chances = np.split(means, [variances.shape[1]], axis=1)
    columns, given = by_column(chances, categories.sizes), cases.codes.values
    likeliest = np.array([own.argmax(axis=1) for own in columns]).T.reshape(given.shape)
    filled = Codes(np.where(given == -1, likeliest, given), categories.sizes)
    errors = [np.sqrt(np.maximum(1 - own.max(axis=1), 0)) for own in columns]
    for own, error, codes in zip(columns, errors, given.T, strict=True):
        own[codes < -1] = error[codes < -1] = 0  # These cells hold a level that was not fitted.
    imputed = Imputed(
        categories.frame(pd.DataFrame(values, *labels), categories.decode(filled)),
        categories.frame(pd.DataFrame(np.sqrt(variances), *labels), errors),
    )
    imputed.probabilities = pd.DataFrame(chances, labels[0], categories.index())
    return imputed


def new_rows(result: Result, X_new: Any) -> Table:
    """A caller's rows, checked against the columns and levels that were fitted."""
    group = result.groups["predictor"]
    named = bool(group.attrs["named_columns"])
    return as_new_rows(X_new, read_index(group, "feature"), named, categories_of(group))


def _typicality(result: Result, ensemble: Ensemble, cases: Cases) -> Floats:
    """The weighted mean of the mixtures' typicalities, allowing for the error of their fits.

    Posterior draws already vary by that error. An average of parameters is given the error of the
    heaviest model's fit.
    """
    models = repeat(None) if predicts_by_draws(result) else used_models(result)[0]
    size, pairs = float(row_counts(result).sum()), zip(ensemble.mixtures, models, strict=False)
    return ensemble.shares @ [mixture.typicality(cases, model, size) for mixture, model in pairs]
