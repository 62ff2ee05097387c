"""Give the components in a loaded file their code again, from the caller's `build`."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from bmaclust.custom.components import name_of, own_fits, restore_code
from bmaclust.posterior.pymc.variables import origin_of
from bmaclust.report.comparison import Comparison, named_results
from bmaclust.result.evidence import Evidence, grid_evidence
from bmaclust.result.fits import Fits
from bmaclust.result.indexes import read_index
from bmaclust.result.inference_data import read_result
from bmaclust.result.observed import table_group
from bmaclust.support.arguments import warn_unused


def restore_components(loaded: Any, build: Any) -> None:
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
