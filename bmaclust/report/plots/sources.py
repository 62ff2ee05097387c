"""What the plots of models read from a result or a comparison."""

from typing import Any

import pandas as pd

from bmaclust.report.arviz_lines import Result
from bmaclust.report.comparison import Comparison
from bmaclust.report.provenance import read_result


def named_results(source: Any) -> dict[str, Result]:
    """A comparison's results, or one result under the name of its weights."""
    if isinstance(source, Comparison):
        return source._results
    result = read_result(source, "average")
    return {result.attrs["weights"]: result}


def model_table(result: Result) -> pd.DataFrame:
    """A row for each model of the grid."""
    models = result.groups["models"]
    if "bic" not in models:
        raise ValueError("This result averages membership matrices, so it has no BIC or evidence.")
    return pd.DataFrame({name: v.values for name, v in models.items() if v.dims == ("model",)})
