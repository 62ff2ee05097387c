"""The weights in a result's group ``models``: their errors, and how those of two results differ."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from bmaclust.averaging.window import normalize
from bmaclust.result.groups import model_facts
from bmaclust.result.inference_data import Result
from bmaclust.support.arrays import Floats
from bmaclust.weighting.contention import ERROR_DRAWS, MINOR_GAP, MOST_POOLED, draw_weights

MODEL_KEYS = ("structure", "n_components", "n_factors", "transform", "noise", "build")

# These estimate the evidence itself. BIC, WBIC and Laplace's method only approximate it.
EXACT_METHODS = ("bridge", "smc")

# A model with less of the weight under every method cannot change a verdict.
LEAST_TELLING_WEIGHT = 0.01


def total_evidence(result: Result) -> float:
    """The log of the mean evidence of the models that take weight, under their prior."""
    models = result.groups["models"]
    counted = models["grid_weight"].values > 0
    values, priors = (models[n].values[counted] for n in ("log_evidence", "prior_probability"))
    return float(logsumexp(values + np.log(priors)))


def _perturbed_weights(models: xr.Dataset) -> Floats:
    """Weights (draw, model) as the errors of the log evidences move them; NaN without errors."""
    weights = models["grid_weight"].values
    errors = models["mcse"].values if "mcse" in models else np.full(len(weights), np.nan)
    if not np.isfinite(errors[counted := weights > 0]).all():
        return np.full((1, len(weights)), np.nan)
    draws = np.zeros((ERROR_DRAWS, len(weights)))
    draws[:, counted] = draw_weights(np.log(weights[counted]), errors[counted])[0]
    return draws


def component_errors(result: Result) -> pd.Series:
    """The error of the total weight of each number of components."""
    models = result.groups["models"]
    weights, G = models["grid_weight"].values, models["n_components"].values
    variances = pd.DataFrame(_perturbed_weights(models).T).groupby(G).sum(min_count=1).var(axis=1)
    with np.errstate(divide="ignore"):
        logs = models["log_evidence"].values + np.log(models["prior_probability"].values)
    # A screened model's own estimate may be far too high, but it was shown to be this far behind.
    screened = models["status"].values == "screened"
    behind = np.minimum(
        logs - logs[weights.argmax()], np.where(screened, MOST_POOLED - MINOR_GAP, 0)
    )
    whole = np.where(weights > 0, weights, weights.max() * np.nan_to_num(np.exp(behind)))
    shifts = pd.Series(whole / whole.sum() - weights).groupby(G).sum()
    return (variances + shifts**2) ** 0.5


def model_columns(result: Result) -> pd.DataFrame:
    """Each model's evidence and weight, with their errors, indexed by its name."""
    models = result.groups["models"]
    weights = models["grid_weight"].values
    spread = np.where(weights > 0, _perturbed_weights(models).std(axis=0), np.nan)
    names = (*MODEL_KEYS, "log_evidence", "mcse")
    columns = {name: models[name].values for name in names if name in models}
    columns |= {"weight": weights, "weight_se": spread}
    if "status" in models:
        columns["status"] = models["status"].values
    return pd.DataFrame(columns, models["model"].values)


def lacks_estimate(facts: pd.DataFrame) -> pd.Series:
    """The models that take no weight only because the method has no reliable estimate of them."""
    absent = facts["status"].isin(["unreliable", "not weighed"]) & (facts["grid_weight"] == 0)
    return absent | facts["unresolved"]


def weight_moved(left: Result, right: Result) -> float:
    """The total variation distance between two sets of weights, on the models that both weighed.

    It is NaN if either gives those models no weight at all.
    """
    facts = [model_facts(left), model_facts(right)]
    weighed = [own.index[~lacks_estimate(own)] for own in facts]
    shared, shares = weighed[0].intersection(weighed[1]), []
    for own in (own.loc[shared] for own in facts):
        # A weight may have underflowed beside that of a model which is now left out.
        counts = own["why_unused"] != own["status"]
        with np.errstate(divide="ignore"):
            logs = own["log_evidence"].where(counts) + np.log(own["prior_probability"])
            logs = logs.fillna(np.log(own["grid_weight"])).to_numpy()
        if not np.isfinite(logs).any():
            return np.nan
        shares.append(normalize(logs))
    return float(np.abs(shares[0] - shares[1]).sum() / 2)


def unresolved_models(results: Mapping[str, Result]) -> dict[str, list[str]]:
    """For each result, the models that it has no estimate of and that might change a comparison.

    They are ordered by their weights in the other results. An approximation is excused a model
    that takes next to no weight anywhere, if an exact method has weighed that model.
    """
    facts = {name: model_facts(result) for name, result in results.items()}
    heaviest = pd.DataFrame({name: own["grid_weight"] for name, own in facts.items()}).max(axis=1)
    exact = [name for name, result in results.items() if result.attrs["weights"] in EXACT_METHODS]
    weighed = {model for name in exact for model in facts[name].index[~facts[name]["unresolved"]]}
    found = {}
    for name, own in facts.items():
        telling = heaviest[own.index] >= LEAST_TELLING_WEIGHT
        excused = own.index.isin(weighed) & ~telling & (name not in exact)
        unknown = lacks_estimate(own) & own["log_evidence"].isna() & telling
        own = own.assign(lighter=-heaviest)[own["unresolved"] & ~excused | unknown]
        found[name] = own.sort_values(["lighter", "bic"]).index.tolist()
    return found
