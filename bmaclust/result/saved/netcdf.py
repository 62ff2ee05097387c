"""Write and read netCDF files, and hold a table whose cells may be arrays in a few variables."""

import math
import os
from contextlib import suppress
from pathlib import Path
from typing import Any, Final, TypeAlias

import numpy as np
import xarray as xr

from bmaclust.result.indexes import encode_labels
from bmaclust.result.inference_data import Result, read_result, unwrap
from bmaclust.support.files import check_destination, deferring_interrupts, replace_file
from bmaclust.support.limits import require_memory

ENGINE: Final = "h5netcdf"
TIME_UNITS: Final = ("ns", "us", "ms", "s")

Row: TypeAlias = dict[str, Any]
Tables: TypeAlias = dict[str, list[Row]]


def write_file(result: Result, path: str | os.PathLike[str]) -> None:
    """Write the groups to a draft, which then takes the place of any file at `path`."""
    check_destination(path)
    n_bytes = sum(group.nbytes for group in result.groups.values())
    require_memory(n_bytes, "Saving this", "Free some memory.")
    encoded = {name: encode_labels(g).drop_encoding() for name, g in result.groups.items()}
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=result.attrs), **encoded})
    # HDF5 ends the process if a write fails, as on a full disk, so it writes only to memory.
    with deferring_interrupts():
        content = tree.to_netcdf(engine=ENGINE)
    # Python 3.12 crashes if it collects this view, unreleased, from an error's traceback.
    with content, replace_file(path) as draft, draft.open("wb") as file:
        file.write(content)


def read_file(file: Path) -> Result:
    """Undo `write_file`, and refuse a file that is damaged, foreign or too new."""
    file.open("rb").close()  # A missing or forbidden file keeps its own, plain error.
    try:
        with (
            deferring_interrupts(),
            xr.open_datatree(file, engine=ENGINE, decode_times=False) as tree,
        ):
            for node in tree.load().subtree:  # netCDF gives NumPy's numbers for Python's.
                node.attrs |= {
                    k: v.item() for k, v in node.attrs.items() if isinstance(v, np.generic)
                }
            groups, attrs = unwrap(tree)
        stored = Result({name: _decode_times(group) for name, group in groups.items()}, attrs)
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise ValueError(
            f"{file} cannot be read as netCDF: it is damaged, cut short, or another kind of file. "
            "bc.load reads what bc.save wrote; bc.read_table reads data."
        ) from error
    groups, attrs = read_result(stored, source=str(file))
    return Result({name: group.drop_encoding() for name, group in groups.items()}, attrs)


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
    durations = xr.coders.CFTimedeltaCoder(decode_via_units=False)
    return xr.decode_cf(group, decode_times=False, decode_timedelta=durations)


def pack_rows(rows: list[Row]) -> xr.Dataset:
    """A variable for each column of numbers or text, and flat variables for a column of arrays.

    A column's arrays lie end to end in ``name``, and ``name_shape`` has the shape of each, or −1
    for None. Columns that are None throughout are only listed, in the attribute ``empty``.
    """
    variables: dict[str, Any] = {}
    names = list(dict.fromkeys(name for row in rows for name in row))
    for name in names:
        cells = [row.get(name) for row in rows]
        if arrays := [cell for cell in cells if isinstance(cell, np.ndarray)]:
            shapes = [(-1,) * arrays[0].ndim if cell is None else cell.shape for cell in cells]
            variables[name] = f"{name}_entry", np.concatenate([a.ravel() for a in arrays])
            variables[f"{name}_shape"] = ("row", f"axis_of_{arrays[0].ndim}"), np.array(shapes)
            # Sums follow an array's layout, so the layout decides the last bits of later results.
            if any(by_columns := [cell is not None and np.isfortran(cell) for cell in cells]):
                variables[f"{name}_fortran"] = "row", by_columns
        elif cells[0] is not None:
            variables[name] = "row", np.array(cells, object if isinstance(cells[0], str) else None)
    return xr.Dataset(variables, attrs={"empty": " ".join(n for n in names if n not in variables)})


def unpack_rows(group: xr.Dataset) -> list[Row]:
    """Undo `pack_rows`."""
    stored = {str(name): variable.values for name, variable in group.variables.items()}
    count = group.sizes.get("row", 0)
    columns: dict[str, list[Any]] = {name: [None] * count for name in group.attrs["empty"].split()}
    for name, values in stored.items():
        if f"{name}_shape" in stored:
            by_columns = stored.get(f"{name}_fortran", [False] * count)
            columns[name] = _split(values, stored[f"{name}_shape"].tolist(), by_columns)
        elif not name.endswith(("_shape", "_fortran")):
            columns[name] = values.tolist()
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _split(flat: Any, shapes: list[list[int]], by_columns: Any) -> list[Any]:
    ends = np.cumsum([0 if -1 in shape else math.prod(shape) for shape in shapes])
    parts = zip(np.split(flat, ends[:-1]), shapes, by_columns, strict=True)
    return [
        None if -1 in shape else part.reshape(shape).copy("F" if is_fortran else "C")
        for part, shape, is_fortran in parts
    ]
