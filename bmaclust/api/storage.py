"""Save results, fits, evidence and comparisons to netCDF, and load them."""

import os
from pathlib import Path
from typing import Any

import xarray as xr

from bmaclust.api.restoring import restore_components
from bmaclust.report.comparison import Comparison, named_results, subject_of
from bmaclust.result.evidence import Evidence, grid_evidence
from bmaclust.result.fits import Fits, fitted_grid
from bmaclust.result.inference_data import read_result, wrap
from bmaclust.result.saved import schema
from bmaclust.result.saved.netcdf import read_file, write_file
from bmaclust.support.alerts import listing, warn
from bmaclust.support.files import NETCDF, names_another_format
from bmaclust.support.kinds import Kind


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
        restore_components(loaded, build)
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
