"""A result laid out for ArviZ's predictive checks, which expect one variable for each quantity."""

from typing import Any

import numpy as np
import xarray as xr

from bmaclust.result.inference_data import Result, read_result, wrap
from bmaclust.result.observed import categories_of, observed_cases, table_group
from bmaclust.support.alerts import listing

DRAWN = ("posterior_predictive", "log_likelihood")
# ArviZ and xarray use these names themselves.
RESERVED = ("chain", "draw", "obs", "sample")


def by_column(idata: Any) -> Any:
    """Give each column of the data a variable of its own, for ArviZ's predictive checks.

    A result holds its table as one variable, ``X``. ArviZ would pool its columns into one curve,
    whatever their units, and could not pair them with a log-likelihood for each row.

    Parameters
    ----------
    idata : InferenceData or DataTree
        From `average` or `cluster` with ``draws``, or from `sample`, with
        ``posterior_predictive=True`` and, for ``az.loo_pit``, ``log_likelihood=True``.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        With the same ``posterior``. ``observed_data`` and ``posterior_predictive`` have a variable
        for each column, named by its text. ``log_likelihood`` has the log density of the whole row
        under each of those names, since it is a whole row that is left out. A row is repeated by
        its weight. A column with missing cells has only its observed rows, along a dimension of
        its own. A categorical column holds the numbers of its levels, from 0.
    """
    result = read_result(idata)
    groups, drawn = result.groups, [name for name in DRAWN if name in result.groups]
    if not drawn:
        raise ValueError(
            "This result has no predictive draws. Ask for them: bc.average(fits, draws=1000, "
            "log_likelihood=True, posterior_predictive=True), or bc.sample with the last two."
        )
    writers = {n: groups[n].attrs.get("inference_library") for n in (*drawn, "observed_data")}
    others = [name for name, writer in writers.items() if writer == "pymc"]
    if others and result.attrs.get("units") != "data":
        raise ValueError(
            f"PyMC wrote {listing(others)}, on the working scale and not in your units. Use "
            "bc.sample(fit, posterior_predictive=True), or bc.from_pymc with a model from "
            'bc.build_model(units="data").'
        )
    cases, table = observed_cases(result).observations(), table_group(result)
    p, missing = cases.values.shape[1], cases.missing
    names = _names([*table.indexes["feature"], *categories_of(table).columns])
    variables: dict[str, dict[str, Any]] = {name: {} for name in ("observed_data", *drawn)}
    for j, name in enumerate(names):
        seen = ~missing[:, j]
        dimension = "obs" if seen.all() else f"obs {name}"
        cells, k = ("X", j) if j < p else ("codes", j - p)
        observed = cases.values if j < p else cases.codes.values
        rows = {dimension: np.flatnonzero(seen)}
        variables["observed_data"][name] = xr.DataArray(observed[seen, k], rows)
        for group in drawn:
            given = groups[group]["X" if group == "log_likelihood" else cells]
            own = (given.values if group == "log_likelihood" else given.values[..., k])[..., seen]
            draws = {d: given[d].values for d in given.dims[: own.ndim - 1]}
            variables[group][name] = xr.DataArray(own, draws | rows)
    kept = {name: groups[name] for name in ("posterior", "sample_stats") if name in groups}
    return wrap(Result(kept | {group: xr.Dataset(own) for group, own in variables.items()}, {}))


def _names(columns: Any) -> list[str]:
    """The columns' names as distinct text that a group can hold."""
    names: list[str] = []
    for column in columns:
        name = str(column).replace("/", "_")
        while name in (*RESERVED, *names):
            name += "_"
        names.append(name)
    return names
