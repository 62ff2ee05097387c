"""The weights in a result, with the Monte Carlo error of the evidence carried into them."""

import numpy as np
import pandas as pd

from bmaclust.averaging.window import normalize
from bmaclust.report.arviz_lines import Result

# Errors reach the weights through this many normal draws of the log evidences.
ERROR_DRAWS = 4000


def model_columns(result: Result) -> pd.DataFrame:
    """Each model's evidence and weight, with their errors, indexed by its name."""
    models = result.groups["models"]
    weights = models["grid_weight"].values
    errors = models["mcse"].values if "mcse" in models else np.full(len(weights), np.nan)
    spread = np.full(len(weights), np.nan)
    if np.isfinite(errors[counted := weights > 0]).all():
        noise = np.random.default_rng(0).standard_normal((ERROR_DRAWS, counted.sum()))
        spread[counted] = normalize(np.log(weights[counted]) + errors[counted] * noise).std(axis=0)
    names = ("structure", "n_components", "log_evidence", "mcse")
    columns = {name: models[name].values for name in names if name in models}
    columns |= {"weight": weights, "weight_se": spread}
    if "status" in models:
        columns["status"] = models["status"].values
    return pd.DataFrame(columns, models["model"].values)
