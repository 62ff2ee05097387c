"""Fits, evidence and comparisons as groups of datasets, which `save` writes like any result."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bmaclust.em.results import Fits, FittedGrid, fitted_grid
from bmaclust.report.comparison import Comparison, named_results, subject_of
from bmaclust.result.inference_data import Result, describe, read_result
from bmaclust.result.records import read_record, write_record
from bmaclust.weighting.results import Evidence, GridEvidence, grid_evidence
from bmaclust.weighting.screening import REMEMBERED, Remembered

WORK_KINDS = ("fits", "evidence", "comparison")


class SavedFits(NamedTuple):
    """A grid, and the sampling that has been done on it."""

    grid: FittedGrid
    remembered: Remembered | None = None


def as_groups(work: Fits | Evidence | Comparison) -> Result:
    """What `from_groups` turns back into the same kind of object."""
    if isinstance(work, Fits):
        saved = SavedFits(grid := fitted_grid(work), REMEMBERED.get(grid))
        return Result({"record": write_record(saved)}, describe("fits", {}, None))
    if isinstance(work, Evidence):
        return Result({"record": write_record(grid_evidence(work))}, describe("evidence", {}, None))
    results, groups = named_results(work), {}
    for k, result in enumerate(results.values()):
        groups[f"result_{k}"] = xr.Dataset(attrs=result.attrs)
        groups |= {f"result_{k}/{name}": group for name, group in result.groups.items()}
    settings = {"names": json.dumps(list(results)), "subject": subject_of(work)}
    return Result(groups, describe("comparison", settings, None))


def from_groups(stored: Result) -> Fits | Evidence | Comparison:
    """Undo `as_groups`."""
    groups, attrs = stored
    if attrs["kind"] == "fits":
        grid, remembered = read_record(groups["record"], SavedFits)
        if remembered is not None:
            REMEMBERED[grid] = remembered
        return Fits(grid)
    if attrs["kind"] == "evidence":
        return Evidence(read_record(groups["record"], GridEvidence))
    results = {}
    for k, name in enumerate(json.loads(attrs["names"])):
        prefix = f"result_{k}/"
        own = {
            path.removeprefix(prefix): g for path, g in groups.items() if path.startswith(prefix)
        }
        results[name] = read_result(Result(own, plain_attributes(groups[f"result_{k}"].attrs)))
    return Comparison(results, attrs["subject"])


def plain_attributes(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """With Python's numbers, where netCDF gives NumPy's."""
    return {
        key: item.item() if isinstance(item, np.generic) else item for key, item in attrs.items()
    }
