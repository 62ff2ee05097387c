"""The weights in a result's group ``models``: their intervals, and how two results' differ."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from bmaclust.averaging.window import normalize
from bmaclust.result.groups import model_facts
from bmaclust.result.inference_data import Result
from bmaclust.weighting.contention import draw_weights, weight_limits
from bmaclust.weighting.estimates import ERRORS_TO_BOUND

MODEL_KEYS = ("structure", "n_components", "n_factors", "transform", "noise", "build")

# These estimate the evidence itself. BIC, WBIC and Laplace's method only approximate it.
EXACT_METHODS = ("bridge", "smc")

# A model with less of the weight under every method cannot change a verdict.
LEAST_TELLING_WEIGHT = 0.01


def total_evidence(result: Result) -> pd.Series:
    """The log of the mean ``log_evidence`` of the models that take weight, under their prior.

    The same mean of their bounds gives its ``lower`` and ``upper`` limits.
    """
    facts = model_facts(result).query("grid_weight > 0")
    logs = facts.reindex(columns=["lower", "log_evidence", "upper"])
    logs = logs.where(np.isfinite(logs), logs["log_evidence"], axis=0)
    return logs.add(np.log(facts["prior_probability"]), axis=0).apply(logsumexp)


class DrawnWeights(NamedTuple):
    """Some weights, and draws of them (draw, ·) from the intervals of the log evidences.

    If the weights were not sampled, they are their own only draw.
    """

    weights: pd.Series
    draws: pd.DataFrame
    is_sampled: bool

    @classmethod
    def of(cls, result: Result, seed: int = 0) -> "DrawnWeights":
        """The weights of a result's models, over the whole grid."""
        facts = model_facts(result)
        weights = facts["grid_weight"]
        if "mcse" not in facts or facts["mcse"][weights > 0].isna().any():
            return cls(weights, weights.to_frame().T, is_sampled=False)
        # A weight at a lower bound may have underflowed, and still be large at the upper one.
        is_counted = (facts["why_unused"] != facts["status"]) & (facts["prior_probability"] > 0)
        own = facts[(weights > 0) | (is_counted & (facts["status"] == "unreliable"))]
        if own["log_evidence"].isna().any():  # Pseudo-BMA has errors, but is no evidence.
            own = own[own["grid_weight"] > 0]
            values, reach = np.log(own["grid_weight"]), ERRORS_TO_BOUND * own["mcse"]
            lower, upper = values - reach, values + reach
        else:
            lower, values, upper = (
                own[name] + np.log(own["prior_probability"])
                for name in ("lower", "log_evidence", "upper")
            )
        doubted = (own["status"] == "unreliable").to_numpy()
        drawn = draw_weights(lower.to_numpy(), values.to_numpy(), upper.to_numpy(), doubted, seed)
        draws = pd.DataFrame(drawn[0], columns=own.index).reindex(columns=facts.index, fill_value=0)
        return cls(weights, draws, is_sampled=True)

    def grouped(self, keys: pd.Series) -> "DrawnWeights":
        """The totals of the models that share a key, such as their number of components."""
        totals = self.draws.T.groupby(keys).sum().T
        return DrawnWeights(self.weights.groupby(keys).sum(), totals, self.is_sampled)

    def table(self) -> pd.DataFrame:
        """Each ``weight``, its error ``se``, and its 95% limits. Those are NaN if not sampled."""
        lower, upper = weight_limits(self.draws.to_numpy(), self.weights.to_numpy())
        spread = pd.DataFrame({"se": self.draws.std(ddof=0), "lower": lower, "upper": upper})
        return (spread if self.is_sampled else spread * np.nan).assign(weight=self.weights)


def by_components(result: Result) -> pd.DataFrame:
    """`DrawnWeights.table` for the total weight of each number of components."""
    return DrawnWeights.of(result).grouped(model_facts(result)["n_components"]).table()


def model_columns(result: Result) -> pd.DataFrame:
    """Each model's evidence and weight, with their errors and intervals, indexed by its name."""
    facts, drawn = model_facts(result), DrawnWeights.of(result).table()
    spread = drawn.drop(columns="weight").where(drawn["upper"] > 0).add_prefix("weight_")
    table = facts.filter([*MODEL_KEYS, "log_evidence", "mcse"]).assign(weight=drawn["weight"])
    table = table.join(spread["weight_se"]).join(facts.filter(["status", "lower", "upper"]))
    return table.join(spread.drop(columns="weight_se"))


def lacks_estimate(facts: pd.DataFrame) -> pd.Series:
    """The models that take no weight only because the method has no reliable estimate of them."""
    absent = facts["status"].isin(["unreliable", "not weighed"])
    absent &= facts["why_unused"] == facts["status"]
    return absent | facts["unresolved"]


def weight_moved(left: Result, right: Result) -> float:
    """The total variation distance between two sets of weights, on the models that both weighed.

    It is NaN if either gives those models no weight at all.
    """
    facts = [model_facts(left), model_facts(right)]
    weighed = [own.index[~lacks_estimate(own)] for own in facts]
    shared, shares = weighed[0].intersection(weighed[1]), []
    for own in (own.loc[shared] for own in facts):
        with np.errstate(divide="ignore"):
            logs = np.log(own["grid_weight"])
            # The weights may have underflowed beside that of a model which is now left out.
            if not own["grid_weight"].any():
                counted = own["log_evidence"].where(own["why_unused"] != own["status"])
                logs = (counted + np.log(own["prior_probability"])).fillna(-np.inf)
        if not np.isfinite(logs).any():
            return np.nan
        shares.append(normalize(logs.to_numpy()))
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
