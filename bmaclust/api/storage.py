"""Save results, fits, evidence and comparisons to netCDF, and load them."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any, Final

import xarray as xr

from bmaclust.em.results import Fits
from bmaclust.report.comparison import Comparison
from bmaclust.result.indexes import encode_labels
from bmaclust.result.inference_data import Result, read_result, unwrap, wrap
from bmaclust.result.work import WORK_KINDS, as_groups, from_groups, plain_attributes
from bmaclust.support.alerts import listing, warn
from bmaclust.support.files import replace_file
from bmaclust.weighting.results import Evidence

ENGINE: Final = "h5netcdf"
TIME_UNITS: Final = ("ns", "us", "ms", "s")


def save(idata: Any, path: str | os.PathLike[str]) -> None:
    """Write a result, or the work that leads to one, to a netCDF file.

    The file appears whole or not at all: a failed save leaves any earlier file as it was.

    Parameters
    ----------
    idata : InferenceData, DataTree, Fits, Evidence or Comparison
        From `cluster`, `average`, `sample` or their kin; groups that you added are saved too.
        `Fits` take along the sampling that has been done on them, so save them after `evidence`.
    path : str or path-like
    """
    is_work = isinstance(idata, Fits | Evidence | Comparison)
    groups, attrs = as_groups(idata) if is_work else read_result(idata)
    if isinstance(idata, xr.DataTree) and idata.data_vars:
        warn(
            f"{listing(map(repr, idata.data_vars))} is in no group, and was not saved: ArviZ 0.x "
            'could not hold it. Put it in one, as in idata["clustering"]["name"] = ...'
        )
    encoded = {name: encode_labels(group).drop_encoding() for name, group in groups.items()}
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **encoded})
    with replace_file(path) as draft:
        tree.to_netcdf(draft, engine=ENGINE)


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote, on either ArviZ line, and close the file.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    arviz.InferenceData, xarray.DataTree, Fits, Evidence or Comparison
        The kind that was saved.

    Raises
    ------
    ValueError
        If the file is damaged, is not a bmaclust result, or has a newer format.
    """
    file = Path(path).expanduser()
    file.open("rb").close()  # A missing or forbidden file keeps its own, plain error.
    try:
        with xr.open_datatree(file, engine=ENGINE, decode_times=False) as tree:
            groups, attrs = unwrap(tree.load())
        stored = Result({name: _decode_times(group) for name, group in groups.items()}, attrs)
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise ValueError(
            f"{file} cannot be read as netCDF: it is damaged, cut short, or another kind of file. "
            "bc.load reads what bc.save wrote; bc.read_table reads data."
        ) from error
    groups, attrs = read_result(stored, source=str(file))
    result = Result(
        {name: g.drop_encoding() for name, g in groups.items()}, plain_attributes(attrs)
    )
    if attrs["kind"] not in WORK_KINDS:
        return wrap(result)
    try:
        return from_groups(result)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise ValueError(
            f"{file} holds {attrs['kind']} that cannot be rebuilt ({error!r}). It is damaged, or "
            f"bmaclust {attrs['inference_library_version']}, which wrote it, is newer: upgrade."
        ) from error


def _decode_times(group: xr.Dataset) -> xr.Dataset:
    """Each time in the finest unit that holds it: nanoseconds reach only from 1677 to 2262."""
    for name, variable in group.variables.items():
        if " since " not in str(variable.attrs.get("units")):
            continue
        for unit in TIME_UNITS:
            coder = xr.coders.CFDatetimeCoder(use_cftime=False, time_unit=unit)
            with suppress(ValueError, OverflowError):
                group = group.assign({name: coder.decode(variable).load()})
                break
    return xr.decode_cf(
        group,
        decode_times=False,
        decode_timedelta=xr.coders.CFTimedeltaCoder(decode_via_units=False),
    )
