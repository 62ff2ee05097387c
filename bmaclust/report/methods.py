"""The methods paragraph of a report, from the settings that a result records."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from bmaclust.data.views import POWER
from bmaclust.model.spec import FAMILIES
from bmaclust.pipeline.options import NEGLIGIBLE_WEIGHT
from bmaclust.result.clusters import clusters_of, row_counts
from bmaclust.result.groups import model_facts
from bmaclust.result.inference_data import Result, n_draws
from bmaclust.result.observed import observed_cases, table_group
from bmaclust.support.alerts import listing
from bmaclust.support.display import counted

FITTED_BY = {
    "ml": "by maximum likelihood",
    "map": "at their posterior modes",
}
WEIGHTED_BY = {
    "bic": "BIC, as an approximation to their posterior probabilities",
    "bicc": "BIC with a correction for few rows",
    "laplace": "their marginal likelihoods, from Laplace's approximation",
    "bridge": "their marginal likelihoods, estimated by bridge sampling",
    "smc": "their marginal likelihoods, estimated by sequential Monte Carlo",
    "wbic": "WBIC, an asymptotic approximation to their marginal likelihoods",
    "stacking": "stacking, whose weights are predictive and not model probabilities",
    "pseudo-bma": "pseudo-BMA, whose weights are predictive and not model probabilities",
    "tempered": "tempered likelihoods, which do not give model probabilities",
    "supplied": "numbers that the analyst supplied",
}
MATCHED_BY = {"overlap": "shared membership", "means": "the distance between their means"}


def describe_methods(result: Result) -> str:
    """What was clustered, fitted, weighted and averaged, in the words of a paper."""
    facts, attrs = model_facts(result), result.attrs
    steps = (
        _data(result),
        _models(facts, attrs, observed_cases(result).values.size > 0),
        _weights(facts, attrs),
        _average(result, facts),
        _prior(attrs),
        _software(attrs),
    )
    return " ".join(sentence for step in steps for sentence in step)


def _data(result: Result) -> Iterator[str]:
    cases, table = observed_cases(result), table_group(result)
    p, n_categorical = cases.values.shape[1], table.sizes.get("categorical", 0)
    kinds = {
        "numeric variable" if n_categorical else "variable": p,
        "categorical variable": n_categorical,
    }
    columns = listing(counted(count, kind) for kind, count in kinds.items() if count)
    scale = {1: ", standardised to mean 0 and variance 1", 0: ", without standardising"}
    how = scale.get(result.attrs.get("standardize", -1), "") * bool(p)
    how = how.replace(", standardised", ", the numbers standardised") if n_categorical else how
    yield f"We clustered {counted(len(cases), 'row')}{f' of {columns}' * bool(columns)}{how}."
    if n_categorical:
        yield "Within a component, each categorical variable was independent of all the others."
    if n_dropped := table.sizes.get("dropped", 0):
        yield f"We first left out {counted(n_dropped, 'row')} with missing values."
    if n_missing := int(cases.missing.sum()):
        yield (
            f"Incomplete rows entered by their observed cells, which takes the "
            f"{counted(n_missing, 'missing cell')} to be missing at random."
        )
    if "sample_weight" in table:
        yield f"Rows had frequency weights, which sum to {row_counts(result).sum():,.10g}."
    if "sampling_weight" in table:
        yield (
            "Rows had sampling weights, which were scaled to sum to their effective sample size, "
            f"{row_counts(result).sum():,.1f}."
        )
    if cases.classes is not None:
        yield f"The class of {counted(int((cases.classes >= 0).sum()), 'row')} was known and fixed."


def _models(facts: pd.DataFrame, attrs: dict[str, Any], has_numbers: bool) -> Iterator[str]:
    sizes = _span(facts["n_components"], "component")
    if "structure" not in facts:
        yield f"The analyst gave the memberships of {counted(len(facts), 'model')} with {sizes}."
        return
    mixtures = f"mixtures with {sizes} and {listing(_structures(facts))}"
    if not has_numbers:
        mixtures = f"latent class models with {sizes}"
    if (method := attrs.get("fit_method")) in FITTED_BY:
        starts = counted(attrs["fit_n_starts"], "start") + " for each number of components"
        starts += ", among them the analyst's own" * bool(attrs.get("fit_init"))
        yield f"We fitted {mixtures}, {FITTED_BY[method]}, using the EM algorithm from {starts}."
    else:
        yield f"The analyst supplied the parameters of {mixtures}."
    if POWER in (views := set(facts.get("transform", ()))):
        when = "both with and without" if len(views) > 1 else "after"
        yield f"Each was fitted {when} a Box–Cox or Manly power transformation of each variable."
    if True in (noises := set(facts.get("noise", ()))):
        how = "was fitted both with and without" if len(noises) > 1 else "had"
        yield f"Each {how} a uniform noise component for outliers."
    if (most := attrs.get("fit_max_parameters", "none")) != "none":
        yield f"Models with more than {most} parameters were skipped."
    if builds := sorted(set(facts.get("build", ())) - {""}):
        yield f"The analyst's own models ({listing(builds)}) were set beside these."


def _structures(facts: pd.DataFrame) -> Iterator[str]:
    """A phrase for each family. A model of one component stands for several structures."""
    mixtures = facts[facts["n_components"] >= min(facts["n_components"].max(), 2)]
    for family in dict.fromkeys(FAMILIES[name] for name in mixtures["structure"]):
        own = mixtures[mixtures["structure"].isin(family.structures)]
        names = [name for name in family.structures if name in set(own["structure"])]
        has_factors = "n_factors" in own and own["n_factors"].any()
        kind = "factor-analytic" if has_factors else "Gaussian"
        phrase = f"the {kind} covariance structure{'s' * (len(names) > 1)} {listing(names, 20)}"
        if len(names) == len(family.structures):
            phrase = f"all {len(names)} {kind} covariance structures"
        if has_factors:
            factors = _span(own["n_factors"], "factor")
            yield f"{phrase} with {factors} (McNicholas and Murphy, 2008)"
        else:
            yield f"{phrase} (Celeux and Govaert, 1995)"


def _weights(facts: pd.DataFrame, attrs: dict[str, Any]) -> Iterator[str]:
    if len(facts) == 1:
        return
    yield f"The {len(facts):,} models were weighted by {WEIGHTED_BY[attrs['weights']]}."
    if "status" not in facts:
        return
    if np.ptp(facts["prior_probability"].to_numpy()) > 0:
        yield "The analyst gave them unequal prior probabilities."
    elif facts["probability"].notna().any() and attrs["weights"] != "supplied":
        yield "They had equal prior probabilities."
    reasons = facts["status"][facts["why_unused"] == facts["status"]].value_counts()
    if len(reasons):
        counts = ", ".join(f"{count} {status}" for status, count in reasons.items())
        yield f"Of these, {reasons.sum()} took no weight ({counts})."


def _average(result: Result, facts: pd.DataFrame) -> Iterator[str]:
    attrs, reference = result.attrs, str(result.attrs["reference"])
    if attrs["occam"] < 1 / NEGLIGIBLE_WEIGHT and len(facts) > 1:
        yield (
            f"Occam's window kept the {counted(int(facts['in_window'].sum()), 'model')} with at "
            f"least 1/{attrs['occam']:g} of the largest weight"
            + f" among those of {reference} or more components" * reference.isdecimal()
            + "."
        )
    n_used = int((facts["weight"] > 0).sum())
    if attrs["reference_model"] == "consensus":
        size = reference.removeprefix("consensus").strip()
        yield (
            f"The clusters were defined by a consensus of {counted(n_used, 'model')}: the partition"
            f"{f' into {size} groups' * bool(size)} with the least expected variation of "
            "information (Wade and Ghahramani, 2018) among the cuts of their co-clustering tree. "
            "Each model's components were shared out among those clusters, and the memberships "
            "were averaged."
        )
    else:
        yield from _reference_model(attrs, n_used)
    if n_draws(result):
        yield (
            f"The results are means over {counted(n_draws(result), 'draw')} from the "
            "model-averaged posterior, and the intervals are equal-tailed."
        )
    if "merged_by" in attrs:
        count = counted(clusters_of(result).n_clusters, "cluster")
        yield f"These groups were then merged into {count} by {attrs['merged_by']}."


def _reference_model(attrs: dict[str, Any], n_used: int) -> Iterator[str]:
    which = {"best": "", "fewest": " among those with the fewest components"}.get(
        attrs["reference"], f" among those with {attrs['reference']} components"
    )
    yield (
        f"The clusters were defined by {attrs['reference_model']}, the model with the largest "
        f"weight{which}."
    )
    matched = f"matched to the clusters by {MATCHED_BY[attrs['match']]}"
    if n_used == 1:
        yield "No other model entered the average."
    elif attrs["method"] == "parameters":
        yield (
            f"The components of the {n_used} models of that size were {matched}, and their "
            "parameters were averaged (Wei and McNicholas, 2015)."
        )
    else:
        yield (
            f"The memberships of the {n_used} models with at least as many components were "
            "averaged, after their components had been merged to maximise the adjusted Rand index "
            f"and {matched} (Wei and McNicholas, 2015)."
        )


def _prior(attrs: dict[str, Any]) -> Iterator[str]:
    if attrs["prior"] == "build":
        yield "The models and their priors were the analyst's own, written in PyMC."
    elif attrs["prior"] != "none":
        given = {k: value for k, value in json.loads(attrs["prior"]).items() if value is not None}
        arguments = ", ".join(f"{name}={value!r}" for name, value in given.items())
        yield f"The prior was bmaclust's Prior({arguments}), with any other values set by the data."


def _software(attrs: dict[str, Any]) -> Iterator[str]:
    fitting, later = attrs.get("fit_random_seed"), attrs.get("random_seed")
    seeds = f", with random seed {later}" * (later is not None)
    if fitting is not None and fitting != later:
        seeds = f", with random seed {fitting} for the fits and {later} for the average"
    yield f"We used bmaclust {attrs['inference_library_version']}{seeds}."


def _span(counts: Iterable[int], noun: str) -> str:
    """Write "1 to 9 components", or a list if some numbers are left out."""
    each = sorted(set(counts))
    is_run = len(each) > 2 and each[-1] - each[0] == len(each) - 1
    numbers = f"{each[0]} to {each[-1]}" if is_run else listing(each, len(each))
    return f"{numbers} {noun}{'s' * (each != [1])}"
