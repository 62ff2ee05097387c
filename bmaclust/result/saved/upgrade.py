"""Give an averaged result of an earlier format the variables that today's code reads."""

from typing import Any

import numpy as np
import xarray as xr

from bmaclust.data.views import PLAIN, Box
from bmaclust.families.shared.parameters import GaussianParameters
from bmaclust.model.moments import weighted_moments
from bmaclust.result.ensembles import (
    PREFIXES,
    box_variables,
    measure_support,
    read_view,
    used_weights,
)
from bmaclust.result.groups import cluster_variables
from bmaclust.result.inference_data import FORMAT_VERSION, Result, read_result
from bmaclust.result.observed import observed_cases
from bmaclust.result.posterior import cluster_posterior
from bmaclust.support.arrays import TINY
from bmaclust.support.parallel.workers import interruptibly
from bmaclust.weighting.contention import is_far_behind
from bmaclust.weighting.estimates import ERRORS_TO_BOUND


def read_average(idata: Any) -> Result:
    """A caller's averaged result, checked and in today's format. The original is not changed."""
    groups, attrs = read_result(idata)
    result = Result(groups, dict(attrs))
    if result.attrs["kind"] == "posterior":
        return interruptibly(cluster_posterior, result)
    upgrades = _from_format_1, _from_format_2, _from_format_3
    for upgrade in upgrades[attrs["format_version"] - 1 :]:
        upgrade(result)
    return result._replace(attrs=result.attrs | {"format_version": FORMAT_VERSION})


def _from_format_1(result: Result) -> None:
    """Format 1 has one view, whole components in clusters, and no covariances or ``fits``."""
    groups, attrs = result
    clustering, values = groups["clustering"], observed_cases(result).values
    if values.size:
        moments = cluster_variables(weighted_moments(values, clustering["membership"].values))
        groups["clustering"] = clustering.assign(cluster_covariance=moments["cluster_covariance"])
    for name in {"models", "predictor"} & set(groups):
        maps = groups[name]["merge_map"]
        whole = maps.values[..., None] == np.arange(clustering.sizes["cluster"])
        groups[name] = groups[name].assign(alignment=((*maps.dims, "cluster"), 1.0 * whole))
    if (predictor := groups.get("predictor")) is None:
        return
    if attrs["draws"] or attrs["method"] == "parameters":
        models, names = groups["models"], ["weights", "means", "covariances"]
        fits = models[[*names, "alignment", "merge_map"]].drop_vars("used_model")
        scale = read_view(predictor, PLAIN).scale
        own = GaussianParameters(*(fits[n].values for n in names)).to_working(scale)
        fits = fits.assign({n: fits[n].copy(data=a) for n, a in zip(names, own, strict=True)})
        fits = fits.assign(predictor[["center", "spread"]])
        fits["share"] = "used_model", used_weights(models)
        groups["fits"] = fits.rename(used_model="mixture")
    for name in {"predictor", "fits"} & set(groups):
        views = [PLAIN] * groups[name].sizes["mixture"]
        groups[name] = groups[name].assign(transform=("mixture", views))


def _from_format_2(result: Result) -> None:
    """Format 2 lacks the supports, the unresolved models, the log Jacobian and the noise's box."""
    groups, models = result.groups, result.groups["models"]
    groups["clustering"] = groups["clustering"].assign(support=("cluster", measure_support(result)))
    if "predictor" in groups:
        lacking = models["status"].isin(["unreliable", "not weighed"])
        weightless = models["grid_weight"] == 0
        best = models["log_evidence"].where(models["grid_weight"] > 0).max()
        upper_bounds = models["log_evidence"].values + ERRORS_TO_BOUND * models["mcse"].values
        behind = is_far_behind(upper_bounds, float(best))
        groups["models"] = models.assign(unresolved=lacking & weightless & ~behind)
        plain = read_view(groups["predictor"], PLAIN)
        result.attrs["log_jacobian"] = observed_cases(result).log_jacobian(plain)
    for name in {"predictor", "fits"} & set(result.groups):
        group: xr.Dataset = result.groups[name]
        for view, prefix in PREFIXES.items():
            if f"{prefix}log_widths" in group:
                cases = observed_cases(result)
                box = Box.around(cases.working(read_view(group, view)), cases.weights)
                rest = (1 - group["weights"].sum("component")).clip(TINY) * group["noise"]
                group = group.assign(box_variables(box, prefix) | {"noise_weight": rest})
        result.groups[name] = group


def _from_format_3(result: Result) -> None:
    """Format 3 has the error of each log evidence, and no interval."""
    if "log_evidence" in (models := result.groups["models"]):
        values, reach = models["log_evidence"], ERRORS_TO_BOUND * models["mcse"].fillna(0)
        result.groups["models"] = models.assign(lower=values - reach, upper=values + reach)
