"""Save results, fits, evidence and comparisons to netCDF, and load them."""

import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from bmaclust.custom.components import name_of, own_fits, restore_code
from bmaclust.posterior.pymc.variables import origin_of
from bmaclust.report.comparison import Comparison, named_results, subject_of
from bmaclust.result.evidence import Evidence, grid_evidence
from bmaclust.result.fits import Fits, fitted_grid
from bmaclust.result.indexes import read_index
from bmaclust.result.inference_data import read_result, wrap
from bmaclust.result.observed import table_group
from bmaclust.result.saved import schema
from bmaclust.result.saved.netcdf import read_file, write_file
from bmaclust.support.alerts import Kind, listing, warn
from bmaclust.support.arguments import warn_unused
from bmaclust.support.files import NETCDF, names_another_format


def save(idata: Any, path: str | os.PathLike[str]) -> None:
    """Write a result, or the work that leads to one, to a netCDF file.

    The file appears whole or not at all: a failed save leaves any earlier file as it was.

    Parameters
    ----------
    idata : InferenceData, DataTree, Fits, Evidence or Comparison
        From `cluster`, `average`, `sample` or their kin; groups that you added are saved too.
        `Fits` take along the sampling that has been done on them, so save them after `evidence`.
    path : str or path-like
        Such as ``"result.nc"``. A name that says another format draws a warning.
    """
    if names_another_format(path, NETCDF):
        warn(
            Kind.FILE_NAME,
            f"{path} is written as netCDF, which is not what its name says. End it in .nc.",
        )
    if isinstance(idata, Fits):
        stored = schema.write_fits(fitted_grid(idata))
    elif isinstance(idata, Evidence):
        stored = schema.write_evidence(grid_evidence(idata))
    elif isinstance(idata, Comparison):
        stored = schema.write_comparison(named_results(idata), subject_of(idata), idata.failed)
    else:
        stored = read_result(idata)
    if isinstance(idata, xr.DataTree) and idata.data_vars:
        warn(
            Kind.NOT_SAVED,
            f"{listing(map(repr, idata.data_vars))} is in no group, and was not saved: ArviZ 0.x "
            'could not hold it. Put it in one, as in idata["clustering"]["name"] = ...',
        )
    write_file(stored, path)


def load(path: str | os.PathLike[str], *, build: Any = None) -> Any:
    """Read what `save` wrote, on either ArviZ line, and close the file.

    Parameters
    ----------
    path : str or path-like
    build : callable, or mapping of str to callable, optional
        What `evidence` was given, if some models have components of your own. A file holds no code,
        so `predict` needs this, as does `average` of a loaded evidence. `summary` and ArviZ do not.

    Returns
    -------
    arviz.InferenceData, xarray.DataTree, Fits, Evidence or Comparison
        The kind that was saved.

    Raises
    ------
    ValueError
        If the file is damaged, is not a bmaclust result, or has a newer format.
    """
    loaded = _rebuild(Path(path).expanduser())
    if build is not None:
        _restore_components(loaded, build)
    return loaded


def _rebuild(file: Path) -> Any:
    stored = read_file(file)
    kind, version = stored.attrs["kind"], stored.attrs["inference_library_version"]
    try:
        if kind == "fits":
            return Fits(schema.read_fits(stored))
        if kind == "evidence":
            return Evidence(schema.read_evidence(stored))
        if kind == "comparison":
            return Comparison(*schema.read_comparison(stored))
    except (LookupError, AttributeError, TypeError, ValueError) as error:
        raise ValueError(
            f"{file} holds {kind} that cannot be rebuilt ({error!r}). It is damaged, or "
            f"bmaclust {version}, which wrote it, is newer: upgrade."
        ) from error
    return wrap(stored)


def _restore_components(loaded: Any, build: Any) -> None:
    """Build each model that has components of the caller's own, and check it against its law."""
    tables = dict(_laws(loaded))
    if not tables:
        warn_unused("no model in this file has components of your own", build=build)
    for law, X in tables.items():
        about = json.loads(law)
        function = build.get(about["build"]) if isinstance(build, Mapping) else build
        if not callable(function):
            raise ValueError(
                f"build has no function for {name_of(law)}. Pass the build that bc.evidence was "
                "given."
            )
        built = function(X, about["structure"], about["n_components"])
        restore_code(law, getattr(origin_of(built).definition, "component", None))


def _laws(loaded: Any) -> Iterator[tuple[str, Any]]:
    """Each law, with the table that `build` was given."""
    if isinstance(loaded, Evidence):
        record = grid_evidence(loaded)
        table = record.data.table
        for fit in own_fits(record.samples).values():
            X = pd.DataFrame(table.values.copy(), table.index, table.columns)
            yield fit.law, X if table.named else X.to_numpy()
    elif not isinstance(loaded, Fits):
        several = isinstance(loaded, Comparison)
        for result in named_results(loaded).values() if several else [read_result(loaded)]:
            groups, rows = [g for g in result.groups.values() if "law" in g], table_group(result)
            for law in sorted({str(law) for group in groups for law in group["law"].values} - {""}):
                labels = [read_index(rows, dimension) for dimension in ("obs", "feature")]
                X = pd.DataFrame(rows["X"].values.copy(), *labels)
                yield law, X if groups[0].attrs["named_columns"] else X.to_numpy()
