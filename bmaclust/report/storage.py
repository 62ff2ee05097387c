"""Save results to netCDF, and load them."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any, Final

import numpy as np
import xarray as xr

from bmaclust.report.indexes import encode_labels
from bmaclust.report.inference_data import Result, read_result, unwrap, wrap
from bmaclust.support.alerts import listing, warn
from bmaclust.support.files import replace_file

ENGINE: Final = "h5netcdf"
TIME_UNITS: Final = ("ns", "us", "ms", "s")


def save(idata: Any, path: str | os.PathLike[str]) -> None:
    """Write a result to a netCDF file.

    The file appears whole or not at all: a failed save leaves any earlier file as it was.

    Parameters
    ----------
    idata : InferenceData or DataTree
        From `cluster`, `average`, `sample` or their kin. Groups that you added are saved too.
    path : str or path-like
    """
    groups, attrs = read_result(idata)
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
    """Read a result that `save` wrote, on either ArviZ line, and close the file.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    arviz.InferenceData or xarray.DataTree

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
    attrs = {
        key: item.item() if isinstance(item, np.generic) else item for key, item in attrs.items()
    }
    return wrap(Result({name: group.drop_encoding() for name, group in groups.items()}, attrs))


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
